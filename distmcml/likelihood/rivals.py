"""The search, at a finished estimate, for phases that its chains did not visit.

A phase of probability π whose statistics lie D standard deviations away adds π·D² to the variance,
and so to the information. With D in the hundreds, one that no chain will ever enter by chance can
still decide the estimate. So replicas are started in such phases, to see if they stay.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.engine.batches import gather, to_batch
from distmcml.engine.routine import Round, Routine
from distmcml.likelihood.setup import FitSetup
from distmcml.mcmc.chain import STEPS_PER_CALL, Batch, Rng, State, spans
from distmcml.mcmc.monitor import Monitor
from distmcml.models.parallel_tempering import ParallelTempering
from distmcml.models.sampler import FULL, RIVAL
from distmcml.progress import Progress

_FIRST_STEPS, _MOST_SEEN = 4, 2**17
# A rival has settled if its distance changes by less than this factor as its run doubles.
_STEADY = 1.1
# A rival that is still on its way after so many windows is judged as it stands.
_LONGEST = 4
# A steady one with such log-odds is judged at once. A step with a giant hub takes seconds.
_OVERWHELMING = 1000


class RivalTask(NamedTuple):
    """A round of the replicas that start at the rivals, in turn. The first has `first` = 0.

    With `is_costly`, a chain has no more replicas than the rivals need.
    """

    theta: Floats
    chains: int
    first: int
    steps: int
    is_costly: bool

    def run(self, sampler: Any, index: int, state: State, rng: Rng) -> Batch:
        sampler = sampler.inner if isinstance(sampler, ParallelTempering) else sampler
        if not (rivals := sampler.count_rivals(self.theta)):
            return to_batch(inits=np.zeros(0, np.int64))
        replicas = max(1 if self.is_costly else sampler.replicas, -(-2 * rivals // self.chains))
        inits = RIVAL + (index * replicas + np.arange(replicas)) % rivals
        if not self.first:
            state["rivals"] = sampler.start(inits, self.theta)
        total = sum(
            sampler.relax(state["rivals"], self.theta, steps, rng)[:, : len(self.theta)].sum(axis=0)
            for _, steps in spans(0, self.steps, STEPS_PER_CALL)
        )
        bounds = sampler.rival_bounds(state["rivals"], inits, self.theta)
        return to_batch(inits=inits, means=np.transpose(total) / self.steps, bounds=bounds)


class Suspect(NamedTuple):
    """A phase in which replicas stayed, with two bounds on the log of its probability π.

    Attributes
    ----------
    init : int
        The code of the start that leads there.
    square : float
        D².
    local, absolute : float
        The first bound; and the second, less the log-likelihood.
    is_tail : bool
        Whether it is only a rare state, which a long run enters and leaves by itself. A small ε
        then makes it matter no more, since that lengthens the run.
    """

    init: int
    square: float
    local: float
    absolute: float
    is_tail: bool = False

    def chance(self, loglik: float) -> float:
        return math.exp(min(self.local, self.absolute + min(np.nan_to_num(loglik), 0), 0))

    def shift(self, loglik: float, draws: float) -> float:
        """The standard errors by which a run of so many independent draws may be off for it."""
        chance = self.chance(loglik)
        return chance * math.sqrt(self.square) * math.exp(-self.is_tail * chance * draws)

    def matters(self, loglik: float, eps: float) -> bool:
        share = thresholds.RIVAL_SHARE if self.is_tail else min(thresholds.RIVAL_SHARE, eps)
        return self.chance(loglik) * self.square > share


def _distances(means: Floats, covariance: Floats, seen: Floats) -> Floats:
    """Each mean's D², or 0 if several of the draws that were `seen` lie about as far that way."""
    directions = means @ covariance
    squares = (directions * means).sum(axis=1)
    least, share = thresholds.VISITED
    is_near = np.abs(seen @ directions.T - squares) <= np.maximum(share * squares, np.sqrt(squares))
    return np.asarray(squares * (is_near.sum(axis=0) < least))


def find_suspects(
    setup: FitSetup, monitor: Monitor, window: int, series: Floats
) -> Routine[list[Suspect]]:
    """Relax the sampler's rivals at the monitor's estimate, until each is gone or has settled.

    `window` is four autocorrelation times there. An extreme state needs no sampling. `series`
    has draws that show which phases were visited. The nearest suspect comes first.
    """
    theta, covariance = monitor.estimate.theta, monitor.estimate.covariance
    assert covariance is not None
    layout, extreme = setup.layout, setup.extreme_state
    thin = 1 + series[..., 0].size // _MOST_SEEN
    seen, suspects = np.concatenate(series[:, ::thin, : len(theta)]), {}
    if extreme and (square := _distances(extreme.statistics[None], covariance, seen)[0]):
        # One that is a start is a rival too, and that is the suspect if a barrier holds it.
        suspects[FULL] = Suspect(FULL, square, math.inf, extreme.log_ratio(theta), extreme.is_start)
    progress = Progress("looking for other phases", monitor.estimate.draws)
    done, judged = 0, set[int]()
    before: Floats = np.zeros(())
    while True:
        steps = min(max(done, 1 if setup.is_large else _FIRST_STEPS), layout.steps_per_round)
        batches = yield Round(
            RivalTask(theta, layout.chains, done, steps, setup.is_large), progress
        )
        if not len(inits := gather(batches, "inits")):
            break
        squares, done = _distances(gather(batches, "means"), covariance, seen), done + steps
        bounds = gather(batches, "bounds")
        squares = np.where(np.isnan(bounds[:, 0]), 0, squares)
        is_steady = (squares < _STEADY**2 * before) & (before < _STEADY**2 * squares)
        for init in set(inits.tolist()) - judged:
            is_far = (inits == init) & (squares > 0)
            # Against those that were far before: a phase that they are leaving has not settled.
            were_far = (inits == init) & (before > 0)
            is_due = 2 * done >= window or (bounds[is_far, 0] > _OVERWHELMING).all()
            has_settled = is_due and 2 * is_steady[is_far].sum() > were_far.sum()
            if is_far.any() and (has_settled or done >= _LONGEST * window):
                suspects[init] = Suspect(init, squares[is_far].mean(), *bounds[is_far].mean(axis=0))
            if init in suspects or not is_far.any():
                judged.add(init)
        if len(judged) == len(set(inits.tolist())):
            break
        before = squares
    return sorted(suspects.values(), key=lambda each: (each.square, each.init))
