"""The result of a fit."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.errors import require_positive
from distmcml.plotting.estimates import estimates, likelihood
from distmcml.plotting.figure import Picture
from distmcml.prediction.fitted import Predicting
from distmcml.results import document, layout
from distmcml.results.estimates import Estimates
from distmcml.results.ratios import Ratios


def _ratio_text(ratio: float, lower: float, upper: float) -> str:
    """With three digits, or as many as tell it from the ends of its interval."""
    if not ratio < math.inf:
        return ""
    more = layout.decimals((upper - lower) / 4 / ratio) if ratio else None
    return f"{ratio:#.{min(max(3, more or 0), 12)}g}".rstrip(".")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitResult(Predicting, Estimates):
    """A maximum-likelihood estimate with its standard and Monte Carlo errors, from `fit`.

    Check `converged` first. Whatever is not known is NaN.

    Attributes
    ----------
    names : tuple of str
        The parameters' names, in formula order with the dependence last.
    params : ndarray, shape (p,)
        The estimate. Its errors are `bse` and `mcse`.
    llf, llf_mcse : float
        The absolute log-likelihood at `params`, and its Monte Carlo error.
    nobs : int
        The number of observations, for `bic`.
    model, formula, method : str
        A description of the model, its formula, and the name of the method that was used.
    unobserved : dict of str to ndarray, or None
        For a field's unobserved sites: columns that name them, and then `p[CLASS]` with the
        probability of each class at `params`.
    fingerprint : str
        A digest of the data, by which `compare` knows fits of the same ones.
    stop : Stop
        Why the fit ended, its effective sample size and its number of draws.
    warnings : tuple of str
        Notes on the result.
    run : RunInfo
        The seed, the workers and the time taken.
    """

    llf: float
    llf_mcse: float
    nobs: int
    unobserved: dict[str, Array] | None = None

    @property
    def df_model(self) -> int:
        """The number of parameters that were estimated, which leaves out offsets."""
        return int(self._is_free.sum())

    @property
    def _is_variance(self) -> Array:
        is_gaussian = self.model.startswith("Autonormal")
        return np.array([is_gaussian and name == "variance" for name in self.names])

    @property
    def _is_untested(self) -> Array:
        return self._is_variance

    @property
    def zvalues(self) -> Floats:
        """The estimates over their standard errors. NaN for a variance, where 0 is a boundary."""
        return self.params / np.where((self.bse > 0) & ~self._is_untested, self.bse, math.nan)

    @property
    def tvalues(self) -> Floats:
        """`zvalues`, under the name that statsmodels gives them."""
        return self.zvalues

    @property
    def pvalues(self) -> Floats:
        """The two-sided p-values of `zvalues`, from the normal law."""
        return np.array([math.erfc(abs(z) / math.sqrt(2)) for z in self.zvalues])

    def ratios(self, alpha: float = 0.05) -> Floats:
        """Return the odds ratios or, for counts, the rate ratios.

        They are conditional on the neighbours or the random effects. `effects` are not.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray, shape (p, 3)
            Each ratio, and the ends of its interval. NaN for a parameter that has none.
        """
        ratios = self._ratios or Ratios("", np.full(len(self.names), math.nan))
        return ratios.table(self.params, self.conf_int(alpha))

    def _sds(self) -> Floats:
        return np.sqrt(np.where(self._is_variance, self.params, math.nan))

    @property
    def aic(self) -> float:
        """Akaike's information criterion, 2·df_model - 2·llf."""
        return 2 * self.df_model - 2 * self.llf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, log(nobs)·df_model - 2·llf."""
        return math.log(self.nobs) * self.df_model - 2 * self.llf

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return Wald intervals, widened for the Monte Carlo error: params ± z·√(bse² + mcse²).

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray, shape (p, 2)
            The lower and upper ends.
        """
        require_positive("alpha", alpha, below=1)
        half = NormalDist().inv_cdf(1 - alpha / 2) * np.hypot(self.bse, self.mcse)
        return np.column_stack([self.params - half, self.params + half])

    def to_dict(self) -> dict[str, Any]:
        columns = {name: column.tolist() for name, column in (self.unobserved or {}).items()}
        further = self._ratio_keys(self.params, self.conf_int())
        further |= {"sd": self._sds()} if self._is_variance.any() else {}
        return {
            "model": self.model,
            "formula": self.formula,
            "method": self.method,
            **self._estimate_keys(z=self.zvalues, p=self.pvalues, **further),
            "loglik": {"value": document.number(self.llf), "mcse": document.number(self.llf_mcse)},
            "aic": document.number(self.aic),
            "bic": document.number(self.bic),
            "df_model": self.df_model,
            "nobs": self.nobs,
            "fingerprint": self.fingerprint,
            **({"unobserved": columns} if columns else {}),
            **self._last_keys(),
        }

    def _loglik_lines(self) -> list[layout.Part]:
        decimals = layout.decimals(self.llf_mcse)
        places = 3 if decimals is None else min(decimals, 5)
        error = f" (MC error {layout.show(self.llf_mcse, places)})" if self.llf_mcse else ""
        rough = layout.criterion_decimals(2 * self.llf_mcse)
        criteria = f"AIC {self.aic:.{rough}f}   BIC {self.bic:.{rough}f}"
        criteria += f" (MC error {2 * self.llf_mcse:.2g})" * (self.llf_mcse > 0.25)
        return [f"Log-likelihood {layout.show(self.llf, places)}{error}   {criteria}"]

    def _parts(self) -> list[layout.Part]:
        title = f"Method {self.method}, {layout.provenance(self.run)}"
        lines: list[layout.Part] = [self.model, *self._formula_lines(self.model), title, ""]
        if np.isfinite(self.params).any():
            lines += [self._table(), ""]
        lines += self._loglik_lines() if math.isfinite(self.llf) else []
        if self.unobserved:
            lines.append(
                "The probabilities of the unobserved sites are in `unobserved`, or --json."
            )
        return [*lines, *self._ending()]

    def _table(self) -> layout.Table:
        intervals, blanks = (
            self.conf_int(),
            self._is_untested | (~self._is_free & np.isnan(self.zvalues)),
        )
        columns = {
            "z": [layout.show(z, 2) for z in self.zvalues],
            "p": list(map(layout.p_value, self.pvalues)),
        }
        columns = {k: np.where(blanks, "", each).tolist() for k, each in columns.items()}
        if self._ratios:
            columns[self._ratios.name] = [_ratio_text(*each) for each in self.ratios()]
        if self._is_variance.any():
            columns["SD"] = [
                "" if math.isnan(sd) else f"{sd:#.3g}".rstrip(".") for sd in self._sds()
            ]
        rows = [["", "estimate", "std. error", "MC error", *layout.ends(0.05), *columns]]
        rows += [
            [*row, *more]
            for row, *more in zip(self._figures(intervals), *columns.values(), strict=True)
        ]
        return layout.Table(rows) if self.mcse.any() else layout.Table(rows).without("MC error")

    def _pictures(self) -> list[Picture]:
        given = self.names, self.params, self.bse, self.conf_int()
        shown = estimates("Estimates", "With 95% Wald intervals.", *given)
        if self.method != "mple":
            shown += likelihood(self.names, self.params, self._cov, self._mc_cov)
        return shown + self._convergence()
