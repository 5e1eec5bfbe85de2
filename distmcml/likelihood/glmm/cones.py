"""Newton's step when some parameters must form positive semidefinite matrices.

A *cone* is such a matrix, held as its lower triangle with the entries off the diagonal times √2. A
number that cannot be negative is a cone of width 1.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.precision.matrices import is_singular

_ITERATIONS, _UNDAMPED = 60, 8


class Cone(NamedTuple):
    start: int
    width: int

    @property
    def place(self) -> slice:
        return slice(self.start, self.start + self.width * (self.width + 1) // 2)


@cache
def _triangle(width: int) -> tuple[Integers, Integers, Floats]:
    one, two = np.tril_indices(width)
    return one, two, np.where(one == two, 1, math.sqrt(2))


def packed(matrices: Floats) -> Floats:
    one, two, scales = _triangle(matrices.shape[-1])
    return np.asarray(matrices[..., one, two] * scales)


def unpacked(values: Floats) -> Floats:
    width = math.isqrt(2 * values.shape[-1])
    (one, two, scales), found = _triangle(width), np.zeros((*values.shape[:-1], width, width))
    found[..., one, two] = found[..., two, one] = values / scales
    return found


def of_eigenvalues(function: Callable[[Floats], Floats], matrices: Floats) -> Floats:
    if matrices.shape[-1] < 2:
        return function(matrices)
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * function(values)[..., None, :] @ np.swapaxes(vectors, -1, -2))


class Face(NamedTuple):
    """The nearest point within the cones to some w, and how it moves with w.

    Attributes
    ----------
    point : ndarray, shape (p,)
    axes : ndarray, shape (p, q)
        Orthonormal directions.
    shares : ndarray, shape (q,)
        Along each, the point moves by this share of w's move: 1 inside, 0 where a bound holds it,
        and in between where the boundary is curved.
    is_eigenvalue : ndarray of bool, shape (q,)
        Whether the axis changes just one eigenvalue of a cone.
    """

    point: Floats
    axes: Floats
    shares: Floats
    is_eigenvalue: Array

    @classmethod
    def of(cls, w: Floats, plain: Floats, cones: Sequence[Cone]) -> "Face":
        """`plain` are the axes that have no bounds."""
        point, count = w.copy(), plain.shape[1]
        size = count + sum(cone.place.stop - cone.start for cone in cones)
        axes, shares, is_eigenvalue = np.zeros((len(w), size)), np.ones(size), np.zeros(size, bool)
        axes[:, :count] = plain
        for cone in cones:
            if cone.width == 1:
                axes[cone.start, count], shares[count] = 1, w[cone.start] > 0
                point[cone.start], is_eigenvalue[count], count = (
                    max(w[cone.start], 0),
                    True,
                    count + 1,
                )
                continue
            (one, two, scales), (values, vectors) = (
                _triangle(cone.width),
                np.linalg.eigh(unpacked(w[cone.place])),
            )
            kept, own = np.maximum(values, 0), slice(count, count := count + len(one))
            point[cone.place] = packed(vectors * kept @ vectors.T)
            products = vectors.T[one, :, None] * vectors.T[two, None, :]
            axes[cone.place, own] = packed(products + products.transpose(0, 2, 1)).T * scales / 2
            sizes = np.abs(values[one]) + np.abs(values[two])
            shares[own], is_eigenvalue[own] = (kept[one] + kept[two]) / (sizes + 1e-300), one == two
        return cls(point, axes, shares, is_eigenvalue)

    def free(self, scales: Floats) -> tuple[Floats, Floats]:
        """The axes along which the point can move; and what the boundary's curve adds to the
        information along them, where w lies beyond the point by the gradient over `scales`."""
        is_free = self.shares > 1e-12
        axes, shares = self.axes[:, is_free], self.shares[is_free]
        return axes, scales @ axes**2 * (1 - shares) / shares


def safe_inverse(information: Floats) -> tuple[Floats, bool]:
    """The inverse with its eigenvalues made positive, and whether they already were."""
    if not len(information) or not is_singular(information):
        return np.linalg.inv(information), True
    sizes = np.abs(np.diag(information))
    scales = np.sqrt(sizes + 1e-14 * sizes.max() + 1e-12)[:, None]
    values, vectors = np.linalg.eigh(information / scales / scales.T)
    floor = 1e-6 * np.abs(values).max() + 1e-12
    return vectors / scales / np.maximum(np.abs(values), floor) @ (vectors / scales).T, False


def constrained_step(
    theta: Floats, gradient: Floats, information: Floats, plain: Floats, cones: Sequence[Cone]
) -> tuple[Floats, Floats]:
    """Maximise g·d - dᵀId/2 over the steps d along `plain` and within the cones.

    At the maximum, w = θ + d + (g - I·d)/s projects onto θ + d, for any scale s of each cone. That
    equation is solved by Newton's method. Where I is not positive on a face, it is made so there.

    Returns
    -------
    w, s : ndarray, shape (p,)
    """
    scales, w = np.ones(len(theta)), theta.copy()
    for cone in cones:
        scales[cone.place] = np.abs(np.diag(information)[cone.place]).mean() + 1e-12
        w[cone.place] += gradient[cone.place] / scales[cone.place]
    is_curved, before = any(cone.width > 1 for cone in cones), None
    for turn in range(_ITERATIONS):
        face = Face.of(w, plain, cones)
        if before is not None and np.array_equal(before, face.shares):
            break  # the equation is linear here, and has been solved
        (axes, bends), is_free = face.free(scales), face.shares > 1e-12
        own = axes.T @ information @ axes + np.diag(bends)
        inverse, is_concave = safe_inverse(own)
        if not is_concave:
            information = information + axes @ (np.linalg.inv(inverse) - own) @ axes.T
        residual = gradient - information @ (face.point - theta) - scales * (w - face.point)
        move, held = inverse @ (residual @ axes), face.axes[:, ~is_free]
        rest = (residual - information @ (axes @ move)) @ held
        change = axes @ (move / face.shares[is_free]) + held @ rest / scales
        w, before = (
            w + change * (1 if turn < _UNDAMPED else 0.5),
            face.shares if turn < _UNDAMPED else None,
        )
        if (is_curved or before is None) and np.abs(change).max(initial=0) < 1e-12:
            break
    return w, scales
