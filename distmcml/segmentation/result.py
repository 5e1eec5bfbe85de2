"""The result of `segment`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.sampling import document, report
from distmcml.sampling.estimates import PosteriorEstimates


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Segmentation(PosteriorEstimates):
    """What is not known is NaN. Look at `converged` before anything else.

    Attributes
    ----------
    params, bse, mcse : the posterior means, standard deviations and Monte Carlo errors of the
        classes' means, the variance of the noise, and the dependence.
    probabilities : shape (rows, columns, classes). Classes count from 0, darkest first.
    labels : each pixel's most probable class; NaN outside the region.
    """

    probabilities: Floats
    # The coordinates of the pixels, and those of the first cell of the maps.
    _sites: dict[str, Array]
    _origin: Array

    @property
    def labels(self) -> Floats:
        return np.where(
            np.isnan(self.probabilities[..., 0]), math.nan, self.probabilities.argmax(-1)
        )

    def _draws_table(self) -> dict[str, Any]:
        return document.table({"weight": self._weights}, self.names, self._points)

    def _by_pixel(self) -> Floats:
        rows = self.probabilities.reshape(-1, self.probabilities.shape[-1])
        return rows[~np.isnan(rows[:, 0])]

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it, without the maps."""
        estimates = document.estimates(self.names, self.params, self.bse, self.mcse)
        for entry, ends in zip(estimates, document.matrix(self.conf_int()), strict=True):
            entry.update(lower=ends[0], upper=ends[1])
        pixels = self._by_pixel()
        return {
            "model": self.model,
            "estimates": estimates,
            "cov": document.matrix(self._cov),
            "mc_cov": document.matrix(self._mc_cov),
            "shares": pixels.mean(axis=0).tolist() if len(pixels) else None,
            **document.ending(self.stop, self.warnings, self.run),
        }

    def summary(self) -> str:
        lines = [self.model, report.provenance(self.run).capitalize(), ""]
        if len(pixels := self._by_pixel()):
            rows = [["", "mean", "SD", "MC error", "[2.5%", "97.5%]", "share"]]
            shares = [*(f"{share:.1%}" for share in pixels.mean(axis=0)), "", ""]
            figures = np.column_stack([self.params, self.bse, self.mcse, self.conf_int()])
            for name, row, share in zip(self.names, figures, shares, strict=True):
                fine, coarse = report.decimals(row[2]), report.decimals(row[1] / 10)
                rows.append(
                    [name, *map(report.show, row, (fine, coarse, fine, coarse, coarse)), share]
                )
            lines += [*map(str.rstrip, report.table(rows)), ""]
            lines.append(
                f"The noise has a standard deviation of {self.params[-2] ** 0.5:.4g}. About "
                f"{1 - pixels.max(axis=1).mean():.1%} of the labels are expected to be wrong."
            )
        return "\n".join([*lines, *report.ending(self.stop, self.warnings)])

    def __repr__(self) -> str:
        return self.summary()
