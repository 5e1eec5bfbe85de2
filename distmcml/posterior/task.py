"""What the stages of a posterior's computation share."""

import math
from dataclasses import dataclass, field

import numpy as np

from distmcml.arrays import Floats
from distmcml.likelihood.newton import Point
from distmcml.likelihood.problem import FitCoordinator, Problem, Stage
from distmcml.posterior.nodes import Envelope
from distmcml.posterior.priors import WorkingPrior
from distmcml.posterior.surface import Terms
from distmcml.precision.rules import minimum_ess
from distmcml.sampling.burn_in import SHORTEST_WINDOW
from distmcml.sampling.chain import Ensemble

# A move of θ costs about this much besides the steps, in the units of Sampler.cost.
_MOVE_COST = 20_000
# One configuration has the log mass 0. Where it is nearly all of Z, a sound estimate falls a little
# below that half the time, so the bound is set lower.
FLOOR = -0.4


@dataclass
class Posterior:
    """What has been found beyond the moments, in working parameters.

    Attributes
    ----------
    points, weights : a weighted sample, for the intervals.
    draws : shape (chains, draws, parameters).
    terms : for the surface, each independent group's rows, with a last column of log masses.
    """

    points: Floats
    weights: Floats
    draws: Floats
    rhat: Floats
    log_evidence: float = math.nan
    log_evidence_mcse: float = math.nan
    terms: Floats | None = None


@dataclass(kw_only=True)
class Task:
    """
    Attributes
    ----------
    crowd : the size of the chains when each replica has its own θ.
    floor : the log mass of one configuration: `FLOOR`, or -inf where it is not known.
    centre : the likelihood at a point in the posterior's bulk.
    envelope : the posterior's mean and covariance, as far as they are known.
    window : at least four autocorrelation times at the centre, in steps.
    witnesses : draws that bound Z from below, kept from places that the chains have left.
    """

    problem: Problem
    prior: WorkingPrior
    crowd: Ensemble
    floor: float
    centre: Point
    envelope: Envelope
    rng: np.random.Generator
    witnesses: Terms
    has_deadline: bool
    window: int = SHORTEST_WINDOW
    posterior: Posterior | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def error_wanted(self) -> float:
        """In posterior standard deviations."""
        rule = self.problem.rule
        needed = minimum_ess(len(self.centre.theta), rule.eps, rule.alpha)
        return max(1, min(needed, self.problem.max_draws or needed)) ** -0.5

    @property
    def stride(self) -> int:
        """About one autocorrelation time, or enough steps to outweigh the cost of a move."""
        return max(self.window // 8, min(8, _MOVE_COST // self.crowd.cost), 1)

    def moves_per_round(self, steps_each: float) -> int:
        return max(1, int(self.crowd.steps_per_round / (steps_each + _MOVE_COST / self.crowd.cost)))

    def moves_allowed(self) -> float:
        limit = self.problem.max_draws
        return limit // self.crowd.replicas if limit else math.inf

    def stop_if_hopeless(self, moves: int) -> bool:
        """End a warm-up that wants this many moves, if it has had its share."""
        problem = self.problem
        if moves > max(self.moves_allowed(), 4 * SHORTEST_WINDOW):
            problem.stop_for_budget("max-draws")
        elif not self.has_deadline and problem.steps > self.crowd.patience:
            problem.stop_unsettled()
        return bool(problem.findings.reason)


class BayesCoordinator(FitCoordinator):
    def __init__(self, task: Task, first: Stage) -> None:
        super().__init__(task.problem, first)
        self._task = task

    def finish(self, out_of_time: bool) -> Task:  # type: ignore[override]
        if out_of_time:
            self._problem.stop_for_budget("max-time")
        return self._task
