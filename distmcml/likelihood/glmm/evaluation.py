"""Monte Carlo evaluations of a mixed model's log-likelihood, and Newton's step from them.

The random effects b fall into independent blocks, so that

    ℓ(θ) = Σ_blocks log mean(f_θ(y | b)·f_θ(b) / q(b)),   b drawn from q.

Nilakanta (2020, equation 1.32) has one such mean over all the effects. Here each block has its own
draws, and its proposal q follows θ from round to round.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.engine.batches import column, gather
from distmcml.likelihood.glmm.charts import Chart
from distmcml.likelihood.glmm.cones import Face, constrained_step, safe_inverse
from distmcml.models.glmm import LANES
from distmcml.precision.summary import Precision


class WeightStatus(IntEnum):
    """The state of a round's weights: sound; to be drawn again; beyond what annealing mends; or
    blind to a second mode."""

    HEALTHY, RETRY, DEGENERATE, UNCOVERED = range(4)


class EvaluateTask(NamedTuple):
    """A round of `batches` batches of draws for every block, at θ.

    The chains take θ as `natural` parameters, of which `metric` has the rough squared standard
    errors. With `is_rough`, annealing is cut short and its weights are ignored.
    """

    theta: Floats
    natural: Floats
    batches: int
    metric: Floats
    is_rough: bool


class LikelihoodEstimate(NamedTuple):
    """The log-likelihood at θ, its gradient and its information, by importance sampling.

    Attributes
    ----------
    noise : ndarray, shape (p + 1, p + 1)
        The Monte Carlo covariance of the gradient and then the value.
    information_errors : ndarray, shape (chains, p, p)
        Independent matrices whose sum has the law of the information's error.
    dof : ndarray, shape (2,)
        The degrees of freedom of `noise`, by Satterthwaite's rule: over all parameters; and for the
        one that has fewest, because a few blocks make most of its noise.
    scatter : ndarray, shape (p, p)
        The covariance of the θ of the rounds that were pooled.
    effects : ndarray, shape (effects, 2)
        The conditional means of the effects, and of their squares.
    is_rough : bool
        Whether any weights were ignored, which is cheap and biased.
    """

    theta: Floats
    value: float
    gradient: Floats
    information: Floats
    noise: Floats
    information_errors: Floats
    dof: Floats
    batches: int
    scatter: Floats
    effects: Floats
    is_rough: bool

    @classmethod
    def of(
        cls, task: EvaluateTask, batches: list[pa.RecordBatch], chart: Chart
    ) -> "LikelihoodEstimate":
        """Add up the chains' parts of one round."""

        def total(name: str) -> Floats:
            return gather(batches, name).sum(axis=0)

        indices = gather(batches, "indices", axis=1)[0]
        effects = [np.bincount(indices, each) for each in gather(batches, "effects", axis=1)[0].T]
        estimate, (noise, squares) = total("estimate"), total("shares")
        own, errors = chart.derivatives(task.theta), gather(batches, "information_errors")
        variances, own_squares = np.diag(total("noise"))[:-1], total("noise_squares")
        is_noisy = (variances * task.metric > 1e-16) & (own_squares > 0)
        each, slopes = variances[is_noisy] ** 2 / own_squares[is_noisy], np.eye(len(estimate))
        slopes[:-1, :-1] = own.jacobian
        return cls(
            task.theta,
            float(estimate[-1]),
            estimate[:-1] @ own.jacobian,
            -own.hessian(total("hessian"), estimate[:-1]),
            slopes.T @ total("noise") @ slopes,
            own.hessian(errors[:, :-1], errors[:, -1]),
            np.array([noise**2 / squares if squares > 0 else math.inf, each.min(initial=math.inf)]),
            task.batches,
            np.zeros((len(task.theta),) * 2),
            np.column_stack(effects),
            any(column(batch, "is_rough")[0] for batch in batches),
        )

    def is_finite(self) -> bool:
        parts = self.value, self.gradient, self.information, self.noise, self.information_errors
        return all(np.isfinite(part).all() for part in parts)

    def pooled(self, other: "LikelihoodEstimate") -> "LikelihoodEstimate":
        """Average two evaluations at nearby θ, in proportion to their draws.

        The result is at the mean of the two θ, where the mean gradient is right to first order. The
        mean value is raised by s·(1 - s)·dᵀId/2, for the share s and the difference d in θ.
        """
        share, gap = other.batches / (self.batches + other.batches), other.theta - self.theta
        rest = 1 - share
        information = rest * self.information + share * other.information
        concavity = share * rest * float(gap @ information @ gap) / 2
        return LikelihoodEstimate(
            self.theta + share * gap,
            rest * self.value + share * other.value + concavity,
            rest * self.gradient + share * other.gradient,
            information,
            rest**2 * self.noise + share**2 * other.noise,
            rest * self.information_errors + share * other.information_errors,
            1 / (rest**2 / self.dof + share**2 / other.dof + 1e-300),
            self.batches + other.batches,
            rest * self.scatter + share * other.scatter + share * rest * np.outer(gap, gap),
            rest * self.effects + share * other.effects,
            self.is_rough or other.is_rough,
        )


