"""A first estimate of log Z, from a few thousand draws that the coordinator holds."""

import math
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.posterior.integral import integrate
from distmcml.posterior.nodes import Nodes, enclose
from distmcml.posterior.priors import WorkingPrior
from distmcml.posterior.surface import Terms
from distmcml.posterior.task import Task
from distmcml.posterior.umbrella import Umbrella

_ROWS = 4096
# With this many effective rows at the centre, where Z is known, the others' masses are too.
_ROWS_AT_CENTRE = 30
# One draw's term is over e³ times the truth less than one time in twenty.
_DISCOUNT = 3.0
_MOST_MOVES = 16
_FEWEST_POWER, _MOST_POWER = 8, 14
# The share of the error wanted that the nodes may cause; and the least that a sketch can resolve.
_GRAIN_SHARE, _COARSEST_BLIND = 0.35, 0.02


class Sketch(NamedTuple):
    terms: Terms
    is_anchored: bool
    witnesses: Terms
    prior: WorkingPrior

    @classmethod
    def of(cls, task: Task, umbrella: Umbrella, series: Floats) -> "Sketch":
        rows = series[:, :: -max(1, series[..., 0].size // _ROWS)].reshape(-1, series.shape[2])
        terms = umbrella.mixed(rows)
        (value,), (count,) = terms.log_constants(task.centre.theta[None])
        is_anchored = bool(count >= _ROWS_AT_CENTRE)
        shift = math.log(len(umbrella.weights) / len(rows))
        shift = -task.problem.findings.loglik - value if is_anchored else shift
        return cls(Terms(rows, terms.masses + shift), is_anchored, task.witnesses, task.prior)

    def log_posterior(self, points: Floats) -> Floats:
        bounds = self.witnesses.largest(points)[0]
        return self.prior.log_density(points) - np.maximum(
            self.terms.log_constants(points)[0], bounds
        )

    def testimony(self, floor: float) -> Terms:
        """The draws as witnesses."""
        masses = self.terms.masses - (_DISCOUNT if self.is_anchored else math.inf)
        return Terms(self.terms.rows, np.maximum(masses, floor))

    def settle(self, task: Task) -> bool:
        """Moves the task's envelope until it stays. False if it never does."""
        for _ in range(_MOST_MOVES):
            before = task.envelope
            task.envelope = enclose(self.log_posterior, before, 4, task.rng) or before
            if before.is_like(task.envelope):
                return True
        return False

    def nodes_if_covered(self, task: Task) -> Nodes | None:
        """Enough nodes for the precision wanted, unless much of the posterior is not covered."""
        nodes = task.envelope.nodes(_FEWEST_POWER, task.rng)
        log_constants, counts = self.terms.log_constants(nodes.points)
        found = integrate(
            nodes,
            self.prior.log_density(nodes.points),
            log_constants,
            [np.ones((1, len(counts)))],
            counts * 2,  # the run proper will have more rows
            task.witnesses.largest(nodes.points)[0],
            0,
        )
        if not self.is_anchored or found.blind > max(_COARSEST_BLIND, task.error_wanted):
            return None
        grain = np.linalg.eigvals(np.linalg.solve(found.precision.cov, found.grain)).real.mean()
        # The variance of these nodes falls at least as fast as n^-1.2.
        more = math.log2(max(1, grain / (_GRAIN_SHARE * task.error_wanted) ** 2)) / 1.2
        # New ones, since these were seen to have a small error.
        return task.envelope.nodes(min(_MOST_POWER, _FEWEST_POWER + math.ceil(more)), task.rng)
