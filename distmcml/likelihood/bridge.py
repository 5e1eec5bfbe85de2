"""The absolute log-likelihood, by annealing between the independence fit and the estimate.

A path of K steps collects the *work* W = Σ Δθ·u. Upward from the independence fit, E exp(W) is the
ratio of the normalising constants; downward, E exp(-W) is its inverse (Jarzynski; Neal's annealed
importance sampling). The two mean works bracket the log of the ratio, however short the paths.
"""

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distmcml.arrays import Array, Floats, log_sum_exp
from distmcml.engine.batches import gather, to_batch
from distmcml.likelihood.problem import Problem, Stage
from distmcml.models.sampler import Sampler
from distmcml.progress import Progress
from distmcml.sampling.chain import STEPS_PER_CALL, stream

# The error aimed at, as a share of ε: 0.02 by default.
_TARGET_PER_EPS = 0.4
# The bridge may take as many steps as the estimate did, or this much work: over a second.
_FREE_WORK = 2**27
_FIRST_PATH = 16
# For a given cost, a few long paths say more than many short ones.
_FEWEST_PATHS = 64
# Works with more variance than this are too spread out to be averaged as exponentials.
_MAX_VARIANCE = 1.5


class Anneal(NamedTuple):
    """Part of a path in each direction. Steps with negative numbers are burn-in at `top`."""

    bottom: Floats
    top: Floats
    length: int
    first: int
    span: int
    part: int

    @property
    def steps(self) -> int:
        return self.span if self.first < 0 else 2 * self.span

    def run(
        self, sampler: Sampler, index: int, state: dict[str, Array], rng: np.random.Generator
    ) -> pa.RecordBatch:
        works = {"up": np.zeros(sampler.replicas), "down": np.zeros(sampler.replicas)}
        if self.first < 0:
            list(stream(sampler, state["field"], self.top, self.first, self.span, rng))
            return to_batch(**works)
        if self.first == 0:
            state["up"], state["down"] = sampler.path_ends(
                state["field"], self.bottom, self.part, rng
            )
        end = self.first + self.span
        for begin in range(self.first, end, STEPS_PER_CALL):
            done = np.arange(begin, min(begin + STEPS_PER_CALL, end) + 1) / self.length
            for way, sign, fractions in (("up", 1, done), ("down", -1, 1 - done)):
                work = sampler.work(state[way], self.bottom, self.top, fractions, self.part, rng)
                works[way] += sign * work
        if end == self.length:
            del state["up"], state["down"]
        return to_batch(**works)


class Level(NamedTuple):
    """What paths of one length say of the log ratio."""

    value: float
    error: float
    gap: float  # between the mean works, which bracket the truth
    variance: float
    unbiased: bool


def _log_mean_exp(works: Floats) -> tuple[float, float]:
    value = log_sum_exp(works) - math.log(len(works))
    return value, float(np.exp(works - value).var(ddof=1) / len(works))


def _unevenness(works: Floats) -> float:
    """The variance of the weights of paths that go the *other* way (by Crooks's theorem).

    That way can miss a rare mode at its far end and not show it, but these paths start there.
    """
    spread = log_sum_exp(works) + log_sum_exp(-works) - 2 * math.log(len(works))
    return math.expm1(min(max(spread, 1e-12), 100))


def _summarise(up: Floats, down: Floats) -> Level:
    gap, variances = float(down.mean() - up.mean()), (up.var(ddof=1), down.var(ddof=1))
    variance = float(max(*variances, gap))
    if variance <= _MAX_VARIANCE:
        (rise, rise_variance), (fall, fall_variance) = _log_mean_exp(up), _log_mean_exp(-down)
        if abs(rise + fall) <= 3.5 * math.sqrt(rise_variance + fall_variance) + 1e-9:
            share = _unevenness(up) / (_unevenness(up) + _unevenness(down))
            error = math.sqrt(share**2 * rise_variance + (1 - share) ** 2 * fall_variance)
            return Level(share * rise - (1 - share) * fall, error, gap, variance, True)
    error = math.sqrt(sum(variances) / len(up)) / 2
    return Level(float(up.mean() + down.mean()) / 2, error, gap, variance, False)


