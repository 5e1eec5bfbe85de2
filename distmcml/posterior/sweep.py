"""The sampling stage of the methods that estimate log Z: workers sum their draws at the nodes."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np
import pyarrow as pa

from distmcml.arrays import Floats
from distmcml.engine.batches import column, gather
from distmcml.likelihood.problem import Stage
from distmcml.posterior.integral import FEWEST_ROWS, Integral, integrate
from distmcml.posterior.kept import Kept, nested_rhat
from distmcml.posterior.nodes import Nodes, resample
from distmcml.posterior.sketch import Sketch
from distmcml.posterior.task import Posterior, Task
from distmcml.posterior.umbrella import Grid, Umbrella, Wander
from distmcml.precision.matrices import covariance_of
from distmcml.progress import Progress
from distmcml.sampling import mixing

_DRAWS = 4, 1024
_KEPT_ROWS = 2**18
# Summing one draw at this many nodes costs a unit of Sampler.cost.
_NODES_PER_COST = 10
# The draws' cover is judged for a run of at most this many times its present length.
_FORESIGHT = 100
Again = Callable[[Task, Umbrella, Floats, int], Stage | None]


def posterior_on(
    nodes: Nodes,
    found: Integral,
    anchor: Floats,
    errors: tuple[float, ...],
    rng: np.random.Generator,
) -> Posterior:
    """`anchor` has the groups' parts of Z where that is known, and `errors` the further errors of
    the log evidence."""
    influence = found.influence + anchor / anchor.sum() - 1 / len(anchor)
    return Posterior(
        nodes.points,
        found.weights,
        nodes.points[resample(found.weights, math.prod(_DRAWS), rng)].reshape(*_DRAWS, -1),
        np.full(nodes.points.shape[1], math.nan),
        found.log_evidence,
        math.hypot(*errors, found.evidence_grain, *influence),
    )


class Sweep(Stage):
    """Goes on under the umbrella of the last epoch. `again` places the particles anew.

    `node_error` is that of the log of the nodes' density, if it is only estimated.
    """

    def __init__(
        self,
        task: Task,
        umbrella: Umbrella,
        sketch: Sketch,
        nodes: Nodes,
        window: int,
        again: Again,
        node_error: float = 0.0,
    ) -> None:
        self._task, self._umbrella, self._nodes = task, umbrella, nodes
        self._window, self._again, self._node_error = window, again, node_error
        crowd, points = task.crowd, np.vstack([nodes.points, task.centre.theta])
        self._log_priors = task.prior.log_density(nodes.points)
        self._bounds = task.witnesses.largest(nodes.points)[0]
        self._guess = sketch.terms.log_constants(points)[0]
        scales = self._guess + umbrella.log_divisors(points)
        groups = min(crowd.replicas_per_chain, -(-mixing.STRETCHES // crowd.chains))
        groups = next(g for g in range(groups, 2 * groups + 1) if not crowd.replicas_per_chain % g)
        self._grid = Grid(points, scales, groups)
        self._kept = Kept(crowd.replicas, points.shape[1] + 1, _KEPT_ROWS)
        summing = len(points) * crowd.replicas_per_chain / _NODES_PER_COST / crowd.cost
        self._per_round = task.moves_per_round(umbrella.stride + summing)
        self._time = 0
        self._plan(window)

    def _plan(self, length: int) -> None:
        self._length = int(max(1, min(length, self._task.moves_allowed())))
        self._kept.make_room(self._length)

    def _from(self, time: int) -> Wander:
        moves = min(self._length - time, self._per_round)
        grid = self._grid._replace(is_due=time + moves == self._length)
        return Wander(self._umbrella, (), time, moves, self._kept.thin, grid)

    def control(self) -> Wander:
        return self._from(self._time)

    def forecast(self) -> Wander | None:
        time = self._time + self.control().moves
        return self._from(time) if time < self._length else None

    def progress(self) -> Progress:
        return self._task.problem.sampling_progress()

    def _integrate(self, batches: list[pa.RecordBatch]) -> Integral:
        task, findings = self._task, self._task.problem.findings
        sums = [column(batch, "sums")[0] for batch in batches]
        totals = reduce(np.add, (block.sum(axis=0) for block in sums))
        squares = sum(column(batch, "squares")[0] for batch in batches)
        log_constants, counts = self._guess + np.log(totals), totals**2 / squares
        found = integrate(
            self._nodes,
            self._log_priors,
            log_constants[:-1] - log_constants[-1] - findings.loglik,
            [block[:, :-1] for block in sums],
            counts[:-1],
            self._bounds,
            self._time * task.crowd.replicas,
        )
        errors = findings.loglik_mcse, self._node_error
        anchor = np.concatenate([block[:, -1] for block in sums])
        task.posterior = posterior_on(self._nodes, found, anchor, errors, task.rng)
        if counts[-1] < FEWEST_ROWS:
            task.posterior.log_evidence = task.posterior.log_evidence_mcse = math.nan
        return found

    def _finish(self, series: Floats, cov: Floats) -> None:
        task, posterior = self._task, self._task.posterior
        assert posterior is not None
        task.window = max(task.window, self._window * self._umbrella.stride)
        # A draw's statistics pull each parameter by the posterior covariance.
        posterior.rhat = nested_rhat(series @ cov @ task.prior.basis.T, task.crowd.chains)
        terms = self._umbrella.mixed(series.reshape(-1, series.shape[2]))
        shift = task.problem.findings.loglik + terms.log_constants(task.centre.theta[None])[0]
        rows = np.column_stack([terms.rows, terms.masses - shift])
        posterior.terms = rows.reshape(self._grid.groups * task.crowd.chains, -1, rows.shape[1])

    def absorb(self, batches: list[pa.RecordBatch]) -> Stage | None:
        task, problem = self._task, self._task.problem
        self._time += self.control().moves
        self._kept.add(gather(batches, "rows", axis=2)[0])
        if self._time < self._length:
            return self
        found, series = self._integrate(batches), self._kept.series[..., :-1]
        problem.latest, precision = (task.centre.theta, series), found.precision
        # A far goal must not throw out draws whose gaps are nothing beside their own error.
        error_in_sight = max(task.error_wanted, (_FORESIGHT * precision.draws) ** -0.5)
        is_blind = found.blind > error_in_sight / 2
        if self._time < self._window:
            precision = replace(precision, doubt="the chains were short for their mixing")
        elif is_blind:
            precision = replace(precision, doubt="the draws did not cover the posterior")
        problem.findings.record(precision)
        if self._time >= self._window:
            is_stuck = not mixing.is_long(series, covariance_of(series)) or mixing.remembers(series)
            is_late = problem.achieved() < problem.rule.eps / 1.5
            if is_stuck or (is_blind and is_late) or found.blind > 10 * error_in_sight:
                return self._again(task, self._umbrella, series, 2 * self._window)
        if not problem.stop_if_precise():
            self._stop_if_grainy(found)
            if not problem.findings.reason and self._time >= task.moves_allowed():
                problem.stop_for_budget("max-draws")
        if problem.findings.reason:
            self._finish(series, precision.cov)
            return None
        self._plan(problem.next_length(self._time))
        return self

    def _stop_if_grainy(self, found: Integral) -> None:
        problem = self._task.problem
        best = problem.rule.achieved(replace(found.precision, mc_cov=found.grain))
        if best > problem.rule.eps and problem.achieved() < 1.1 * best < math.inf:
            problem.stop(
                "max-draws",
                f"The integral over the parameters has too few points for eps = "
                f"{problem.rule.eps:g}, and reached {problem.achieved():.3g}. Raise eps, or use "
                "method 'exchange'.",
            )
