"""From a grid or a table to the sites of a field, their values and their neighbours."""

import os
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from distmcml.arrays import Array, Integers
from distmcml.errors import InputError, require_count
from distmcml.files import values
from distmcml.files.delimited import read_cells
from distmcml.files.grid import Grid, grid_from_cells, grid_from_memory
from distmcml.files.table import Table, find_header, is_table, table_from_cells, table_from_memory
from distmcml.graphs.adjacency import Adjacency, lattice_graph

_NAME_COLUMNS = ("id", "node", "site", "name")
# Keeps row * width + col inside 64 bits.
_LARGEST_COORDINATE = 2**30


@dataclass(frozen=True)
class Positions:
    """Where the sites of a lattice lie. `rows` and `cols` count from 0, at `origin`."""

    rows: Integers
    cols: Integers
    shape: tuple[int, int]
    origin: tuple[int, int]


def _has_coordinates(row: list[str]) -> bool:
    return {"row", "col"} <= {cell.lower() for cell in row}


def _grid_as_table(grid: Grid) -> Table:
    rows, cols = np.divmod(np.arange(grid.levels.size, dtype=np.int32), grid.levels.shape[1])
    columns = {"y": grid.levels.ravel(), "row": rows + 1, "col": cols + 1}
    return Table(grid.source, dict(columns), grid.locate_cell, notes=grid.notes, is_grid=True)


def blank_table(shape: Any) -> Table:
    """A full rectangle, for a model that has no data."""
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise InputError(f"shape must be a number of rows and of columns, not {shape!r}.")
    for side in shape:
        require_count("Each side of shape", side)
    return _grid_as_table(grid_from_memory(np.zeros(shape)))


def load_table(data: Any, own_graph: bool) -> Table:
    """One row for each cell. A grid has the columns y, row and col."""
    # A data frame whose columns are merely numbered is a grid.
    is_numbered = all(isinstance(name, Integral) for name in getattr(data, "columns", [None]))
    if is_table(data) and not is_numbered:
        return table_from_memory(data)
    if not isinstance(data, str | os.PathLike):
        if own_graph and np.ndim(data) == 1:
            return table_from_memory({"y": data})
        return _grid_as_table(grid_from_memory(data))
    cells = read_cells(os.fspath(data))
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
    if names & {"y", "row", "col", "id"} and any(values.to_level(name) is None for name in names):
        raise InputError(
            f"{cells.source}, line {cells.lines[0]}: this looks like a table, but a table needs "
            "the columns 'row' and 'col', or a neighbourhood graph given by --edges."
        )
    return _grid_as_table(grid_from_cells(cells))


def read_response(table: Table, name: str) -> tuple[Array, Array]:
    """Which rows are inside the region, and which of those are 1 rather than 0 or -1."""
    levels = table.levels(name)
    inside = ~np.isnan(levels)
    low = -1 if (levels == -1).sum() > (levels == 0).sum() else 0
    odd = inside & (levels != 1) & (levels != low)
    if odd.any():
        first = int(np.argmax(odd))
        raise InputError(
            f"{table.where(name)(first)}: the value {levels[first]:g} is neither {low} nor 1 "
            f"({odd.sum()} such cell(s) in all). A binary field has two values: recode or "
            "threshold the data, and leave cells outside the region empty."
        )
    if not inside.any():
        raise InputError(f"{table.source} has no values: every cell is empty.")
    if not inside.all() and not table.is_grid:
        table.notes.append(
            f"{table.source}: {(~inside).sum()} row(s) have no {name!r}, and count as outside the "
            "region."
        )
    return inside, levels[inside] == 1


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


def _coordinates(table: Table, name: str) -> Integers:
    column = table.column(name)
    if column.dtype == object:
        column = np.full(len(column), np.nan)
    good = (np.abs(column) < _LARGEST_COORDINATE) & (column == np.round(column))
    if not good.all():
        raise InputError(
            f"{table.where(name)(int(np.argmin(good)))}: a cell's {name} must be a whole number. "
            "Number the rows and columns of the lattice 1, 2, 3 and so on."
        )
    return column.astype(np.int64)


def lay_out(
    table: Table, inside: Array, neighbours: int, torus: bool
) -> tuple[Positions, Adjacency]:
    rows, cols = _coordinates(table, "row"), _coordinates(table, "col")
    origin = int(rows.min()), int(cols.min())
    rows, cols = rows - origin[0], cols - origin[1]
    shape = int(rows.max()) + 1, int(cols.max()) + 1
    keys = rows * shape[1] + cols
    order = np.argsort(keys, kind="stable")
    if len(repeats := order[1:][np.diff(keys[order]) == 0]):
        row = int(repeats.min())
        raise InputError(
            f"{table.locate_row(row)}: the cell at row {rows[row] + origin[0]}, col "
            f"{cols[row] + origin[1]} is listed twice. Keep one line for each cell."
        )
    rows, cols = rows[inside].astype(np.int32), cols[inside].astype(np.int32)
    if torus and (np.ptp(rows) + 1, np.ptp(cols) + 1) != shape:
        raise InputError(
            f"{table.source}: a whole border row or column is empty, so the torus would not close. "
            "Remove it, and any delimiter at the ends of the lines."
        )
    return Positions(rows, cols, shape, origin), lattice_graph(rows, cols, shape, neighbours, torus)
