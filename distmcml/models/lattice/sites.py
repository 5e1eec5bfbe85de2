"""From a grid, an image or a table to a table with a row for each site of a field."""

import math
import re
from collections.abc import Collection
from pathlib import PurePath
from typing import Any

import numpy as np

from distmcml.errors import InputError, require_count
from distmcml.files import values
from distmcml.files.account import some
from distmcml.files.binary import unpacked
from distmcml.files.delimited import Cells, cells_of
from distmcml.files.esri import is_esri, read_esri
from distmcml.files.grid import Grid, grid_from_cells, grid_from_memory, is_progression
from distmcml.files.header import find_header, first_header, is_comment
from distmcml.files.image import is_image, read_image
from distmcml.files.keys import is_like_an_id, is_row_numbers
from distmcml.files.labelled_arrays import grid_from_xarray, is_xarray
from distmcml.files.matrix import is_numbered
from distmcml.files.plain_numbers import plain_table
from distmcml.files.polygons import (
    is_geodataframe,
    is_vector_file,
    read_vector_file,
    table_from_geodataframe,
)
from distmcml.files.raster import is_tiff, read_raster
from distmcml.files.read_table import (
    columns_of,
    is_table,
    table_from_cells,
    table_from_memory,
    without_totals,
)
from distmcml.files.table import Table
from distmcml.files.text import read_text
from distmcml.models.lattice.coordinates import AXES, axis_pairs, measured_axes

# A draw of a larger field would not fit in a laptop's memory.
_MAX_BLANK_SITES = 1 << 25
_NUMBERED = re.compile(r"(V|X|f|column_)?\d+")


def _grid_as_table(grid: Grid) -> Table:
    indices = np.indices(grid.shape, np.int32).reshape(len(grid.shape), -1) + 1
    columns = {"y": grid.cells, **dict(zip(AXES[-len(indices) :], indices, strict=True))}
    table = Table(grid.source, columns, grid.locate_cell, grid.delimiter, grid.notes, is_grid=True)
    table.facts, table.georeference, table.grid_shape = grid.facts, grid.georeference, grid.shape
    table.grid_names = tuple(filter(None, [grid.name, PurePath(grid.source).name.split(".")[0]]))
    return table


def blank_table(shape: Any) -> Table:
    """A full rectangle or box, for a model that has no data."""
    if not isinstance(shape, tuple | list) or len(shape) not in (2, 3):
        raise InputError(
            f"shape must be a number of rows and of columns, perhaps after one of layers, not "
            f"{shape!r}."
        )
    for side in shape:
        require_count("Each side of shape", side)
    if (sites := math.prod(map(int, shape))) > _MAX_BLANK_SITES:
        raise InputError(
            f"The shape has {sites:,} cells, and {_MAX_BLANK_SITES:,} is the limit. Choose a "
            "smaller one."
        )
    return _grid_as_table(grid_from_memory(np.zeros(shape)))


def _as_rows(data: Any) -> Any:
    """A data frame whose columns are merely numbered, as 0, V1 or column_0, is a grid."""
    columns = [
        pair
        for pair in columns_of(data, with_index=False)
        if not str(pair[0]).startswith("__index_level")
    ]
    if not columns or not all(_NUMBERED.fullmatch(str(name)) for name, _ in columns):
        return None
    table = table_from_memory(dict(columns))
    cells = list(table.columns.values())
    if not all(isinstance(column, np.ndarray) for column in cells):
        cells = list(map(table.texts, table.columns))
    return np.transpose(np.array(cells))


def _looks_like_a_table(cells: Cells) -> bool:
    """Whether the first row names the columns, as the heading of a grid would not."""
    first, names = cells.rows[0], {cell.lower() for cell in cells.rows[0]}
    is_worded = any(values.to_level(name) is None for name in names - {values.UNOBSERVED})
    if not is_worded or not all(map(set(first).isdisjoint, cells.rows[1:])):
        return False
    if is_progression(first[1:]):  # a pivot table, with the name of its rows in the corner
        return False
    named = [name for name in first if name]
    stems = {re.sub(r"\d+", "", name) for name in named}
    is_long = 2 <= len(named) <= len(cells.rows) / 4 and len(named) >= len(cells.rows[-1]) - 1
    are_words = len(stems) == len(named) and max(map(len, stems)) > 2 and not is_numbered(named)
    return bool(names & {"y", "row", "col", "id"}) or (is_long and are_words)


def _no_coordinates(where: str) -> InputError:
    return InputError(
        f"{where}: this looks like a table, but a table needs the columns 'row' and 'col', or "
        "coordinates on a regular grid such as x and y, or a neighbourhood graph given by --edges."
    )


