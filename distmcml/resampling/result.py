"""The result of `bootstrap`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine.run import RunInfo
from distmcml.errors import require_positive
from distmcml.plotting.estimates import sample
from distmcml.plotting.figure import Picture
from distmcml.results import document, layout
from distmcml.results.base import RunResult
from distmcml.results.stop import Stop


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Bootstrap(RunResult):
    """The MLEs of simulated data sets, from `bootstrap`.

    Check `converged` first. Whatever is not known is NaN.

    Attributes
    ----------
    names : tuple of str
        The parameters' names.
    params : ndarray, shape (p,)
        Where the data sets were drawn.
    statistics, estimates : ndarray, shape (datasets, p)
        Each data set's sufficient statistics and its MLE, which is NaN if it has no finite one.
        A GLMM's statistics are the responses' mean, standard deviation and number of zeros.
    estimates_mcse : ndarray, shape (datasets, p)
        The Monte Carlo errors of the MLEs. They come from one sample, and so are correlated.
    stop : Stop
        Why the run ended.
    warnings : tuple of str
        Notes on the result.
    run : RunInfo
        The seed, the workers and the time taken.
    """

    model: str
    names: tuple[str, ...]
    params: Floats
    statistics: Floats
    estimates: Floats
    estimates_mcse: Floats
    stop: Stop
    warnings: tuple[str, ...]
    run: RunInfo
    reading: str = ""

    def _draws_table(self) -> dict[str, Any]:
        numbers = 1 + np.arange(len(self.estimates))
        return document.table({"draw": numbers}, self.names, self.estimates)

    @property
    def _deviations(self) -> Floats:
        """The finite estimates less `params`; two rows of NaN if there are fewer."""
        found = self.estimates[~np.isnan(self.estimates).any(axis=1)]
        if len(found) < 2:
            return np.full((2, len(self.names)), math.nan)
        is_finite = np.isfinite(self.params)  # an offset may not be
        return np.subtract(found, self.params, out=np.zeros(found.shape), where=is_finite)

    @property
    def bias(self) -> Floats:
        """The mean of the finite `estimates` less `params`, of shape (p,)."""
        return self._deviations.mean(axis=0)

    @property
    def bse(self) -> Floats:
        """The standard deviation of the finite `estimates`, of shape (p,)."""
        return self._deviations.std(axis=0, ddof=1)

    @property
    def mcse(self) -> Floats:
        """The Monte Carlo error of `bias`, of shape (p,).

        It combines the error from the number of data sets with a bound on that from the shared
        sample.
        """
        pool = np.nansum(self.estimates_mcse, axis=0) / len(self._deviations)
        return np.hypot(self.bse / len(self._deviations) ** 0.5, pool)

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return percentile intervals of the finite `estimates`.

        Parameters
        ----------
        alpha : float
            The share of them outside each interval.

        Returns
        -------
        ndarray, shape (p, 2)
            The lower and upper ends.
        """
        require_positive("alpha", alpha, below=1)
        return (self.params + np.quantile(self._deviations, [alpha / 2, 1 - alpha / 2], axis=0)).T

    def to_dict(self) -> dict[str, Any]:
        """Return the result as `--json` prints it.

        Returns
        -------
        dict
            Its "estimates" has the mean and standard deviation of the MLEs, and "replicates" each
            one.
        """
        means = self.params + self.bias
        return {
            "model": self.model,
            "params": document.matrix(self.params[None])[0],
            "estimates": document.estimates(self.names, means, self.bse, self.mcse),
            "intervals": document.matrix(self.conf_int()),
            "replicates": document.matrix(self.estimates),
            **self._last_keys(),
        }

    def _parts(self) -> list[layout.Part]:
        headings = ["", "drawn at", "bias", "MC error", "std. error", "[2.5%", "97.5%]"]
        columns = self.params, self.bias, self.mcse, self.bse, *self.conf_int().T
        shown = layout.error_table(headings, self.names, *columns, error=2)
        title = f"Bootstrap of {len(self.estimates):,} data sets, {layout.provenance(self.run)}"
        table: list[layout.Part] = [shown, ""] if np.isfinite(self.bse).any() else []
        return [self.model, title, "", *table, *self._ending()]

    def _pictures(self) -> list[Picture]:
        caption = "The estimates from the simulated data sets. The line is where they were drawn."
        return sample("Bootstrap", caption, self.names, self.estimates, self.params)
