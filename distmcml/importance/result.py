"""What an importance sampler returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from distmcml.arrays import Floats, frozen
from distmcml.engine.run import RunInfo
from distmcml.precision import bands
from distmcml.sampling import document, report
from distmcml.sampling.stop import Stop

_MOST_BOOTSTRAPS = 2**20


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Estimate:
    """What is not known is NaN. Look at `converged` before anything else.

    Attributes
    ----------
    grid : the points of a curve; for an expectation, the numbers of its columns.
    values, mcse : the estimates, and their Monte Carlo errors.
    lower, upper : the simultaneous band, at the `alpha` of the run.
    ess, pareto_k : the weights' effective count and tail shape, at the worst point and block.
    """

    grid: Floats
    values: Floats
    pareto_k: float
    method: str
    alpha: float
    stop: Stop
    warnings: tuple[str, ...] = ()
    run: RunInfo
    _mc_cov: Floats
    # For a density: what one more of the largest draws would add, at points that few have reached.
    _unseen: Floats | None = field(default=None)

    def __post_init__(self) -> None:
        for array in (self.grid, self.values, self._mc_cov):
            frozen(array)

    @property
    def converged(self) -> bool:
        return self.stop.converged

    @property
    def ess(self) -> float:
        return self.stop.ess

    @property
    def mcse(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self._mc_cov), 0))

    def mc_cov(self) -> Floats:
        return self._mc_cov

    def band(self, alpha: float | None = None, method: str = "sup-t") -> bands.Band:
        """By the method "sup-t", "bootstrap" or "pointwise" of `distmcml.precision.band`."""
        alpha = self.alpha if alpha is None else alpha
        if not np.isfinite(self._mc_cov).all():
            return bands.Band(self.values * np.nan, self.values * np.nan)
        # The thesis's envelope is of as many normal draws as there were draws.
        draws = min(self.stop.draws, _MOST_BOOTSTRAPS) if method == "bootstrap" else 20_000
        lower, upper = bands.band(self.values, self._mc_cov, alpha, method, draws=draws)
        if self._unseen is None or method == "bootstrap":
            return bands.Band(lower, upper)
        # A sum of few positive terms is skewed, but its cube root is close to normal.
        spread = (upper - self.values) / np.where(self.values > 0, 3 * self.values, np.inf)
        lower, upper = self.values * np.maximum(1 - spread, 0) ** 3, self.values * (1 + spread) ** 3
        chance = alpha / (1 if method == "pointwise" else len(self.values))
        return bands.Band(lower, np.maximum(upper, self.values - np.log(chance) * self._unseen))

    @cached_property
    def _band(self) -> bands.Band:
        return bands.Band(*map(frozen, self.band()))

    @property
    def lower(self) -> Floats:
        return self._band.lower

    @property
    def upper(self) -> Floats:
        return self._band.upper

    def to_dict(self) -> dict[str, Any]:
        columns = document.matrix(np.array([self.values, self.mcse, *self._band]))
        return {
            "method": self.method,
            "grid": self.grid.tolist(),
            **dict(zip(("values", "mcse", "lower", "upper"), columns, strict=True)),
            "pareto_k": document.number(self.pareto_k),
            **document.ending(self.stop, self.warnings, self.run),
        }

    def summary(self) -> str:
        rows = [["", "estimate", "MC error", f"{100 * (1 - self.alpha):g}% band", ""]]
        for point, *cells in zip(self.grid, self.values, self.mcse, *self._band, strict=True):
            label = ", ".join(f"{each:.4g}" for each in np.ravel(point))
            rows.append([label, *(report.show(cell, report.decimals(cells[1])) for cell in cells)])
        title = f"{self.method.capitalize()}, {report.provenance(self.run)}"
        tail = f"Pareto k {report.show(self.pareto_k, 2)}"
        ending = report.ending(self.stop, self.warnings)
        return "\n".join([title, "", *map(str.rstrip, report.table(rows)), "", tail, *ending])

    def __repr__(self) -> str:
        return self.summary()
