"""The map between the user's parameters and the *working* ones that the methods see.

Working parameters are centred and scaled, so that the units of a covariate change nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Array, Floats
from distmcml.errors import InputError


class ParameterTransform(Protocol):
    """A smooth map from p working parameters θ to the user's k parameters."""

    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def is_free(self) -> Array:
        """Which of the user's parameters are estimated. The others are offsets."""

    def to_user(self, theta: Floats) -> Floats: ...

    def to_working(self, params: ArrayLike, argument: str = "params") -> Floats:
        """Raises InputError, which names the `argument`, if `params` cannot be used."""

    def jacobian(self, theta: Floats) -> Floats:
        """The derivative of `to_user`, of shape (k, p)."""


@dataclass(frozen=True, eq=False)
class LinearTransform:
    """The user's parameters are `origin + basis @ θ`. An offset's row of `basis` is zero."""

    names: tuple[str, ...]
    basis: Floats
    origin: Floats

    @classmethod
    def scaling(cls, names: tuple[str, ...], basis: Floats) -> "LinearTransform":
        return cls(names, basis, np.zeros(len(names)))

    @property
    def is_free(self) -> Array:
        return np.array(self.basis.any(axis=1))

    @property
    def free(self) -> "LinearTransform":
        """Without the offsets, so that its basis is square."""
        kept = self.is_free
        names = tuple(compress(self.names, kept))
        return LinearTransform(names, self.basis[kept], self.origin[kept])

    def to_user(self, theta: Floats) -> Floats:
        """Of one θ, or of each along the last axis. Offsets keep their values even at NaN."""
        return self.origin + np.where(self.is_free, theta @ self.basis.T, 0)

    def to_working(self, params: ArrayLike, argument: str = "params") -> Floats:
        values, free = require_params(self.names, ~self.is_free, params, argument), self.free
        return np.linalg.solve(free.basis, values[self.is_free] - free.origin)

    def jacobian(self, theta: Floats) -> Floats:
        return self.basis

    def statistics_to_user(self, rows: Floats) -> Floats:
        """Rows of u, in the units of the user's free parameters."""
        return rows @ np.linalg.inv(self.free.basis)


def require_params(
    names: Sequence[str],
    is_offset: Array,
    params: ArrayLike,
    argument: str,
    may_be_infinite: Array | bool = False,
) -> Floats:
    """Check parameters that a user gave. Offsets may be left out, and are then NaN."""
    try:
        given = np.atleast_1d(np.asarray(params, dtype=float))
    except (TypeError, ValueError):
        given = np.array([np.nan])
    values = np.full(len(names), math.nan)
    for is_given in (~is_offset, np.ones(len(names), bool)):
        if given.shape == (is_given.sum(),) and not np.isnan(given).any():
            values[is_given] = given
    if not (is_offset | (np.abs(values) < 1e100) | (np.isinf(values) & may_be_infinite)).all():
        wanted = ", ".join(compress(names, ~is_offset))
        raise InputError(
            f"{argument} needs one number, less than 1e100 in size, for each of {wanted}, but got "
            f"{params!r}."
        )
    return values
