"""Younes's stochastic approximation: θ ← θ + ρ·A·(t(data) - t(X)) after every step of the chain.

Each chain runs its own recursion on the mean of its replicas. The run is cut into epochs of
doubling length, each with a smaller ρ, and with A the inverse covariance of the epoch before. The
estimate is the last epoch's mean iterate (Polyak), plus the Newton step that its leftover mean
score implies.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.engine.batches import column
from distmcml.engine.routine import Round, Routine
from distmcml.likelihood.finish import finish
from distmcml.likelihood.settings import Younes
from distmcml.likelihood.setup import FitSetup, assess_scores, verify_by_mcmc
from distmcml.mcmc import mixing, newton
from distmcml.mcmc.chain import Batch, ChainLayout, Rng, State, assign_inits, restart, spans
from distmcml.mcmc.monitor import Estimate, Monitor
from distmcml.mcmc.scores import ScoreAccumulator
from distmcml.mcmc.stopping import apply_guards
from distmcml.models.sampler import OVERDISPERSED, Sampler
from distmcml.precision.summary import Precision
from distmcml.reasons import NotConvergedError, StopReason

_FIRST_EPOCH, _LONGEST_UNSETTLED = 64, 2**14
# This share of the rough information is added to an epoch's, before that is inverted.
_FLOOR = 0.02
# The most that one step may change a typical conditional log-odds.
_LONGEST_STEP = 0.05
# The Python loop around a step, in the units of Sampler.cost.
_LOOP_COST = 4096


class RobbinsMonroTask(NamedTuple):
    """A round of `steps` steps of the recursion, whose `gain` is the matrix ρ·A."""

    start: Floats | None  # None carries on from the chain's own θ
    gain: Floats
    metric: Floats
    first: int
    steps: int
    block: int

    def run(self, sampler: Sampler, index: int, state: State, rng: Rng) -> Batch:
        from distmcml.mcmc.block_sums import BlockSums  # spares the coordinator Numba

        if self.start is not None:
            state["field"] = restart(sampler, index, OVERDISPERSED, self.start)
            state["theta"] = self.start
        theta, total = state["theta"], np.zeros(len(self.gain))
        values = np.empty((self.steps, len(theta), sampler.replicas))
        for step in range(self.steps):
            total += theta
            values[step] = sampler.advance(state["field"], theta[None], 1, rng)[0]
            move = self.gain @ values[step].mean(axis=1)
            theta = theta - newton.clip_step(move, self.metric, _LONGEST_STEP)
        state["theta"] = theta
        sums = BlockSums(self.first, self.steps, self.block, self.gain, sampler.replicas)
        sums.add(self.first + np.arange(self.steps), values, np.zeros(len(theta)))
        return sums.batch(theta=total / self.steps)


def younes(setup: FitSetup, monitor: Monitor, settings: Younes) -> Routine[Estimate]:
    """Maximise the likelihood by Younes's (1988) stochastic approximation.

    Parameters
    ----------
    setup : FitSetup
        Its `start` is the first θ.
    monitor : Monitor
        Gets the estimate after every epoch.
    settings : Younes
        An epoch of L steps has ρ = gain·L^(-decay).

    Returns
    -------
    Estimate
        From the last epoch alone, with an annealed log-likelihood.

    Notes
    -----
    After each step of the sampler at θ,

        θ ← θ - ρ·A·ū,

    where ū is the mean of u(X) over the chain's replicas. With A = 1 and one replica, this is
    equation 2.7 of Atchadé et al. (2013). Here A estimates the inverse information, so that one ρ
    suits all parameters, and each step is clipped to a trust region.

    Epochs double in length until the iterates have settled, their mean is precise, and ρ is too
    small to bias it. A fresh burn-in at the estimate then checks that the chains mix there.
    """
    rough_information = setup.reference.information + setup.metric
    scale, length = np.linalg.inv(rough_information), _FIRST_EPOCH
    while True:
        rate = settings.gain * length**-settings.decay
        start = setup.start if length == _FIRST_EPOCH else None
        scores, iterates = yield from _run_epoch(setup, monitor, start, rate * scale, length)
        precision = _if_settled(scores, iterates, monitor.estimate.theta)
        if precision is None:
            monitor.move_to(iterates.mean(axis=0))
        else:
            monitor.record(precision, doubt=_bias_doubt(precision, rate, setup.layout))
            apply_guards(monitor, assess_scores(monitor, scores))
            if monitor.is_precise():
                break
        if setup.layout.max_length < 2 * length:
            raise monitor.out_of(StopReason.MAX_DRAWS)
        if precision is None:
            monitor.check_warmup(setup.layout, 2 * length)
            if length >= _LONGEST_UNSETTLED and not setup.layout.has_budget:
                raise NotConvergedError(
                    StopReason.DIVERGED,
                    "The recursion does not settle. Start nearer, or use method 'auto'.",
                )
        # A frozen epoch has next to no variance, and its inverse would point nowhere useful.
        scale, length = np.linalg.inv(scores.information + _FLOOR * rough_information), 2 * length

    # The replicas were overdispersed only at the first θ, and may have missed a mode of the last.
    doubt = "chains that started apart still differed"
    _, window = yield from verify_by_mcmc(setup, monitor, doubt)
    monitor.distrust(None)
    return (yield from finish(setup, monitor, window))


def _run_epoch(
    setup: FitSetup, monitor: Monitor, start: Floats | None, gain: Floats, length: int
) -> Routine[tuple[ScoreAccumulator, Floats]]:
    """The epoch's scores, and each chain's mean iterate, of shape (chains, p)."""
    layout = setup.layout
    scores = ScoreAccumulator(layout.replicas, monitor.estimate.theta)
    scores.make_room(length)
    means = np.zeros((layout.chains, len(gain)))
    per_round = replace(layout, cost=layout.cost + _LOOP_COST).steps_per_round
    for first, steps in spans(0, length, per_round):
        task, start = RobbinsMonroTask(start, gain, setup.metric, first, steps, scores.block), None
        batches = yield Round(task, monitor.progress())
        iterates = np.array([column(batch, "theta")[0] for batch in batches])
        scores.add(batches, steps, iterates.mean(axis=0))
        means += iterates * steps / length
    return scores, means


def _if_settled(scores: ScoreAccumulator, iterates: Floats, previous: Floats) -> Precision | None:
    """The epoch's estimate, if the recursion has settled, so that its error is known."""
    precision, series = scores.precision(), scores.series()
    if precision is None or precision.undefined:
        return None
    offsets = [theta - precision.mean for theta in (*iterates, previous)]
    if (
        max(newton.length(offset, scores.information) for offset in offsets)
        > thresholds.SETTLED_ITERATES
        or not mixing.exceeds_autocorrelation_time(series, scores.information)
        or mixing.halves_correlated(series)
        or not mixing.is_stationary(
            series, assign_inits(OVERDISPERSED, 0, len(series)), thresholds.CHECK_LEVEL
        )
    ):
        return None
    return precision


def _bias_doubt(precision: Precision, rate: float, layout: ChainLayout) -> str | None:
    """The iterates' own variance, in squared standard errors, biases their mean by as much."""
    variance = rate * precision.draws / precision.ess / layout.replicas_per_chain
    if variance > thresholds.MAX_ITERATE_BIAS / precision.ess**0.5:
        return "the steps were still large enough to cause bias"
    return None
