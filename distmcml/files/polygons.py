"""Tables with a geometry: GeoPackage, shapefile and GeoJSON, through GDAL, and GeoDataFrames."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from distmcml.arrays import Array, Integers
from distmcml.errors import InputError
from distmcml.files.account import some
from distmcml.files.geography import Polygons
from distmcml.files.paths import locate, part_of
from distmcml.files.read_table import columns_of, table_from_memory
from distmcml.files.table import Table
from distmcml.files.text import magic, read_bytes

_GEOPACKAGE, _SHAPEFILE = b"SQLite format 3\0", b"\0\0'\n"
# Shapely's numbers for the kinds of geometry.
_POINT, _AREAS = 0, (3, 6)


def _is_geojson(source: str) -> bool:
    is_named = locate(source).suffix.lower() in (".geojson", ".json")
    return is_named and magic(source).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")


def is_vector_file(source: str) -> bool:
    return magic(source).startswith((_GEOPACKAGE, _SHAPEFILE)) or _is_geojson(source)


def is_geodataframe(data: Any) -> bool:
    return any(kind.__name__ == "GeoDataFrame" for kind in type(data).__mro__)


def _with_geometry(table: Table, shapes: Array, crs: str) -> Table:
    """Points become the coordinates of a survey."""
    import shapely

    kinds = np.where(shapely.is_empty(shapes), -1, shapely.get_type_id(shapes))
    if (kinds == _POINT).all():
        names = ("easting", "northing") if table.find("x") or table.find("y") else ("x", "y")
        table.columns |= dict(zip(names, shapely.get_coordinates(shapes).T, strict=True))
        table.crs = crs
    elif (is_odd := ~np.isin(kinds, _AREAS)).any():
        row = int(np.argmax(is_odd))
        found = "no geometry" if kinds[row] < 0 else f"a {shapes[row].geom_type}"
        raise InputError(
            f"{table.locate_row(row)} has {found}. Every site must be a polygon, or else every one "
            "a point."
        )
    else:
        table.polygons = Polygons(shapes, crs)
    return table


def table_from_geodataframe(data: Any, source: str) -> Table:
    own = data.geometry.name
    columns = {name: column for name, column in columns_of(data) if name != own}
    table = table_from_memory(columns or {"id": data.index}, source)
    return _with_geometry(table, np.array(data.geometry), data.crs.to_wkt() if data.crs else "")


def _layer(source: str, file: Any) -> str:
    import pyogrio

    layers = [name for name, kind in pyogrio.list_layers(file) if kind]
    if (wanted := part_of(source)) is not None:
        if wanted not in layers:
            raise InputError(
                f"{source}: there is no such layer. It has {some(layers or ['none'])}."
            )
        return wanted
    if len(layers) > 1:
        raise InputError(
            f"{source} has the layers {some(layers)}. Name one, as in '{source}#{layers[0]}'."
        )
    if not layers:
        raise InputError(f"{source} has no layer of polygons or points.")
    return str(layers[0])


def _require_parts(source: str, path: Path) -> None:
    for ending in (".dbf", ".shx"):
        if not any(path.with_suffix(each).exists() for each in (ending, ending.upper())):
            raise InputError(f"{source} needs its {ending} file beside it. Copy them together.")


def read_vector_file(source: str) -> Table:
    import shapely
    from pyogrio import raw

    file: Any = locate(source).absolute()
    if magic(source).startswith(_SHAPEFILE):
        _require_parts(source, file)
    elif _is_geojson(source):
        # GDAL would fetch a CRS that is a link, and open the files that a pipeline names.
        content = b"".join(read_bytes(source).lower().split())
        if b'"featurecollection"' not in content or b'"href"' in content or b"gdal_s" in content:
            raise InputError(f"{source} is not a plain collection of features. Save a GeoPackage.")
    try:
        with warnings.catch_warnings(action="ignore"):
            facts, _, geometry, columns = raw.read(file, layer=_layer(source, file), force_2d=True)
            shapes = shapely.from_wkb(geometry)
    except (InputError, MemoryError):
        raise
    except Exception:  # a decoder can fail in any way
        raise InputError(
            f"{source} is damaged or cut short, or has curved shapes. Export it again."
        ) from None
    named = dict(zip(facts["fields"], columns, strict=True))
    table = table_from_memory(named or {"id": 1 + np.arange(len(shapes))}, source)
    table.locate_row = lambda row: f"{source}, feature {row + 1}"
    return _with_geometry(table, shapes, _as_wkt(facts["crs"]))


def _as_wkt(crs: str | None) -> str:
    from rasterio.crs import CRS

    return str(CRS.from_user_input(crs).to_wkt()) if crs else ""


def contiguous_pairs(shapes: Array, *, is_rook: bool) -> Integers:
    """Two rows of polygons that touch or overlap: anywhere, or for a rook in more than points."""
    import shapely

    shapes = np.array(shapes)
    is_faulty = ~shapely.is_valid(shapes)
    shapes[is_faulty] = shapely.make_valid(shapes[is_faulty])
    pairs = shapely.STRtree(shapes).query(shapes, "intersects")
    pairs = pairs[:, pairs[0] < pairs[1]]
    if is_rook:
        pairs = pairs[:, ~shapely.relate_pattern(*shapes[pairs], "F***0****")]
    return np.asarray(pairs)
