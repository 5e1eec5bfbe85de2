"""Tracing a profile outward from the estimate, with knots as close as its shape needs.

The *coordinate* is the parameter; for a variance or a dispersion it is a working one.
"""

import math
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine.routine import OutOfTimeError, Routine
from distmcml.progress import Progress
from distmcml.reasons import NotConvergedError, StopReason

# The path goes on until the curve is this far down, which is three standard errors.
DEPTH = 4.5
# Steps are of this many standard errors, and go down by at most so much.
_STEP, _DROP = 0.5, 1.25
_MAX_KNOTS, _MAX_HALVINGS = 100, 6


class OutsideError(NotConvergedError):
    """The model has no distribution at a θ, so the step to it was too long."""


class ProfilePoint(NamedTuple):
    """A knot: the derivatives of the profile at one value of the coordinate.

    Attributes
    ----------
    coordinate : float
        That value.
    slope, variance : float
        The first derivative, and its Monte Carlo variance.
    curvature : float
        The second derivative.
    theta, tangent : ndarray, shape (p,)
        The maximum with the coordinate held, and its derivative in the coordinate.
    draws : int
        Those that entered the knot.
    """

    coordinate: float
    slope: float
    variance: float
    curvature: float
    theta: Floats
    tangent: Floats
    draws: int

    def rise_to(self, other: "ProfilePoint") -> tuple[float, float]:
        """Return the profile's rise to another knot, and an allowance for its error.

        For a step h, slopes s and curvatures k, Hermite's rule gives

            h·(s₀ + s₁)/2 + h²·(k₀ - k₁)/12.

        The allowance is |h|/12 times the amount by which h·(k₀ + k₁)/2 misses s₁ - s₀.
        """
        step, (one, two) = other.coordinate - self.coordinate, (self.curvature, other.curvature)
        rise = step * (self.slope + other.slope) / 2 + step**2 * (one - two) / 12
        return rise, abs(step * (other.slope - self.slope - step * (one + two) / 2)) / 12


def profile_point(
    theta: Floats,
    gradient: Floats,
    information: Floats,
    noise: Floats,
    constraint: Floats,
    free: Floats,
) -> ProfilePoint:
    """Make a knot from the derivatives of ℓ at a θ near the constrained maximum.

    Parameters
    ----------
    theta, gradient : ndarray, shape (p,)
        θ, and the gradient g there.
    information, noise : ndarray, shape (p, p)
        I, and the Monte Carlo covariance V of g.
    constraint : ndarray, shape (p,)
        The vector c, for which the coordinate is c·θ.
    free : ndarray, shape (p, q)
        The directions F in which ℓ is maximised.

    Returns
    -------
    ProfilePoint

    Notes
    -----
    With a = c/|c|², the maximum moves along v = a - F(FᵀIF)⁻¹FᵀIa. The slope is v·g, with the
    variance vᵀVv, and the curvature is -vᵀIv. To first order, v·g does not change along F, so θ
    need not be at the maximum exactly.
    """
    along = constraint / (constraint @ constraint)
    inverse = free @ np.linalg.solve(free.T @ information @ free, free.T)
    tangent, step = along - inverse @ information @ along, inverse @ gradient
    curvature = -float(tangent @ information @ tangent)
    # What the one step to that maximum leaves out is about half the square of its length.
    variance = float(tangent @ noise @ tangent) + abs(curvature) * float(step @ gradient / 2) ** 2
    slope = float(tangent @ gradient)
    coordinate = float(constraint @ theta)
    return ProfilePoint(coordinate, slope, variance, curvature, theta + step, tangent, 0)


class ProfileEvaluator(Protocol):
    """The source of a profile's knots, for one kind of model."""

    def evaluate(self, theta: Floats, error: float, progress: Progress) -> Routine[ProfilePoint]:
        """The knot at the coordinate of θ, with at most this error in its slope.

        An `error` of 0 means half of eps, in the units of the standard error there.
        """


