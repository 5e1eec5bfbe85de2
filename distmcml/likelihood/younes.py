"""Younes's stochastic approximation: θ ← θ + ρ·A·(t(data) - t(X)) after every step of the chain.

Each chain runs its own recursion on the mean of its replicas. The run is cut into epochs of
doubling length, each with a smaller ρ, and with A the inverse covariance of the epoch before. The
estimate is the last epoch's mean iterate (Polyak), plus the Newton step that its leftover mean
score implies.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distmcml.arrays import Array, Floats
from distmcml.engine.batches import column
from distmcml.likelihood import newton
from distmcml.likelihood.bridge import Bridge
from distmcml.likelihood.problem import Problem, Stage
from distmcml.likelihood.recheck import Recheck
from distmcml.likelihood.scores import Scores
from distmcml.likelihood.settings import Younes
from distmcml.models.sampler import APART, Sampler
from distmcml.precision.summary import Precision
from distmcml.progress import Progress
from distmcml.sampling import mixing
from distmcml.sampling.chain import deal, restart

_FIRST_EPOCH, _LONGEST_UNSETTLED = 64, 2**14
_FLOOR = 0.02
# The most that one step may change a typical conditional log-odds.
_LONGEST_STEP = 0.05
# In standard errors: how far any chain's mean iterate, and the last epoch's estimate, may lie from
# the estimate.
_SETTLED = 0.25
_LEVEL = 0.001
# The Python loop around a step, in the units of Sampler.cost.
_LOOP_COST = 4096


class Recursion(NamedTuple):
    start: Floats | None  # None carries on from the chain's own θ
    gain: Floats
    metric: Floats
    first: int
    steps: int
    block: int

    def run(
        self, sampler: Sampler, index: int, state: dict[str, Array], rng: np.random.Generator
    ) -> pa.RecordBatch:
        from distmcml.likelihood.block_sums import BlockSums  # spares the coordinator Numba

        if self.start is not None:
            state["field"] = restart(sampler, index, APART, self.start)
            state["theta"] = self.start
        theta, total = state["theta"], np.zeros(len(self.gain))
        values = np.empty((self.steps, len(theta), sampler.replicas))
        for step in range(self.steps):
            total += theta
            values[step] = sampler.advance(state["field"], theta[None], 1, rng)[0]
            theta = theta - newton.held(
                self.gain @ values[step].mean(axis=1), self.metric, _LONGEST_STEP
            )
        state["theta"] = theta
        sums = BlockSums(self.first, self.steps, self.block, self.gain, sampler.replicas)
        sums.add(self.first + np.arange(self.steps), values, np.zeros(len(theta)))
        return sums.batch(theta=total / self.steps)


def _recheck(problem: Problem, precision: Precision) -> Stage:
    """The replicas were apart only at the first θ, and may have missed a mode of the last."""

    def accept(_series: Floats, window: int) -> Stage:
        problem.findings.record(precision)
        problem.stop_if_precise()
        return Bridge(problem, window)

    return Recheck(problem, precision, "chains that started apart still differed", accept)


class Approximation(Stage):
    def __init__(self, problem: Problem, settings: Younes) -> None:
        self._problem, self._settings = problem, settings
        self._start: Floats | None = problem.start
        self._rough_information = problem.reference.information + problem.metric
        self._scale = np.linalg.inv(self._rough_information)
        self._begin(_FIRST_EPOCH)

    def _begin(self, length: int) -> None:
        ensemble = self._problem.ensemble
        self._length = length
        self._rate = self._settings.gain * length**-self._settings.decay
        self._scores = Scores(ensemble.replicas, self._problem.findings.theta)
        self._scores.make_room(length)
        self._iterates = np.zeros((ensemble.chains, len(self._scale)))

    def control(self) -> Recursion:
        scores, problem = self._scores, self._problem
        most = replace(problem.ensemble, cost=problem.ensemble.cost + _LOOP_COST).steps_per_round
        steps = min(self._length - scores.length, most)
        gain = self._rate * self._scale
        return Recursion(self._start, gain, problem.metric, scores.length, steps, scores.block)

    def progress(self) -> Progress:
        return self._problem.sampling_progress()

    def absorb(self, batches: list[pa.RecordBatch]) -> Stage | None:
        problem, scores, steps = self._problem, self._scores, self.control().steps
        self._start = None
        iterates = np.array([column(batch, "theta")[0] for batch in batches])
        scores.add(batches, steps, iterates.mean(axis=0))
        self._iterates += iterates * steps / self._length
        if scores.length < self._length:
            return self

        settled = self._record_epoch()
        precision = problem.findings.precision
        if precision and problem.rule.met(precision):
            return _recheck(problem, precision)
        if problem.steps_allowed(0) < 2 * self._length:
            problem.stop_for_budget("max-draws")
        if problem.findings.reason or (not settled and problem.stop_if_hopeless(2 * self._length)):
            return None
        if not settled and self._length >= _LONGEST_UNSETTLED and not problem.has_budget:
            problem.stop(
                "diverged", "The recursion does not settle. Start nearer, or use method 'auto'."
            )
            return None
        # A frozen epoch has next to no variance, and its inverse would point nowhere useful.
        self._scale = np.linalg.inv(scores.information + _FLOOR * self._rough_information)
        self._begin(2 * self._length)
        return self

    def _record_epoch(self) -> bool:
        """Whether the recursion has settled, so that the epoch's estimate has a known error."""
        problem, scores = self._problem, self._scores
        precision, series = scores.precision(), scores.series()
        points = [*self._iterates, problem.findings.theta]
        if (
            precision is None
            or precision.undefined
            or max(newton.length(p - precision.mean, scores.information) for p in points) > _SETTLED
            or not mixing.is_long(series, scores.information)
            or mixing.remembers(series)
            or not mixing.agrees(series, deal(APART, 0, len(series)), _LEVEL)
        ):
            problem.findings.move_to(self._iterates.mean(axis=0))
            return False
        # The iterates' own variance, in squared standard errors, biases their mean by as much.
        jitter = self._rate * precision.draws / precision.ess / problem.ensemble.replicas_per_chain
        if jitter > 0.5 / precision.ess**0.5:
            precision = replace(precision, doubt="the steps were still large enough to cause bias")
        problem.findings.record(precision)
        problem.doubt_if_rough(scores)
        return True
