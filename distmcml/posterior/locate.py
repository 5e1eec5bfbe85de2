"""Finding the posterior's bulk, and how fast the chains mix there."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa

from distmcml.arrays import Floats
from distmcml.likelihood import newton
from distmcml.likelihood.newton import Point
from distmcml.likelihood.problem import Stage, Then
from distmcml.likelihood.search import Search, survey
from distmcml.models.sampler import APART, DATA
from distmcml.posterior.nodes import Envelope, enclose
from distmcml.posterior.priors import WorkingPrior
from distmcml.posterior.task import Task
from distmcml.progress import Progress
from distmcml.sampling.burn_in import BurnIn
from distmcml.sampling.window import Trace

# The centre may be this many of the likelihood's standard errors from the posterior mean.
_NEAR = 1.5
# Where the likelihood is far from quadratic, as without a finite MLE, the steps never settle.
_MOST_MOVES = 16
# Times the metric, this keeps the quadratic likelihood proper where the chains are frozen.
_RIDGE = 0.02


def rough_log_likelihood(point: Point, metric: Floats, thetas: Floats) -> Floats:
    offsets = thetas - point.theta
    bend = offsets @ (point.information + _RIDGE * metric)
    return offsets @ point.gradient - (bend * offsets).sum(axis=1) / 2


def rough_posterior(
    point: Point, metric: Floats, prior: WorkingPrior, rng: np.random.Generator
) -> Envelope | None:
    """The moments of the prior times a quadratic likelihood. None if the prior has no support."""
    cov = np.linalg.inv(point.information + _RIDGE * metric)
    return enclose(
        lambda thetas: rough_log_likelihood(point, metric, thetas) + prior.log_density(thetas),
        Envelope(*prior.confine(point.theta + cov @ point.gradient, cov)),
        500,
        rng,
    )


class Locate(Stage):
    """Steps toward the rough posterior's mean, and then burns in there from starts that lie apart.

    With `is_wary`, the search for the MLE met degeneracy, which only the prior can keep away.
    """

    def __init__(self, task: Task, theta: Floats, *, is_wary: bool = False) -> None:
        self._task, self._is_wary, self._moves, self._is_last = task, is_wary, 0, False
        self._burn_in = BurnIn(task.problem.ensemble, theta, task.window, (DATA,))

    def control(self) -> Trace:
        return self._burn_in.control()

    def forecast(self) -> Trace | None:
        return self._burn_in.forecast()

    def progress(self) -> Progress:
        return Progress("burning in" if self._is_last else "searching")

    def absorb(self, batches: list[pa.RecordBatch]) -> Stage | None:
        task, problem = self._task, self._task.problem
        series, window = self._burn_in.absorb(batches), self._burn_in.window
        if series is None:
            if self._burn_in.latest is not None:
                problem.latest = window.theta, self._burn_in.latest
            return None if problem.stop_if_hopeless(window.length) else self
        step = settle_at(task, survey(problem, series, window.theta)[0])
        if self._is_last:
            task.window = window.length
            return None
        self._moves += 1
        self._is_last = step is None or self._moves == _MOST_MOVES
        theta = window.theta + (0 if step is None else step / (1 + self._moves // 8))
        if self._is_wary and problem.excess(theta) > 0:
            problem.stop_unsettled()
            return None
        problem.findings.move_to(theta)
        places = APART if self._is_last else (DATA,)
        self._burn_in = BurnIn(problem.ensemble, theta, task.window, places)
        return self


def settle_at(task: Task, point: Point) -> Floats | None:
    """Makes `point` the centre. Gives the step toward the posterior, unless that is near."""
    metric = task.problem.metric
    task.centre = point
    task.envelope = rough_posterior(point, metric, task.prior, task.rng) or task.envelope
    step = task.envelope.mean - point.theta
    is_near = newton.length(step, point.information + metric / 4) <= _NEAR
    return None if is_near else newton.held(step, metric)


def _go_on(task: Task, method: Callable[[Task], Stage]) -> Stage | None:
    if task.problem.findings.reason:
        return None
    task.problem.findings.move_to(task.centre.theta)
    return method(task)


def _after_search(task: Task, method: Callable[[Task], Stage]) -> Stage | None:
    problem, findings = task.problem, task.problem.findings
    if findings.reason == "max-draws":
        return None
    if problem.settled is None:
        has_wall = findings.evidence is not None
        findings.reason, findings.evidence, problem.steps = "", None, 0
        first = Locate(task, problem.reference.theta, is_wary=has_wall)
    else:
        point, task.window = problem.settled
        if (step := settle_at(task, point)) is None:
            return _go_on(task, method)
        first = Locate(task, point.theta + step)
    return Then(first, partial(_go_on, task, method))


def first_stage(task: Task, has_mle: bool, method: Callable[[Task], Stage]) -> Stage:
    """The search for the MLE is the surest way there, where that exists."""
    if has_mle:
        return Then(Search.first(task.problem), partial(_after_search, task, method))
    return Then(Locate(task, task.centre.theta), partial(_go_on, task, method))
