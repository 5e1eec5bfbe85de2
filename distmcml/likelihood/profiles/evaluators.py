"""How each kind of model gives the profile's slope at one coordinate."""

import math
from dataclasses import dataclass

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine.routine import Routine
from distmcml.likelihood.profiles.path import OutsideError, ProfilePoint, profile_point
from distmcml.mcmc import mixing, newton
from distmcml.mcmc.burn_in import WindowTooLongError, burn_in, sample_window
from distmcml.mcmc.chain import SHORTEST_WINDOW, ChainLayout
from distmcml.mcmc.monitor import Monitor
from distmcml.mcmc.stopping import Assessed, sample_until_precise
from distmcml.models.hessian import Hessian
from distmcml.precision.matrices import covariance_of, is_singular
from distmcml.precision.rules import FixedVolume
from distmcml.progress import Progress
from distmcml.reasons import NotConvergedError, StopReason

_MAX_MOVES = 12
# Chains that need this many times the burn-in that they did at the estimate are given up.
_SLOWEST = 64
NO_MAXIMUM = (
    StopReason.DIVERGED,
    "With the parameter held there, the others have no clear maximum.",
)


def complement(row: Floats) -> Floats:
    """Orthonormal columns at right angles to `row`."""
    return np.linalg.svd(row[None] / np.abs(row).max())[2][1:].T


@dataclass
class Constraint:
    """The constraint that fixes the coordinate `constraint`·θ.

    Attributes
    ----------
    constraint : ndarray, shape (p,)
        Gives the coordinate.
    free : ndarray, shape (p, p - 1)
        Orthonormal directions that leave it unchanged.
    eps : float
        The precision wanted.
    """

    constraint: Floats
    free: Floats
    eps: float

    def shortfall(self, knot: ProfilePoint, error: float) -> float:
        """The draws needed over those made, for the slope to have this `error`."""
        wanted = error or self.eps / 2 * max(abs(knot.curvature) ** 0.5, abs(knot.slope))
        return knot.variance / wanted**2

    def _within(self, point: newton.QuadraticModel) -> newton.QuadraticModel:
        """The quadratic model along the free directions."""
        free = self.free
        gradient, information = free.T @ point.gradient, free.T @ point.information @ free
        return newton.QuadraticModel(free.T @ point.theta, point.value, gradient, information)


@dataclass
class ExactEvaluator(Constraint):
    """Knots of an exact likelihood, by Newton's method along the free directions."""

    objective: newton.Objective
    metric: Floats

    def evaluate(self, theta: Floats, error: float, progress: Progress) -> Routine[ProfilePoint]:
        yield from ()
        free = self.free
        rest = theta - free @ (free.T @ theta)
        if free.size:
            top, is_found = newton.maximise(
                lambda inner: self._within(self.objective(rest + free @ inner)),
                free.T @ theta,
                free.T @ self.metric @ free,
            )
            if not is_found:
                raise NotConvergedError(*NO_MAXIMUM)
            theta = rest + free @ top.theta
        _, value, gradient, information = self.objective(theta)
        if value == -math.inf:
            raise OutsideError(StopReason.DIVERGED, "The model has no distribution there.")
        return profile_point(theta, gradient, information, 0 * information, self.constraint, free)


