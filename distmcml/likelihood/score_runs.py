"""The main run of MCMLE: draws at one ψ, whose weighted scores give the estimate and its errors."""

import math
from typing import NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.engine.pipeline import Span
from distmcml.engine.routine import Round, Routine
from distmcml.likelihood.search import BURN_IN_GROWTH, MCMLEStep, WarmChains
from distmcml.likelihood.setup import FitSetup, assess_scores, check_decays
from distmcml.mcmc import mixing, newton
from distmcml.mcmc.chain import SHORTEST_WINDOW, assign_inits
from distmcml.mcmc.controls import Controlled, pays
from distmcml.mcmc.information import InformationAccumulator
from distmcml.mcmc.monitor import Monitor
from distmcml.mcmc.scores import CurvedScoreAccumulator, ScoreAccumulator, ScoreSumsTask
from distmcml.mcmc.stopping import (
    SHORT_CHAINS,
    Assessed,
    TooShort,
    expected_length,
    sample_until_precise,
)
from distmcml.models.sampler import OVERDISPERSED
from distmcml.precision.summary import Precision
from distmcml.reasons import NotConvergedError, StopReason

# A pilot run ends when the precision wanted needs no more than this many times its draws.
_PILOT_SHORTFALL = 8
# Standard errors get their finer tolerance for this much work, in the units of `Sampler.cost`.
_CHEAP_WORK = 2**26


class Restart(NamedTuple):
    """A request to discard a run's draws, and burn in again at θ with this window.

    With `needs_search`, the search for ψ is first resumed from θ.
    """

    theta: Floats
    window: int
    needs_search: bool = False


class _Recentre(NamedTuple):
    """A request for a new one-step run at this ψ, with the chains as they are."""

    psi: Floats
    information: Floats
    window: int
    is_pilot: bool


