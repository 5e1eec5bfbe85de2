"""From a grid, an image or a table to a table with a row for each site of a field."""

import math
import re
from typing import Any

import numpy as np

from distmcml.errors import InputError, require_count
from distmcml.files import values
from distmcml.files.binary import unpacked
from distmcml.files.delimited import cells_of
from distmcml.files.esri import is_esri, read_esri
from distmcml.files.grid import Grid, grid_from_cells, grid_from_memory
from distmcml.files.image import is_image, read_image
from distmcml.files.limits import require_cells
from distmcml.files.table import (
    Table,
    columns_of,
    find_header,
    is_table,
    table_from_cells,
    table_from_memory,
)
from distmcml.files.text import read_text

AXES = ("layer", "row", "col")
_NUMBERED = re.compile(r"(V|X|f|column_)?\d+")
_NAME_COLUMNS = ("id", "node", "site", "name")


def _has_coordinates(row: list[str]) -> bool:
    return {"row", "col"} <= {cell.lower() for cell in row}


def _grid_as_table(grid: Grid) -> Table:
    places = np.indices(grid.shape, np.int32).reshape(len(grid.shape), -1) + 1
    columns = {"y": grid.cells, **dict(zip(AXES[-len(places) :], places, strict=True))}
    return Table(grid.source, columns, grid.locate_cell, grid.delimiter, grid.notes, is_grid=True)


def blank_table(shape: Any) -> Table:
    """A full rectangle or box, for a model that has no data."""
    if not isinstance(shape, tuple | list) or len(shape) not in (2, 3):
        raise InputError(
            f"shape must be a number of rows and of columns, perhaps after one of layers, not "
            f"{shape!r}."
        )
    for side in shape:
        require_count("Each side of shape", side)
    require_cells("The shape", math.prod(map(int, shape)))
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


def load_table(data: Any, own_graph: bool) -> Table:
    """One row for each cell. A grid has the columns y, row and col, and in 3-D also layer."""
    data, source = unpacked(data)
    if is_table(data) and (rows := _as_rows(data)) is not None:
        data = rows
    if is_table(data):
        return table_from_memory(data, source)
    if not isinstance(data, str):
        if own_graph and np.ndim(data) == 1:
            return table_from_memory({"y": data}, source)
        return _grid_as_table(grid_from_memory(data, source))
    if is_image(source):
        return _grid_as_table(read_image(source))
    notes: list[str] = []
    if is_esri(text := read_text(source, notes)):
        return _grid_as_table(read_esri(source, text, notes))
    cells = cells_of(text, source, notes)
    if own_graph:
        filled = sum(map(bool, cells.rows[-1]))
        header = find_header(cells, lambda row: sum(map(bool, row)) >= min(2, filled))
        if header is None or all(values.to_number(c) is not None for c in cells.rows[header]):
            raise InputError(
                f"{cells.source} has no header. With a neighbourhood graph, the data must be a "
                "table with a row for each site, an 'id' column and a response."
            )
        return table_from_cells(cells, header)
    if (header := find_header(cells, _has_coordinates)) is not None:
        return table_from_cells(cells, header)
    names = {cell.lower() for cell in cells.rows[0]}
    is_worded = any(values.to_level(name) is None for name in names - {values.UNOBSERVED})
    is_header = is_worded and all(map(set(cells.rows[0]).isdisjoint, cells.rows[1:]))
    if names & {"y", "row", "col", "id"} and is_header:
        raise InputError(
            f"{cells.source}, line {cells.lines[0]}: this looks like a table, but a table needs "
            "the columns 'row' and 'col', or a neighbourhood graph given by --edges."
        )
    return _grid_as_table(grid_from_cells(cells))


def site_names(table: Table, from_file: bool) -> list[str]:
    """What a neighbourhood graph calls each row: its id or, failing that, its position from 0.

    A file never means positions, so there the first column serves as the id.
    """
    column = next(filter(None, map(table.find, _NAME_COLUMNS)), None)
    if column is None and not from_file:
        return [str(position) for position in range(len(table))]
    column = next(iter(table.columns)) if column is None else column
    seen: set[str] = set()
    for row, name in enumerate(names := list(table.texts(column))):
        if name in seen:
            raise InputError(
                f"{table.where(column)(row)}: the site name {name!r} is used twice. Give the table "
                "an 'id' column that names each site as the neighbourhood graph does."
            )
        seen.add(name)
    return names
