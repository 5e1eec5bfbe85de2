"""A difference of log Z̃, by annealed importance sampling (AIS) in both directions.

A path takes one step of the sampler at each of K points on the line from `bottom` to `top`, and
collects the log weight

    W = Σ_k u(X_k)·(top - bottom)/K.

On the way up, E exp(W) = Z̃(top)/Z̃(bottom); on the way down, E exp(-W) is its inverse (Neal 2001).
The bottom is the independence fit, whose Z̃ is known.
"""

import math
from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats, log_sum_exp
from distmcml.engine.batches import gather, to_batch
from distmcml.engine.routine import Round, Routine, with_successors
from distmcml.mcmc.chain import STEPS_PER_CALL, Batch, ChainLayout, Rng, State, spans, stream
from distmcml.mcmc.monitor import Monitor
from distmcml.mcmc.path_sampling import Aim
from distmcml.models.sampler import ModelSampler, PathSegment, ais_init, ais_log_weights
from distmcml.progress import Progress

_FIRST_PATH = 16
# For a given cost, a few long paths say more than many short ones.
_MIN_PATHS = 64


class AISTask(NamedTuple):
    """A round of `span` steps, from step `first`, of paths of `length` steps in each direction.

    Steps with negative numbers are burn-in at `top`. `part` is 0 for the unconditional chain, and 1
    for the one that is conditional on the observed data.
    """

    bottom: Floats
    top: Floats
    length: int
    first: int
    span: int
    part: int

    @property
    def steps(self) -> int:
        return self.span if self.first < 0 else 2 * self.span

    def run(self, sampler: ModelSampler, index: int, state: State, rng: Rng) -> Batch:
        log_weights = {"up": np.zeros(sampler.replicas), "down": np.zeros(sampler.replicas)}
        if self.first < 0:
            list(stream(sampler, state["field"], self.top, self.first, self.span, rng))
            return to_batch(**log_weights)
        if self.first == 0:
            state["up"], state["down"] = ais_init(
                sampler, state["field"], self.bottom, self.part, rng
            )
        end = self.first + self.span
        for begin in range(self.first, end, STEPS_PER_CALL):
            done = np.arange(begin, min(begin + STEPS_PER_CALL, end) + 1) / self.length
            for way, sign, fractions in (("up", 1, done), ("down", -1, 1 - done)):
                segment = PathSegment(self.bottom, self.top, fractions, self.part)
                log_weights[way] += sign * ais_log_weights(sampler, state[way], segment, rng)
        if end == self.length:
            del state["up"], state["down"]
        return to_batch(**log_weights)


class AISEstimate(NamedTuple):
    """The estimate of log Z̃(top) - log Z̃(bottom) from paths of one length.

    Attributes
    ----------
    value, error : float
        The estimate, and its Monte Carlo error; NaN unless it is `unbiased`.
    variance : float
        The larger variance of W in the two directions, or the gap between its two means if that is
        larger still.
    """

    value: float
    error: float
    variance: float

    @property
    def unbiased(self) -> bool:
        return not math.isnan(self.value)


def _log_mean_exp(log_weights: Floats) -> tuple[float, float]:
    """The log of the mean weight, and its variance by the delta method."""
    value = log_sum_exp(log_weights) - math.log(len(log_weights))
    return value, float(np.exp(log_weights - value).var(ddof=1) / len(log_weights))


def _reverse_variance(log_weights: Floats) -> float:
    """The variance of the weights of paths that go the *other* way (by Crooks's theorem).

    That way can miss a rare mode at its far end and not show it, but these paths start there.
    """
    spread = log_sum_exp(log_weights) + log_sum_exp(-log_weights) - 2 * math.log(len(log_weights))
    return math.expm1(min(max(spread, 1e-12), 100))


def _summarise(up: Floats, down: Floats) -> AISEstimate:
    """Combine the W of the two directions, each of shape (paths,).

    If the weights vary little, and log mean exp(W) upward agrees with -log mean exp(-W) downward,
    those two are averaged by their precision. Otherwise there is no estimate.
    """
    variance = float(max(up.var(ddof=1), down.var(ddof=1), down.mean() - up.mean()))
    if variance <= thresholds.MAX_LOG_WEIGHT_VARIANCE:
        (rise, rise_variance), (fall, fall_variance) = _log_mean_exp(up), _log_mean_exp(-down)
        tolerance = thresholds.DIRECTIONS_AGREE * math.sqrt(rise_variance + fall_variance)
        if abs(rise + fall) <= tolerance + 1e-9:
            share = _reverse_variance(up) / (_reverse_variance(up) + _reverse_variance(down))
            error = math.sqrt(share**2 * rise_variance + (1 - share) ** 2 * fall_variance)
            value = share * rise - (1 - share) * fall
            return AISEstimate(value, error, variance)
    return AISEstimate(math.nan, math.nan, variance)


class AISPath(NamedTuple):
    """The line from `bottom` to `top`, for one part of the sampler.

    `burn` steps at `top` give each further path down a new start.
    """

    layout: ChainLayout
    bottom: Floats
    top: Floats
    part: int
    burn: int

    @property
    def passes(self) -> int:
        """How many paths each replica runs each way."""
        return -(-_MIN_PATHS // self.layout.replicas)

    def tasks(self, length: int, burn: int) -> Iterator[AISTask]:
        longest = max(1, self.layout.steps_per_round // 2)
        for first, span in chain(spans(-burn, 0, longest), spans(0, length, longest)):
            yield AISTask(self.bottom, self.top, length, first, span, self.part)


def _anneal(path: AISPath, monitor: Monitor, length: int, burn: int = 0) -> Routine[AISEstimate]:
    """Run all paths of one length, both ways. The first pass begins with `burn` steps."""
    log_weights = np.zeros((2, path.passes, path.layout.replicas))
    stage = f"log-likelihood, paths of {length:,}"
    for index in range(path.passes):
        for task, following in with_successors(path.tasks(length, path.burn if index else burn)):
            done = (index + max(task.first, 0) / length) / path.passes
            progress = Progress(stage, monitor.estimate.draws, monitor.estimate.achieved, done)
            batches = yield Round(task, progress, following)
            log_weights[:, index] += [gather(batches, "up"), gather(batches, "down")]
    return _summarise(log_weights[0].ravel(), log_weights[1].ravel())


def anneal(
    path: AISPath, monitor: Monitor, aim: Aim, trial: int, report: Callable[[float, float], object]
) -> Routine[tuple[float, float] | None]:
    """log Z̃(top) - log Z̃(bottom), and its error. `report` gets each estimate on the way.

    The paths lengthen toward the `aim`. The answer is None if their weights could not be averaged
    within `trial` steps.
    """
    # Paths of length K go each way, after shorter ones.
    longest, enough = (
        max(4 * _FIRST_PATH, most / (3 * path.passes)) for most in (aim.steps, trial)
    )
    # The variance of W falls as 1/K, and sets the error through exp(variance) - 1.
    paths = 2 * path.passes * path.layout.replicas
    usable = 0.8 * thresholds.MAX_LOG_WEIGHT_VARIANCE
    wanted = min(math.log1p(aim.error**2 * paths), usable)
    length, burn = _FIRST_PATH, path.burn
    while True:
        found = yield from _anneal(path, monitor, length, burn)
        if found.unbiased:
            report(found.value, found.error)
            if length + 1 > longest or found.error <= aim.error:
                return found.value, found.error
        elif length * max(found.variance / usable, 1.5) > enough:
            return None
        length, burn = int(min(length * max(1.2 * found.variance / wanted, 1.5), longest)), 0
