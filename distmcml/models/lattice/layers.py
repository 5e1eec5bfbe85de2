"""Covariates that come as rasters of their own, on the grid of the response."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from distmcml.arrays import Array
from distmcml.errors import InputError
from distmcml.files import values
from distmcml.files.account import some
from distmcml.files.geography import Georeference, differences
from distmcml.files.labelled_arrays import is_xarray, named_arrays
from distmcml.files.paths import is_path, part_of
from distmcml.files.raster import band_names, is_tiff
from distmcml.files.table import Table
from distmcml.models.lattice import sites


def bands_of(data: Any) -> dict[str, Any]:
    """What to read for each named band, if `data` has several."""
    found: dict[str, Any] = {}
    if is_xarray(data):
        found = named_arrays(data)
    elif is_path(data) and is_tiff(source := str(data)) and part_of(source) is None:
        found = {name: f"{source}#{number}" for name, number in band_names(source).items()}
    return found if len(found) > 1 else {}


def _read_layer(given: Any, name: str) -> Table:
    table = sites.read_sites(given, False, f"The covariate {name!r}")
    if not table.is_grid:
        raise InputError(f"{table.source} is a table, but a covariate must be a raster or a grid.")
    return table


def read_layers(covariates: Any) -> dict[str, Table]:
    """From a mapping of names to grids, a raster whose bands are named, or a list of those."""
    found: dict[str, Table] = {}
    for part in covariates if isinstance(covariates, list | tuple) else [covariates]:
        is_mapping = isinstance(part, Mapping) and not is_xarray(part)
        if (named := part if is_mapping else bands_of(part)) or is_mapping:
            layers = {str(name): _read_layer(given, name) for name, given in named.items()}
        elif is_path(part) or is_xarray(part):
            layer = _read_layer(part, "covariates")
            layers = {layer.grid_names[0]: layer}
        else:
            raise InputError(
                "covariates must be a mapping from names to rasters or arrays, or a raster with "
                f"named bands, not a {type(part).__name__}."
            )
        for name, layer in layers.items():
            if name.isdecimal():
                raise InputError(
                    f"{layer.source}: the band has no name. Give it one, as in "
                    f"--covariate altitude={layer.source}."
                )
            if name in found:
                raise InputError(f"Two covariates are called {name!r}. Rename one.")
            found[name] = layer
    return found


def require_same_grid(
    layer: Table, shape: tuple[int, ...], place: Georeference | None, other: str
) -> None:
    if faults := differences((layer.grid_shape, shape), layer.georeference, place):
        raise InputError(
            f"{layer.source} is not on the grid of {other}: {'; '.join(faults)}. Resample it to "
            "that grid in a GIS."
        )


def has_value(table: Table, name: str) -> Array:
    raw = table.columns[name]
    if isinstance(raw, np.ndarray):
        return ~np.isnan(raw)
    gaps = {text for text in set(raw) if values.is_missing(text)}
    return np.array([text not in gaps for text in raw])


def attach(table: Table, layers: Mapping[str, Table], wanted: Collection[str]) -> None:
    """Make each layer a column of the grid `table`. The formula names those that are `wanted`."""
    if not table.is_grid:
        raise InputError(
            f"{table.source} is a table, so its covariates must be its columns. Rasters of "
            "covariates go with a raster of the response."
        )
    for name, layer in layers.items():
        if name in table.columns:
            raise InputError(f"A covariate cannot be called {name!r}, as a grid has that already.")
        require_same_grid(
            layer,
            table.grid_shape,
            table.georeference,
            table.source.replace("The data", "the data"),
        )
        if table.georeference and not layer.georeference:
            table.add_fact(f"{name} has no georeference, and is taken to be on the same grid")
        table.columns[name], table.layers[name] = layer.columns["y"], layer.locate_row
        table.notes += layer.notes
    used = [name for name in layers if values.find_name(name, wanted)]
    if idle := [name for name in layers if name not in used]:
        table.note(f"The formula does not use the covariate(s) {some(idle)}.")
    if used:
        table.is_covered = np.all([has_value(table, name) for name in used], axis=0)


def load_with_layers(
    data: Any, covariates: Any, own_graph: bool, response: str, wanted: Collection[str]
) -> tuple[Table, str]:
    """As `sites.load_table`, where the response may be one of several bands, and other rasters may
    have the covariates."""
    bands, parts = bands_of(data), [] if covariates is None else [covariates]
    parts = list(covariates) if isinstance(covariates, list | tuple) else parts
    if own := values.find_name(response, bands):
        data = bands.pop(own)
        parts.append({name: each for name, each in bands.items() if values.find_name(name, wanted)})
    table, response = sites.load_table(data, own_graph, response)
    if parts:
        attach(table, read_layers(parts), wanted)
    # A grid has one column of values, so the formula may call that what the file is called.
    is_named = parts or values.find_name(response, table.grid_names)
    return table, "y" if table.is_grid and is_named and not table.find(response) else response
