"""Rows of a mixed model's data, or of new data, in the user's units."""

from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats, Integers


class Rows(NamedTuple):
    """What the linear predictor η = offset + X·β + Σ_k load_k·b_k[code_k] needs.

    Attributes
    ----------
    matrix, offset : ndarray, shapes (n, p) and (n,)
    loads, codes : ndarray, shape (n, K)
        The code of a level that the fit has not seen is negative: -1 for the first, and so on.
    """

    matrix: Floats
    offset: Floats
    loads: Floats
    codes: Integers

    def fixed_predictor(self, params: Floats) -> Floats:
        return self.offset + self.matrix @ params[: self.matrix.shape[1]]

    def variances(self, params: Floats) -> Floats:
        return params[self.matrix.shape[1] :]

    def draw_predictor(self, params: Floats, rng: np.random.Generator) -> Floats:
        """With new random effects."""
        eta = self.fixed_predictor(params)
        for loads, codes, variance in zip(
            self.loads.T, self.codes.T, self.variances(params), strict=True
        ):
            eta += loads * rng.normal(0, variance**0.5, np.ptp(codes) + 1)[codes - codes.min()]
        return eta
