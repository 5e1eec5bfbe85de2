"""Rows of a mixed model's data, or of new data, in the user's units; and their responses' law."""

from typing import NamedTuple

import numpy as np
from scipy import special

from distmcml.arrays import Array, Floats, Integers
from distmcml.models.glmm.family import Family
from distmcml.models.glmm.parameters import Parameters, Parts


class ResponseLaw(NamedTuple):
    """The law of some rows' responses given η: 0 with the chances `extra`, or else the family's."""

    family: Family
    dispersion: float
    extra: Floats

    def mean(self, eta: Floats) -> Floats:
        """Of one trial. η may have a further axis, for draws."""
        return (self.family.mean(eta, self.dispersion).T * (1 - self.extra)).T

    def on_link(self, eta: Floats) -> Floats:
        """The link of `mean`. That is η itself, unless zeros are added or left out."""
        family = self.family
        if not self.extra.any() and (family.has_zeros or family.support != "count"):
            return eta
        least = -np.inf if family.link.name == "identity" else 1e-300
        return family.link.predictor(
            np.clip(self.mean(eta), least, 1 - 1e-16 if family.support == "binary" else np.inf)
        )

    def predictor(self, means: Floats, guess: Floats) -> Floats:
        """The η that give these `means`, by bisection within 64 of `guess` if need be."""
        if self.family.has_zeros or self.family.support != "count":
            return self.family.link.predictor(means / (1 - self.extra))
        for power in range(5, -30, -1):
            guess = guess + 2.0**power * np.sign(means - self.mean(guess))
        return guess

    def variance(self, eta: Floats, trials: Floats) -> Floats:
        """Of the total."""
        between = self.extra * (trials * self.family.mean(eta, self.dispersion)) ** 2
        return (1 - self.extra) * (self.family.variance(eta, self.dispersion, trials) + between)

    def zero_chance(self, eta: Floats, trials: Floats) -> Floats:
        return self.extra + (1 - self.extra) * self.family.zero_chance(eta, self.dispersion, trials)

    def draw(self, eta: Floats, trials: Floats, rng: np.random.Generator) -> Floats:
        drawn = self.family.draw(eta, self.dispersion, trials, rng)
        return (
            np.where(rng.random(len(eta)) < self.extra, 0.0, drawn) if self.extra.any() else drawn
        )


class Rows(NamedTuple):
    """What η = offset + X·β + Σ_k load_k·b_k[code_k] needs, and ζ likewise.

    Attributes
    ----------
    matrix, offset, zero_matrix, zero_offset : ndarray, shapes (n, p), (n,), (n, r) and (n,)
    loads, codes : ndarray, shape (n, K)
        The code of a level that the fit has not seen is negative: -1 for the first, and so on.
    """

    matrix: Floats
    offset: Floats
    zero_matrix: Floats
    zero_offset: Floats
    loads: Floats
    codes: Integers

    def fixed_predictor(self, parts: Parts) -> Floats:
        return self.offset + self.matrix @ parts.fixed

    def zero_predictor(self, parts: Parts) -> Floats:
        """-inf without zero-inflation."""
        if not len(parts.zero):
            return np.full(len(self.offset), -np.inf)
        return self.zero_offset + self.zero_matrix @ parts.zero

    def spread(self, parts: Parts, is_counted: Array | float = 1.0) -> Floats:
        """The variance that the random effects give each η; or those of some of its columns do."""
        loads = self.loads * is_counted
        return np.maximum(((loads @ parts.covariance) * loads).sum(axis=1), 0)

    def law(self, family: Family, parts: Parts) -> ResponseLaw:
        return ResponseLaw(
            family, float(parts.dispersion), special.expit(self.zero_predictor(parts))
        )

    def draw(
        self, parameters: Parameters, params: Floats, trials: Floats, rng: np.random.Generator
    ) -> Floats:
        """Responses, with new random effects."""
        parts = parameters.split(params)
        eta = self.fixed_predictor(parts)
        loads = (
            self.loads @ parameters.effect_basis @ parameters.roots(parameters.natural(params))[0]
        )
        for own, codes in zip(loads.T, self.codes.T, strict=True):
            eta += own * rng.standard_normal(np.ptp(codes) + 1)[codes - codes.min()]
        return self.law(parameters.family, parts).draw(eta, trials, rng)