@dataclass(frozen=True)
class ProfileSetup:
    """What is fixed while a profile is traced.

    Attributes
    ----------
    theta : ndarray, shape (p,)
        The MLE.
    least, most, longest : float
        The coordinate's bounds, and the longest step in it.
    reach : tuple of float
        The ends of the user's grid, which the path must pass.
    """

    evaluator: ProfileEvaluator
    theta: Floats
    eps: float
    max_draws: float
    least: float = -math.inf
    most: float = math.inf
    longest: float = math.inf
    reach: tuple[float, float] = math.inf, -math.inf


class TracedProfile(NamedTuple):
    """The knots of a profile, of which the first is at the MLE.

    `failures` has the reason and the message for each side, -1 or 1, that ended early.
    """

    knots: list[ProfilePoint]
    failures: dict[int, tuple[str, ...]]


def trace_profile(setup: ProfileSetup) -> Routine[TracedProfile]:
    """Step down each side of the profile ℓ_p(c) = max ℓ(θ), with θ's coordinate held at c.

    At that maximum the slope of ℓ_p is the derivative of ℓ in the coordinate, which Monte Carlo
    estimates far better than ℓ itself. So each knot has a slope, and the curve is their integral.
    """
    setup = replace(setup, evaluator=copy(setup.evaluator))  # it adapts from knot to knot
    knots, failures = list[ProfilePoint](), dict[int, tuple[str, ...]]()
    for sign in (-1, 1):
        try:
            if not knots:
                knots.append((yield from _evaluate(setup, knots, setup.theta, 0, 0)))
            yield from _add_side(setup, knots, sign)
        except NotConvergedError as error:
            failures[sign] = error.args
            if not knots:
                return TracedProfile(knots, dict.fromkeys((-1, 1), error.args))
        except OutOfTimeError:
            failures[sign] = failures[1] = StopReason.MAX_TIME, "The time ran out. Raise it."
            break
    return TracedProfile(knots, failures)


def _evaluate(
    setup: ProfileSetup, knots: list[ProfilePoint], theta: Floats, error: float, done: float
) -> Routine[ProfilePoint]:
    draws = sum(knot.draws for knot in knots)
    progress = Progress("tracing the profile", draws, fraction=min(done, 1))
    knot = yield from setup.evaluator.evaluate(theta, error, progress)
    if draws + knot.draws > setup.max_draws:
        message = "The budget of draws ran out. Raise it, or eps."
        raise NotConvergedError(StopReason.MAX_DRAWS, message)
    return knot


def _add_side(setup: ProfileSetup, knots: list[ProfilePoint], sign: int) -> Routine[None]:
    """Append the knots of one side. A step is halved if the rule of integration would be poor."""
    knot, height, step, halvings = knots[0], 0.0, setup.longest, 0
    for _ in range(_MAX_KNOTS):
        is_past = sign * knot.coordinate >= sign * setup.reach[sign > 0]
        room = sign * ((setup.most if sign > 0 else setup.least) - knot.coordinate)
        if (height < -DEPTH and is_past) or room <= 1e-12:
            return
        # Far down, where only a user's grid leads, the curve is wanted to the same share.
        slack = max(1.0, -height / DEPTH)
        if not halvings:
            scale = max(abs(knot.curvature / slack) ** 0.5 / _STEP, abs(knot.slope / slack) / _DROP)
            step = min(1.6 * step, setup.longest, 1 / max(scale, 1e-300))
        step = min(step, room)
        done = (sign > 0) / 2 + math.sqrt(min(max(-height, 0) / DEPTH, 1)) / 2
        theta = knot.theta + sign * step * knot.tangent
        try:
            found = yield from _evaluate(setup, knots, theta, slack * setup.eps / (4 * step), done)
        except OutsideError:
            if halvings == _MAX_HALVINGS:
                raise
            step, halvings = step / 2, halvings + 1
            continue
        rise, allowance = knot.rise_to(found)
        if allowance > slack * setup.eps / 8 and halvings < _MAX_HALVINGS:
            step, halvings = step / 2, halvings + 1
            continue
        knot, height, halvings = found, height + rise, 0
        knots.append(knot)
    message = "The profile is too flat, or the grid too wide, to trace."
    raise NotConvergedError(StopReason.FLAT_PROFILE, message)