class NewtonSolution(NamedTuple):
    """One Newton step from an evaluation, as an estimate of the MLE.

    Attributes
    ----------
    evaluation : LikelihoodEstimate
        With the gradient g, its Monte Carlo covariance V, and the information I.
    theta : ndarray, shape (p,)
        The evaluation's θ plus I⁻¹g, kept within the cones.
    information : ndarray, shape (p, p)
        I, with what the curve of a boundary adds to it.
    inner : ndarray, shape (p, r)
        The directions that the boundaries leave free.
    axes : ndarray, shape (p, q)
        Those in which θ is uncertain. They include any in which it is not clearly held.
    cov, mc_cov : ndarray, shape (q, q)
        Along those axes, I⁻¹ and I⁻¹VI⁻¹ + bias²·I⁻¹.
    bias : float
        About how far the one step may miss, in standard errors.
    is_concave : bool
        Whether I is positive definite along the axes.
    """

    evaluation: LikelihoodEstimate
    theta: Floats
    information: Floats
    inner: Floats
    axes: Floats
    cov: Floats
    mc_cov: Floats
    bias: float
    is_concave: bool

    @classmethod
    def of(cls, evaluation: LikelihoodEstimate, axes: Floats, chart: Chart) -> "NewtonSolution":
        """Newton's step along the orthonormal `axes`, which span each cone or none of it."""
        cones = [cone for cone in chart.cones if axes[cone.place].any()]
        bounded = [index for cone in cones for index in range(cone.start, cone.place.stop)]
        plain, noise = axes[:, ~axes[bounded].any(axis=0)], evaluation.noise[:-1, :-1]
        w, scales = constrained_step(
            evaluation.theta, evaluation.gradient, evaluation.information, plain, cones
        )
        face = Face.of(w, plain, cones)
        (inner, bends), step = face.free(scales), face.point - evaluation.theta
        information = evaluation.information + inner * bends @ inner.T
        held = face.axes[:, face.is_eigenvalue & (face.shares == 0)]
        slopes, errors = (
            scales * (w - face.point) @ held,
            np.sqrt(np.abs(np.diag(held.T @ noise @ held))),
        )
        axes, is_concave = inner, False
        if (doubtful := held[:, slopes > -thresholds.CLEARLY_AT_BOUNDARY * errors]).size:
            axes = Face.of(w + doubtful @ (1e-9 - w @ doubtful), plain, cones).free(scales)[0]
            cov, is_concave = safe_inverse(axes.T @ information @ axes)
        if not is_concave:
            axes, (cov, is_concave) = inner, safe_inverse(inner.T @ information @ inner)
        # Third derivatives are not measured, but assumed: in standard errors, or twice that in any
        # working parameter but the fixed effects.
        square = evaluation.scatter + np.outer(step, step)
        distance = abs(float(np.sum(information * square))) ** 0.5
        reach = max(
            distance, 2 * np.diag(square)[len(chart.parameters.basis) :].max(initial=0) ** 0.5
        )
        bias = thresholds.ASSUMED_SKEWNESS * distance * reach / 2
        mc_cov = cov @ axes.T @ noise @ axes @ cov + (bias**2 + 1e-16) * cov
        return cls(evaluation, face.point, information, inner, axes, cov, mc_cov, bias, is_concave)

    @property
    def step(self) -> Floats:
        return self.theta - self.evaluation.theta

    @property
    def decrement(self) -> float:
        """The length of the step, in standard errors."""
        return math.sqrt(abs(self.step @ self.information @ self.step))

    def is_close_to(self, theta: Floats) -> bool:
        """Within a standard error, counting the slope along which a variance is held at 0."""
        gap, information = theta - self.theta, self.evaluation.information
        slope = self.evaluation.gradient - information @ self.step
        return bool(abs(gap @ information @ gap) + 2 * abs(gap @ slope) < 1)

    @property
    def error(self) -> float:
        """The root mean square of the Monte Carlo errors, in standard errors."""
        return math.sqrt(np.trace(np.linalg.solve(self.cov, self.mc_cov)) / max(1, len(self.cov)))

    @property
    def information_error(self) -> float:
        """The relative Monte Carlo error of the information, in the worst direction."""
        root = self.axes @ np.linalg.cholesky(self.cov)
        errors = root.T @ self.evaluation.information_errors @ root
        return math.sqrt(np.linalg.eigvalsh((errors @ errors).sum(axis=0)).max(initial=0))

    @property
    def precision(self) -> Precision | None:
        """In the terms of `axes`. None if a boundary leaves no direction free."""
        if not len(self.cov):
            return None
        batches = len(self.cov) + round(min(max(self.evaluation.dof[0], 1), 1e9))
        sizes: Any = {
            "draws": self.evaluation.batches * LANES,
            "batches": batches,
            "batch_size": LANES,
        }
        return Precision(mean=self.axes.T @ self.theta, cov=self.cov, mc_cov=self.mc_cov, **sizes)

    @property
    def value(self) -> float:
        """The log-likelihood at `theta`, by the quadratic model."""
        evaluation, step = self.evaluation, self.step
        mean_slope = evaluation.gradient - evaluation.information @ step / 2
        return float(evaluation.value + step @ mean_slope)
