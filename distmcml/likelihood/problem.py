"""What the stages of a Monte Carlo fit share, and the coordinator that runs them in turn."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import pyarrow as pa

from distmcml.arrays import Floats
from distmcml.likelihood.newton import Point
from distmcml.likelihood.scores import Scores
from distmcml.models.base import Model, Rival
from distmcml.models.curvature import Curvature
from distmcml.pictures.convergence import Traces
from distmcml.precision.rules import Rule
from distmcml.precision.summary import Precision
from distmcml.progress import Progress
from distmcml.results.stop import Course, Stop
from distmcml.sampling.chain import Control, Ensemble

# However small the budget of draws, a warm-up may use windows this long.
_FREE_WINDOW = 64
UNSETTLED = "unsettled"
# Standard errors are wanted to ε, but to within 5% and 10%, at five Monte Carlo errors. The rule
# alone nearly always gives this, but not where rare configurations make much of the variance.
_SE_TOLERANCES, _SE_DEVIATIONS = (0.05, 0.1), 5
# Where a few long excursions make most of the Monte Carlo error, it is usually underestimated. They
# show as excess kurtosis, which falls in proportion to the length of the run.
MAX_KURTOSIS = 6


class LostError(Exception):
    """A search cannot go on. Its arguments are the reason and the message."""


@dataclass
class Findings:
    """The best answer so far, in working parameters."""

    theta: Floats
    covariance: Floats | None = None  # the inverse information
    precision: Precision | None = None
    loglik: float = math.nan
    loglik_mcse: float = math.nan
    draws: int = 0
    reason: str = ""
    message: str = ""
    warnings: list[str] = field(default_factory=list)
    # For a warm-up that failed: its steps, and its last θ and statistics.
    evidence: tuple[int, Floats, Floats] | None = None
    # For pictures: the rule to be met, the way there, and the last window that was examined.
    rule: Rule | None = None
    course: Course = field(default_factory=Course)
    window: Floats | None = None

    def record(self, precision: Precision) -> None:
        if self.rule:
            self.course.add(precision.draws, self.rule.achieved(precision))
        self.theta, self.covariance = precision.mean, precision.cov
        self.precision, self.draws = precision, precision.draws

    def as_stop(self, precision: Precision | None) -> Stop:
        """`precision` is the one that the result reports."""
        ess = precision.ess if precision else math.nan
        return self.course.ending(self.reason, self.message, ess, self.draws)

    def move_to(self, theta: Floats) -> None:
        """Take a provisional estimate, to which no error bars belong."""
        self.theta, self.covariance, self.precision, self.draws = theta, None, None, 0


def statistic_traces(model: Model, window: Floats | None) -> Traces | None:
    if window is None:
        return None
    is_free = np.array(model.basis.any(axis=1))
    subject = (
        "The chains' statistics less the data's, in the last stretch that was tested for mixing."
    )
    rows = window[..., : is_free.sum()] @ np.linalg.inv(model.basis[is_free])
    traces = Traces.of(subject, list(compress(model.names, is_free)), rows)
    return traces and traces._replace(unit="statistic less the data's")


@dataclass(kw_only=True)
class Goal:
    """The precision wanted, and what has been found so far."""

    rule: Rule
    findings: Findings

    def __post_init__(self) -> None:
        self.findings.rule, self.findings.course = self.rule, Course(self.rule.eps)

    def achieved(self) -> float:
        precision = self.findings.precision
        return math.inf if precision is None else self.rule.achieved(precision)

    def stop(self, reason: str, message: str) -> None:
        self.findings.reason, self.findings.message = reason, message

    def stop_if_precise(self) -> bool:
        precision = self.findings.precision
        if precision is None or not self.rule.met(precision):
            return False
        self.stop("precision", f"Reached the precision eps = {self.rule.eps:g}.")
        return True

    def stop_for_budget(self, reason: str) -> None:
        spent = "The time" if reason == "max-time" else "The budget of draws"
        achieved, precision = self.achieved(), self.findings.precision
        remedy = "Raise the budget."
        if precision is None or math.isinf(achieved):
            state = "before the chains had settled, so the estimate has no known error"
        elif precision.doubt:
            state = f"while {precision.doubt}, so the errors shown may be too small"
        else:
            needed = precision.draws * (achieved / self.rule.eps) ** 2
            state = (
                f"at eps = {achieved:.3g}; eps = {self.rule.eps:g} needs about "
                f"{float(f'{needed:.2g}'):,.0f} draws"
            )
            remedy = "Raise the budget, or eps."
        self.stop(reason, f"{spent} ran out {state}. {remedy}")

    def sampling_progress(self) -> Progress:
        achieved, draws = self.achieved(), self.findings.draws
        if math.isinf(achieved):
            return Progress("sampling", draws)
        return Progress("sampling", draws, achieved, min(1.0, (self.rule.eps / achieved) ** 2))


@dataclass(kw_only=True)
class Problem(Goal):
    ensemble: Ensemble
    start: Floats
    reference: Point  # the independence fit, whose log-likelihood is known
    metric: Floats
    max_draws: int | None
    has_budget: bool  # of time or of draws
    parts: int = 1
    curvature: Curvature | None = None
    rival: Rival | None = None
    latest: tuple[Floats, Floats] | None = None  # the θ and statistics of the last window
    # A search for `bayes` ends after its burn-in, and leaves the likelihood there and the window.
    only_settles: bool = False
    settled: tuple[Point, int] | None = None
    steps: int = 0  # taken by each replica so far, in all stages

    def doubt_if_rough(self, scores: Scores) -> float:
        """Withhold a stop while the errors are themselves uncertain. Returns the draws that they
        need, as a multiple of those so far."""
        tolerance = min(max(self.rule.eps, _SE_TOLERANCES[0]), _SE_TOLERANCES[1])
        growth = max(
            (_SE_DEVIATIONS * scores.roughness() / tolerance) ** 2,
            scores.kurtosis() / MAX_KURTOSIS,
        )
        precision = self.findings.precision
        if growth > 1 and precision and self.rule.met(precision):
            self.findings.record(replace(precision, doubt="rare draws still swayed the result"))
        return growth

    def steps_allowed(self, taken: int) -> float:
        """How many more steps, after `taken`, may enter the estimate."""
        return self.max_draws // self.ensemble.replicas - taken if self.max_draws else math.inf

    def stop_if_hopeless(self, window: int) -> bool:
        """End a warm-up that wants a window of this length, if it has had its share."""
        if window > max(self.steps_allowed(0), _FREE_WINDOW):
            self.stop_for_budget("max-draws")
        elif not self.has_budget and self.steps > self.ensemble.patience:
            self.stop_unsettled()
        return bool(self.findings.reason)

    def stop_unsettled(self) -> None:
        """The model, which only the calling program has, will put it into words."""
        theta, series = self.latest or (self.start, np.zeros((1, 1, len(self.start))))
        self.findings.covariance = self.findings.precision = None
        self.findings.evidence = self.steps, theta, series.reshape(-1, series.shape[2])
        self.stop(UNSETTLED, "")

    def stop_if_runaway(self, theta: Floats) -> bool:
        if self.curvature and (message := self.curvature.runaway(theta)):
            self.findings.move_to(theta)
            self.stop("no-finite-estimate", message)
        return bool(self.findings.reason)

    def excess(self, theta: Floats) -> float:
        """Above 0, the rival alone makes the data less likely than they are without dependence."""
        return -math.inf if self.rival is None else self.rival.lead(theta) + self.reference.value


class Stage(ABC):
    @abstractmethod
    def control(self) -> Control: ...

    def forecast(self) -> Control | None:
        """The control that will probably come after this round's, for idle workers to start on."""
        return None

    @abstractmethod
    def absorb(self, batches: list[pa.RecordBatch]) -> "Stage | None":
        """The stage that runs the next round, which is often this one. None ends the fit."""

    @abstractmethod
    def progress(self) -> Progress: ...


class FitCoordinator:
    def __init__(self, problem: Problem, first: Stage) -> None:
        self._problem = problem
        self._stage = None if problem.findings.reason else first

    def control(self) -> Control | None:
        if self._stage is None:
            return None
        control = self._stage.control()
        self._problem.steps += control.steps
        return control

    def forecast(self) -> Control | None:
        assert self._stage is not None
        return self._stage.forecast()

    def absorb(self, batches: list[pa.RecordBatch]) -> None:
        assert self._stage is not None
        self._stage = self._stage.absorb(batches)

    def progress(self) -> Progress:
        assert self._stage is not None
        return self._stage.progress()

    def finish(self, out_of_time: bool) -> Findings:
        findings, latest = self._problem.findings, self._problem.latest
        findings.window = latest[1] if latest else None
        if out_of_time and findings.reason:
            findings.warnings.append("The time ran out before the log-likelihood was finished.")
        elif out_of_time:
            self._problem.stop_for_budget("max-time")
        return findings
