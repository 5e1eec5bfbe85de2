"""A mixed model's working parameters θ, in which Newton's method takes its steps.

They are the natural coefficients, and then some for each term. Usually those are the matrix
Φ = log(I + Σ/c), where c is about the variance with which the data fix one effect. The
log-likelihood is nearly concave in Φ, and regular where Φ, and so Σ, is singular. A profile needs
its own parameter as a coordinate, and so has other charts for a term of several columns.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Array, Floats
from distmcml.likelihood.glmm.cones import Cone, of_eigenvalues, packed, unpacked
from distmcml.models.glmm.parameters import Parameters

_STEP = 1e-3


class TermChart(Protocol):
    """Coordinates x for one term's Σ/c."""

    def matrices(self, x: Floats) -> Floats:
        """For each x along the last axis. They are smooth beyond the cones too."""

    def coordinates(self, matrix: Floats) -> Floats: ...

    def cones(self, width: int) -> list[Cone]: ...


class Logarithm:
    def matrices(self, x: Floats) -> Floats:
        return of_eigenvalues(np.expm1, unpacked(x))

    def coordinates(self, matrix: Floats) -> Floats:
        return packed(of_eigenvalues(lambda values: np.log1p(np.maximum(values, 0)), matrix))

    def cones(self, width: int) -> list[Cone]:
        return [Cone(0, width)]


def _frame(rows: Floats) -> Floats:
    """`rows` at unit length, and then orthonormal ones at right angles to them."""
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return np.vstack([rows, np.linalg.svd(rows)[2][len(rows) :]])


class VarianceFirst:
    """x₀ is the inverse sinh of the standard deviation of `row`·b, for a row of unit length.

    With that effect first, Σ/c = u·uᵀ plus the covariance of the rest given it. Then x has
    asinh(u), and the `Logarithm` of that covariance.
    """

    # At 0, the rest of u could not be told from that covariance.
    LEAST = 1e-3

    def __init__(self, row: Floats) -> None:
        self._frame = _frame(row[None])

    def matrices(self, x: Floats) -> Floats:
        first = np.sinh(x[..., : len(self._frame)])
        found = first[..., None] * first[..., None, :]
        found[..., 1:, 1:] += Logarithm().matrices(x[..., len(self._frame) :])
        return np.asarray(self._frame.T @ found @ self._frame)

    def coordinates(self, matrix: Floats) -> Floats:
        own = self._frame @ matrix @ self._frame.T
        sd = max(own[0, 0], np.sinh(self.LEAST) ** 2) ** 0.5
        first = np.append(sd, own[0, 1:] / sd)
        rest = Logarithm().coordinates(own[1:, 1:] - np.outer(first[1:], first[1:]))
        return np.append(np.arcsinh(first), rest)

    def cones(self, width: int) -> list[Cone]:
        return [Cone(width, width - 1)]


class CorrelationFirst:
    """x₀ is the correlation of the two effects `rows`·b.

    With those first and R their correlation matrix, Σ/c = G·R·Gᵀ plus the covariance of the rest
    given them. G begins with the diagonal of their standard deviations. Then x has the inverse
    sinh of G's free entries, and the `Logarithm` of that covariance.
    """

    def __init__(self, rows: Floats) -> None:
        self._frame = _frame(rows)
        self._inverse = np.linalg.inv(self._frame)

    def matrices(self, x: Floats) -> Floats:
        width, leading = len(self._frame), x.shape[:-1]
        loads = np.sinh(x[..., 3 : 2 * width - 1]).reshape(*leading, width - 2, 2)
        loads = np.concatenate([np.sinh(x[..., 1:3, None]) * np.eye(2), loads], axis=-2)
        found = (loads + x[..., :1, None] * loads[..., ::-1]) @ np.swapaxes(loads, -1, -2)
        found[..., 2:, 2:] += Logarithm().matrices(x[..., 2 * width - 1 :])
        return np.asarray(self._inverse @ found @ self._inverse.T)

    def coordinates(self, matrix: Floats) -> Floats:
        own = self._frame @ matrix @ self._frame.T
        sds = np.sqrt(np.maximum(np.diag(own)[:2], 1e-300))
        correlations = np.clip(own[:2, :2] / np.outer(sds, sds), -1, 1)
        loads = own[2:, :2] / sds @ np.linalg.pinv(correlations, 1e-9)
        rest = Logarithm().coordinates(own[2:, 2:] - loads @ correlations @ loads.T)
        return np.concatenate([correlations[0, 1:], np.arcsinh(np.append(sds, loads)), rest])

    def cones(self, width: int) -> list[Cone]:
        return [Cone(1, 1), Cone(2, 1), *[Cone(2 * width - 1, width - 2)] * (width > 2)]


