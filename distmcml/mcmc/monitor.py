"""The monitor of a run: its stopping rule, its best estimate so far, and why it ended."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine.routine import OutOfTimeError, Routine
from distmcml.engine.run import RunInfo
from distmcml.mcmc import mixing
from distmcml.mcmc.chain import SHORTEST_WINDOW, ChainLayout
from distmcml.models.protocols import Explaining
from distmcml.precision.rules import Rule
from distmcml.precision.summary import Precision
from distmcml.progress import Progress
from distmcml.reasons import NotConvergedError, StopReason
from distmcml.results.stop import PrecisionHistory, Stop, precision_message

# However small the budget of draws, a warm-up may use windows this long.
FREE_WINDOW = 4 * SHORTEST_WINDOW


@dataclass(frozen=True)
class Estimate:
    """A method's answer, in working parameters.

    Attributes
    ----------
    theta : ndarray, shape (p,)
    covariance : ndarray, shape (p, p), or None
        The inverse information, or the posterior covariance.
    precision : Precision or None
        Its Monte Carlo errors, once they are known.
    draws : int
        The steps, over all replicas, that entered it.
    loglik, loglik_mcse : float
        The log-likelihood at θ, and its Monte Carlo error.
    sample : object
        Whatever else the method reports, such as the draws of a posterior.
    achieved : float
        The ε that it reaches.
    doubt : str or None
        Why its errors are not yet believed. A run never stops while there is one.
    """

    theta: Floats
    covariance: Floats | None = None
    precision: Precision | None = None
    draws: int = 0
    loglik: float = math.nan
    loglik_mcse: float = math.nan
    sample: Any = None
    achieved: float = math.inf
    doubt: str | None = None

    def shortage(self, cause: str, eps: float) -> str:
        """The message for a run that this `cause` ended before it reached `eps`."""
        doubt = f"while {self.doubt}, so the errors shown may be too small"
        if not eps < self.achieved < math.inf:
            unknown = "before the chains had settled, so the estimate has no known error"
            return f"{cause} {doubt if self.doubt else unknown}. Raise the budget."
        needed = float(f"{self.draws * (self.achieved / eps) ** 2:.2g}")
        state = f"at eps = {self.achieved:.3g}; eps = {eps:g} needs about {needed:,.0f} draws"
        return f"{cause} {f'{doubt}. It was ' * bool(self.doubt)}{state}. Raise the budget, or eps."


class Unsettled(NamedTuple):
    """A warm-up that failed at θ, with its last `rows` of u(X), and what a longer one would do."""

    steps: int
    theta: Floats
    rows: Floats
    outlook: str


class UnsettledError(NotConvergedError):
    """A warm-up failed. The model may be able to say why."""

    def __init__(self, evidence: Unsettled, reason: StopReason) -> None:
        super().__init__(
            reason, f"The chains have not settled after {evidence.steps:,} steps each."
        )
        self.evidence = evidence


@dataclass(frozen=True)
class Outcome:
    """How a method ended, and with what estimate. `unsettled` is an `UnsettledError`'s evidence.

    `steps_to_go` is the steps that the rule would still need, over those taken. See `Monitor` for
    the other attributes.
    """

    estimate: Estimate
    reason: StopReason
    message: str
    warnings: tuple[str, ...] = ()
    history: PrecisionHistory = field(default_factory=PrecisionHistory)
    last_series: Floats | None = None
    mixing_window: int = SHORTEST_WINDOW
    unsettled: Unsettled | None = None
    run: RunInfo = field(default_factory=RunInfo)
    steps_to_go: float = 0.0

    @property
    def stop(self) -> Stop:
        ess = precision.ess if (precision := self.estimate.precision) else math.nan
        return self.history.ending(self.reason, self.message, ess, self.estimate.draws)

    def explained_by(self, model: object) -> "Outcome":
        """With the model's account of a warm-up that failed."""
        if self.unsettled is None or not isinstance(model, Explaining):
            return self
        reason, message = model.explain_nonconvergence(*self.unsettled[:3])
        reason = reason if self.reason == StopReason.SLOW_MIXING else self.reason
        return replace(self, reason=reason, message=f"{message} {self.unsettled.outlook}".strip())

    def with_warnings(self, *texts: str) -> "Outcome":
        return replace(self, warnings=(*self.warnings, *texts))


