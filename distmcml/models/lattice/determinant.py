"""The matrix M = I - Σ ρ_d W_d of an autonormal field: its log-determinant, and exact draws."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.models.lattice.region import Region

# All the eigenvalues of a matrix with this many rows take some seconds.
_MAX_FOR_EIGENVALUES = 5000
# A step this small in the imaginary direction gives a derivative without cancellation.
_IMAGINARY_STEP, _REAL_STEP = 1e-30, 1e-9


class Interaction:
    """The matrix M of a region, as a function of the dependence parameters ρ."""

    def __init__(self, region: Region) -> None:
        self.matrices = [graph.matrix() for graph in region.dependent_graphs]
        self._size, self._spectra = region.size, region.spectra()

    def factors(self, rho: Array) -> Any:
        """SuperLU's, which with these options are L·D·Lᵀ. None unless M is positive definite."""
        from scipy.sparse import eye_array, linalg

        matrix = eye_array(self._size)
        for dependence, weights in zip(rho, self.matrices, strict=True):
            matrix = matrix - dependence * weights
        try:
            found = linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        except RuntimeError:
            return None
        is_symmetric = (found.perm_r == found.perm_c).all()
        return found if is_symmetric and (found.U.diagonal().real > 0).all() else None

    def _log_determinant(self, rho: Array, spectra: Floats | None) -> Any:
        if spectra is not None:
            pivots = 1 - rho @ spectra
        else:
            pivots = found.U.diagonal() if (found := self.factors(rho)) else np.zeros(1)
        return np.log(pivots).sum() if (pivots.real > 0).all() else -math.inf

    @cached_property
    def _spectra_for_many(self) -> Floats | None:
        if self._spectra is None and len(self.matrices) == 1 and self._size <= _MAX_FOR_EIGENVALUES:
            return np.linalg.eigvalsh(self.matrices[0].toarray())[None]
        return self._spectra

    def log_determinants(self, rhos: Floats) -> Floats:
        """-inf for a row at which M is not positive definite."""
        return np.array([self._log_determinant(rho, self._spectra_for_many) for rho in rhos])

    def _value_and_gradient(self, rho: Floats) -> tuple[float, Floats]:
        moved = rho + 1j * _IMAGINARY_STEP * np.eye(len(rho))
        found = np.array([self._log_determinant(each, self._spectra) for each in moved])
        return float(found[0].real), found.imag / _IMAGINARY_STEP

    def expansion(self, rho: Floats) -> tuple[float, Floats, Floats]:
        """The log-determinant, with its gradient and Hessian."""
        if not len(rho):
            return 0.0, np.zeros(0), np.zeros((0, 0))
        value, gradient = self._value_and_gradient(rho)
        # Steps go toward 0, which is inside. The boundary is about 1/gradient away.
        size = _REAL_STEP / max(1, 1e-5 * np.abs(gradient).max())
        steps = np.where(rho > 0, -size, size)
        hessian = np.array(
            [self._value_and_gradient(rho + step)[1] - gradient for step in np.diag(steps)]
        )
        hessian /= steps[:, None]
        return value, gradient, (hessian + hessian.T) / 2

    def draw(self, rho: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Rows whose covariance is the inverse of M."""
        found = self.factors(rho)
        noise = rng.standard_normal((self._size, count)) * np.sqrt(found.U.diagonal())[:, None]
        return found.solve((found.L @ noise)[found.perm_r]).T
