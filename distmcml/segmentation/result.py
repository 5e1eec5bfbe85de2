"""The result of `segment`."""

import math
import os
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.files.export import write_columns
from distmcml.files.geography import Geography, Georeference
from distmcml.plotting.figure import Picture
from distmcml.plotting.maps import maps
from distmcml.results import document, layout
from distmcml.results.estimates import PosteriorEstimates


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Segmentation(PosteriorEstimates):
    """The posterior of an image's hidden classes, from `segment`.

    Check `converged` first. Whatever is not known is NaN.

    Attributes
    ----------
    probabilities : ndarray, shape (rows, columns, classes)
        Each pixel's posterior probability of each class. Classes count from 0, darkest first.
    names : tuple of str
        The parameters: each class's mean, the variances of the noise, and the dependence unless it
        was fixed.
    params : ndarray, shape (parameters,)
        Their posterior means. `bse` has the standard deviations, and `mcse` the means' Monte Carlo
        errors.
    stop : Stop
        Why the run ended.
    warnings : tuple of str
        Notes on the result.
    run : RunInfo
        The seed, the workers and the time taken.
    """

    probabilities: Floats
    # The pixels' coordinates, and their indices in the maps. If those are None, they are the
    # coordinates less the origin.
    _sites: dict[str, Array]
    _places: Array | None = None
    _origin: Array | None = None
    _image: Array
    _georeference: Georeference | None = None

    def _geography(self) -> Geography:
        places = self._places
        if places is None:
            places = np.array(list(self._sites.values())) - np.array(self._origin)[:, None]
        return Geography(self.probabilities.shape[:-1], places, self._georeference)

    def save(self, path: str | os.PathLike[str], *, probabilities: bool = True) -> None:
        """Write each pixel's label, and its probability of each class, to a new file.

        Parameters
        ----------
        path : path
            As for `Prediction.save`. A GeoTIFF or a GeoPackage has the georeference of the image.
        probabilities : bool
            If false, only the labels are written.
        """
        chances = self._at_sites()
        columns = {f"p[{k}]": each for k, each in enumerate(chances.T) if probabilities}
        write_columns(
            path, self._sites, {"label": chances.argmax(axis=1), **columns}, self._geography()
        )

    def _at_sites(self) -> Floats:
        """The probabilities, with a row for each of the sites."""
        places: Any = self._geography().places
        return self.probabilities[*places]

    @property
    def labels(self) -> Floats:
        """Each pixel's most probable class, of shape (rows, columns); NaN outside the region."""
        is_outside = np.isnan(self.probabilities[..., 0])
        return np.where(is_outside, math.nan, self.probabilities.argmax(-1))

    @property
    def is_provisional(self) -> bool:
        """Whether there are labels, from a run that has not converged."""
        return not self.converged and len(self._by_pixel()) > 0

    def _draws_table(self) -> dict[str, Any]:
        return document.table({"weight": self._weights}, self.names, self._points)

    def _by_pixel(self) -> Floats:
        rows = self.probabilities.reshape(-1, self.probabilities.shape[-1])
        return rows[~np.isnan(rows[:, 0])]

    def to_dict(self) -> dict[str, Any]:
        """Return the result as `--json` prints it, without the maps."""
        pixels, (lower, upper) = self._by_pixel(), self.conf_int().T
        return {
            "model": self.model,
            **self._estimate_keys(lower=lower, upper=upper),
            "shares": pixels.mean(axis=0).tolist() if len(pixels) else None,
            "provisional": self.is_provisional,
            **self._last_keys(),
        }

    def _parts(self) -> list[layout.Part]:
        lines: list[layout.Part] = [self.model, layout.provenance(self.run).capitalize(), ""]
        if len(pixels := self._by_pixel()):
            rows = [["", "mean", "SD", "MC error", "[2.5%", "97.5%]", "share"]]
            rows += [[*row, ""] for row in self._figures(self.conf_int())]
            bands = sum(name.startswith("mean[") for name in self.names) // pixels.shape[1]
            for row, share in zip(rows[1::bands], pixels.mean(axis=0), strict=False):
                row[-1] = f"{share:.1%}"
            lines += [layout.Table(rows), "", self._verdict(pixels)]
        return [*lines, *self._ending()]

    def _verdict(self, pixels: Floats) -> str:
        if self.is_provisional:
            return "The labels and estimates are PROVISIONAL. A longer run may change them."
        wrong = f"About {1 - pixels.max(axis=1).mean():.1%} of the labels are expected to be wrong."
        if "variance" not in self.names:
            return wrong
        noise = self.params[self.names.index("variance")] ** 0.5
        return f"The noise has a standard deviation of {noise:.4g}. {wrong}"

    def _pictures(self) -> list[Picture]:
        drawn = partial(maps, geography=Geography(georeference=self._georeference))
        panels = drawn({"Image": self._image}, colours="gray")
        panels += drawn(
            {"Provisional labels" if self.is_provisional else "Labels": self.labels},
            are_classes=True,
        )
        doubt = 1 - self.probabilities.max(axis=-1)
        panels += drawn({"Chance of a wrong label": doubt}, colours="Reds")
        caption = "Each pixel's label is its most probable class."
        return [Picture("Segmentation", caption, panels), *super()._pictures()]
