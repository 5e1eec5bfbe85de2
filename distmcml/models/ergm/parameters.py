"""From the working parameters that methods see to the coefficients of a formula's columns."""

from dataclasses import dataclass

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.models.hessian import DECAY_RANGE

# Stands for an infinite coefficient, without making NaN of 0 × ∞.
INFINITE = 1e9
# On a path, infinite coefficients rise to this, past which nothing that they forbid is ever drawn.
_PATH_PENALTY, _PATH_STEEPNESS = 40.0, 5.0


@dataclass(frozen=True, eq=False)
class Parameters:
    """The map from working parameters θ to the coefficients η of the columns.

    θ has the linear parameters, and then each estimated decay less its start.

    Attributes
    ----------
    loadings, fixed : ndarray, shapes (linear parameters, columns) and (columns,)
        η = θ[:linear] @ loadings + fixed, where `fixed` has the offsets' coefficients.
    is_dependent : ndarray of bool
        Which columns are dyad-dependent.
    curved, starts : ndarray
        The column of each statistic whose decay is estimated, and that decay's start.
    taper : ndarray, shape (rows, columns), or None
        The log density is less |taper @ u|², where u has the columns less the data's.
    """

    loadings: Floats
    fixed: Floats
    is_dependent: Array
    curved: Integers
    starts: Floats
    taper: Floats | None = None

    def etas(self, thetas: Floats) -> Floats:
        return thetas[..., : len(self.loadings)] @ self.loadings + self.fixed

    def decays(self, theta: Floats) -> list[float]:
        return np.clip(self.starts + theta[len(self.loadings) :], *DECAY_RANGE).tolist()

    def penalty(self, columns: Floats) -> Floats:
        """The taper's, for `columns` less the data's in the last axis."""
        rows = self.loadings[:0] if self.taper is None else self.taper
        return np.asarray(((columns @ rows.T) ** 2).sum(axis=-1))

    @staticmethod
    def share_at(fractions: Floats) -> Floats:
        """The share of a path's change that has been made. Dependent statistics vary most at the
        top, so the path slows down there."""
        return fractions * (1.7 - 0.7 * fractions)

    def path(self, bottom: Floats, top: Floats, fractions: Floats) -> Floats:
        """The coefficients on the way from the independence fit, which has no dependent offsets."""
        is_rising = self.is_dependent * (np.abs(self.fixed) == INFINITE)
        low, high = self.etas(bottom) * ~self.is_dependent, self.etas(top)
        etas = low + np.outer(self.share_at(fractions), high - low)
        rise = _PATH_PENALTY * np.expm1(_PATH_STEEPNESS * fractions) / np.expm1(_PATH_STEEPNESS)
        return np.where(is_rising, np.outer(rise, np.sign(self.fixed)), etas)

    def scores(self, theta: Floats, columns: Floats) -> tuple[Floats, Floats]:
        """The gradient in θ of η·`columns`; and for each decay, its column's two derivatives, the
        second times the coefficient."""
        coefficients, first = (
            self.etas(theta)[self.curved],
            columns.shape[-1] - 2 * len(self.curved),
        )
        derivatives, second_derivatives = columns[..., first::2], columns[..., first + 1 :: 2]
        return (
            np.concatenate([columns @ self.loadings.T, derivatives * coefficients], axis=-1),
            np.concatenate([derivatives, second_derivatives * coefficients], axis=-1),
        )
