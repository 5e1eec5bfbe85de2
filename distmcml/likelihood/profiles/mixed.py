"""A mixed model's profile: a chart that has the parameter as a coordinate, and the knots."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine.chains import Chain
from distmcml.engine.routine import Routine
from distmcml.errors import InputError
from distmcml.likelihood.glmm import laplace_newton
from distmcml.likelihood.glmm.charts import Chart, CorrelationFirst, VarianceFirst
from distmcml.likelihood.glmm.cones import Face
from distmcml.likelihood.glmm.evaluation import NewtonSolution
from distmcml.likelihood.glmm.monte_carlo_newton import NewtonGoal, monte_carlo_newton
from distmcml.likelihood.glmm.setup import GLMMSetup, set_up_glmm
from distmcml.likelihood.profiles.evaluators import NO_MAXIMUM, Constraint, complement
from distmcml.likelihood.profiles.path import ProfilePoint, ProfileSetup, profile_point
from distmcml.likelihood.profiles.result import ProfileAxis
from distmcml.likelihood.result import FitResult
from distmcml.mcmc.job import Job
from distmcml.mcmc.monitor import Monitor
from distmcml.models.glmm import LANES
from distmcml.models.glmm.block import BlockLayout
from distmcml.models.glmm.model import GLMM
from distmcml.models.glmm.parameters import CORRELATION, DISPERSION, FIXED, VARIANCE, ZERO
from distmcml.precision.rules import FixedVolume
from distmcml.progress import Progress
from distmcml.reasons import NotConvergedError, StopReason

# The longest steps in the log of a variance or a dispersion, and in a correlation.
_LONGEST, _LONGEST_IN_CORRELATION = 0.6, 0.2
# This far out in its log, a dispersion is at its limit; and so is ζ.
_FAR = 14.0
# The curvature of the penalty that keeps those finite. It lowers the curve by about 0.0001 at most.
_TETHER = 1e-6


@dataclass
class GLMMEvaluator(Constraint):
    """Knots of a mixed model, by Newton's method along the free directions.

    If there is an `exact` layout, that is on Laplace's approximation, and nothing is sampled.
    """

    setup: GLMMSetup
    exact: BlockLayout | None

    def _knot(self, solution: NewtonSolution) -> ProfilePoint:
        evaluation = solution.evaluation
        gradient = evaluation.gradient - evaluation.information @ solution.step
        noise = evaluation.noise[:-1, :-1]
        knot = profile_point(
            solution.theta, gradient, solution.information, noise, self.constraint, solution.inner
        )
        variance = max(knot.variance, 0) + abs(knot.curvature) * solution.bias**2
        return knot._replace(variance=variance, draws=evaluation.batches * LANES)

    def evaluate(self, theta: Floats, error: float, progress: Progress) -> Routine[ProfilePoint]:
        chart, limits = self.setup.chart, self.setup.limits
        theta = Face.of(theta, self.free[:, :0], chart.cones).point
        theta[np.abs(theta) < 1e-12] = 0
        if limits.tether:  # toward a limit, the last knot's tangent can lead very far
            gap = limits.tether[1] @ (theta - limits.tether[0]) / _TETHER
            theta -= gap * max(0, 1 - _FAR / (np.abs(gap).max() + 1e-300))
        try:
            limits.require_finite(chart, theta)
        except NotConvergedError:
            raise NotConvergedError(
                StopReason.FLAT_PROFILE, "The profile stays high for every sensible variance."
            ) from None
        goal = NewtonGoal(self.free, lambda top: self.shortfall(self._knot(top), error), progress)
        try:
            if self.exact:
                likelihood = laplace_newton.LaplaceLikelihood(self.exact, chart)
                top = laplace_newton.laplace_newton(
                    likelihood, limits, theta, self.free, laplace_newton.EXACT
                )
            else:
                top = yield from monte_carlo_newton(
                    self.setup, Monitor(FixedVolume(self.eps), theta), goal
                )
        except NotConvergedError as failure:
            if failure.reason == StopReason.DEGENERATE_WEIGHTS:
                raise
            is_known = failure.reason == StopReason.NO_FINITE_ESTIMATE
            raise NotConvergedError(
                NO_MAXIMUM[0], NO_MAXIMUM[1] + f" {failure.message}" * is_known
            ) from None
        return self._knot(top)


def require_range(model: GLMM, index: int, grid: Floats) -> None:
    name, role = model.names[index], model.parameters.roles[index]
    if role == VARIANCE and grid.min() < 0:
        raise InputError(f"The grid of {name} cannot go below 0.")
    if role == DISPERSION and grid.min() <= 0:
        raise InputError(f"The grid of {name} must be above 0.")
    if role == CORRELATION and np.abs(grid).max() > 1:
        raise InputError(f"The grid of {name} must lie from -1 to 1.")


def _of_covariance(chart: Chart, index: int) -> tuple[Chart, int, ProfileAxis, dict[str, float]]:
    """For a variance or a correlation: the chart, the coordinate, its axis and its bounds."""
    parameters = chart.parameters
    pair = parameters.user_pairs[:, index - len(parameters.basis)]
    term = next(term for term, span in enumerate(parameters.spans) if pair[0] < span.stop)
    rows, place = (
        parameters.effect_basis[pair, parameters.spans[term]],
        parameters.entries[term].start,
    )
    if pair[0] != pair[1]:
        most = (
            1.0 if rows.shape[1] == 2 else 0.9999
        )  # at 1, the other effects' loads are not unique
        bounds = {"least": -most, "most": most, "longest": _LONGEST_IN_CORRELATION}
        return (
            chart.with_term(term, CorrelationFirst(rows)),
            place,
            ProfileAxis(kind="correlation", ends=(-most, most)),
            bounds,
        )
    scale = float(chart.scales[term] * rows[0] @ rows[0])
    if rows.shape[1] == 1:
        return chart, place, ProfileAxis(scale=scale), {"least": 0.0, "longest": _LONGEST}
    axis = ProfileAxis(scale=scale, kind="sd", ends=(VarianceFirst.LEAST, math.inf))
    bounds = {"least": VarianceFirst.LEAST, "longest": _LONGEST / 2}
    return chart.with_term(term, VarianceFirst(rows[0])), place, axis, bounds


def plan_mixed(
    model: GLMM, index: int, fitted: FitResult, job: Job
) -> tuple[ProfileSetup, ProfileAxis, Chain | None]:
    glmm, chain = set_up_glmm(model, replace(job, max_draws=None))
    parameters, chart, axes = model.parameters, glmm.chart, np.eye(len(model.names))
    role, fixed, axis = parameters.roles[index], len(parameters.basis), ProfileAxis()
    bounds: dict[str, float] = {}
    if role in (FIXED, ZERO):
        basis = parameters.basis if role == FIXED else parameters.zero_basis
        first = 0 if role == FIXED else parameters.coefficients - len(basis)
        row, own = (
            basis[index if role == FIXED else index - len(axes)],
            slice(first, first + len(basis)),
        )
        constraint = axes[:, own] @ row
        free = np.hstack([axes[:, own] @ complement(row), np.delete(axes, own, axis=1)])
        if role == ZERO:
            far = abs(fitted.params[index]) + _FAR * float(np.linalg.norm(row))
            bounds = {"least": -far, "most": far, "longest": 2 * float(np.linalg.norm(row))}
    else:
        if role == DISPERSION:
            place, axis = fixed, ProfileAxis(scale=parameters.scale, kind="log")
            centre = math.log(fitted.params[index] / parameters.scale)
            bounds = {"least": centre - _FAR, "most": centre + _FAR, "longest": _LONGEST}
        else:
            chart, place, axis, bounds = _of_covariance(chart, index)
        constraint, free = axes[place], np.delete(axes, place, axis=1)
    if role in (ZERO, DISPERSION):
        axis = axis._replace(ends=(bounds["least"], bounds["most"]))
    theta, eps = chart.to_working(fitted.params), job.rule.eps
    if role == CORRELATION:
        theta[place] = np.clip(theta[place], *axis.ends)
    has_limit = np.arange(len(axes)) >= fixed + bool(
        parameters.family.dispersion and not parameters.family.simpler
    )
    if (
        loose := free[
            :, free[has_limit & (np.arange(len(axes)) < parameters.coefficients)].any(axis=0)
        ]
    ).size:
        glmm = replace(glmm, limits=replace(glmm.limits, tether=(theta, _TETHER * loose @ loose.T)))
    exact = model.layout if model.is_exact else None
    evaluator = GLMMEvaluator(constraint, free, eps, replace(glmm, chart=chart), exact)
    setup = ProfileSetup(evaluator, theta, eps, job.max_draws or math.inf)
    return replace(setup, **bounds), axis, None if exact else chain  # type: ignore[arg-type]