def _table_of_text(source: str, own_graph: bool) -> Table:
    notes: list[str] = []
    if is_esri(text := read_text(source, notes)):
        return _grid_as_table(read_esri(source, text, notes))
    plain = None if own_graph else plain_table(text, source, notes)
    if plain and axis_pairs(plain.columns):
        return plain
    cells = cells_of(text, source, notes)
    if own_graph:
        if (header := first_header(cells, min(2, sum(map(bool, cells.rows[-1]))))) is None:
            raise InputError(
                f"{cells.source} has no header. With a neighbourhood graph, the data must be a "
                "table with a row for each site, an 'id' column and a response."
            )
        return table_from_cells(cells, header)

    def has_axes(row: list[str]) -> bool:
        # A grid of classes may have x and y in it, but then not only once.
        pairs, others = axis_pairs(row), (other for other in cells.rows[:99] if other is not row)
        return bool(pairs) and not any(set(pairs[0]) <= set(other) for other in others)

    header = find_header(cells, lambda row: has_axes(row) and not is_comment(row))
    if header is not None or (header := find_header(cells, has_axes)) is not None:
        return table_from_cells(cells, header)
    if _looks_like_a_table(cells):
        raise _no_coordinates(f"{cells.source}, line {cells.lines[0]}")
    return _grid_as_table(grid_from_cells(cells))


def read_sites(data: Any, own_graph: bool, name: str = "The data") -> Table:
    """`name` is for messages, unless the data are a file."""
    data, source = unpacked(data, name)
    if is_xarray(data) and not (own_graph and getattr(data, "ndim", 0) == 1):
        return _grid_as_table(grid_from_xarray(data, source))
    if is_table(data) and (rows := _as_rows(data)) is not None:
        data = rows
    if is_table(data):
        make = table_from_geodataframe if is_geodataframe(data) else table_from_memory
        table, index = make(data, source), getattr(data, "index", None)
        own_graph |= table.polygons is not None
        is_labelled = hasattr(index, "names") and type(index).__name__ != "RangeIndex"
        if own_graph and index is not None and is_labelled and list(index.names) == [None]:
            table.columns.setdefault("", list(map(values.as_text, index)))
        return table if table.polygons else without_totals(table)
    if not isinstance(data, str):
        if own_graph and np.ndim(data) == 1:
            return table_from_memory({"y": data}, source)
        return _grid_as_table(grid_from_memory(data, source))
    if is_vector_file(source):
        return read_vector_file(source)
    if is_tiff(source):
        return _grid_as_table(read_raster(source))
    if is_image(source):
        return _grid_as_table(read_image(source))
    return _table_of_text(source, own_graph)


def find_axes(table: Table, response: str) -> tuple[str, str]:
    pairs = axis_pairs(table.columns)
    if pairs and pairs[0][0].lower() == "row":
        return pairs[0]
    for pair in pairs:
        # Longitudes and latitudes may be those of a grid that is regular in metres.
        if measured_axes(table, pair):
            return pair
    if (
        pairs
        and len(table) > 2
        and (table.find(response) not in pairs[-1] or len(table.columns) > 2)
    ):
        down, across = pairs[-1]
        raise InputError(
            f"{table.source}: the points given by {across!r} and {down!r} are not one to a cell of "
            "a regular grid. Give the columns 'row' and 'col', or say which are neighbours with "
            "--edges."
        )
    raise _no_coordinates(table.source)


def _value_columns(table: Table, axes: Collection[str]) -> list[str]:
    left = [
        name
        for name in table.columns
        if name and name not in axes and not is_like_an_id(name) and not is_row_numbers(table, name)
    ]
    return [name for name in left if name != table.find(AXES[0])] or left


def _find_response(table: Table, wanted: str, own_graph: bool) -> str:
    """The default, y, stands for a table's only column of values if it has no such column."""
    axes = () if own_graph else table.axes
    if wanted != "y" or table.find(wanted) not in (None, *axes):
        return wanted
    left = _value_columns(table, axes)
    if len(left) == 1:
        table.note(f"{table.source}: the response is {left[0]!r}, the only column of values.")
        return left[0]
    if table.find(wanted):
        raise InputError(
            f"{table.source}: 'y' is a coordinate, so name the response in a formula, as in "
            f"'{(left or ['value'])[0]} ~ 1'." + (f" It could be {some(left)}." if left else "")
        )
    return wanted


def load_columns(data: Any) -> tuple[Table, list[str]]:
    """A table of a lattice's cells, and the headings of its columns of values."""
    table = read_sites(data, False)
    if table.is_grid:
        return table, ["y"]
    table.axes = find_axes(table, "")
    return table, _value_columns(table, table.axes)


def load_table(data: Any, own_graph: bool, response: str) -> tuple[Table, str]:
    """A table with one row for each cell, and the heading of its response.

    A grid has the columns y, row and col, and in 3-D also layer.
    """
    table = read_sites(data, own_graph)
    if table.is_grid:
        return table, response
    if not (own_graph := own_graph or table.polygons is not None):
        table.axes = find_axes(table, response)
        table.used.clear()
    return table, _find_response(table, response, own_graph)
