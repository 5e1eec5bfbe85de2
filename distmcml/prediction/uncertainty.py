"""A result's parameters in working units, and predictions with their errors."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine.run import RunInfo
from distmcml.errors import InputError
from distmcml.models.conditionals import logistic
from distmcml.models.transform import LinearTransform
from distmcml.reasons import StopReason
from distmcml.results.stop import Stop

EXACT = Stop(StopReason.EXACT, "Computed from the estimate, with no further sampling.")


class Uncertainty(NamedTuple):
    """The law of θ = theta + root @ z, where z has the mean 0 and the covariance I.

    Attributes
    ----------
    mc_cov : ndarray, shape (q, q)
        The Monte Carlo covariance of the estimate, as one of z.
    draws : ndarray, shape (n, q), or None
        Of z under a posterior, with the probabilities `weights`.
    """

    theta: Floats
    root: Floats
    mc_cov: Floats
    draws: Floats | None = None
    weights: Floats | None = None

    @classmethod
    def of(cls, result: Any, transform: LinearTransform) -> "Uncertainty":
        """A parameter that has no standard error, as at a boundary, is held at its estimate."""
        free = transform.is_free
        inverse = np.linalg.inv(transform.free.basis)
        cov, mc_cov = (
            inverse @ np.nan_to_num(each[np.ix_(free, free)]) @ inverse.T
            for each in (result.cov_params(), result.mc_cov())
        )
        if not (sds := np.sqrt(np.diag(cov))).any():
            raise InputError("This result has no standard errors, so predictions would have none.")
        sds = np.where(sds > 0, sds, 1)
        values, vectors = np.linalg.eigh(cov / np.outer(sds, sds))
        is_kept = values > 1e-14
        root = sds[:, None] * vectors[:, is_kept] * np.sqrt(values[is_kept])
        to_z = (vectors[:, is_kept] / np.sqrt(values[is_kept])).T / sds
        found = cls(transform.to_working(result.params), root, to_z @ mc_cov @ to_z.T)
        if not hasattr(result, "_points"):
            return found
        weights = result._weights / result._weights.sum()
        centred = result._points[:, free] - weights @ result._points[:, free]
        return found._replace(draws=centred @ (to_z @ inverse).T, weights=weights)

    def at_mean(self) -> "Uncertainty":
        return self._replace(draws=None, weights=None)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws of z from the posterior."""
        assert self.draws is not None
        return self.draws[rng.choice(len(self.draws), count, p=self.weights)]


class Expected(NamedTuple):
    """Predictions for some units.

    Attributes
    ----------
    values, noise : ndarray, shape (units,)
        The predictions, and their Monte Carlo variances for the given estimate.
    slopes : ndarray, shape (units, q)
        Their derivatives in the z of `Uncertainty`.
    spare : ndarray or float
        The part of their variance that the slopes leave out.
    groups : ndarray, shape (units, groups), or None
        Independent estimates whose mean is `values`.
    """

    values: Floats
    noise: Floats
    slopes: Floats
    spare: Floats | float = 0.0
    groups: Floats | None = None
    stop: Stop = EXACT
    run: RunInfo = RunInfo()

    @classmethod
    def unknown(cls, size: int, stop: Stop, run: RunInfo) -> "Expected":
        nothing = np.full(size, math.nan)
        return cls(nothing, nothing, nothing[:, None], stop=stop, run=run)

    def se(self) -> Floats:
        return np.sqrt(np.einsum("ij,ij->i", self.slopes, self.slopes) + self.spare)

    def mcse(self, uncertainty: Uncertainty) -> Floats:
        """With what the estimate's own Monte Carlo error brings."""
        if self.slopes.shape[1] != len(uncertainty.mc_cov):
            return np.sqrt(self.noise)
        brought = np.einsum("ij,ij->i", self.slopes @ uncertainty.mc_cov, self.slopes)
        return np.sqrt(self.noise + np.maximum(brought, 0))

    def columns(self, uncertainty: Uncertainty, alpha: float, support: str) -> dict[str, Floats]:
        mcse, se = self.mcse(uncertainty), self.se()
        lower, upper = interval(self.values, np.sqrt(se**2 + mcse**2), alpha, support)
        return {"prediction": self.values, "mcse": mcse, "se": se, "lower": lower, "upper": upper}

    def further_columns(
        self, uncertainty: Uncertainty, alpha: float, support: str, name: str = "conditional"
    ) -> dict[str, Floats]:
        """Those of a prediction that is not the main one. It has an "mcse" only if it was
        sampled."""
        found = self.columns(uncertainty, alpha, support)
        kept = ["mcse"] * bool(self.noise.any()) + ["lower", "upper"]
        return {name: self.values} | {f"{name}_{key}": found[key] for key in kept}


def normal_quantile(alpha: float) -> float:
    return NormalDist().inv_cdf(1 - alpha / 2)


def interval(values: Floats, errors: Floats, alpha: float, support: str) -> tuple[Floats, Floats]:
    """By the delta method: on the log-odds if the `support` is "binary", and on the log for a
    "count". A probability that was estimated as 0 or 1 gets the plain interval, cut off there."""
    half = normal_quantile(alpha) * errors
    if support == "real":
        return values - half, values + half
    with np.errstate(all="ignore"):
        if support == "count":
            factor = np.exp(np.where(values > 0, half / values, 0))
            return values / factor, values * factor
        spread = values * (1 - values)
        centre, reach = np.log(values / (1 - values)), half / spread
        lower, upper = logistic(centre - reach), logistic(centre + reach)
    if (is_end := spread <= 0).any():
        lower[is_end], upper[is_end] = np.clip([(values + k * half)[is_end] for k in (-1, 1)], 0, 1)
    return lower, upper