def _conclude(level: Level, half: Level | None) -> tuple[float, float, bool]:
    """The log ratio, its error, and whether that error is only the width of the bracket."""
    if level.unbiased:
        return level.value, level.error, False
    # A gap's error is twice that of the midpoint.
    if half and level.gap <= 0.55 * half.gap + 4 * math.hypot(level.error, half.error / 2):
        # The gap shrinks as 1/K, so the midpoint's bias is of order 1/K²: extrapolate it away,
        # and count the correction itself as error.
        correction = (level.value - half.value) / 3
        error = math.hypot(4 * level.error / 3, half.error / 3, correction)
        return level.value + correction, error, False
    return level.value, math.hypot(level.error, level.gap / 4), True


_BRACKET_WARNING = (
    "The log-likelihood could only be bracketed, so its Monte Carlo error is a quarter of the "
    "bracket's width. A smaller eps narrows it."
)


class Bridge(Stage):
    """Where the data have gaps, a second part sums over those. `before` is what the first found."""

    def __init__(
        self, problem: Problem, window: int, before: tuple[float, float] | None = None
    ) -> None:
        self._problem, self._burn, self._before = problem, max(1, window // 2), before
        self._passes = -(-_FEWEST_PATHS // problem.ensemble.replicas)
        budget = max(problem.steps, problem.ensemble.steps_for(_FREE_WORK))
        # Paths of length K and K/2, each way, take 3K steps.
        self._longest = max(4 * _FIRST_PATH, budget // (6 * self._passes) * 2)
        self._final: Level | None = None  # the longest paths, while their half is being run
        self._begin(_FIRST_PATH, self._burn)

    def _begin(self, length: int, burn: int = 0) -> None:
        self._length, self._pass, self._time = length, 0, -burn
        self._works = np.zeros((2, self._passes, self._problem.ensemble.replicas))

    def _anneal_from(self, time: int) -> Anneal:
        problem = self._problem
        left = -time if time < 0 else self._length - time
        count = min(left, max(1, problem.ensemble.steps_per_round // 2))
        ends = problem.reference.theta, problem.findings.theta
        return Anneal(*ends, self._length, time, count, int(self._before is not None))

    def control(self) -> Anneal:
        return self._anneal_from(self._time)

    def forecast(self) -> Anneal | None:
        time = self._time + self.control().span
        return self._anneal_from(time) if time < self._length else None

    def progress(self) -> Progress:
        done = (self._pass + max(self._time, 0) / self._length) / self._passes
        stage = f"log-likelihood, paths of {self._length:,}"
        return Progress(stage, self._problem.findings.draws, self._problem.achieved(), done)

    def absorb(self, batches: list[pa.RecordBatch]) -> Stage | None:
        self._works[:, self._pass] += [gather(batches, "up"), gather(batches, "down")]
        self._time += self.control().span
        if self._time < self._length:
            return self
        self._pass, self._time = self._pass + 1, -self._burn
        if self._pass < self._passes:
            return self

        level = _summarise(self._works[0].ravel(), self._works[1].ravel())
        final = self._final
        log_ratio, error, bracketed = _conclude(final, level) if final else _conclude(level, None)
        findings = self._problem.findings
        if self._before:
            findings.loglik = self._before[0] + log_ratio
            findings.loglik_mcse = math.hypot(self._before[1], error)
        elif self._problem.parts == 1:
            findings.loglik, findings.loglik_mcse = self._problem.reference.value - log_ratio, error
        target = _TARGET_PER_EPS * self._problem.rule.eps
        is_longest = self._length == self._longest
        if final or (level.unbiased and (error <= target or is_longest)):
            findings.warnings += [_BRACKET_WARNING] * (
                bracketed and _BRACKET_WARNING not in findings.warnings
            )
            if self._before or self._problem.parts == 1:
                return None
            return Bridge(
                self._problem, 2 * self._burn, (self._problem.reference.value - log_ratio, error)
            )
        if is_longest:
            self._final = level
            self._begin(self._longest // 2)
            return self
        # The variance of the work falls as 1/K, and sets the error through exp(variance) - 1.
        wanted = min(math.log1p(target**2 * self._works.size), 0.8 * _MAX_VARIANCE)
        self._begin(min(int(self._length * max(1.2 * level.variance / wanted, 1.5)), self._longest))
        return self