@dataclass
class ChainEvaluator(Constraint):
    """Knots from Markov chains at θ, where the gradient is -mean(u).

    Newton steps along the free directions bring θ near the constrained maximum. Windows are then
    added until the slope is precise. Every knot has its own burn-in from overdispersed starts, so
    that a change of phase shows.

    Attributes
    ----------
    length, first_length : int
        The burn-in's window at the last knot, and at the estimate.
    """

    layout: ChainLayout
    metric: Floats
    hessian: Hessian | None
    length: int = SHORTEST_WINDOW
    first_length: int | None = None

    def _burn_in(self, theta: Floats, progress: Progress) -> Routine[Floats]:
        if self.hessian and self.hessian.curvature.decay_out_of_range(theta):
            raise NotConvergedError(StopReason.DIVERGED, "A decay has left its range there.")
        first, monitor = max(self.length // 2, SHORTEST_WINDOW), Monitor(FixedVolume(), theta)
        longest = min(_SLOWEST * (self.first_length or math.inf), self.layout.max_warmup)
        longest = math.inf if self.layout.has_budget else longest
        try:
            series, length = yield from burn_in(
                self.layout, monitor, theta, first, progress=progress, longest=longest
            )
        except WindowTooLongError:
            raise NotConvergedError(
                StopReason.SLOW_MIXING,
                "Chains that start apart do not come to agree there, as near a change of phase or "
                "degeneracy. With max_time, they go on trying.",
            ) from None
        self.length, self.first_length = length, self.first_length or length
        return series

    def step(self, theta: Floats, mean: Floats, cov: Floats) -> tuple[Floats, float]:
        """Newton's step with the coordinate held, and its length in standard errors."""
        modified_hessian = self.hessian.modified(mean, cov) if self.hessian else cov
        point = self._within(newton.QuadraticModel(theta, 0, -mean[: len(theta)], modified_hessian))
        if not self.free.size:
            return 0 * theta, 0.0
        if is_singular(point.information):
            raise NotConvergedError(*NO_MAXIMUM)
        return newton.clip_step(self.free @ point.step(), self.metric), point.decrement()

    def evaluate(self, theta: Floats, error: float, progress: Progress) -> Routine[ProfilePoint]:
        for _ in range(_MAX_MOVES):
            series = yield from self._burn_in(theta, progress)
            step, distance = self.step(theta, series.mean(axis=(0, 1)), covariance_of(series))
            theta = theta + step
            if distance < 1:
                monitor = Monitor(FixedVolume(self.eps), theta)
                run = _SlopeRun(self, monitor, error, progress)
                nearer = yield from sample_until_precise(run, monitor, 1, math.inf)
                if nearer is None:
                    return monitor.estimate.sample
                theta = nearer
        raise NotConvergedError(*NO_MAXIMUM)


class _SlopeRun:
    """The `Accumulator` of the slope at the monitor's θ. Its length counts windows."""

    def __init__(
        self, at: ChainEvaluator, monitor: Monitor, error: float, progress: Progress
    ) -> None:
        self._at, self._monitor, self._error, self._progress = at, monitor, error, progress
        self._means = self._squares = np.zeros(())
        self.length = 0

    def extend(self, length: int) -> Routine[None]:
        at, theta = self._at, self._monitor.estimate.theta
        while self.length < length:
            skip = 0 if self.length else at.length // 2
            series = yield from sample_window(at.layout, theta, skip, at.length, (), self._progress)
            self._means = self._means + mixing.independent_means(series)
            self._squares = self._squares + covariance_of(series)
            self.length += 1

    def assess(self) -> Assessed | Floats:
        """Gives a new θ, if this one proves too far from the constrained maximum."""
        at, theta = self._at, self._monitor.estimate.theta
        rows, cov, size = self._means / self.length, self._squares / self.length, len(theta)
        mean, noise = rows.mean(axis=0), covariance_of(rows[:, :size]) / len(rows)
        information = at.hessian.observed(mean, cov) if at.hessian else cov
        step, distance = at.step(theta, mean, cov)
        inner = at.free.T @ information @ at.free
        if at.free.size and is_singular(inner):
            raise NotConvergedError(*NO_MAXIMUM)
        point = profile_point(theta, -mean[:size], information, noise, at.constraint, at.free)
        shortfall = at.shortfall(point, self._error)
        draws = self.length * at.length * at.layout.replicas
        chance = np.trace(np.linalg.solve(inner, at.free.T @ noise @ at.free))
        if shortfall > 1 and distance**2 > max(at.eps / 2, 9 * chance):
            return theta + step
        self._monitor.report(draws, at.eps * shortfall**0.5, point._replace(draws=draws))
        return Assessed(contributions=rows[:, :size])
