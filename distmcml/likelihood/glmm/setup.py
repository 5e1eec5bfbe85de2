"""The fixed inputs of a mixed model's fit, and its working parameters."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Array, Floats
from distmcml.blas import one_blas_thread
from distmcml.errors import InputError
from distmcml.likelihood.glmm.chain import GLMMChain
from distmcml.likelihood.glmm.initial_fit import GLMMStart, initial_fit
from distmcml.mcmc.job import Job
from distmcml.models.glmm.model import GLMM
from distmcml.models.transform import require_params


@dataclass(frozen=True, eq=False)
class VarianceTransform:
    """A GLMM's `ParameterTransform`: β = basis @ θ, and each variance is scale·(exp(φ) - 1)."""

    names: tuple[str, ...]
    basis: Floats
    scales: Floats

    @property
    def is_free(self) -> Array:
        return np.ones(len(self.names), bool)

    def to_user(self, theta: Floats) -> Floats:
        beta, phi = np.split(theta, [len(self.basis)])
        return np.concatenate([self.basis @ beta, self.scales * np.expm1(phi)])

    def to_working(self, params: ArrayLike, argument: str = "params") -> Floats:
        given = require_params(self.names, ~self.is_free, params, argument)
        beta, variances = np.split(given, [len(self.basis)])
        if (variances < 0).any():
            raise InputError(f"The variances in {argument} cannot be negative, but got {params!r}.")
        return np.append(np.linalg.solve(self.basis, beta), np.log1p(variances / self.scales))

    def jacobian(self, theta: Floats) -> Floats:
        fixed = len(self.basis)
        jacobian = np.diag(np.append(np.zeros(fixed), self.scales * np.exp(theta[fixed:])))
        jacobian[:fixed, :fixed] = self.basis
        return jacobian


@dataclass(frozen=True)
class GLMMSetup:
    """The fixed inputs of a mixed model's fit. `min_batches` of draws make the smallest round."""

    transform: VarianceTransform
    initial: GLMMStart
    min_batches: int
    max_draws: int | None
    chains: int
    most_branches: int

    @property
    def fixed(self) -> int:
        """The number of fixed effects, which come before the φ."""
        return len(self.transform.basis)


def set_up_glmm(model: GLMM, job: Job) -> tuple[GLMMSetup, GLMMChain]:
    if not model.effects:
        raise InputError(
            "This needs a random effect. Without one, fit gives exact standard errors."
        )
    with one_blas_thread():
        initial = initial_fit(model)
    chain = GLMMChain(model.layout, initial.variance_scales, job.options.chains)
    scales = initial.variance_scales / model.units**2
    transform = VarianceTransform(model.names, model.basis, scales)
    sizes = job.options.chains, job.options.most_branches(8 * model.size)
    return GLMMSetup(transform, initial, chain.min_batches, job.max_draws, *sizes), chain
