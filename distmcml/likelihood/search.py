"""The stages of `auto` and `geyer`: find ψ near the MLE, burn in there, and sample."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from distmcml.arrays import Floats, effective_count
from distmcml.likelihood import newton
from distmcml.likelihood.bridge import Bridge
from distmcml.likelihood.newton import Point
from distmcml.likelihood.problem import Problem, Stage
from distmcml.likelihood.scores import CurvedScores, Scores
from distmcml.likelihood.tally import Tally
from distmcml.models.sampler import APART, DATA
from distmcml.precision.matrices import covariance_of
from distmcml.precision.summary import Precision
from distmcml.progress import Progress
from distmcml.sampling import mixing
from distmcml.sampling.burn_in import SHORTEST_WINDOW, BurnIn
from distmcml.sampling.chain import deal
from distmcml.sampling.window import Trace, Window

# Distances from ψ to the estimate, in standard errors. Beyond the first, reweighting is hopeless;
# within the second, the search is over; within the third, ψ is good enough to sample at.
_REACH, _NEAR, _AT = 4.0, 1.0, 0.5
# Kish's effective share of the draws below which weights are not trusted.
_STEP_EFFICIENCY, _FIXED_EFFICIENCY = 0.1, 0.02
_BACKTRACKS, _WALLED_STEPS = 5, 4
_STEPS_PER_LENGTH = 12
# A burn-in that outgrows the search's window by this factor may be at a poor ψ.
_BURN_IN_GROWTH = 8
# A pilot run ends when the precision wanted needs no more than this many times its draws.
_PILOT_SHORTFALL = 8
# In Monte Carlo errors.
_MOST_BIAS = 0.5


def survey(
    problem: Problem, series: Floats, psi: Floats, efficiency: float = _STEP_EFFICIENCY
) -> tuple[Point, Floats | None]:
    """The likelihood's slope at ψ, and its maximum if reweighting the window can find that."""
    problem.latest, rows = (psi, series), series.reshape(-1, series.shape[2])
    mean, covariance = rows.mean(axis=0), covariance_of(rows)
    if problem.curvature:
        here = Point(psi, 0.0, -mean[: len(psi)], problem.curvature.steering(mean, covariance))
        is_near = here.distance() < _REACH / 2
        return here, psi + newton.held(here.step(), problem.metric) if is_near else None
    here = Point(psi, 0.0, -mean, covariance)
    if here.distance() > _REACH:
        return here, None
    top, found = newton.maximise(newton.sample_likelihood(rows, -rows @ psi), psi)
    trusted = found and effective_count(rows @ (top.theta - psi)) >= efficiency * len(rows)
    return here, top.theta if trusted else None


