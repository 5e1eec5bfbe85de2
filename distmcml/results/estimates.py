"""What the results with parameters and their covariance have in common."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats, frozen
from distmcml.engine.run import RunInfo
from distmcml.errors import InputError, require_positive
from distmcml.plotting.convergence import Traces, traces
from distmcml.plotting.estimates import sample
from distmcml.plotting.figure import Picture
from distmcml.precision.ellipsoid import Ellipsoid
from distmcml.precision.summary import Precision
from distmcml.results import document, layout
from distmcml.results.base import RunResult
from distmcml.results.stop import Stop


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Estimates(RunResult):
    """The base of results that have parameters, their covariance and their Monte Carlo error."""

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
    reading: str = ""
    _fallbacks: int = 0
    _traces: Traces | None = None

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                frozen(value)

    @property
    def bse(self) -> Floats:
        """The standard errors of a fit, or else the standard deviations, of shape (p,)."""
        return np.sqrt(np.diag(self._cov))

    @property
    def mcse(self) -> Floats:
        """The Monte Carlo standard errors of `params`, of shape (p,)."""
        return np.sqrt(np.diag(self._mc_cov))

    def cov_params(self) -> Floats:
        """Return the covariance whose diagonal gives `bse`.

        Returns
        -------
        ndarray, shape (p, p)
            The inverse information of a fit, or else the covariance of the sampled law.
        """
        return self._cov

    def mc_cov(self) -> Floats:
        """Return the Monte Carlo covariance of `params`.

        Returns
        -------
        ndarray, shape (p, p)
            About the value that an endless run would give.
        """
        return self._mc_cov

    def mc_region(self, alpha: float = 0.05) -> Ellipsoid:
        """Return the Monte Carlo region of `params`, leaving out offsets.

        Parameters
        ----------
        alpha : float
            One less its level.

        Returns
        -------
        Ellipsoid
            It holds the answer of an endless run with probability 1 - α.

        Raises
        ------
        InputError
            If nothing was sampled, or the run ended before its errors were known.
        """
        if self._precision is None:
            raise InputError(f"This result has no Monte Carlo region. {self.stop.message}")
        free, quantile = self._is_free, self._precision.ellipsoid(alpha).quantile
        return Ellipsoid(self.params[free], self._mc_cov[np.ix_(free, free)], quantile)

    def _frame(self) -> tuple[Any, Any]:
        """An offset may be infinite, which JSON cannot say."""
        columns, index = super()._frame()
        return columns | {"value": self.params}, index

    def _estimate_keys(self, **further: Floats) -> dict[str, Any]:
        """For `to_dict`. Each of the `further` columns adds a key to every estimate."""
        entries = document.estimates(self.names, self.params, self.bse, self.mcse, **further)
        cov, mc_cov = document.matrix(self._cov), document.matrix(self._mc_cov)
        return {"estimates": entries, "cov": cov, "mc_cov": mc_cov}

    def _figures(self, intervals: Floats) -> list[list[str]]:
        """Each parameter's name, value, standard error, Monte Carlo error and interval, as text."""
        return layout.figures(self.names, self.params, self.bse, self.mcse, intervals)

    def _convergence(self) -> list[Picture]:
        return self._history() + traces(self._traces)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PosteriorEstimates(Estimates):
    """The base of results whose `params` are posterior means."""

    # A weighted sample, which is more precise than plain draws.
    _points: Floats
    _weights: Floats

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return equal-tailed credible intervals.

        Parameters
        ----------
        alpha : float
            The posterior probability outside each.

        Returns
        -------
        ndarray, shape (p, 2)
            The lower and upper ends.
        """
        require_positive("alpha", alpha, below=1)
        if not len(self._points):
            return np.full((len(self.names), 2), math.nan)
        levels = [alpha / 2, 1 - alpha / 2]
        return np.quantile(self._points, levels, 0, method="inverted_cdf", weights=self._weights).T

    def _pictures(self) -> list[Picture]:
        names = [name for name, is_free in zip(self.names, self._is_free, strict=True) if is_free]
        given = self._points[:, self._is_free], self.params[self._is_free], self._weights
        return sample("Posterior", "The line is at the mean.", names, *given) + self._convergence()
