"""xarray's arrays, as grids with their georeference. The library is not imported."""

from typing import Any

import numpy as np

from distmcml.errors import InputError
from distmcml.files.geography import Georeference
from distmcml.files.grid import Grid, grid_from_memory

_ACROSS = "x", "lon", "longitude", "easting"
_DOWN = "y", "lat", "latitude", "northing"


def is_xarray(data: Any) -> bool:
    return type(data).__module__.startswith("xarray.")


def named_arrays(data: Any) -> dict[str, Any]:
    """The variables of a Dataset, or the bands of an array; by name, if they have one."""
    if hasattr(data, "data_vars"):
        return {str(name): each for name, each in data.data_vars.items() if each.ndim >= 2}
    names = data.attrs.get("long_name", data.name)
    if data.sizes.get("band", 1) == 1:
        return {str(names if data.name is None else data.name): data}
    names = names if isinstance(names, tuple | list) else data["band"].values
    return {str(name): data.isel(band=index) for index, name in enumerate(names)}


def _crs(array: Any) -> str:
    """As the CF conventions store it, and so rioxarray."""
    found = (each.attrs.get("crs_wkt") for each in array.coords.values())
    return str(next(filter(None, found), ""))


def grid_from_xarray(data: Any, source: str) -> Grid:
    """Cells with the `_FillValue` are outside the region."""
    if len(arrays := named_arrays(data)) != 1:
        raise InputError(
            f"{source} has {len(arrays)} variables or bands. Name the response in the formula."
        )
    (array,) = arrays.values()
    down, across = (
        next((axis for axis in array.dims if str(axis).lower() in names), None)
        for names in (_DOWN, _ACROSS)
    )
    if down and across:
        array = array.transpose(..., down, across)
    array = array.squeeze([axis for axis in array.dims[:-2] if array.sizes[axis] == 1])
    values = np.asarray(array)
    grid = grid_from_memory(
        np.ma.array(values, mask=values == array.attrs.get("_FillValue")), source
    )
    grid.name = next(iter(arrays))
    if down in array.coords and across in array.coords:
        ys, xs = (np.asarray(array[axis], float) for axis in (down, across))
        rows, cols = np.arange(len(ys)), np.arange(len(xs))
        grid.georeference = Georeference.of_centres(rows, ys, cols, xs, _crs(array))
    return grid