class Search(Stage):
    """Newton steps with a line search, on windows that grow until they outlast the autocorrelation.

    The first point is the independence fit, where sampling is easy. A start that is worse than that
    is dropped, which is what makes far-off starts harmless.
    """

    def __init__(self, problem: Problem, window: Window, start: Floats | None = None) -> None:
        self._problem, self._window, self._start = problem, window, start
        self._length = max(window.length, SHORTEST_WINDOW)
        self._base: Point | None = None
        self._backtracks = self._steps = 0
        self._walled = 0.0

    @classmethod
    def first(cls, problem: Problem) -> "Search":
        length = max(4, 2048 // problem.ensemble.replicas)
        window = Window(problem.ensemble, problem.reference.theta, 4, length, (DATA,))
        return cls(problem, window, problem.start if problem.excess(problem.start) <= 0 else None)

    @classmethod
    def again(cls, problem: Problem, theta: Floats, length: int) -> "Search | None":
        if problem.stop_if_hopeless(length) or problem.stop_if_runaway(theta):
            return None
        problem.findings.move_to(theta)
        return cls(problem, Window(problem.ensemble, theta, length, length, (DATA,)))

    def control(self) -> Trace:
        return self._window.control()

    def forecast(self) -> Trace | None:
        return self._window.forecast()

    def progress(self) -> Progress:
        return Progress("searching")

    def _try(self, theta: Floats, places: tuple[int, ...] = ()) -> Stage | None:
        if self._problem.stop_if_hopeless(self._length) or self._problem.stop_if_runaway(theta):
            return None
        self._window = Window(self._problem.ensemble, theta, self._length, self._length, places)
        return self

    def _newton(self, point: Point) -> Floats:
        metric = self._problem.metric
        # The ridge matters only where a frozen window has no variance in some direction.
        step = np.linalg.solve(point.information + 1e-6 * metric, point.gradient)
        return point.theta + newton.held(step, metric)

    def absorb(self, batches: list[pa.RecordBatch]) -> Stage | None:
        series = self._window.absorb(batches)
        if series is None:
            return self
        here, top = survey(self._problem, series, self._window.theta, _STEP_EFFICIENCY)
        base = self._base
        if base is None and self._start is not None:
            self._base = here
            return self._try(self._start, (DATA,))
        from_start, self._start = self._start is not None, None
        if base is not None and self._is_worse(here, base, from_start):
            return self._try(self._newton(base), (DATA,)) if from_start else self._back(here, base)

        self._base, self._backtracks = here, 0
        self._steps += 1
        theta = self._newton(here) if top is None else top
        if self._problem.excess(theta) > 0:
            return self._keep_inside(here)
        self._problem.findings.move_to(theta)
        self._walled = 0
        near = top is not None and here.distance() < _NEAR
        is_long = mixing.is_long(series, covariance_of(series))
        if near and is_long:
            return Settle(self._problem, theta, self._length, fixed=False)
        if near or self._steps >= (_STEPS_PER_LENGTH if is_long else _STEPS_PER_LENGTH // 3):
            self._length, self._steps = 2 * self._length, 0
        return self._try(theta)

    def _keep_inside(self, here: Point) -> Stage | None:
        """Newton's step, within the half-space where the rival has no excess, and the MLE must lie.

        Chains that keep pressing on its edge have missed the rival. The MLE is then at a jump from
        configurations like the data to ones like that.
        """
        problem = self._problem
        assert problem.rival is not None
        pulls = np.column_stack([here.gradient, problem.rival.statistics])
        step, back = np.linalg.solve(here.information + 1e-6 * problem.metric, pulls).T
        step = step - back * problem.excess(here.theta + step) / (back @ problem.rival.statistics)
        self._walled += 1 if newton.length(step, here.information) < _NEAR else 1 / 4
        theta = here.theta + newton.held(step, problem.metric)
        problem.findings.move_to(theta)
        if self._walled >= _WALLED_STEPS:
            problem.stop_unsettled()
            return None
        return self._try(theta)

    def _is_worse(self, here: Point, base: Point, from_start: bool) -> bool:
        # On a concave function, a slope that still points onward proves that height was gained.
        onward = here.gradient @ (here.theta - base.theta) >= 0
        return (from_start or not onward) and here.distance() > max(base.distance(), _NEAR)

    def _back(self, here: Point, base: Point) -> Stage | None:
        self._backtracks += 1
        if self._backtracks > _BACKTRACKS:  # the base's own slope must have been wrong
            return Search.again(self._problem, base.theta, 2 * self._length)
        step = here.theta - base.theta
        rise, fall = max(float(base.gradient @ step), 0.0), -float(here.gradient @ step)
        # The step may have frozen the chains, so they go back to the data.
        return self._try(base.theta + step * np.clip(rise / (rise + fall), 0.1, 0.5), (DATA,))


class Settle(Stage):
    """Burn in at ψ from starts that lie apart. With `fixed`, ψ never moves: Geyer's method."""

    def __init__(self, problem: Problem, psi: Floats, length: int, *, fixed: bool) -> None:
        self._problem, self._psi, self._fixed = problem, psi, fixed
        self._longest = _BURN_IN_GROWTH * length
        self._burn_in = BurnIn(problem.ensemble, psi, length, APART)

    def control(self) -> Trace:
        return self._burn_in.control()

    def forecast(self) -> Trace | None:
        return self._burn_in.forecast()

    def progress(self) -> Progress:
        return Progress("burning in")

    def absorb(self, batches: list[pa.RecordBatch]) -> Stage | None:
        problem, psi = self._problem, self._psi
        series = self._burn_in.absorb(batches)
        length = self._burn_in.window.length
        if series is None:
            if self._burn_in.latest is not None:
                problem.latest = psi, self._burn_in.latest
            if length > self._longest and not self._fixed:
                return Search.again(problem, psi, self._longest)
            return None if problem.stop_if_hopeless(length) else self

        here, top = survey(
            problem, series, psi, _FIXED_EFFICIENCY if self._fixed else _STEP_EFFICIENCY
        )
        if self._fixed and top is None:
            _stop_for_weights(problem)
            return None
        if top is None or (here.distance() > _AT and not self._fixed):
            return Search.again(problem, psi if top is None else top, length)
        problem.findings.move_to(top)
        if problem.stop_if_runaway(top):
            return None
        if problem.only_settles:
            problem.settled = here, length
            return None
        if problem.steps_allowed(0) < 1:
            problem.stop_for_budget("max-draws")
            return None
        psi = psi if self._fixed else top
        if problem.curvature:
            return Recentre(problem, top, here.information, length, is_pilot=True)
        return Sample(problem, psi, top, here.information, length, fixed=self._fixed)


def _stop_for_weights(problem: Problem) -> None:
    problem.stop(
        "degenerate-weights",
        "The fixed ψ is too far from the MLE: its draws, reweighted, are worth under "
        f"{_FIXED_EFFICIENCY:.0%} of their number. Start nearer, or use method 'auto'.",
    )


class Sample(Stage):
    """Draw at one ψ, with a Newton step after every round, until the stopping rule is met."""

    def __init__(
        self,
        problem: Problem,
        psi: Floats,
        theta: Floats,
        information: Floats,
        window: int,
        *,
        fixed: bool,
    ) -> None:
        self._problem, self._psi, self._window, self._fixed = problem, psi, window, fixed
        self._inverse = np.linalg.inv(information)
        self._starts = deal(APART, 0, problem.ensemble.replicas)
        replicas, curvature = problem.ensemble.replicas, problem.curvature
        self._scores = (
            CurvedScores(replicas, theta, curvature) if curvature else Scores(replicas, theta)
        )
        # ψ has just moved by a fraction of a standard error, unless it is fixed.
        self._time = 0 if fixed else -(window // 2)
        self._forecast: Tally | None = None
        self._plan(theta, window)

    def _tally_from(self, time: int, length: int, theta: Floats) -> Tally:
        """The round that starts at `time`, on the way to `length` steps in all."""
        problem = self._problem
        end = int(min(length, time + problem.ensemble.steps_per_round, problem.steps_allowed(0)))
        return Tally(self._psi, theta, self._inverse, time, end - time, self._scores.block_for(end))

    def _plan(self, theta: Floats, length: int) -> None:
        tally = self._tally_from(self._time, length, theta)
        # Far from the end, keep to the forecast: an estimate one round old serves as well.
        if self._forecast and self._forecast.steps == tally.steps:
            tally = self._forecast
        end = tally.first + tally.steps
        self._scores.make_room(end)
        following = self._tally_from(end, length, theta)
        is_full = following.steps == self._problem.ensemble.steps_per_round
        self._tally, self._forecast = tally, following if is_full else None

    def control(self) -> Tally:
        return self._tally

    def forecast(self) -> Tally | None:
        return self._forecast

    def progress(self) -> Progress:
        return self._problem.sampling_progress()

    def absorb(self, batches: list[pa.RecordBatch]) -> Stage | None:
        problem, scores, theta = self._problem, self._scores, self._tally.theta
        self._time += self._tally.steps
        if self._time > 0:
            scores.add(batches, self._time - scores.length, theta)
        precision = scores.precision() if self._time > 0 else None
        length = max(self._window, 2 * self._time)
        if precision is not None:
            series = scores.series()
            if self._time < self._window or not mixing.is_long(series, scores.information):
                precision = replace(precision, doubt="the chains were short for their mixing")
            problem.findings.record(precision)
        if precision is not None and self._time >= self._window:
            theta = precision.mean
            if self._fixed and scores.weight_efficiency < _FIXED_EFFICIENCY / 2:
                _stop_for_weights(problem)
                return None
            strayed = newton.length(theta - self._psi, np.linalg.inv(precision.cov)) > _AT
            if (strayed and not self._fixed) or not mixing.agrees(
                series, self._starts, mixing.SAMPLING_LEVEL
            ):
                return self._start_over(theta, 2 * self._window)
            if mixing.remembers(series):
                return self._start_over(theta, 2 * self._time)
            if other := self._interrupt(precision):
                return None if problem.stop_if_runaway(problem.findings.theta) else other
            for_errors = problem.doubt_if_rough(scores)
            if problem.stop_if_precise():
                return Bridge(problem, self._window)
            length = problem.next_length(self._time, for_errors)
        elif problem.curvature and self._time >= _BURN_IN_GROWTH * self._window:
            return Search.again(problem, self._psi, 2 * self._window)  # ψ is not near a maximum
        if problem.steps_allowed(self._time) < 1:
            problem.stop_for_budget("max-draws")
            return None
        self._plan(theta, length)
        return self

    def _interrupt(self, precision: Precision) -> Stage | None:
        return None

    def _start_over(self, theta: Floats, length: int) -> Stage | None:
        """The burn-in missed something slow, so every draw so far counts as warm-up."""
        problem = self._problem
        problem.findings.move_to(theta)
        if problem.stop_if_hopeless(length) or problem.stop_if_runaway(theta):
            return None
        return Settle(problem, self._psi if self._fixed else theta, length, fixed=self._fixed)


class Recentre(Sample):
    """Sampling for a model with a `Curvature`, whose estimate is one Newton step from ψ.

    That step is biased by about the square of its length. So a pilot run first brings ψ near.
    """

    def __init__(
        self, problem: Problem, psi: Floats, information: Floats, window: int, *, is_pilot: bool
    ) -> None:
        self._is_pilot = is_pilot
        super().__init__(problem, psi, psi, information, window, fixed=False)

    def _plan(self, theta: Floats, length: int) -> None:
        if self._is_pilot:
            length = min(length, max(self._window, 2 * self._time))
        super()._plan(self._psi, length)

    def _interrupt(self, precision: Precision) -> Stage | None:
        problem, information = self._problem, np.linalg.inv(precision.cov)
        shortfall = (problem.achieved() / problem.rule.eps) ** 2
        assert isinstance(self._scores, CurvedScores)
        if shortfall <= 1 and not self._is_pilot and self._scores.bias(precision) > _MOST_BIAS:
            # A longer run each time, so that the next step's square falls faster than its error.
            problem.findings.move_to(precision.mean)
            return Recentre(
                problem, precision.mean, information, 5 * self._time // 4, is_pilot=False
            )
        # The lengths of step that chance gives: now, and after a pilot.
        noise = float(np.sum(information * precision.mc_cov)) ** 0.5
        after_pilot = noise * (_PILOT_SHORTFALL / shortfall) ** 0.5
        is_far = newton.length(precision.mean - self._psi, information) > 3 * max(
            noise, after_pilot
        )
        if not is_far and not (self._is_pilot and shortfall < _PILOT_SHORTFALL):
            return None
        psi = self._psi + newton.held(precision.mean - self._psi, problem.metric)
        problem.findings.move_to(psi)
        is_pilot = shortfall > _PILOT_SHORTFALL
        return Recentre(problem, psi, information, self._window, is_pilot=is_pilot)
