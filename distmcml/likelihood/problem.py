"""What the stages of a Monte Carlo fit share, and the coordinator that runs them in turn."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from distmcml.arrays import Floats
from distmcml.engine.options import RunOptions
from distmcml.likelihood.goal import MAX_KURTOSIS, Findings, Goal
from distmcml.likelihood.groundwork import Groundwork
from distmcml.likelihood.newton import Point
from distmcml.likelihood.scores import Scores
from distmcml.models.base import Model, Rival
from distmcml.models.curvature import Curvature
from distmcml.models.sampler import Sampler
from distmcml.precision.rules import Rule
from distmcml.progress import Progress
from distmcml.sampling.chain import Control, Ensemble

# However small the budget of draws, a warm-up may use windows this long.
_FREE_WINDOW = 64
UNSETTLED = "unsettled"
# Standard errors are wanted to ε, but to within 5% and 10%, at five Monte Carlo errors. The rule
# alone nearly always gives this, but not where rare configurations make much of the variance.
_SE_TOLERANCES, _SE_DEVIATIONS = (0.05, 0.1), 5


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

    @classmethod
    def of(
        cls,
        model: Model,
        sampler: Sampler,
        ground: Groundwork,
        rule: Rule,
        options: RunOptions,
        max_draws: int | None,
        *,
        on_trial: bool,
        start: Floats | None = None,
    ) -> "Problem":
        """`on_trial` says that the model's fallback will take over if these chains mix slowly."""
        start = model.search_start(ground.guess) if start is None else start
        return cls(
            ensemble=Ensemble.of(options.chains, sampler, on_trial=on_trial),
            rule=rule,
            start=start,
            reference=ground.reference,
            metric=ground.metric,
            max_draws=max_draws,
            has_budget=bool(options.max_time or max_draws) and not on_trial,
            findings=Findings(start),
            parts=sampler.parts,
            curvature=model.curvature,
            rival=model.rival,
        )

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


class Then(Stage):
    """One stage and its successors, and then the stage that `follow` makes."""

    def __init__(self, first: Stage, follow: Callable[[], Stage | None]) -> None:
        self._stage, self._follow = first, follow

    def control(self) -> Control:
        return self._stage.control()

    def forecast(self) -> Control | None:
        return self._stage.forecast()

    def progress(self) -> Progress:
        return self._stage.progress()

    def absorb(self, batches: list[pa.RecordBatch]) -> Stage | None:
        stage = self._stage.absorb(batches)
        if stage is None:
            return self._follow()
        self._stage = stage
        return self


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
