"""An image in one or more bands: a picture's colours, a raster's bands, a table's columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.errors import InputError, join_names
from distmcml.files.image import is_image, read_colours
from distmcml.files.raster import band_names, is_tiff
from distmcml.files.table import Table
from distmcml.models.lattice import responses, sites
from distmcml.models.lattice.region import NeighbourhoodSpec, Region

MOST_BANDS = 8


class Pixels(NamedTuple):
    """What was read. `values` has the shape (pixels, bands)."""

    values: Floats
    bands: list[str]
    region: Region
    table: Table
    reading: str


def _chosen(names: list[str], wanted: Sequence[str] | None, source: str) -> list[int]:
    """Bands go by their names, or their numbers from 1."""
    places = {str(k + 1): k for k in range(len(names))}
    places |= {name.lower(): k for k, name in enumerate(names)}
    if missing := [name for name in wanted or () if name.lower() not in places]:
        raise InputError(f"{source} has no band {missing[0]!r}. It has {join_names(names)}.")
    found = [places[name.lower()] for name in wanted] if wanted else list(range(len(names)))
    if not 0 < len(found) <= MOST_BANDS:
        raise InputError(f"{source} has {len(found)} bands. Name from 1 to {MOST_BANDS} of them.")
    return found


def _has_numbers(table: Table, name: str) -> bool:
    column = table.column(name)
    return bool(column.dtype != object and not np.isnan(column).all())


def _by_band(image: Any, wanted: Sequence[str] | None) -> dict[str, tuple[Table, str]]:
    """For each band, the table and the column that hold it."""
    data, source = sites.unpacked(image)
    if isinstance(data, str) and is_tiff(data) and (names := band_names(data)):
        parts: Any = [f"{data}#{number}" for number in names.values()]
        labels = list(names)
    elif isinstance(data, str) and is_image(data):
        labels, parts = ["red", "green", "blue"], np.moveaxis(read_colours(data), -1, 0)
    elif not isinstance(data, str) and not sites.is_table(data):
        if not isinstance(data, np.ndarray) or data.ndim not in (3, 4):
            raise InputError("With bands, give an array of shape (rows, columns, bands).")
        labels, parts = [str(k + 1) for k in range(data.shape[-1])], np.moveaxis(data, -1, 0)
    else:
        table, labels = sites.load_columns(image)
        labels = labels if wanted else [name for name in labels if _has_numbers(table, name)]
        table.used.clear()
        return {labels[k]: (table, labels[k]) for k in _chosen(labels, wanted, table.source)}
    found = {
        labels[k]: sites.load_table(parts[k], False, "y") for k in _chosen(labels, wanted, source)
    }
    for table, _ in found.values():
        table.source = source
    return found


def read_pixels(image: Any, bands: Any, surroundings: NeighbourhoodSpec) -> Pixels:
    """A pixel that lacks any band is outside the region."""
    if bands is None or bands is False:
        columns = {"grey": surroundings.table(image)}
        if isinstance(image, np.ndarray) and image.ndim == 3 and image.shape[2] in (3, 4):
            raise InputError(
                f"An array of shape {image.shape} looks like a colour image. Give bands=True, or "
                "its grey levels or, if it is a volume, put the short axis first."
            )
    elif bands is True:
        columns = _by_band(image, None)
    elif isinstance(bands, str | list | tuple) and len(bands):
        columns = _by_band(
            image, list(map(str, bands.split(",") if isinstance(bands, str) else bands))
        )
    else:
        raise InputError(f"bands must be True, False or a list of names, not {bands!r}.")
    inside = np.all([responses.find_sites(*each).inside for each in columns.values()], axis=0)
    table, name = next(iter(columns.values()))
    if not inside.any():
        raise InputError(f"{table.source} has no pixel with a value in every band.")
    values = np.column_stack([responses.read_numbers(*each, inside) for each in columns.values()])
    if table.polygons:
        raise InputError(f"{table.source} has polygons, and segment needs a grid.")
    region = Region(table, inside, surroundings)
    if len(columns) > 1:
        table.add_fact(f"the bands are {join_names(list(columns))}")
    return Pixels(values, list(columns), region, table, region.account(table, name))


def require_noise(pixels: Pixels, classes: int) -> None:
    """Raise if classes could fit some band, or a combination of bands, exactly."""
    source = pixels.table.source
    for band, column in zip(pixels.bands, pixels.values.T, strict=True):
        if (levels := 1 + (np.diff(np.sort(column)) > 1e-6 * column.std()).sum()) <= classes:
            where = f" in the band {band!r}" * (len(pixels.bands) > 1)
            remedy = (
                "Leave that band out." if where else "To fit a map of classes, use the Potts model."
            )
            raise InputError(
                f"{source} has only {levels} grey level(s){where}, so with {classes} classes there "
                f"is no noise. {remedy}"
            )
    if len(pixels.bands) > 1 and np.linalg.eigvalsh(np.corrcoef(pixels.values.T))[0] < 1e-9:
        raise InputError(
            f"{source}: one of the bands follows from the others, as in a grey picture. Leave it "
            "out, or do not ask for bands."
        )