class _DrawsAtPsi:
    """Draws at a fixed ψ, with a Newton step for θ after every round.

    The estimate solves Σ w·u(X) = 0 with w = exp((θ - ψ)·u(X)), and so maximises the Monte Carlo
    log-likelihood (Geyer 1991, equations 14 and 15). Geyer keeps the draws and maximises once. Here
    each round is reduced to sums at the latest θ; see `mcmc.scores`. The sampler's control
    variates are used for as long as they pay.

    Parameters
    ----------
    psi : ndarray, shape (p,)
        Where the chains have been burnt in.
    information : ndarray, shape (p, p)
        A rough value, from the burn-in.
    window : int
        The steps of the burn-in's last window. No shorter run is trusted.
    """

    _mark: Controlled | None

    def __init__(
        self, setup: FitSetup, monitor: Monitor, psi: Floats, information: Floats, window: int
    ) -> None:
        self._setup, self._monitor, self._psi, self._window = setup, monitor, psi, window
        self._theta, self._inverse = psi, np.linalg.inv(information)
        accumulator = InformationAccumulator if setup.is_large else ScoreAccumulator
        self._scores = accumulator(setup.layout.replicas, psi)
        self._pipeline, self._growth = setup.layout.pipeline(window), 0.0
        self._control_cost, self._mark = setup.control_cost, None
        # ψ has just moved by a fraction of a standard error, so the first steps are discarded.
        self.length = -(window // (4 if setup.is_large else 2))

    def _task(self, span: Span) -> ScoreSumsTask:
        """One that is planned ahead has an older θ, which serves as well."""
        return ScoreSumsTask(
            self._psi,
            self._theta,
            self._inverse,
            span.first,
            span.steps,
            self._scores.block_for(span.first + span.steps),
            bool(self._control_cost),
            isinstance(self._scores, InformationAccumulator),
        )

    def _goal(self) -> float:
        """The length that the run will probably need, once it has passed the tests of mixing."""
        is_tested = self.length >= self._window and self._growth > 0
        return is_tested * expected_length(self._monitor, self.length, self._growth)

    def extend(self, length: int) -> Routine[None]:
        layout, steps = self._setup.layout, range(self.length, length)
        given = self._task, self._monitor.progress(), self._goal(), layout.max_length
        span, due = self._pipeline.next_round(steps, layout.steps_per_round, *given)
        task, end = due.task, span.first + span.steps
        self._scores.make_room(end)
        batches = yield due
        self.length, self._theta = end, task.theta
        if end > 0:
            self._scores.add(batches, end - self._scores.length, task.theta)

    def _assess_scores(self) -> Assessed:
        cheap = self._setup.layout.steps_for(_CHEAP_WORK) if self._mark else math.inf
        found = assess_scores(self._monitor, self._scores, cheap)
        self._growth = found.growth
        return found

    def _review_controls(self) -> None:
        """Give them up if the rest of the run would be quicker without, as it is where the standard
        errors need more draws than the estimate. The log-likelihood may still gain by them."""
        cost, scores = self._control_cost, self._scores
        if not cost or self.length < self._window or not (precision := scores.precision()):
            return
        # Each fold has its own coefficients, so that only whole replicas may pass as batches. If
        # those are fewer than the parameters, no longer run would give the errors.
        gain = 0.0 if precision.undefined else scores.gain
        self._mark = Controlled(cost) if pays(gain, cost) else None
        shortfall = min(self._monitor.rule.achieved(precision) / self._monitor.rule.eps, 1e50) ** 2
        least = max(self._assess_scores().growth, 1)
        if not self._mark or cost * (max(shortfall, least) - 1) > max(gain * shortfall, least) - 1:
            scores.drop_controls()
            self._pipeline.forget()
            self._control_cost = None

    def _check_mixing(self) -> TooShort | Restart | None:
        """Record the estimate, and test the run. None if it gives no reason for distrust.

        It must restart if the estimate is far from ψ, the replicas' starts or a drift still show,
        or the halves of their runs are correlated.
        """
        self._review_controls()
        precision = self._scores.precision() if self.length > 0 else None
        if precision is None:
            return TooShort(max(self._window, 2 * self.length))
        series, is_short = self._scores.series(), self.length < self._window
        is_long = mixing.exceeds_autocorrelation_time(series, self._scores.information)
        doubt = SHORT_CHAINS if is_short or not is_long else None
        self._monitor.record(precision, self._mark, doubt)
        if is_short:
            return TooShort(max(self._window, 2 * self.length))
        self._theta, starts = precision.mean, assign_inits(OVERDISPERSED, 0, len(series))
        if self._has_left_psi(precision) or not mixing.is_stationary(
            series, starts, thresholds.SAMPLING_LEVEL
        ):
            return Restart(precision.mean, 2 * self._window)
        if mixing.halves_correlated(series):
            return Restart(precision.mean, 2 * self.length)
        return None

    def _has_left_psi(self, precision: Precision) -> bool:
        offset = newton.length(precision.mean - self._psi, np.linalg.inv(precision.cov))
        return offset > thresholds.MAX_PSI_OFFSET


class ScoreRun(_DrawsAtPsi):
    """The `Accumulator` of MCMLE, for a ψ near the estimate."""

    def assess(self) -> Assessed | TooShort | Restart:
        return self._check_mixing() or self._assess_scores()

    def extend(self, length: int) -> Routine[None]:
        if self._control_cost and self.length < 0:
            longest = max(
                self._setup.layout.steps_per_round, self._setup.is_large * SHORTEST_WINDOW
            )
            if -self.length <= longest:
                yield from self._pilot()
        yield from super().extend(length)

    def _pilot(self) -> Routine[None]:
        """Let the steps that are discarded bring θ nearer. With control variates, the error of the
        information times a long Newton step would be much of the estimate's error."""
        scores, steps = ScoreAccumulator(self._setup.layout.replicas, self._psi), -self.length
        scores.make_room(steps)
        task = ScoreSumsTask(self._psi, self._psi, self._inverse, 0, steps, scores.block, True)
        scores.add((yield Round(task, self._monitor.progress())), steps, self._psi)
        if (found := scores.precision()) and scores.gain > 4 and not self._has_left_psi(found):
            self._theta = found.mean
        self._pipeline.forget()
        self.length = 0


def psi_too_far() -> NotConvergedError:
    return NotConvergedError(
        StopReason.DEGENERATE_WEIGHTS,
        "The fixed ψ is too far from the MLE: its draws, reweighted, are worth under "
        f"{thresholds.MIN_FIXED_EFFICIENCY:.0%} of their number. Start nearer, or use method "
        "'auto'.",
    )


class FixedPsiRun(ScoreRun):
    """The `Accumulator` of `geyer`, whose ψ stays put however far away the estimate is."""

    def __init__(self, setup: FitSetup, monitor: Monitor, step: MCMLEStep, window: int) -> None:
        super().__init__(setup, monitor, step.local.theta, step.local.information, window)
        if step.maximum is None:
            raise psi_too_far()
        monitor.move_to(step.maximum)
        self._theta, self.length = step.maximum, 0
        self._control_cost = None  # as published
        self._scores = ScoreAccumulator(setup.layout.replicas, step.maximum)

    def _has_left_psi(self, precision: Precision) -> bool:
        """ψ cannot follow the estimate, so degenerate weights end the fit."""
        if self._scores.weight_efficiency < thresholds.MIN_FIXED_EFFICIENCY / 2:
            raise psi_too_far()
        return False


class _OneStepRun(_DrawsAtPsi):
    """The `Accumulator` for a model with a `Hessian`, whose estimate is one Newton step from ψ."""

    _scores: CurvedScoreAccumulator

    def __init__(self, setup: FitSetup, monitor: Monitor, centre: _Recentre) -> None:
        super().__init__(setup, monitor, centre.psi, centre.information, centre.window)
        assert setup.hessian is not None
        self._scores = CurvedScoreAccumulator(setup.layout.replicas, centre.psi, setup.hessian)
        self._is_pilot = centre.is_pilot

    def _goal(self) -> float:
        return 0 if self._is_pilot else super()._goal()

    def extend(self, length: int) -> Routine[None]:
        if self._is_pilot:
            length = min(length, max(self._window, 2 * self.length))
        self._theta = self._psi
        return super().extend(length)

    def assess(self) -> Assessed | TooShort | Restart | _Recentre:
        verdict, precision = self._check_mixing(), self._monitor.estimate.precision
        if isinstance(verdict, TooShort) and self.length >= BURN_IN_GROWTH * self._window:
            # The information is not positive, so ψ is not near a maximum.
            return Restart(self._psi, 2 * self._window, needs_search=True)
        if verdict:
            return verdict
        assert precision is not None
        return self._nearer_psi(precision) or self._assess_scores()

    def _nearer_psi(self, precision: Precision) -> _Recentre | None:
        """A new ψ, if the step from this one is biased or longer than noise, or a pilot is over."""
        information, step = np.linalg.inv(precision.cov), precision.mean - self._psi
        shortfall = self._monitor.shortfall
        if (
            shortfall <= 1
            and not self._is_pilot
            and self._scores.bias(precision) > thresholds.MAX_STEP_BIAS
        ):
            # A longer run each time, so that the next step's square falls faster than its error.
            return _Recentre(precision.mean, information, 5 * self.length // 4, is_pilot=False)
        # The lengths of step that chance gives: now, and after a pilot.
        noise = float(np.sum(information * precision.mc_cov)) ** 0.5
        after_pilot = noise * (_PILOT_SHORTFALL / shortfall) ** 0.5
        is_far = newton.length(step, information) > 3 * max(noise, after_pilot)
        if not is_far and not (self._is_pilot and shortfall < _PILOT_SHORTFALL):
            return None
        psi = self._psi + newton.clip_step(step, self._setup.metric)
        return _Recentre(psi, information, self._window, shortfall > _PILOT_SHORTFALL)


def sample_one_step(
    setup: FitSetup, monitor: Monitor, warm: WarmChains
) -> Routine[tuple[Restart | None, int]]:
    """Sample until precise, for a curved family or missing data.

    Returns
    -------
    restart : Restart or None
        None once the monitor's estimate is precise.
    window : int
        The last run's window, in steps.

    Notes
    -----
    Such draws cannot be reweighted by their statistics alone. So the estimate is one Newton step,

        θ = ψ - H⁻¹·mean(u(X)),

    where -mean(u) estimates the score at ψ, and H is minus the Hessian there. Its bias is about the
    square of its length, so pilot runs first bring ψ near.
    """
    centre = _Recentre(warm.maximum, warm.local.information, warm.window, is_pilot=True)
    while True:
        run = _OneStepRun(setup, monitor, centre)
        longest = setup.layout.max_length
        restart = yield from sample_until_precise(run, monitor, centre.window, longest)
        if not isinstance(restart, _Recentre):
            return restart, centre.window
        centre = restart
        monitor.move_to(centre.psi)
        check_decays(setup, monitor, centre.psi)
