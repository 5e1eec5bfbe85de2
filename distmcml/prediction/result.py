"""The result of `predict`."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distmcml.arrays import Array, frozen
from distmcml.engine.run import RunInfo
from distmcml.errors import InputError
from distmcml.files.account import some
from distmcml.files.export import shapes_of, write_columns
from distmcml.files.geography import Geography
from distmcml.plotting.figure import Picture
from distmcml.plotting.predictions import prediction_pictures
from distmcml.results import document, layout
from distmcml.results.base import RunResult
from distmcml.results.stop import Stop

_SHOWN_ROWS = 6
_SHOWN = "prediction", "mcse", "lower", "upper", "conditional", "fixed", "marginal", "observed"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Prediction(RunResult):
    """What a fit or a posterior predicts for each site, dyad or row.

    `prediction["lower"]` is a column, and `numpy.asarray(prediction)` is the column "prediction".

    Attributes
    ----------
    ids : dict of str to ndarray
        The columns that say which site, dyad or row is which.
    columns : dict of str to ndarray
        "prediction"; its Monte Carlo error "mcse"; its standard error "se"; and its interval, from
        "lower" to "upper". The manual lists the others that each model has.
    meaning : str
        What "prediction" is, in words.
    alpha : float
        One less the level of the intervals.
    stop : Stop
        Why the run ended.
    warnings : tuple of str
        Notes on the result.
    run : RunInfo
        The seed, the workers and the time taken.
    """

    ids: dict[str, Array]
    columns: dict[str, Array]
    meaning: str
    alpha: float
    model: str
    stop: Stop
    warnings: tuple[str, ...]
    run: RunInfo
    reading: str = ""
    _geography: Geography = field(default_factory=Geography)
    # What is predicted, for an axis.
    _quantity: str = "probability"

    def __post_init__(self) -> None:
        for column in self.columns.values():
            frozen(column)

    def __len__(self) -> int:
        return len(self.columns["prediction"])

    def __getitem__(self, name: str) -> Array:
        if name not in (known := {**self.ids, **self.columns}):
            raise KeyError(f"There is no column {name!r}. There are {some(known)}.")
        return known[name]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.columns["prediction"], dtype, copy=copy)

    def grid(self, column: str = "prediction") -> Array:
        """Return a column as a map.

        Parameters
        ----------
        column : str
            Its name.

        Returns
        -------
        ndarray
            In the shape of the lattice, with NaN outside the region.
        """
        if self._geography.places is None:
            raise InputError("These predictions are not on a lattice. Use to_frame().")
        return self._geography.to_grid(
            self[column], object if self[column].dtype == object else float
        )

    def to_xarray(self) -> Any:
        """Return a lattice's columns as maps. This needs xarray.

        Returns
        -------
        xarray.Dataset
            With the coordinates and the reference system of the input, as rioxarray reads them.
        """
        import xarray

        grids, place = (
            {name: self.grid(name) for name in self.columns},
            self._geography.georeference,
        )
        axes, coordinates = ("layer", "y", "x")[-len(self._geography.shape) :], dict[str, Any]()
        if place and not (place.transform[1] or place.transform[3]):
            rows, cols = (np.arange(side) + 0.5 for side in self._geography.shape[-2:])
            coordinates = {"y": place.at(rows, 0)[1], "x": place.at(0, cols)[0]}
            if place.crs:
                coordinates["spatial_ref"] = (), 0, {"crs_wkt": place.crs}
        return xarray.Dataset({name: (axes, grid) for name, grid in grids.items()}, coordinates)

    def to_geodataframe(self) -> Any:
        """Return the columns with the sites' polygons, or their cells. This needs GeoPandas.

        Returns
        -------
        geopandas.GeoDataFrame
            With a row for each site.
        """
        import geopandas

        shapes, crs = shapes_of(self._geography)
        return geopandas.GeoDataFrame(
            {**self.ids, **self.columns}, geometry=shapes, crs=crs or None
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the columns to a new file.

        Parameters
        ----------
        path : path
            A name that ends in .tif gives a GeoTIFF with a band for each column, .gpkg a
            GeoPackage, and .parquet a Parquet file. Any other gives CSV.

        Raises
        ------
        InputError
            If the file exists, or its format cannot hold these sites.
        """
        write_columns(path, self.ids, self.columns, self._geography)

    def to_dict(self) -> dict[str, Any]:
        columns = {
            name: document.listed(each) for name, each in {**self.ids, **self.columns}.items()
        }
        head = {"model": self.model, "meaning": self.meaning, "alpha": self.alpha}
        return {**head, "predictions": columns, **self._last_keys()}

    def _frame(self) -> tuple[Any, Any]:
        return {**self.ids, **self.columns}, list(self.ids)

    def _parts(self) -> list[layout.Part]:
        names = [name for name in self.columns if name in _SHOWN or name.startswith("p[")]
        headings = {
            "mcse": "MC error",
            **dict(zip(("lower", "upper"), layout.ends(self.alpha), strict=True)),
        }
        rows = [[*self.ids, *(headings.get(name, name) for name in names)]]
        for row in range(min(len(self), _SHOWN_ROWS)):
            errors = [
                self.columns[name][row] for name in self.columns if name.startswith(("se", "mcse"))
            ]
            places = layout.decimals(max(errors, default=0))
            cells = [str(each[row]) for each in self.ids.values()]
            cells += [_shown(name, self.columns[name][row], places) for name in names]
            rows.append(cells)
        title = f"Predictions, {layout.provenance(self.run)}"
        more = [f"... and {len(self) - _SHOWN_ROWS:,} more."] * (len(self) > _SHOWN_ROWS)
        heading = (
            self.model if "observed" in self.columns else f"New data, from the fit: {self.model}"
        )
        lines: list[layout.Part] = [heading, title, "", layout.Table(rows), *more, ""]
        return [*lines, layout.Prose(self.meaning), *self._ending()]

    def _pictures(self) -> list[Picture]:
        return prediction_pictures(self.columns, self._geography, self._quantity, self.alpha)


def _shown(name: str, value: Any, places: int | None) -> str:
    if isinstance(value, str | None):
        return value or "-"
    return layout.show(
        value, None if name == "observed" else layout.decimals(value) if name == "mcse" else places
    )
