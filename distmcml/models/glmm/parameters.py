"""A mixed model's parameters: as the user has them, and as the kernels do.

The user's are the fixed effects; each term's variances and then its correlations; the dispersion;
and the coefficients of zero-inflation. The natural ones are for covariates that have been made
orthogonal, and for a Gaussian response that has been scaled.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Array, Floats, Integers
from distmcml.errors import InputError, join_names
from distmcml.models.glmm.block import Point
from distmcml.models.glmm.family import Family
from distmcml.models.transform import require_params

# The letters of `Parameters.roles`.
FIXED, VARIANCE, CORRELATION, DISPERSION, ZERO = "bvcdz"
# An eigenvalue below this share of its term's largest is rounding error.
_ROUNDING = 1e-14


class Parts(NamedTuple):
    """The user's parameters by their jobs. Each may have leading axes, for many values at once.

    `covariance` has the shape (K, K), with a block for each term.
    """

    fixed: Floats
    covariance: Floats
    dispersion: Any
    zero: Floats


@dataclass(frozen=True, eq=False)
class Parameters:
    """The maps between the user's parameters and the natural ones.

    Attributes
    ----------
    roles : str
        A letter for each of the user's.
    basis, effect_basis, zero_basis : ndarray
        Turn natural β, b and γ into the user's.
    widths : tuple of int
        The columns of each term.
    scale : float
        The unit of the response, and so of a Gaussian σ.
    """

    names: tuple[str, ...]
    roles: str
    basis: Floats
    effect_basis: Floats
    zero_basis: Floats
    widths: tuple[int, ...]
    scale: float
    family: Family

    def has_role(self, roles: str) -> Array:
        return np.array([each in roles for each in self.roles], bool)

    @property
    def coefficients(self) -> int:
        """F."""
        return len(self.basis) + bool(self.family.dispersion) + len(self.zero_basis)

    @cached_property
    def spans(self) -> list[slice]:
        """The columns of each term."""
        return [slice(*ends) for ends in pairwise(np.cumsum([0, *self.widths]).tolist())]

    @cached_property
    def entries(self) -> list[slice]:
        """Where each term lies among the natural parameters."""
        sizes = [width * (width + 1) // 2 for width in self.widths]
        return [slice(*ends) for ends in pairwise(np.cumsum([self.coefficients, *sizes]).tolist())]

    @cached_property
    def pairs(self) -> Integers:
        """The rows and the columns in Σ of the natural parameters, of shape (2, M)."""
        own = [
            span.start + np.array(np.tril_indices(span.stop - span.start)) for span in self.spans
        ]
        return np.hstack([np.zeros((2, 0), int), *own])

    @cached_property
    def user_pairs(self) -> Integers:
        """The same for the user's variances and correlations."""
        columns = [range(span.start, span.stop) for span in self.spans]
        pairs = [
            pair for own in columns for pair in (*zip(own, own, strict=True), *combinations(own, 2))
        ]
        return np.array(pairs, int).reshape(-1, 2).T

    @cached_property
    def _inverses(self) -> list[Floats]:
        return [np.linalg.inv(each) for each in (self.basis, self.effect_basis, self.zero_basis)]

    def _matrices(self, values: Floats, pairs: Integers) -> Floats:
        found = np.zeros((*values.shape[:-1], *self.effect_basis.shape))
        found[..., pairs[0], pairs[1]] = found[..., pairs[1], pairs[0]] = values
        return found

    def covariance(self, natural: Floats) -> Floats:
        """Σ, in natural units."""
        return self._matrices(natural[..., self.coefficients :], self.pairs)

    def split(self, params: Floats) -> Parts:
        first, (one, two) = len(self.basis), self.user_pairs
        end = first + len(one)
        sds = np.sqrt(np.maximum(params[..., first:end][..., one == two], 0))
        own = params[..., first:end] * np.where(one == two, 1, sds[..., one] * sds[..., two])
        dispersion = params[..., end] if self.family.dispersion else 1.0
        zero = params[..., len(self.names) - len(self.zero_basis) :]
        return Parts(params[..., :first], self._matrices(own, self.user_pairs), dispersion, zero)

    def natural(self, params: Floats) -> Floats:
        parts, (fixed, effects, zero) = self.split(params), self._inverses
        alpha = [np.log(parts.dispersion / self.scale)[..., None]] if self.family.dispersion else []
        entries = (effects @ parts.covariance @ effects.T)[..., *self.pairs]
        return np.concatenate(
            [parts.fixed @ fixed.T, *alpha, parts.zero @ zero.T, entries], axis=-1
        )

    def _user_covariance(self, natural: Floats) -> tuple[Floats, Floats]:
        """The entries at `user_pairs`; and what they are divided by, which for a correlation with
        an effect that is absent is infinity."""
        covariance = self.effect_basis @ self.covariance(natural) @ self.effect_basis.T
        one, two = self.user_pairs
        sizes = np.sqrt(np.maximum(covariance[one, one] * covariance[two, two], 0))
        return covariance[one, two], np.where(one == two, 1, np.where(sizes > 0, sizes, np.inf))

    def user(self, natural: Floats) -> Floats:
        fixed, last = len(self.basis), self.coefficients - len(self.zero_basis)
        own, is_variance = np.divide(*self._user_covariance(natural)), np.equal(*self.user_pairs)
        is_perfect = ~is_variance & (np.abs(own) > 1 - 1e-10)
        return np.concatenate(
            [
                self.basis @ natural[:fixed],
                np.where(is_perfect, np.sign(own), np.where(is_variance, np.maximum(own, 0), own)),
                self.scale * np.exp(natural[fixed:last]),
                self.zero_basis @ natural[last : self.coefficients],
            ]
        )

    def user_jacobian(self, natural: Floats) -> Floats:
        """The derivative of `user`."""
        size, fixed, (one, two) = len(self.names), len(self.basis), self.user_pairs
        found, last = np.zeros((size, size)), self.coefficients - len(self.zero_basis)
        found[:fixed, :fixed] = self.basis
        found[self.has_role(DISPERSION), fixed:last] = self.scale * np.exp(natural[fixed:last])
        found[self.has_role(ZERO), last : self.coefficients] = self.zero_basis
        changes = self.effect_basis @ self.covariance(np.eye(size)) @ self.effect_basis.T
        own, sizes = self._user_covariance(natural)
        variances = np.where(own[one == two] > 0, own[one == two], np.inf)
        growth = changes[:, one, one] / variances[one] + changes[:, two, two] / variances[two]
        slopes = (changes[:, one, two] - (one != two) * own * growth / 2) / sizes
        found[self.has_role(VARIANCE + CORRELATION)] = slopes.T
        return found

    def checked(self, params: ArrayLike, argument: str = "params") -> Floats:
        """Parameters that a user gave."""
        given = require_params(self.names, np.zeros(len(self.names), bool), params, argument)
        if (given[self.has_role(VARIANCE)] < 0).any():
            raise InputError(f"The variances in {argument} cannot be negative, but got {params!r}.")
        if (given[self.has_role(DISPERSION)] <= 0).any():
            raise InputError(
                f"{self.family.dispersion} must be above 0, but {argument} is {params!r}."
            )
        unit = self.split(np.where(self.has_role(VARIANCE), 1, given)).covariance
        if np.linalg.eigvalsh(unit).min(initial=0) < -1e-8:
            names = join_names(np.array(self.names)[self.has_role(CORRELATION)].tolist())
            raise InputError(
                f"In {argument}, no random effects could have these values of {names}."
            )
        return given

    def roots(self, natural: Floats, floors: Floats | None = None) -> tuple[Floats, Floats]:
        """Λ and its pseudo-inverse. Each term's eigenvalues are raised to at least its floor."""
        covariance = self.covariance(natural)
        root, inverse = np.zeros((2, *covariance.shape))
        for term, span in enumerate(self.spans):
            own = covariance[..., span, span]
            values, vectors = (
                np.linalg.eigh(own) if own.shape[-1] > 1 else (own[..., 0], 1 + 0 * own)
            )
            values = np.where(values > _ROUNDING * values[..., -1:], values, 0)
            sds = np.sqrt(values if floors is None else np.maximum(values, floors[term]))[
                ..., None, :
            ]
            root[..., span, span] = vectors * sds
            inverse[..., span, span] = np.swapaxes(vectors / np.where(sds > 0, sds, np.inf), -1, -2)
        return root, inverse

    def point(self, natural: Floats, floors: Floats | None = None) -> Point:
        root, inverse = self.roots(natural, floors)
        coefficients = np.array(natural[..., : self.coefficients])
        return Point(coefficients, root, inverse, self.effect_basis @ root, self.family.address)