@cache
def _stencil(size: int) -> Floats:
    """0, and plus and minus each axis and each sum of two."""
    axes, (one, two) = np.eye(size), np.triu_indices(size, 1)
    steps = np.vstack([axes, axes[one] + axes[two]]) * _STEP
    return np.vstack([np.zeros(size), steps, -steps])


class Derivatives(NamedTuple):
    """Those of the natural parameters in θ: the first, and the second within each term."""

    jacobian: Floats
    seconds: list[tuple[slice, Floats]]

    def hessian(self, hessian: Floats, gradient: Floats) -> Floats:
        """From the natural parameters' to θ's. Both may have leading axes."""
        found = self.jacobian.T @ hessian @ self.jacobian
        for place, second in self.seconds:
            found[..., place, place] += np.inner(gradient[..., place], second)
        return np.asarray(found)


@dataclass(frozen=True, eq=False)
class Chart:
    """A GLMM's `ParameterTransform`. `scales` has each term's c."""

    parameters: Parameters
    scales: Floats
    terms: tuple[TermChart, ...]

    @classmethod
    def usual(cls, parameters: Parameters, scales: Floats) -> "Chart":
        return cls(parameters, scales, (Logarithm(),) * len(scales))

    def with_term(self, term: int, chart: TermChart) -> "Chart":
        return replace(self, terms=(*self.terms[:term], chart, *self.terms[term + 1 :]))

    @property
    def names(self) -> tuple[str, ...]:
        return self.parameters.names

    @property
    def is_free(self) -> Array:
        return np.ones(len(self.names), bool)

    @cached_property
    def cones(self) -> list[Cone]:
        each = zip(self.terms, self.parameters.widths, self.parameters.entries, strict=True)
        return [
            Cone(place.start + cone.start, cone.width)
            for chart, width, place in each
            for cone in chart.cones(width)
        ]

    def _entries(self, term: int, x: Floats) -> Floats:
        rows = self.parameters.pairs[:, self._within(term)] - self.parameters.spans[term].start
        return np.asarray(self.scales[term] * self.terms[term].matrices(x)[..., *rows])

    def _within(self, term: int) -> slice:
        place, first = self.parameters.entries[term], self.parameters.coefficients
        return slice(place.start - first, place.stop - first)

    def natural(self, theta: Floats) -> Floats:
        found = np.array(theta, float)
        for term, place in enumerate(self.parameters.entries if np.isfinite(theta).all() else ()):
            found[place] = self._entries(term, theta[place])
        return found

    def from_natural(self, natural: Floats) -> Floats:
        found, covariance = np.array(natural, float), self.parameters.covariance(natural)
        for term, (place, span) in enumerate(
            zip(self.parameters.entries, self.parameters.spans, strict=True)
        ):
            found[place] = self.terms[term].coordinates(covariance[span, span] / self.scales[term])
        return found

    def derivatives(self, theta: Floats) -> Derivatives:
        """By central differences, to seven digits; for a single variance, exactly."""
        jacobian, seconds = np.eye(len(theta)), []
        for term, place in enumerate(self.parameters.entries):
            if (size := place.stop - place.start) == 1:
                jacobian[place, place] = slope = self.scales[term] * np.exp(theta[place])
                seconds.append((place, slope.reshape(1, 1, 1)))
                continue
            found = self._entries(term, theta[place] + _stencil(size))
            (ahead, behind), (one, two) = np.split(found[1:], 2), np.triu_indices(size, 1)
            jacobian[place, place] = (ahead - behind)[:size].T / (2 * _STEP)
            bends, second = (ahead + behind - 2 * found[0]) / _STEP**2, np.zeros((size,) * 3)
            second[one, two] = second[two, one] = (bends[size:] - bends[one] - bends[two]) / 2
            second[range(size), range(size)] = bends[:size]
            seconds.append((place, second))
        return Derivatives(jacobian, seconds)

    def to_user(self, theta: Floats) -> Floats:
        return self.parameters.user(self.natural(theta))

    def to_working(self, params: ArrayLike, argument: str = "params") -> Floats:
        return self.from_natural(self.parameters.natural(self.parameters.checked(params, argument)))

    def jacobian(self, theta: Floats) -> Floats:
        if not np.isfinite(theta).all():
            return np.full((len(theta),) * 2, np.nan)
        return self.parameters.user_jacobian(self.natural(theta)) @ self.derivatives(theta).jacobian
