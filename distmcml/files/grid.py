"""Grids: one cell of the file for each cell of the lattice."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import chain, pairwise
from typing import Any

import numpy as np

from distmcml.arrays import Floats
from distmcml.errors import InputError
from distmcml.files import values
from distmcml.files.delimited import Cells


@dataclass
class Grid:
    source: str
    levels: Floats  # NaN outside the region
    locate_cell: values.Locator  # takes an index into the flattened grid
    notes: list[str] = field(default_factory=list)


def _is_labels(cells: list[str]) -> bool:
    """Whether these are names, or consecutive numbers that go beyond 0 and 1."""
    levels = [values.to_level(cell) for cell in cells]
    if all(level is None for level in levels):
        return bool(cells)
    return len(cells) > 2 and any(levels == list(range(k, k + len(cells))) for k in (0, 1))


def _strip_labels(cells: Cells) -> int:
    """Drop a title, column headings and row names. Returns how many columns went."""
    dropped = []
    while len(cells.rows) > 1 and _is_labels([cell for cell in cells.rows[0] if cell]):
        dropped.append(cells.lines[0])
        cells.drop_first(1)
    if dropped:
        span = f"Line {dropped[0]}" if len(dropped) == 1 else f"Lines {dropped[0]}-{dropped[-1]}"
        cells.notes.append(f"{span} of {cells.source}: read as a heading, not as cells.")
    # Without headings above them, numbers down the side are more likely a fault in the data.
    if dropped and len(cells.rows[0]) > 1 and _is_labels([row[0] for row in cells.rows]):
        cells.rows = [row[1:] for row in cells.rows]
        cells.notes.append(f"The first column of {cells.source}: read as row names, not as cells.")
        return 1
    return 0


def _first_gap(numbers: list[int]) -> int | None:
    """The first number that a rising list skips."""
    return next((above + 1 for above, below in pairwise(numbers) if below > above + 1), None)


def grid_from_cells(cells: Cells) -> Grid:
    named_columns = _strip_labels(cells)
    source, lines = cells.source, cells.lines
    width = Counter(map(len, cells.rows)).most_common(1)[0][0]
    for row, line in zip(cells.rows, lines, strict=True):
        if len(row) != width:
            raise InputError(
                f"{source}, line {line}: {len(row)} cells, but other rows have {width}. Every row "
                "of a grid needs the same number; leave cells outside the region empty."
            )
    if blank := _first_gap(lines):
        raise InputError(
            f"{source}, line {blank}: a blank line inside the grid. Delete it or, if it is a row "
            "outside the region, fill it with NA."
        )

    def locate_cell(index: int) -> str:
        return f"{source}, line {lines[index // width]}, cell {index % width + 1 + named_columns}"

    levels = values.to_levels(list(chain.from_iterable(cells.rows)), locate_cell)
    if marked := int(np.isnan(levels).sum()) - sum(row.count("") for row in cells.rows):
        cells.notes.append(
            f"{source}: {marked} cell(s) marked missing count as outside the region."
        )
    if gap := _first_gap([index for index, row in enumerate(cells.rows) if any(row)]):
        cells.notes.append(
            f"{source}, line {lines[gap]}: an empty row, so the cells above and below it are not "
            "neighbours."
        )
    return Grid(source, levels.reshape(-1, width), locate_cell, cells.notes)


def grid_from_memory(data: Any) -> Grid:
    """From a 2-D array, with NaN, None or a mask outside the region."""
    try:
        levels: Floats = np.asarray(np.ma.filled(np.ma.array(data, dtype=float), np.nan))
    except (TypeError, ValueError):
        levels = np.zeros(0)
    if levels.ndim != 2:
        raise InputError(
            "The data must be a file name, a table, or a 2-D array of numbers with rows of equal "
            "length. A list of sites needs `edges` or `weights`."
        )
    width = levels.shape[1]
    return Grid("The data", levels, lambda index: f"The data, cell {list(divmod(index, width))}")
