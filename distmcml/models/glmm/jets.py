"""The derivatives of a row's log density, built up by the chain rule.

So a family states its density once, and has all nine.
"""

from typing import NamedTuple

from distmcml.compiled import inline
from distmcml.models.glmm.vector_math import Series


class Jet(NamedTuple):
    """A function of η and α with its derivatives, named as the rows of an array of terms are."""

    value: float
    e1: float
    e2: float
    e3: float
    e4: float
    a: float
    ae1: float
    ae2: float
    aa: float


@inline
def in_eta(f: Series) -> Jet:
    """f(η)."""
    return Jet(f[0], f[1], f[2], f[3], f[4], 0.0, 0.0, 0.0, 0.0)


@inline
def in_alpha(value: float, first: float, second: float) -> Jet:
    """A function of α alone."""
    return Jet(value, 0.0, 0.0, 0.0, 0.0, first, 0.0, 0.0, second)


@inline
def in_difference(f: Series) -> Jet:
    """f(η - α)."""
    return Jet(f[0], f[1], f[2], f[3], f[4], -f[1], -f[2], -f[3], f[2])


@inline
def combined(c: float, j: Jet, d: float, k: Jet) -> Jet:
    """c·j + d·k."""
    return Jet(
        c * j.value + d * k.value,
        c * j.e1 + d * k.e1,
        c * j.e2 + d * k.e2,
        c * j.e3 + d * k.e3,
        c * j.e4 + d * k.e4,
        c * j.a + d * k.a,
        c * j.ae1 + d * k.ae1,
        c * j.ae2 + d * k.ae2,
        c * j.aa + d * k.aa,
    )


@inline
def plus(j: Jet, k: Jet) -> Jet:
    return combined(1.0, j, 1.0, k)


@inline
def scaled(c: Jet, j: Jet) -> Jet:
    """c·j, where c is a function of α alone."""
    return Jet(
        c.value * j.value,
        c.value * j.e1,
        c.value * j.e2,
        c.value * j.e3,
        c.value * j.e4,
        c.value * j.a + c.a * j.value,
        c.value * j.ae1 + c.a * j.e1,
        c.value * j.ae2 + c.a * j.e2,
        c.value * j.aa + 2 * c.a * j.a + c.aa * j.value,
    )


@inline
def composed(f: Series, j: Jet) -> Jet:
    """f(j), by Faà di Bruno's formula. The series is taken at `j.value`."""
    square = j.e1 * j.e1
    fourth = f[4] * square * square + 6 * f[3] * square * j.e2
    return Jet(
        f[0],
        f[1] * j.e1,
        f[2] * square + f[1] * j.e2,
        (f[3] * square + 3 * f[2] * j.e2) * j.e1 + f[1] * j.e3,
        fourth + f[2] * (3 * j.e2 * j.e2 + 4 * j.e1 * j.e3) + f[1] * j.e4,
        f[1] * j.a,
        f[2] * j.a * j.e1 + f[1] * j.ae1,
        f[3] * j.a * square + f[2] * (j.a * j.e2 + 2 * j.e1 * j.ae1) + f[1] * j.ae2,
        f[2] * j.a * j.a + f[1] * j.aa,
    )
