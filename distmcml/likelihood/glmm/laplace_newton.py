"""Newton's method on Laplace's approximation: a start, a comparison, and at times the answer."""

import math
from collections.abc import Callable

import numpy as np

from distmcml.arrays import Floats
from distmcml.likelihood.glmm.charts import Chart
from distmcml.likelihood.glmm.evaluation import LikelihoodEstimate, NewtonSolution
from distmcml.likelihood.glmm.limits import Limits
from distmcml.models.glmm.block import BlockLayout
from distmcml.models.glmm.laplace_likelihood import LaplaceSums, laplace_sums
from distmcml.reasons import NotConvergedError, StopReason

# The last step, in standard errors: where the answer is exact, and where it is only a guide.
EXACT, ROUGH = 1e-6, 0.03
# Relative to Σ + c·I: the least eigenvalue of Σ, since the gradient is found by way of Λ⁻¹; and the
# step of the differences that give the Hessian.
_FLOOR, _STEP = 1e-10, 1e-4
_ITERATIONS, _HALVINGS = 200, 20


class LaplaceLikelihood:
    """`guess` has the last modes of b, from which the next evaluation starts."""

    def __init__(self, layout: BlockLayout, chart: Chart) -> None:
        self.chart, self._layout, self.guess = chart, layout, np.zeros(len(layout.whole.columns))

    def gradient(
        self, natural: Floats, *, is_whole: bool = False
    ) -> tuple[float, Floats, LaplaceSums]:
        """The value, and the gradient in the natural parameters."""
        parameters, guess = self.chart.parameters, self.guess.copy()
        point = parameters.point(natural, _FLOOR * self.chart.scales)
        value, sums = laplace_sums(self._layout, point, guess, is_whole=is_whole)
        self.guess = guess if math.isfinite(value) and np.isfinite(guess).all() else self.guess
        halves, (one, two) = sums.root_gradient @ point.inverse_root / 2, parameters.pairs
        entries = (halves[one, two] + halves[two, one]) / (1 + (one == two))
        return value, np.append(sums.gradient, entries), sums

    def _directions(self, natural: Floats) -> Floats:
        """Rows that span α and the entries of Σ, and along which Σ stays semidefinite."""
        parameters, size = self.chart.parameters, len(natural)
        (one, two), covariance = parameters.pairs, parameters.covariance(natural)
        root = np.linalg.cholesky(
            covariance + np.diag(np.repeat(self.chart.scales, parameters.widths))
        )
        vectors, found = (root[:, one] + root[:, two]).T / 2, np.zeros((len(one), size))
        found[:, parameters.coefficients :] = vectors[:, one] * vectors[:, two]
        alpha = np.eye(1, size, len(parameters.basis))[: bool(parameters.family.dispersion)]
        return np.vstack([alpha, found])

    def at(self, theta: Floats, least: float = -math.inf) -> LikelihoodEstimate | None:
        """None if the value is below `least`. The curvature of log det L in β and γ is left out of
        the information, which is all the same exact where Laplace's approximation is."""
        natural, size = self.chart.natural(theta), self.chart.parameters.coefficients
        value, gradient, sums = self.gradient(natural, is_whole=True)
        if not (value >= least and np.isfinite(gradient).all()):
            return None
        hessian = np.zeros((len(theta),) * 2)
        hessian[:size, :size] = sums.hessian + np.triu(sums.hessian, 1).T
        if len(theta) > size:
            steps = _STEP * self._directions(natural)
            changes = [self.gradient(natural + step)[1] - gradient for step in steps]
            moved = steps.any(axis=0)
            hessian[moved] = rows = np.linalg.solve(steps[:, moved], changes)
            hessian[:, moved] = rows.T
            hessian = (hessian + hessian.T) / 2
        own, nothing = self.chart.derivatives(theta), np.zeros(hessian.shape)
        found = LikelihoodEstimate(
            theta=theta,
            value=value,
            gradient=gradient @ own.jacobian,
            information=-own.hessian(hessian, gradient),
            noise=np.zeros((len(theta) + 1,) * 2),
            information_errors=nothing[None],
            dof=np.full(2, math.inf),
            batches=0,
            scatter=nothing,
            effects=sums.effects,
            is_rough=False,
        )
        return found if found.is_finite() else None


def laplace_newton(
    likelihood: LaplaceLikelihood,
    limits: Limits,
    theta: Floats,
    axes: Floats,
    tolerance: float,
    is_done: Callable[[Floats], bool] = lambda _: False,
) -> NewtonSolution:
    """Climb from θ along `axes`, halving any step that falls, until one is shorter than `tolerance`
    or leads to a θ that `is_done`."""
    chart, found, variances = likelihood.chart, likelihood.at(theta), np.ones(len(theta))
    if found is None:
        raise NotConvergedError(
            StopReason.DIVERGED, "The likelihood is no number at the start. Give another."
        )
    for _ in range(_ITERATIONS):
        solution = NewtonSolution.of(limits.tethered(found), axes, chart)
        limits.require_maximum(solution)
        variances = np.diag(solution.axes @ solution.cov @ solution.axes.T)
        is_top = solution.is_concave and solution.decrement < tolerance
        if (is_top and limits.is_short(solution.step)) or is_done(solution.theta):
            return solution
        theta, least = (
            limits.safe_step(chart, solution),
            found.value - (1e-3 if limits.tether else 1e-11 * (1 + abs(found.value))),
        )
        for _ in range(_HALVINGS):
            if higher := likelihood.at(theta, least):
                break
            theta = (theta + found.theta) / 2
        if not higher or (solution.decrement < 1e-9 and not solution.is_concave):
            break
        limits.require_finite(chart, (found := higher).theta)
    limits.raise_too_flat(variances)