class Monitor:
    """A run's stopping rule, and what to report if it ends now.

    It is the only thing that a method's steps change.

    Attributes
    ----------
    estimate : Estimate
        The best so far.
    history : PrecisionHistory
        The ε reached, against the draws.
    steps, all_steps : int
        Taken by each replica in the present phase, and in all. `supervise` counts them.
    mixing_window : int
        A number of steps that is known to span four autocorrelation times.
    """

    def __init__(self, rule: Rule, start: Floats) -> None:
        self.rule, self.estimate, self.history = rule, Estimate(start), PrecisionHistory(rule.eps)
        self.steps, self.mixing_window = 0, SHORTEST_WINDOW
        self.all_steps = self._sampling_steps = self._warm_steps = 0
        self._warnings: list[str] = []
        self._series: Floats | None = None
        self._series_theta = start

    def record(self, precision: Precision, sample: Any = None, doubt: str | None = None) -> None:
        """Take an estimate with Monte Carlo errors, which the rule judges."""
        precision, achieved = replace(precision, doubt=doubt), self.rule.achieved(precision)
        self.revise(theta=precision.mean, covariance=precision.cov, precision=precision)
        self.report(precision.draws, achieved, sample, doubt)

    def report(self, draws: int, achieved: float, sample: Any, doubt: str | None = None) -> None:
        """Take an estimate whose method has its own measure of the ε that is `achieved`."""
        self.history.add(draws, achieved)
        self._sampling_steps = self.all_steps - self._warm_steps
        self.revise(draws=draws, achieved=achieved, sample=sample, doubt=doubt)

    def distrust(self, doubt: str | None) -> None:
        """Withhold a stop, or with None allow it again."""
        precision = self.estimate.precision
        self.revise(doubt=doubt, precision=precision and replace(precision, doubt=doubt))

    def drop_errors(self) -> None:
        self.revise(covariance=None, precision=None, achieved=math.inf, doubt=None)

    def move_to(self, theta: Floats) -> None:
        """Take a provisional estimate, to which no errors belong."""
        self.drop_errors()
        self.revise(theta=theta, draws=0, sample=None)
        self._warm_steps = self.all_steps

    def revise(self, **changes: Any) -> None:
        self.estimate = replace(self.estimate, **changes)

    def observe(self, theta: Floats, series: Floats) -> None:
        """Keep the last u(X) that was tested for mixing, for plots and for messages."""
        self._series_theta, self._series = theta, series

    def warn(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.append(text)

    def begin_phase(self) -> None:
        """Give the warm-up that follows its whole limit."""
        self.steps = 0

    @property
    def shortfall(self) -> float:
        """The draws needed over those made. The ε reached falls as n^(-1/2)."""
        ratio = self.estimate.achieved / self.rule.eps
        return ratio * ratio  # a power would raise on overflow

    def is_precise(self) -> bool:
        return self.estimate.doubt is None and self.estimate.achieved <= self.rule.eps

    def progress(self, stage: str = "sampling") -> Progress:
        achieved, draws = self.estimate.achieved, self.estimate.draws
        if not 0 < achieved < math.inf:
            return Progress(stage, draws)
        return Progress(stage, draws, achieved, min(1.0, (self.rule.eps / achieved) ** 2))

    def check_warmup(self, layout: ChainLayout, window: int) -> None:
        """Raise if a warm-up that wants a window of this length has had its share."""
        if window > max(layout.max_length, FREE_WINDOW):
            raise self.out_of(StopReason.MAX_DRAWS)
        is_due = self.steps > layout.patience and window > SHORTEST_WINDOW
        if self.steps > layout.max_warmup or (is_due and mixing.lie_apart(self.observed[1])):
            raise self.unsettled()

    @property
    def observed(self) -> tuple[Floats, Floats]:
        """The θ and the series that were last given to `observe`."""
        theta = self._series_theta
        return theta, np.zeros((1, 1, len(theta))) if self._series is None else self._series

    def unsettled(self, outlook: str = "", reason: StopReason | None = None) -> UnsettledError:
        """The error for a warm-up that failed. The estimate loses its errors."""
        theta, series = self.observed
        self.drop_errors()
        evidence = Unsettled(self.steps, theta, np.concatenate(series), outlook)
        return UnsettledError(evidence, reason or StopReason.SLOW_MIXING)

    def out_of(self, budget: StopReason) -> NotConvergedError:
        """The error for a spent budget, which says how many draws would have been enough."""
        spent = "The time" if budget == StopReason.MAX_TIME else "The budget of draws"
        return NotConvergedError(budget, self.estimate.shortage(f"{spent} ran out", self.rule.eps))

    def outcome(self, estimate: Estimate, error: NotConvergedError | None = None) -> Outcome:
        """The run's end: with the rule met, or with this error."""
        ending = error.args if error else (StopReason.PRECISION, precision_message(self.rule.eps))
        warnings, unsettled = tuple(self._warnings), getattr(error, "evidence", None)
        kept = self.history, self._series, self.mixing_window
        is_known = estimate.draws and 1 < self.shortfall < math.inf
        to_go = (
            self._sampling_steps * (self.shortfall - 1) / max(self.all_steps, 1) if is_known else 0
        )
        return Outcome(
            estimate, ending[0], ending[1], warnings, *kept, unsettled, steps_to_go=to_go
        )


# A method with its setup bound to it.
MethodBody = Callable[[Monitor], Routine[Estimate]]


def supervise(method: MethodBody, monitor: Monitor) -> Routine[Outcome]:
    """Run a method to its end, whatever that is, and count its steps.

    A method returns its estimate once that is precise. If it raises `NotConvergedError`, or the
    time runs out, the outcome has the monitor's best estimate so far.
    """
    routine = method(monitor)
    try:
        due = next(routine)
        while True:
            monitor.steps += (steps := getattr(due.task, "steps", 0))
            monitor.all_steps += steps
            try:
                batches = yield due
            except OutOfTimeError as error:
                due = routine.throw(error)
            else:
                due = routine.send(batches)
                del batches  # a round's may take a hundred megabytes
    except StopIteration as end:
        return monitor.outcome(end.value)
    except OutOfTimeError:
        return monitor.outcome(monitor.estimate, monitor.out_of(StopReason.MAX_TIME))
    except NotConvergedError as error:
        return monitor.outcome(monitor.estimate, error)
