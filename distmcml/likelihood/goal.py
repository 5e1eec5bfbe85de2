"""The precision that a job wants, what it has found so far, and why it stopped."""

import math
from dataclasses import dataclass, field

import numpy as np

from distmcml.arrays import Floats
from distmcml.models.base import Model
from distmcml.pictures.convergence import Traces
from distmcml.precision.rules import Rule
from distmcml.precision.summary import Precision
from distmcml.progress import Progress
from distmcml.results.stop import Course, Stop, precision_message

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
    is_free = model.is_free
    subject = (
        "The chains' statistics less the data's, in the last stretch that was tested for mixing."
    )
    rows = window[..., : is_free.sum()] @ np.linalg.inv(model.basis[is_free])
    traces = Traces.of(subject, model.free_names, rows)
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
        self.stop("precision", precision_message(self.rule.eps))
        return True

    def next_length(self, time: int, least_growth: float = 0.0) -> int:
        """How long a run of this length should grow before it is examined again."""
        # A little more than the forecast, so that one more round usually does it.
        growth = 1.04 * max((self.achieved() / self.rule.eps) ** 2, least_growth)
        is_in_doubt = self.findings.precision and self.findings.precision.doubt
        return int(time * np.clip(growth, 1.5 if is_in_doubt else 1.02, 4)) + 1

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
