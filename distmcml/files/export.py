"""Writing a value for each site, dyad or row: as CSV, Parquet, GeoTIFF or GeoPackage."""

import io
import os
import warnings
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any, BinaryIO

import numpy as np

from distmcml.arrays import Array
from distmcml.errors import InputError
from distmcml.files import values
from distmcml.files.atomic import open_new
from distmcml.files.csv_writer import CsvWriter, inert, needs_quotes
from distmcml.files.geography import Geography

Columns = Mapping[str, Array]
RASTER, VECTOR = (".tif", ".tiff"), (".gpkg",)
# Names that would promise another format than CSV.
_NOT_OFFERED = ".shp .geojson .json .xlsx .xls .nc .asc .npy .png .jpg .jpeg .pdf .svg .gz .zip"
# A longer table is written in single precision, which halves its size.
_LONG = 100_000


def suffix_of(path: str | os.PathLike[str]) -> str:
    return PurePath(path).suffix.lower()


def require_format(path: str | os.PathLike[str], geography: Geography) -> None:
    """Refuses a name whose format cannot hold these sites."""
    suffix, is_flat = suffix_of(path), len(geography.shape) == 2
    fault = None
    if suffix in _NOT_OFFERED.split():
        fault = "that format is not offered. End the name in .csv, .parquet, .tif or .gpkg"
    elif suffix in RASTER and not is_flat:
        other = ".gpkg or .csv" if geography.polygons else ".csv"
        fault = f"a GeoTIFF needs a 2-D grid. End the name in {other}"
    elif suffix in VECTOR and not (geography.polygons or (is_flat and geography.georeference)):
        fault = "a GeoPackage needs polygons, or a grid with coordinates. End the name in .csv"
    if fault:
        raise InputError(f"{path}: {fault}.")


def _as_arrow(columns: Columns, clean: Any = str) -> Any:
    import pyarrow as pa

    def converted(column: Array) -> Any:
        if column.dtype != object:
            return pa.array(column, mask=np.isnan(column) if column.dtype.kind == "f" else None)
        coded = pa.array(column, pa.string()).dictionary_encode()
        return pa.array(map(clean, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)

    return pa.table({name: converted(column) for name, column in columns.items()})


def _write_csv(stream: BinaryIO, ids: Columns, columns: Columns) -> None:
    from pyarrow import csv

    CsvWriter(header := io.StringIO()).writerow([*ids, *columns])
    stream.write(header.getvalue().encode(errors="backslashreplace"))
    short = {
        name: each.astype(np.float32) if each.dtype.kind == "f" and len(each) > _LONG else each
        for name, each in columns.items()
    }
    texts = {x for each in {**ids, **columns}.values() if each.dtype == object for x in each if x}
    # Arrow quotes all text or none.
    style = "needed" if any(needs_quotes(inert(text)) for text in texts) else "none"
    options = csv.WriteOptions(include_header=False, quoting_style=style)
    csv.write_csv(_as_arrow({**ids, **short}, inert), stream, options)


def _as_band(column: Array) -> tuple[Array, dict[str, str]]:
    """Labels that are not numbers are numbered from 1, and the band's tags say which is which."""
    if column.dtype != object:
        return column, {}
    labels = sorted(filter(None, set(column)))
    numbers: Any = [values.to_number(label) for label in labels]
    tags = {} if None not in numbers else {f"class_{k}": x for k, x in enumerate(labels, 1)}
    codes = dict(zip(labels, range(1, len(labels) + 1) if tags else numbers, strict=True))
    return np.array([codes.get(label, np.nan) for label in column]), tags


def _write_raster(stream: BinaryIO, columns: Columns, geography: Geography) -> None:
    import rasterio

    (height, width), place = geography.shape, geography.georeference
    profile = {"height": height, "width": width, "count": len(columns), "interleave": "band"}
    if place:
        profile |= {"crs": place.crs or None, "transform": rasterio.Affine(*place.transform)}
    with warnings.catch_warnings(action="ignore"), rasterio.MemoryFile() as held:
        with held.open("GTiff", dtype="float32", nodata=np.nan, **profile) as file:
            for band, (name, column) in enumerate(columns.items(), 1):
                numbers, tags = _as_band(column)
                file.write(geography.to_grid(numbers, np.float32), band)
                file.set_band_description(band, name)
                file.update_tags(band, **tags)
        stream.write(held.getbuffer())


def shapes_of(geography: Geography) -> tuple[Array, str]:
    """The sites' polygons, or the squares of their cells; and the reference system."""
    import shapely

    if geography.polygons:
        return geography.polygons
    if geography.georeference is None or geography.places is None or len(geography.shape) != 2:
        raise InputError("These sites have no geometry. Fit polygons, or a georeferenced raster.")
    corners = geography.places[..., None] + np.array([[0, 1, 1, 0], [0, 0, 1, 1]])[:, None]
    points = np.stack(geography.georeference.at(*corners), axis=-1)
    return shapely.polygons(points), geography.georeference.crs


def _write_vector(stream: BinaryIO, columns: Columns, geography: Geography, layer: str) -> None:
    import shapely
    from pyogrio import raw

    shapes, crs = shapes_of(geography)
    # A GeoPackage keeps the name fid for its own numbers.
    names = [name + "_" * (name.lower() in ("fid", "geom")) for name in columns]
    kind = "MultiPolygon" if (shapely.get_type_id(shapes) != 3).any() else "Polygon"
    with warnings.catch_warnings(action="ignore"):
        given = io.BytesIO(), shapely.to_wkb(shapes), list(columns.values()), names
        raw.write(*given, layer=layer, driver="GPKG", geometry_type=kind, crs=crs or None)
    stream.write(given[0].getbuffer())


def write_columns(
    path: str | os.PathLike[str], ids: Columns, columns: Columns, geography: Geography
) -> None:
    """To a new file, in the format that its name ends in; by default, CSV."""
    require_format(path, geography)
    with open_new(path) as stream:
        if (suffix := suffix_of(path)) in RASTER:
            _write_raster(stream, columns, geography)
        elif suffix in VECTOR:
            _write_vector(stream, {**ids, **columns}, geography, next(iter(columns)))
        elif suffix == ".parquet":
            from pyarrow import parquet

            parquet.write_table(_as_arrow({**ids, **columns}), stream, compression="zstd")
        else:
            _write_csv(stream, ids, columns)
