"""How each kind of model gives the profile's slope at a place."""

import math
from dataclasses import dataclass

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine.script import Turn, Turns
from distmcml.likelihood import newton
from distmcml.likelihood.goal import LostError
from distmcml.likelihood.mixed.ascent import Ascent
from distmcml.likelihood.mixed.readings import Summit
from distmcml.likelihood.profiles.path import Knot, OutsideError, knot_at
from distmcml.models.curvature import Curvature
from distmcml.models.glmm import LANES
from distmcml.models.sampler import APART
from distmcml.precision.matrices import covariance_of, is_singular
from distmcml.progress import Progress
from distmcml.sampling import mixing
from distmcml.sampling.burn_in import SHORTEST_WINDOW, BurnIn
from distmcml.sampling.chain import Ensemble
from distmcml.sampling.window import Window

_MOST_MOVES = 12
# Chains that need this many times the burn-in that they did at the estimate are given up.
_SLOWEST = 64
_NO_MAXIMUM = "diverged", "With the parameter held there, the others have no clear maximum."


@dataclass
class _Held:
    """The place is `held`·θ, and the orthonormal columns of `free` leave it unchanged."""

    held: Floats
    free: Floats
    eps: float

    def _shortfall(self, knot: Knot, error: float) -> float:
        wanted = error or self.eps / 2 * max(abs(knot.bend) ** 0.5, abs(knot.slope))
        return knot.variance / wanted**2

    def _within(self, point: newton.Point) -> newton.Point:
        free = self.free
        gradient, information = free.T @ point.gradient, free.T @ point.information @ free
        return newton.Point(free.T @ point.theta, point.value, gradient, information)


@dataclass
class ExactSurveyor(_Held):
    objective: newton.Objective
    metric: Floats

    def survey(self, theta: Floats, error: float, progress: Progress) -> Turns[Knot]:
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
                raise LostError(*_NO_MAXIMUM)
            theta = rest + free @ top.theta
        _, value, gradient, information = self.objective(theta)
        if value == -math.inf:
            raise OutsideError("diverged", "The model has no distribution there.")
        return knot_at(theta, gradient, information, 0 * information, self.held, free)


@dataclass
class MixedSurveyor(_Held):
    ascent: Ascent

    def _knot(self, summit: Summit) -> Knot:
        reading, fixed = summit.reading, len(summit.theta) - len(self.ascent.floors)
        is_pinned = summit.axes[fixed:][summit.theta[fixed:] == 0].any(axis=0)
        gradient = reading.gradient - reading.information @ summit.step
        noise, free = reading.noise[:-1, :-1], summit.axes[:, ~is_pinned]
        knot = knot_at(summit.theta, gradient, reading.information, noise, self.held, free)
        variance = knot.variance + abs(knot.bend) * summit.bias**2
        return knot._replace(variance=variance, draws=reading.batches * LANES)

    def survey(self, theta: Floats, error: float, progress: Progress) -> Turns[Knot]:
        ascent, variances = self.ascent, len(self.ascent.floors)
        ascent.theta = theta.copy()
        ascent.theta[-variances:][theta[-variances:] < 1e-12] = 0
        if (self.held[-variances:] * (theta[-variances:] - ascent.ceilings)).sum() > 0:
            raise LostError("flat-profile", "The profile stays high for every sensible variance.")
        try:
            yield from ascent.run(
                self.free, lambda top: self._shortfall(self._knot(top), error), lambda: progress
            )
        except LostError as lost:
            if lost.args[0] == "degenerate-weights":
                raise
            raise LostError(*_NO_MAXIMUM) from None
        assert ascent.summit is not None
        return self._knot(ascent.summit)


@dataclass
class ChainSurveyor(_Held):
    """Every knot has its own burn-in from starts that lie apart, so a change of phase shows."""

    ensemble: Ensemble
    metric: Floats
    curvature: Curvature | None
    has_deadline: bool
    length: int = SHORTEST_WINDOW
    first_length: int | None = None

    def _burn_in(self, theta: Floats, progress: Progress) -> Turns[Floats]:
        if self.curvature and self.curvature.runaway(theta):
            raise LostError("diverged", "A decay has left its range there.")
        burn_in = BurnIn(self.ensemble, theta, max(self.length // 2, SHORTEST_WINDOW), APART)
        limit = min(_SLOWEST * (self.first_length or math.inf), self.ensemble.patience)
        series = yield from burn_in.turns(progress, math.inf if self.has_deadline else limit)
        if series is None:
            raise LostError(
                "slow-mixing",
                "Chains that start apart do not come to agree there, as near a change of phase or "
                "degeneracy. With max_time, they go on trying.",
            )
        self.length = burn_in.window.length
        self.first_length = self.first_length or self.length
        return series

    def _window(self, theta: Floats, burn: int, progress: Progress) -> Turns[Floats]:
        window, series = Window(self.ensemble, theta, burn, self.length), None
        while series is None:
            series = window.absorb((yield Turn(window.control(), progress, window.forecast())))
        return series

    def _step(self, theta: Floats, mean: Floats, cov: Floats) -> tuple[Floats, float]:
        """Toward the maximum with the place held, and its length in standard errors."""
        steering = self.curvature.steering(mean, cov) if self.curvature else cov
        point = self._within(newton.Point(theta, 0, -mean[: len(theta)], steering))
        if not self.free.size:
            return 0 * theta, 0.0
        if is_singular(point.information):
            raise LostError(*_NO_MAXIMUM)
        return newton.held(self.free @ point.step(), self.metric), point.distance()

    def _sample(self, theta: Floats, error: float, progress: Progress) -> Turns[tuple[Knot, bool]]:
        """Also says whether θ was near enough to the maximum for the knot to be used."""
        means = squares = np.zeros(())
        windows, size = 0, len(theta)
        while True:
            series = yield from self._window(theta, 0 if windows else self.length // 2, progress)
            windows += 1
            means, squares = (
                means + mixing.independent_means(series),
                squares + covariance_of(series),
            )
            rows, cov = means / windows, squares / windows
            mean, noise = rows.mean(axis=0), covariance_of(rows[:, :size]) / len(rows)
            information = cov
            if self.curvature:
                information = self.curvature.information(cov) + self.curvature.bend(mean)
            step, distance = self._step(theta, mean, cov)
            inner = self.free.T @ information @ self.free
            if self.free.size and is_singular(inner):
                raise LostError(*_NO_MAXIMUM)
            knot = knot_at(theta, -mean[:size], information, noise, self.held, self.free)
            knot = knot._replace(draws=windows * self.length * self.ensemble.replicas)
            chance = np.trace(np.linalg.solve(inner, self.free.T @ noise @ self.free))
            if self._shortfall(knot, error) <= 1:
                return knot, True
            if distance**2 > max(self.eps / 2, 9 * chance):
                return knot._replace(theta=theta + step), False

    def survey(self, theta: Floats, error: float, progress: Progress) -> Turns[Knot]:
        for _ in range(_MOST_MOVES):
            series = yield from self._burn_in(theta, progress)
            step, distance = self._step(theta, series.mean(axis=(0, 1)), covariance_of(series))
            theta = theta + step
            if distance < 1:
                knot, is_near = yield from self._sample(theta, error, progress)
                if is_near:
                    return knot
                theta = knot.theta
        raise LostError(*_NO_MAXIMUM)
