"""What the results of `fit` and `bayes` have in common."""

import math
from dataclasses import dataclass

import numpy as np

from distmcml.arrays import Array, Floats, frozen
from distmcml.engine.run import RunInfo
from distmcml.errors import InputError, require_positive
from distmcml.precision.ellipsoid import Ellipsoid
from distmcml.precision.summary import Precision
from distmcml.sampling.stop import Stop


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Estimates:
    names: tuple[str, ...]
    params: Floats
    model: str
    method: str
    stop: Stop
    warnings: tuple[str, ...]
    run: RunInfo
    fingerprint: str
    _is_free: Array
    _cov: Floats
    _mc_cov: Floats
    _precision: Precision | None
    _fallbacks: int = 0

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                frozen(value)

    @property
    def converged(self) -> bool:
        return self.stop.converged

    @property
    def bse(self) -> Floats:
        return np.sqrt(np.diag(self._cov))

    @property
    def mcse(self) -> Floats:
        return np.sqrt(np.diag(self._mc_cov))

    def cov_params(self) -> Floats:
        """The inverse information, or the posterior covariance."""
        return self._cov

    def mc_cov(self) -> Floats:
        """The Monte Carlo covariance of `params` about their exact value."""
        return self._mc_cov

    def mc_region(self, alpha: float = 0.05) -> Ellipsoid:
        """The ellipsoid that holds that value with probability 1 - α, leaving out offsets."""
        if self._precision is None:
            raise InputError(f"This result has no Monte Carlo region. {self.stop.message}")
        free, quantile = self._is_free, self._precision.ellipsoid(alpha).quantile
        return Ellipsoid(self.params[free], self._mc_cov[np.ix_(free, free)], quantile)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PosteriorEstimates(Estimates):
    # A weighted sample, which is more precise than plain draws.
    _points: Floats
    _weights: Floats

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Equal-tailed credible intervals, shape (parameters, 2)."""
        require_positive("alpha", alpha, below=1)
        if not len(self._points):
            return np.full((len(self.names), 2), math.nan)
        levels = [alpha / 2, 1 - alpha / 2]
        return np.quantile(self._points, levels, 0, method="inverted_cdf", weights=self._weights).T
