"""The posterior of a model whose likelihood is cheap, by integration alone."""

import math
import time
from dataclasses import replace

import numpy as np

from distmcml.arrays import Floats
from distmcml.likelihood import exact
from distmcml.likelihood.newton import Point
from distmcml.models.base import Model
from distmcml.posterior.integral import integrate
from distmcml.posterior.locate import settle_at
from distmcml.posterior.nodes import SETS, enclose
from distmcml.posterior.sweep import posterior_on
from distmcml.posterior.task import Task
from distmcml.progress import Listener, Progress

_POWERS = range(8, 15)
_SETS_PER_PARAMETER = 4
_POINTS_AT_ONCE = 128
_MOST_MOVES = 100
# Where one node holds more of a variance than this, the tails beyond the nodes may hold the rest.
_LARGEST_SHARE = 0.02


def from_likelihood(
    task: Task, model: Model, max_time: float | None, progress: Listener | None
) -> None:
    problem, deadline = task.problem, time.perf_counter() + (max_time or math.inf)

    def log_likelihoods(points: Floats) -> Floats:
        found = []
        for first in range(0, len(points), _POINTS_AT_ONCE):
            if time.perf_counter() > deadline:
                raise TimeoutError
            if progress:
                progress(Progress("integrating", fraction=first / len(points)))
            found.append(model.log_likelihoods(points[first : first + _POINTS_AT_ONCE]))
        return np.concatenate(found)

    top = exact.solve(model, [problem.start], problem.metric, max_time, progress)
    if top.covariance is not None:
        settle_at(task, Point(top.theta, top.loglik, 0 * top.theta, np.linalg.inv(top.covariance)))
    elif not task.prior.is_proper:
        return problem.stop(top.reason, top.message)
    try:
        envelope = enclose(
            lambda points: log_likelihoods(points) + task.prior.log_density(points),
            task.envelope,
            _MOST_MOVES,
            task.rng,
        )
        if envelope is None:
            return problem.stop("prior-bounds", "The model has no distribution within the prior.")
        sets = max(SETS, _SETS_PER_PARAMETER * len(top.theta))
        for power in _POWERS:
            if (count := sets << power) > (problem.max_draws or math.inf):
                break
            nodes, even = envelope.nodes(power, task.rng, sets), np.full(sets, 1 / sets)
            found = integrate(
                nodes,
                task.prior.log_density(nodes.points),
                -log_likelihoods(nodes.points),
                [np.broadcast_to(even[:, None], (sets, count))],
                np.full(count, math.inf),
                np.full(count, -math.inf),
                count,
            )
            precision = found.precision
            squares = found.weights[:, None] * (nodes.points - precision.mean) ** 2
            if is_heavy := (squares.max(axis=0) > _LARGEST_SHARE * squares.sum(axis=0)).any():
                precision = replace(precision, doubt="a few points far out swayed the result")
            problem.findings.record(precision)
            task.posterior = posterior_on(nodes, found, even, (), task.rng)
            if problem.stop_if_precise():
                return None
            if is_heavy and power == _POWERS[-1]:
                return problem.stop(
                    "degenerate-weights",
                    "The posterior's tails are so heavy that its means or variances may not exist. "
                    "Give a prior with lighter tails, or bound the dependence away from its limit.",
                )
    except TimeoutError:
        return problem.stop_for_budget("max-time")
    return problem.stop_for_budget("max-draws")
