"""GeoTIFF and other TIFF rasters, through GDAL, which knows their types, gaps and masks."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from distmcml.errors import InputError
from distmcml.files.account import some
from distmcml.files.geography import Georeference
from distmcml.files.grid import Grid, grid_from_memory
from distmcml.files.image import grey_levels, read_image
from distmcml.files.limits import require_cells
from distmcml.files.paths import locate, part_of
from distmcml.files.text import magic, read_bytes

_MAGIC = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_COLOURS = ["red", "green", "blue"]
# A file beside the raster, such as its mask, could otherwise point GDAL to a server.
_OFFLINE = {"CPL_VSIL_CURL_ALLOWED_FILENAME": "none", "GDAL_SKIP": "VRT WMS WMTS WCS HTTP"}


def is_tiff(source: str) -> bool:
    return magic(source).startswith(_MAGIC)


@contextmanager
def _opened(source: str, path: Path) -> Iterator[Any]:
    import rasterio

    logging.getLogger("rasterio").addHandler(logging.NullHandler())
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.Env(**_OFFLINE):
            with path.open("rb") as stream:
                is_plain = stream.read(4) in _MAGIC
            if is_plain:
                with rasterio.open(path, driver="GTiff") as file:
                    yield file
            else:
                with rasterio.MemoryFile(read_bytes(source)) as held, held.open("GTiff") as file:
                    yield file
    except (InputError, MemoryError):
        raise
    except Exception:  # a decoder can fail in any way
        raise InputError(
            f"{source}: the TIFF file is damaged or cut short. Fetch or export it again."
        ) from None


def _kinds(file: Any) -> list[str]:
    return [kind.name for kind in file.colorinterp]


def _is_picture(file: Any) -> bool:
    """A photograph or drawing, whose shades matter rather than its numbers."""
    kinds = [kind for kind in _kinds(file) if kind != "alpha"]
    is_shaded = kinds in (["gray"], ["palette"], _COLOURS) or kinds[0] == "cyan"
    declares = file.crs or not file.transform.is_identity or file.nodata is not None
    has_mask = any(
        [flag.name for flag in flags] == ["per_dataset"] for flags in file.mask_flag_enums
    )
    is_plain = not (declares or has_mask or file.overviews(1))
    return is_plain and is_shaded and file.dtypes[0] == "uint8" and file.scales[0] == 1


def _names(file: Any) -> dict[int, str]:
    kinds = _kinds(file)
    return {k: file.descriptions[k - 1] or str(k) for k in file.indexes if kinds[k - 1] != "alpha"}


def band_names(source: str) -> dict[str, int]:
    """Each band's name and number. None for a plain picture, whose bands are its colours."""
    if part_of(source) is not None:
        raise InputError(f"{source} names one band. For several, give the file's name alone.")
    with _opened(source, locate(source).absolute()) as file:
        names = {} if _is_picture(file) else _names(file)
    are_distinct = len(set(names.values())) == len(names)
    return {name if are_distinct else str(k): k for k, name in names.items()}


def _bands(source: str, file: Any) -> list[int]:
    """One band of data, or the three of a colour picture."""
    kinds, names = _kinds(file), _names(file)
    if (wanted := part_of(source)) is not None:
        if chosen := [k for k in names if wanted.lower() in (str(k), names[k].lower())]:
            return chosen[:1]
        raise InputError(f"{source}: there is no such band. It has {some(names.values())}.")
    is_coloured = [kinds[k - 1] for k in names] == _COLOURS and not any(file.descriptions)
    if len(names) > 1 and not is_coloured:
        raise InputError(
            f"{source} has the bands {some(names.values())}. Name one, as in "
            f"'{source}#{next(iter(names.values()))}'."
        )
    return list(names)


def _values(source: str, file: Any, notes: list[str]) -> Any:
    require_cells(source, file.width * file.height)
    if "complex" in file.dtypes[0]:
        raise InputError(f"{source} holds complex numbers. Save their size or real part.")
    bands = _bands(source, file)
    layers = file.read(bands, masked=True).astype(float)
    if "alpha" in (kinds := _kinds(file)):  # GDAL heeds it only for bytes and 16 bits
        layers[:, file.read(kinds.index("alpha") + 1) == 0] = np.ma.masked
    if len(bands) == 1:
        return layers[0] * file.scales[bands[0] - 1] + file.offsets[bands[0] - 1]
    grey = grey_levels(np.moveaxis(layers.data, 0, -1), notes, source)
    return np.ma.array(grey, mask=np.ma.getmaskarray(layers).all(axis=0))


def read_raster(source: str) -> Grid:
    """Cells that are NoData or masked are outside the region, and pages are layers. Overviews,
    being coarser copies, are not read."""
    import rasterio

    notes: list[str] = []
    with _opened(source, locate(source).absolute()) as file:
        if _is_picture(file) and part_of(source) is None:
            require_cells(source, file.width * file.height)
            try:
                return read_image(source)
            except InputError:  # Pillow lacks some compressions
                pass
        require_cells(source, file.width * file.height * max(1, len(file.subdatasets)))
        pages = [_values(source, file, notes)]
        for name in file.subdatasets[1:]:
            with rasterio.open(name, driver="GTiff") as page:
                if page.shape != file.shape:
                    raise InputError(f"{source} has pages of different sizes. Save one of them.")
                pages.append(_values(source, page, notes))
        bands, facts = _bands(source, file), []
        if file.count > 1 and len(bands) == 1:
            facts.append(f"band {bands[0]} of {file.count}")
        if gaps := sum(int(np.ma.count_masked(page)) for page in pages):
            facts.append(f"{gaps:,} cell(s) are NoData or masked")
        if (scale := file.scales[bands[0] - 1], shift := file.offsets[bands[0] - 1]) != (1, 0):
            facts.append(f"values are {scale:g} times those stored, plus {shift:g}")
        name, place = file.descriptions[bands[0] - 1] or "", None
        if file.crs or not file.transform.is_identity:
            place = Georeference(file.crs.to_wkt() if file.crs else "", tuple(file.transform)[:6])
    grid = grid_from_memory(np.ma.stack(pages) if len(pages) > 1 else pages[0], source)
    grid.notes += dict.fromkeys(notes)
    grid.facts += facts
    grid.name, grid.georeference = name, place
    return grid
