"""The chains on θ under one plan: their rounds, their sums, and the error of their mean."""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.engine.batches import gather
from distmcml.engine.routine import ROUNDS_AHEAD, Planned, Round, Routine
from distmcml.mcmc import mixing
from distmcml.mcmc.chain import Batch
from distmcml.mcmc.monitor import Monitor
from distmcml.mcmc.qmc import StudentProposal
from distmcml.mcmc.stopping import SHORT_CHAINS, Assessed
from distmcml.mcmc.thinned_draws import ThinnedDraws, by_chain, nested_rhat
from distmcml.posterior.auxiliary.metropolis import MetropolisTask, TruncatedPrior
from distmcml.posterior.auxiliary.ratios import Ratio
from distmcml.posterior.setup import BayesSetup, Pilot, Posterior
from distmcml.precision.matrices import covariance_of
from distmcml.precision.summary import Precision
from distmcml.progress import Progress
from distmcml.reasons import NotConvergedError, StopReason

_KEPT_ROWS = 2**16


class WarmUpAgain:
    """The verdict that the warm-up ended too soon."""


class ChainPlan(NamedTuple):
    """All that a run of the chains holds fixed.

    Attributes
    ----------
    auxiliary : int
        Half the steps that an auxiliary chain takes before it is used; 0 for perfect samples.
    window_moves : int
        The moves in a window of the warm-up.
    steps_each : float
        What a move is expected to cost, in steps.
    starts : ndarray, shape (replicas, p), or None
        The first θ. None to carry on.
    is_warm : bool
        Whether this is the main run.
    """

    pilot: Pilot
    prior: TruncatedPrior
    proposal: StudentProposal
    auxiliary: int
    window_moves: int
    steps_each: float
    starts: Floats | None
    is_warm: bool = False


class ThetaRun:
    """The sums of the chains under one plan. A subclass makes their moves, in `extend`.

    If the chains are warm, it is the `Accumulator` of the main run.
    """

    max_drift = thresholds.MAX_AUXILIARY_DRIFT

    def __init__(self, setup: BayesSetup, monitor: Monitor, plan: ChainPlan) -> None:
        self._setup, self._monitor, self.plan = setup, monitor, plan
        self.steps_each, self.length = plan.steps_each, 0
        replicas, parameters = setup.layout.replicas, len(plan.proposal.mean)
        self._kept = ThinnedDraws(replicas, parameters, _KEPT_ROWS)
        self._sums, self._drift = np.zeros((replicas, parameters)), np.zeros(replicas)
        self._square = np.zeros((parameters, parameters))

    @property
    def series(self) -> Floats:
        return self._kept.series

    def extend(self, length: int) -> Routine[None]:
        raise NotImplementedError

    def _progress(self) -> Progress:
        return self._monitor.progress() if self.plan.is_warm else Progress("burning in")

    def _add(self, batches: list[Batch], moves: int) -> None:
        """Take a round's batches, which have the columns of `reduce_moves`."""
        self.length += moves
        self._kept.add(gather(batches, "rows", axis=2)[0])
        self._sums += gather(batches, "sums", axis=1)[0]
        self._drift += gather(batches, "drift", axis=1)[0]
        self._square += gather(batches, "square").sum(axis=0)
        # In powers of two, so that forecasts of the next round mostly come true.
        self.steps_each = 2.0 ** round(math.log2(gather(batches, "work").mean() / moves))

    def contributions(self) -> Floats:
        """What each replica adds to the error of the mean, times their number: (replicas, p)."""
        return self._sums / self.length

    def precision(self) -> Precision:
        """The replicas are independent, so the spread of their contributions gives the error."""
        replicas = len(self._sums)
        mean, draws = (self._sums / self.length).mean(axis=0), self.length * replicas
        return Precision(
            mean=self.plan.proposal.mean + mean,
            cov=self._square / draws - np.outer(mean, mean),
            mc_cov=covariance_of(self.contributions()) / replicas,
            draws=draws,
            batches=replicas,
            batch_size=self.length,
        )

    def _record(self) -> None:
        """Give the monitor the estimate so far, if there is one."""
        series, chains = self.series, self._setup.layout.chains
        if not (self.plan.is_warm and series.size):
            return
        points = series.reshape(-1, series.shape[2])
        rhat = nested_rhat(series @ self._setup.prior.transform.basis.T, chains)
        weights = np.full(len(points), 1 / len(points))
        doubt = SHORT_CHAINS if self.length < self.plan.window_moves else None
        self._report(Posterior(points, weights, by_chain(series, chains), rhat), doubt)

    def _report(self, posterior: Posterior, doubt: str | None) -> None:
        self._monitor.record(self.precision(), posterior, doubt)

    def auxiliaries_drift(self) -> bool:
        """Whether the auxiliary chains were still moving away from their starts, half way along."""
        drifts = self._drift / self.length
        return bool(drifts.mean() - 2 * drifts.std() / len(drifts) ** 0.5 > self.max_drift)

    def has_mixed(self) -> bool:
        return mixing.has_mixed(self.series)

    def assess(self) -> Assessed | WarmUpAgain:
        is_long = self.length >= self.plan.window_moves
        if is_long and (self.auxiliaries_drift() or mixing.shows_slow_mixing(self.series)):
            return WarmUpAgain()
        return Assessed(contributions=self.contributions())


class RandomWalkRun(ThetaRun):
    """Random-walk Metropolis with this estimate of the likelihood ratio."""

    def __init__(self, setup: BayesSetup, monitor: Monitor, plan: ChainPlan, ratio: Ratio) -> None:
        super().__init__(setup, monitor, plan)
        self._ratio, self._stride = ratio, setup.stride(plan.pilot)

    def _task(self, first: int, length: int) -> MetropolisTask:
        plan, moves = self.plan, self._setup.moves_per_round(self.steps_each)
        moves = min(moves, length - first)
        starts = None if first else plan.starts
        # The warm-up's limit counts moves here, or a long auxiliary chain would soon use it up.
        steps = moves * self._stride
        return MetropolisTask(
            self._ratio, plan.prior, plan.proposal, starts, first, moves, self._kept.thin, steps
        )

    def _advance(self, length: int) -> Routine[None]:
        """One round on the way to this length."""
        task = self._task(self.length, length)
        end = self.length + task.moves
        later = islice(range(end, length, task.moves), ROUNDS_AHEAD)
        forecast = [Planned(self._task(first, length)) for first in later]
        batches = yield Round(task, self._progress(), forecast)
        if gather(batches, "failed").any():
            self._monitor.move_to(self.plan.proposal.mean)
            raise NotConvergedError(
                StopReason.NO_COALESCENCE,
                "Coupling from the past did not coalesce at a proposed θ, where the dependence "
                "is too strong for perfect samples. Use method 'auto', or a prior that rules "
                "such θ out.",
            )
        self._add(batches, task.moves)

    def extend(self, length: int) -> Routine[None]:
        self._kept.make_room(length)
        while self.length < length:
            yield from self._advance(length)
            self._record()
