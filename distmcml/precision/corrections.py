"""Nilakanta's (2020, table 3.6) corrections of a log-likelihood from importance sampling."""

import math
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats


class Bernstein(NamedTuple):
    """What the corrections need. The weights are f_θ(u)/q(u).

    Attributes
    ----------
    peaks, variances : ndarray, shape (blocks,)
        The largest weight, M, and the weights' largest variance, τ², over the grid.
    bias : ndarray, shape (points,)
        The delta method's bias of the log-likelihood.
    dimension : float or ndarray of shape (blocks,)
        The number of missing values in a block.
    """

    peaks: Floats
    variances: Floats
    bias: Floats
    dimension: Floats | float

    def corrections(self, draws: int, grid: Floats, alpha: float) -> Floats:
        """What corrections 0 to 3 add to the curve, of shape (4, points)."""
        tail = math.log(2 / alpha)
        reach = self.peaks * tail / 3
        eps = (reach + np.hypot(reach, np.sqrt(2 * draws * tail * self.variances))) / draws
        factor = self.dimension * math.sqrt(np.ptp(grid) / len(grid))
        lifts = np.log1p(eps), np.log1p(factor * eps), factor * np.log1p(eps)
        return np.array([np.zeros(len(self.bias)), *(each.sum() - self.bias for each in lifts)])
