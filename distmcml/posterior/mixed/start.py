"""The first proposal: a normal approximation about the posterior's mode, by Laplace's
likelihood."""

import math

import numpy as np
from scipy import optimize

from distmcml.arrays import Floats
from distmcml.errors import InputError
from distmcml.likelihood.glmm.cones import safe_inverse
from distmcml.likelihood.glmm.laplace_newton import LaplaceLikelihood
from distmcml.mcmc.qmc import StudentProposal
from distmcml.models.glmm.parameters import DISPERSION, FIXED, VARIANCE, ZERO
from distmcml.posterior.mixed.priors import MixedPrior

_STEP, _TRIES = 1e-5, 400


def first_proposal(
    likelihood: LaplaceLikelihood, prior: MixedPrior, params: Floats, rng: np.random.Generator
) -> StudentProposal:
    """In the prior's coordinates. `params` are a rough fit."""
    parameters, size = prior.parameters, len(params)
    is_linear, axes = parameters.has_role(FIXED + ZERO), np.eye(size)
    for role, basis in ((FIXED, parameters.basis), (ZERO, parameters.zero_basis)):
        axes[np.ix_(*[parameters.has_role(role)] * 2)] = basis
    sizes = np.where(
        parameters.has_role(VARIANCE + DISPERSION), params, np.linalg.norm(axes, axis=1)
    )
    origin = prior.coordinates(params, sizes / 10)
    # The search is in units u in which the covariates are orthogonal.
    slopes = np.diag(
        prior.to_user(origin + np.diag(_STEP * np.maximum(np.abs(origin), 1)))[0]
        - prior.to_user(origin[None])[0]
    )
    axes /= np.where(is_linear, slopes / (_STEP * np.maximum(np.abs(origin), 1)), 1)[:, None]
    stencil = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]) * _STEP

    def loss(u: Floats) -> tuple[float, Floats]:
        points, logs = prior.to_user(origin + (u + stencil) @ axes.T)
        if not np.isfinite(logs := logs + prior.log_density(points)).all():
            return math.inf, np.zeros(size)
        naturals = parameters.natural(points)
        value, gradient, _ = likelihood.gradient(naturals[0])
        ahead, behind = np.split((logs + (naturals - naturals[0]) @ gradient)[1:], 2)
        found = -value - logs[0], (behind - ahead) / (2 * _STEP)
        return found if np.isfinite(np.append(*found)).all() else (math.inf, np.zeros(size))

    with np.errstate(all="ignore"):
        tries = rng.standard_normal((_TRIES, size)) * np.linspace(0, 5, _TRIES)[:, None]
        if (start := next((each for each in tries if loss(each)[0] < math.inf), None)) is None:
            raise InputError(
                "The prior seems to have empty support: its log density was -inf wherever it was "
                "tried. If the support is small, give it as the bounds."
            )
        top = optimize.minimize(loss, start, jac=True, options={"gtol": 1e-2, "maxiter": 200}).x
        hessian = (
            np.array([loss(top + step)[1] for step in 1e-3 * np.eye(size)]) - loss(top)[1]
        ) / 1e-3
    # No direction is taken to be wider than the priors usually are.
    cov = safe_inverse((hessian + hessian.T) / 2)[0]
    cov = np.linalg.inv(np.linalg.inv(cov) + np.eye(size) / 100)
    return StudentProposal(origin + axes @ top, axes @ cov @ axes.T)
