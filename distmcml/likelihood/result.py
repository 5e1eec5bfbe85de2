"""The result of a fit."""

import math
import textwrap
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np

from distmcml.arrays import Floats, frozen
from distmcml.engine.run import RunInfo
from distmcml.errors import InputError, printable, require_positive
from distmcml.precision.ellipsoid import Ellipsoid
from distmcml.precision.summary import Precision
from distmcml.sampling import document
from distmcml.sampling.stop import Stop

_WIDTH = 88


def _decimals(error: float) -> int | None:
    """Enough decimal places to show two digits of `error`."""
    return max(0, 1 - math.floor(math.log10(error))) if 0 < error < math.inf else None


def _show(value: float, decimals: int | None) -> str:
    if not math.isfinite(value):
        return "-"
    return f"{value:.6g}" if decimals is None or decimals > 9 else f"{value:.{decimals}f}"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitResult:
    """What is not known is NaN. Look at `converged` before anything else.

    Attributes
    ----------
    names, params : the parameters, in formula order with the dependence last.
    bse, mcse : their statistical and Monte Carlo standard errors.
    llf, llf_mcse : the absolute log-likelihood at `params`, and its Monte Carlo error.
    stop : why the fit ended, its effective sample size and its number of draws.
    """

    names: tuple[str, ...]
    params: Floats
    llf: float
    llf_mcse: float
    nobs: int
    model: str
    method: str
    stop: Stop
    warnings: tuple[str, ...]
    run: RunInfo
    _cov: Floats = field(repr=False)
    _mc_cov: Floats = field(repr=False)
    _precision: Precision | None = field(repr=False)

    def __post_init__(self) -> None:
        for array in (self.params, self._cov, self._mc_cov):
            frozen(array)

    @property
    def converged(self) -> bool:
        return self.stop.converged

    @property
    def bse(self) -> Floats:
        return np.sqrt(np.diag(self._cov))

    @property
    def mcse(self) -> Floats:
        return np.sqrt(np.diag(self._mc_cov))

    @property
    def aic(self) -> float:
        return 2 * len(self.params) - 2 * self.llf

    @property
    def bic(self) -> float:
        return math.log(self.nobs) * len(self.params) - 2 * self.llf

    def cov_params(self) -> Floats:
        """The inverse information."""
        return self._cov

    def mc_cov(self) -> Floats:
        """The Monte Carlo covariance of `params` about the exact MLE."""
        return self._mc_cov

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Wald intervals, shape (parameters, 2), widened for the Monte Carlo error."""
        require_positive("alpha", alpha, below=1)
        half = NormalDist().inv_cdf(1 - alpha / 2) * np.hypot(self.bse, self.mcse)
        return np.column_stack([self.params - half, self.params + half])

    def mc_region(self, alpha: float = 0.05) -> Ellipsoid:
        """The ellipsoid that holds the exact MLE with probability 1 - α."""
        if self._precision is None:
            raise InputError(f"This fit has no Monte Carlo region. {self.stop.message}")
        quantile = self._precision.ellipsoid(alpha).quantile
        return Ellipsoid(self.params, self._mc_cov, quantile)

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        return {
            "model": self.model,
            "method": self.method,
            "estimates": document.estimates(self.names, self.params, self.bse, self.mcse),
            "cov": [[document.number(value) for value in row] for row in self._cov],
            "mc_cov": [[document.number(value) for value in row] for row in self._mc_cov],
            "loglik": {"value": document.number(self.llf), "mcse": document.number(self.llf_mcse)},
            "aic": document.number(self.aic),
            "bic": document.number(self.bic),
            **document.ending(self.stop, self.warnings, self.run),
        }

    def summary(self) -> str:
        lines = [self.model, self._provenance(), ""]
        if np.isfinite(self.params).any():
            lines += [*self._table(), ""]
        if math.isfinite(self.llf):
            decimals = _decimals(self.llf_mcse)
            places = 5 if decimals is None else min(decimals, 5)
            error = f" (MC error {_show(self.llf_mcse, places)})" if self.llf_mcse else ""
            lines.append(
                f"Log-likelihood {_show(self.llf, places)}{error}   AIC {self.aic:.2f}   "
                f"BIC {self.bic:.2f}"
            )
        ending = self.stop.message if self.converged else f"NOT CONVERGED. {self.stop.message}"
        if math.isfinite(self.stop.ess):
            ending += f" Effective sample size {self.stop.ess:,.0f} from {self.stop.draws:,} draws."
        for text in (ending, *(f"Note: {warning}" for warning in self.warnings)):
            lines += textwrap.wrap(printable(text), _WIDTH, break_on_hyphens=False)
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    def _provenance(self) -> str:
        run = self.run
        if run.engine == "none":
            return f"Method {self.method}, {run.seconds:.1f} s"
        return (
            f"Method {self.method}, seed {run.seed}, {run.chains} chain(s) on {run.workers} "
            f"{'Ray worker' if run.engine == 'ray' else 'thread'}(s), {run.seconds:.1f} s"
        )

    def _table(self) -> list[str]:
        rows = [["", "estimate", "std. error", "MC error", "[2.5%", "97.5%]"]]
        for name, value, se, mcse, (low, high) in zip(
            self.names, self.params, self.bse, self.mcse, self.conf_int(), strict=True
        ):
            fine, coarse = _decimals(mcse if mcse > 0 else se / 1000), _decimals(se / 10)
            cells = [(value, fine), (se, coarse), (mcse, fine), (low, coarse), (high, coarse)]
            rows.append([printable(name), *(_show(*cell) for cell in cells)])
        if not self.mcse.any():
            rows = [row[:3] + row[4:] for row in rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return [
            row[0].ljust(widths[0])
            + "".join(
                cell.rjust(width + 3) for cell, width in zip(row[1:], widths[1:], strict=True)
            )
            for row in rows
        ]
