"""Hotelling's confidence ellipsoid."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from distmcml.arrays import Floats
from distmcml.errors import InputError
from distmcml.precision.matrices import generalised_variance, whitener


def hotelling_quantile(dimension: int, batches: float, alpha: float) -> float:
    """The upper-α point of T² when the covariance comes from `batches` batches.

    It is p(a - 1)/(a - p) · F(p, a - p), and χ²(p) when a is infinite.
    """
    if math.isinf(batches):
        return float(special.chdtri(dimension, alpha))
    spare = batches - dimension
    return float(dimension * (batches - 1) / spare * special.fdtri(dimension, spare, 1 - alpha))


def unit_ball_root(dimension: int) -> float:
    """The p-th root of the volume of the unit ball in p dimensions."""
    return math.sqrt(math.pi) * math.exp(-math.lgamma(dimension / 2 + 1) / dimension)


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The points x with (x - centre)ᵀ covariance⁻¹ (x - centre) ≤ quantile."""

    centre: Floats
    covariance: Floats
    quantile: float

    def contains(self, point: ArrayLike) -> bool:
        if np.atleast_1d(point).shape != self.centre.shape:
            raise InputError(f"The point must have {len(self.centre)} coordinate(s).")
        offset = whitener(self.covariance) @ (np.atleast_1d(point) - self.centre)
        return bool(offset @ offset <= self.quantile)

    @property
    def volume_root(self) -> float:
        """The p-th root of the volume, which unlike the volume cannot underflow."""
        spread = self.quantile * generalised_variance(self.covariance)
        return unit_ball_root(len(self.centre)) * math.sqrt(spread)
