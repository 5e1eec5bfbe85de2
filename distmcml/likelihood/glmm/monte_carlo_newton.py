"""Newton's method on Monte Carlo evaluations, with as many draws as the precision needs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.engine.batches import gather
from distmcml.engine.options import round_length_factor
from distmcml.engine.pipeline import Pipeline, Span
from distmcml.engine.routine import Round, Routine
from distmcml.likelihood.glmm.evaluation import (
    EvaluateTask,
    LikelihoodEstimate,
    NewtonSolution,
    WeightStatus,
)
from distmcml.likelihood.glmm.setup import GLMMSetup
from distmcml.mcmc.monitor import Monitor
from distmcml.mcmc.stopping import Assessed, TooShort, next_length, sample_until_precise
from distmcml.models.glmm import LANES
from distmcml.progress import Progress
from distmcml.reasons import NotConvergedError, StopReason

# One chain's work in a round: about half a second.
_WORK_PER_ROUND = 1e9
_MAX_BATCHES = 2**15
_MAX_RETRIES, _MAX_SEARCHES, _MAX_STEPS, _STEPS_PER_SIZE = 8, 8, 80, 16
# An evaluation is near the maximum within this many standard errors.
_NEAR = 0.3
# Rough evaluations serve until the error is this small, in standard errors.
_ROUGH_ERROR = 0.05
# A likelihood whose information is still this uncertain after so much work and so many batches is
# too flat.
_UNCLEAR, _MAX_UNCLEAR_WORK = 0.1, (2e10, 2**12)
_UNCOVERED = (
    "The answer cannot be trusted: the zeros of some groups may be extra ones or may come from a "
    "low effect, and in so large a block of random effects the draws do not cover both modes. "
    "Fit a hurdle model, with a truncated family, or drop a crossed grouping."
)


class NewtonGoal(NamedTuple):
    """What is wanted of `monte_carlo_newton`.

    Attributes
    ----------
    axes : ndarray, shape (p, q)
        Orthonormal directions in which θ may move.
    shortfall : callable
        Of a solution: the draws that it needs, over those that it has.
    progress : Progress or None
        What the user is told, in place of the monitor's progress.
    known : NewtonSolution or None
        A maximum that has been found before. A search that comes close to it ends there.
    """

    axes: Floats
    shortfall: Callable[[NewtonSolution], float]
    progress: Progress | None = None
    known: NewtonSolution | None = None


def monte_carlo_newton(
    setup: GLMMSetup, monitor: Monitor, goal: NewtonGoal
) -> Routine[NewtonSolution]:
    """Maximise a mixed model's likelihood from the monitor's θ.

    Each round estimates ℓ, its gradient and its information by importance sampling of the random
    effects. Newton steps on few draws first bring θ near the maximum. Further rounds are then
    pooled, with a step after each, until the goal is met.
    """
    max_length = (setup.max_draws or math.inf) / LANES - setup.min_batches + 1
    run = _NewtonRun(setup, monitor, goal, max(1, int(min(max_length, 2**62))))
    known = yield from sample_until_precise(run, monitor, 1, run.max_length)
    return known or monitor.estimate.sample


class _NewtonRun:
    """The `Accumulator` of `monte_carlo_newton`. Its length counts batches of `LANES` draws."""

    def __init__(
        self, setup: GLMMSetup, monitor: Monitor, goal: NewtonGoal, max_length: int
    ) -> None:
        self._setup, self._monitor, self._goal, self.max_length = setup, monitor, goal, max_length
        self._variances = np.ones(len(monitor.estimate.theta))
        self._per_round, self._unclear_work, self._searches = _MAX_BATCHES, np.zeros(2), 0
        self._solution: NewtonSolution | None = None
        self._pipeline = Pipeline(setup.chains, setup.most_branches, may_lengthen=False)
        self.length = self._expected = 0

    def extend(self, length: int) -> Routine[None]:
        last, fewest = self._solution, self._setup.min_batches
        batches = fewest
        if last:
            # Rough evaluations first bring θ close, since exact ones may be far more costly.
            more, was_rough = 4 * last.evaluation.batches, last.evaluation.is_rough
            has_room = more <= min(self._per_round, self.max_length)
            is_rough = was_rough and last.error > _ROUGH_ERROR and has_room
            batches = max(fewest, more if is_rough else min(length - self.length, self._per_round))
            new = yield from self._evaluate(batches, is_rough, 0 if was_rough else self._expected)
            found = [new] if was_rough else [new, last.evaluation.pooled(new)]
            solutions = map(self._solve, found)
            self._solution = min(solutions, key=lambda each: math.hypot(each.error, 3 * each.bias))
            if self._is_near(self._solution):
                self._move_to(self._solution.theta)
                return
        self._solution = yield from self._search(batches)

    def assess(self) -> Assessed | TooShort | NewtonSolution:
        """Gives the known maximum, if the search led there."""
        solution, monitor = self._solution, self._monitor
        assert solution is not None
        if solution is self._goal.known:
            return solution
        if solution.information_error <= _UNCLEAR:
            self._unclear_work[:] = 0
        shortfall, have = self._goal.shortfall(solution), solution.evaluation.batches
        is_biased = solution.bias > max(thresholds.MAX_NEWTON_BIAS * solution.error, 1e-8)
        self.length = 0 if solution.evaluation.is_rough else have
        self._expected = 0 if is_biased else int(self.length * min(shortfall, 1e9))
        if self.length:
            loglik_mcse = math.hypot(solution.evaluation.noise[-1, -1] ** 0.5, solution.error**2)
            monitor.revise(
                precision=solution.precision, loglik=solution.value, loglik_mcse=loglik_mcse
            )
            doubt = "the estimate was still settling" if is_biased else None
            monitor.report(have * LANES, monitor.rule.eps * shortfall**0.5, solution, doubt)
        if is_biased:  # the error is overstated, and these draws will soon be dropped
            return TooShort(self.length + have * (1 if solution.bias > solution.error / 2 else 2))
        return Assessed() if self.length else TooShort(next_length(have, shortfall))

    def _search(self, batches: int) -> Routine[NewtonSolution]:
        """Newton steps on rough evaluations, halved if they overshoot, until one is small."""
        monitor, known, base = self._monitor, self._goal.known, None
        monitor.move_to(monitor.estimate.theta)
        self._searches += 1
        for steps in range(1, _MAX_STEPS if self._searches <= _MAX_SEARCHES else 0):
            evaluation = yield from self._evaluate(batches, True)
            if base is not None and _has_fallen(base, evaluation):
                monitor.move_to((base.theta + evaluation.theta) / 2)
                continue
            base = evaluation
            self._setup.limits.require_maximum(solution := self._solve(evaluation))
            if solution.is_concave:
                self._variances = np.diag(solution.axes @ solution.cov @ solution.axes.T)
            self._move_to(self._setup.limits.safe_step(self._setup.chart, solution))
            if known and known.is_close_to(monitor.estimate.theta):
                return known
            if self._is_near(solution):
                return solution
            if steps % _STEPS_PER_SIZE == 0:
                batches = min(4 * batches, self._per_round)
        self._setup.limits.raise_too_flat(self._variances)

    def _round(self, size: int, is_rough: bool, goal: int, progress: Progress) -> Round:
        """If the run is expected to reach a length of `goal`, later ones are planned at this θ."""

        def task(span: Span) -> EvaluateTask:
            chart, theta = self._setup.chart, self._monitor.estimate.theta
            metric = chart.derivatives(theta).jacobian ** 2 @ self._variances
            return EvaluateTask(theta, chart.natural(theta), span.steps, metric, is_rough)

        if not goal:
            self._pipeline.join()
            return Round(task(Span(0, size)), progress)
        steps, usual = range(self.length, self.length + size), max(size, self._per_round)
        _, due = self._pipeline.next_round(steps, usual, task, progress, goal, self.max_length)
        return due

    def _evaluate(self, batches: int, is_rough: bool, goal: int = 0) -> Routine[LikelihoodEstimate]:
        """Rounds with poor weights are thrown away, while the chains lengthen their annealing."""
        monitor = self._monitor
        if (self._unclear_work > _MAX_UNCLEAR_WORK).all():
            self._setup.limits.raise_too_flat(self._variances)
        progress = monitor.progress("sampling" if monitor.estimate.sample else "searching")
        for attempt in range(_MAX_RETRIES):
            given = batches << attempt // 2, is_rough, goal * (not attempt)
            found = yield (due := self._round(*given, self._goal.progress or progress))
            task, size = due.task, due.task.batches
            status, work = gather(found, "status").max(), gather(found, "work")
            self._unclear_work += work.sum(), size
            if status == WeightStatus.DEGENERATE:
                break
            if status == WeightStatus.UNCOVERED:
                raise NotConvergedError(StopReason.DEGENERATE_WEIGHTS, _UNCOVERED)
            evaluation = LikelihoodEstimate.of(task, found, self._setup.chart)
            if status == WeightStatus.HEALTHY and evaluation.is_finite():
                allowed = size * _WORK_PER_ROUND * round_length_factor(len(found))
                fitting = allowed / max(work.max(), 1)
                self._per_round = int(np.clip(fitting, 16 * self._setup.min_batches, _MAX_BATCHES))
                return self._setup.limits.tethered(evaluation)
        raise NotConvergedError(
            StopReason.DEGENERATE_WEIGHTS,
            "The answer cannot be trusted: even after annealing, a few draws have nearly all the "
            "weight in a block of random effects. The block is too large, or too far from normal. "
            "Drop a crossed grouping, or fit part of the data.",
        )

    def _solve(self, evaluation: LikelihoodEstimate) -> NewtonSolution:
        return NewtonSolution.of(evaluation, self._goal.axes, self._setup.chart)

    def _move_to(self, theta: Floats) -> None:
        self._monitor.move_to(theta)
        self._setup.limits.require_finite(self._setup.chart, theta)

    def _is_near(self, solution: NewtonSolution) -> bool:
        """Whether the step is small, or no longer than Monte Carlo error alone would make it."""
        is_noise = solution.bias < solution.error / 2
        chance = 3 * solution.error * math.sqrt(len(solution.cov)) if is_noise else 0
        is_short = self._setup.limits.is_short(solution.step)
        return solution.is_concave and is_short and solution.decrement < max(_NEAR, chance)


def _has_fallen(base: LikelihoodEstimate, evaluation: LikelihoodEstimate) -> bool:
    """By the slopes, which unlike the values are sound in rough evaluations."""
    step = evaluation.theta - base.theta
    noise = math.sqrt(abs(step @ (base.noise + evaluation.noise)[:-1, :-1] @ step))
    rise = base.gradient @ step
    return bool(rise > 0.01 and 1.5 * rise + evaluation.gradient @ step < -3 * noise)
