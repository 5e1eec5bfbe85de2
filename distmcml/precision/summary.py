"""An estimate together with its Monte Carlo precision."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Floats, frozen
from distmcml.errors import InputError, require_positive
from distmcml.precision.ellipsoid import Ellipsoid, hotelling_quantile
from distmcml.precision.matrices import generalised_variance, is_singular


@dataclass(frozen=True, eq=False, kw_only=True)
class Precision:
    """
    Attributes
    ----------
    mean : the estimate, shape (p,).
    cov : Λ, the covariance of one draw.
    mc_cov : Σ/n, the Monte Carlo covariance of `mean`.
    draws, batches, batch_size : what `mc_cov` was estimated from.
    rhat : the split R-hat of each column of the draws.
    undefined : why there is no ESS, or None.
    doubt : why the ESS, though defined, must not stop a run, or None.
    """

    mean: Floats
    cov: Floats
    mc_cov: Floats
    draws: int
    batches: int
    batch_size: int
    rhat: Floats | None = None
    undefined: str | None = None
    doubt: str | None = None

    def __post_init__(self) -> None:
        for name in ("mean", "cov", "mc_cov"):
            object.__setattr__(self, name, frozen(np.array(getattr(self, name), dtype=float)))
        if self.undefined is None and (reason := self._defect()):
            object.__setattr__(self, "undefined", reason)

    def _defect(self) -> str | None:
        columns = len(self.mean)
        if self.batches <= columns:
            return f"too few batches: {self.batches} for {columns} columns"
        if is_singular(self.cov) or is_singular(self.mc_cov):
            return "rank deficiency: some combination of the columns has no Monte Carlo variance"
        return None

    @property
    def mcse(self) -> Floats:
        """The Monte Carlo standard error of each element of `mean`."""
        return np.sqrt(np.maximum(np.diag(self.mc_cov), 0))

    @property
    def ess(self) -> float:
        """The multivariate effective sample size n(|Λ|/|Σ|)^(1/p); NaN when `undefined`."""
        if self.undefined:
            return math.nan
        return generalised_variance(self.cov) / generalised_variance(self.mc_cov)

    def ellipsoid(self, alpha: float = 0.05) -> Ellipsoid:
        """The 1 - α Monte Carlo confidence region."""
        require_positive("alpha", alpha, below=1)
        if self.undefined:
            raise InputError(f"There is no Monte Carlo region: {self.undefined}.")
        quantile = hotelling_quantile(len(self.mean), self.batches, alpha)
        return Ellipsoid(self.mean, self.mc_cov, quantile)

    def transform(
        self, function: Callable[[Floats], ArrayLike], jacobian: ArrayLike | None = None
    ) -> "Precision":
        """The precision of `function(mean)`, by the delta method.

        `jacobian`, shape (outputs, p), is found by central differences if it is not given.
        """
        value = np.atleast_1d(np.asarray(function(self.mean), dtype=float))
        if jacobian is None:
            # A fraction of the Monte Carlo error, but large enough to survive rounding.
            sizes = np.fmax(1e-2 * self.mcse, 1e-9 * np.abs(self.mean))
            sizes = np.where(sizes > 0, sizes, 1e-8)
            jacobian = np.column_stack(
                [
                    np.subtract(function(self.mean + step), function(self.mean - step)) / (2 * size)
                    for step, size in zip(np.diag(sizes), sizes, strict=True)
                ]
            )
        slope = np.atleast_2d(np.asarray(jacobian, dtype=float))
        if slope.shape != (len(value), len(self.mean)):
            raise InputError(
                f"The jacobian must have shape {(len(value), len(self.mean))}, not {slope.shape}."
            )
        return replace(
            self, mean=value, cov=slope @ self.cov @ slope.T, mc_cov=slope @ self.mc_cov @ slope.T
        )
