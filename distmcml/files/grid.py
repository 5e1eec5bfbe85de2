"""Grids: one cell of the file for each cell of the lattice."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, combinations, pairwise
from typing import Any

import numpy as np

from distmcml.arrays import Array
from distmcml.errors import InputError
from distmcml.files import totals, values
from distmcml.files.account import Reading, refusal
from distmcml.files.delimited import Cells
from distmcml.files.geography import Georeference
from distmcml.files.values import as_text

# So many consecutive numbers are no accident of the data.
_SURELY_NUMBERED = 10
# A table of sites has few columns, and enough rows that they are not distinct by chance.
_WIDEST_TABLE, _SHORTEST_TABLE = 30, 20


@dataclass
class Grid:
    """The cells of a lattice as they were read, before their values are interpreted."""

    source: str
    shape: tuple[int, ...]
    cells: Sequence[str] | Array  # row by row: text, or numbers with NaN for gaps
    locate_cell: values.Locator
    delimiter: str = ","
    notes: list[str] = field(default_factory=list)
    facts: list[str] = field(default_factory=list)
    georeference: Georeference | None = None
    # Of the band or the variable.
    name: str = ""


def _is_numbering(cells: list[str]) -> bool:
    levels = [values.to_level(cell) for cell in cells]
    return len(cells) > 2 and any(levels == list(range(k, k + len(cells))) for k in (0, 1))


def _is_labels(cells: list[str], body: Iterable[list[str]]) -> bool:
    """Whether these are names or consecutive numbers, and not values such as the `body` has."""
    if _is_numbering(cells):
        telling = set(cells[-1:] * (len(cells) < _SURELY_NUMBERED))
    elif (
        cells
        and len(set(cells)) == len(cells)
        and all(values.to_number(cell) is None for cell in cells)
        and any(values.to_level(cell) is None for cell in cells)
    ):
        telling = set(cells)
    else:
        return False
    return values.UNOBSERVED not in cells and all(map(telling.isdisjoint, body))


def _strip_labels(cells: Cells) -> int:
    """Drop a title, column headings and row names. Returns how many columns went."""
    dropped: list[int] = []
    heading = [""]
    while len(cells.rows) > 1:
        first, *body = cells.rows
        is_numbered = _is_numbering([row[0] for row in body])
        is_pivot = _is_pivot(first, body)
        if not is_pivot and not _is_labels(
            [cell for cell in first if cell], (row[is_numbered:] for row in body)
        ):
            break
        dropped, heading = [*dropped, cells.lines[0]], ["", *first[1:]] if is_pivot else first
        cells.drop_first(1)
        while sum(map(bool, heading)) == 1 and len(cells.rows) > 1 and not any(cells.rows[0]):
            cells.drop_first(1)  # the space below a title
    if not dropped:  # and so numbers down the side are more likely a fault in the data
        return 0
    span = f"Line {dropped[0]}" if len(dropped) == 1 else f"Lines {dropped[0]}-{dropped[-1]}"
    cells.notes.append(f"{span} of {cells.source}: read as a heading, not as cells.")
    width, rest = len(cells.rows[0]), [row[1:] for row in cells.rows]
    side, has_corner = [row[0] for row in cells.rows], not heading[0] or len(heading) == width - 1
    is_index = has_corner and _is_index(side) and sum(map(bool, heading)) == width - 1 > 1
    if is_index and len(side) > 2 and not is_progression(side, least=2):
        raise refusal(
            cells.source,
            Reading("with its rows in the order of the file", "delete the first column"),
            Reading("where their numbers put them", "sort them, and fill any that lack with NA"),
        )
    if width > 1 and (is_index or (has_corner and _is_numbering(side)) or _is_labels(side, rest)):
        cells.rows = rest
        cells.notes.append(f"The first column of {cells.source}: read as row names, not as cells.")
        return 1
    return 0


def is_progression(cells: list[str], least: int = 3) -> bool:
    """Whether these are numbers that go up or down by at least so many equal steps."""
    with np.errstate(all="ignore"):
        steps = np.diff(np.array([values.to_number(cell) for cell in cells], float))
        return len(steps) >= least and steps[0] != 0 and np.allclose(steps, steps[0], 1e-2, 0)


def _is_index(cells: list[str]) -> bool:
    numbers = [values.to_number(cell) for cell in cells]
    return len(set(cells)) == len(cells) and bool(np.isfinite(np.array(numbers, float)).all())


def _is_pivot(first: list[str], body: list[list[str]]) -> bool:
    """Whether coordinates run along the top and down the side, from a corner that is no number."""
    if not np.isnan(np.array(values.to_level(first[0]), float)):
        return False
    return is_progression(first[1:]) and is_progression([row[0] for row in body], least=2)


def _doubts(cells: Cells) -> list[str]:
    """Borders that were read as cells, though they look like labels."""
    rows, (first, *others) = cells.rows, cells.rows[-1]
    is_footer = values.to_level(first) is None and not any(others) and len(others) > 1
    borders = {
        "first row": is_progression(rows[0][1:]),
        "first column": is_progression([row[0] for row in rows[1:]]),
        "last row": is_footer and all(first not in row for row in rows[:-1]),
    }
    return [
        f"The {border} of {cells.source} was read as cells. If it holds labels, delete it."
        for border, is_odd in borders.items()
        if is_odd
    ]


def _first_gap(numbers: list[int]) -> int | None:
    """The first number that a rising list skips."""
    return next((above + 1 for above, below in pairwise(numbers) if below > above + 1), None)


def _as_numbers(rows: Iterable[Sequence[str]]) -> Array:
    return np.array([[values.to_level(cell) for cell in row] for row in rows], float)


def _drop_last(cells: Cells, border: str) -> None:
    if border == "row":
        del cells.rows[-1], cells.lines[-1]
    else:
        width = len(cells.rows[-1]) - 1
        # A heading that lacks its corner is one cell short.
        cells.rows = [row[:-1] if len(row) >= width else row for row in cells.rows]
    cells.notes.append(f"The last {border} of {cells.source} holds totals, and was left out.")


def drop_labelled_totals(cells: Cells) -> None:
    """A last row or column of numbers, under a label such as Total."""
    while len(cells.rows) > 2 and len(last := cells.rows[-1]) > 2:
        top = next((row for row in cells.rows if sum(map(bool, row)) > 1), last)
        ends = [row[-1] for row in cells.rows[cells.rows.index(top) + 1 :]]
        if totals.is_total_label(last[0]) and last[0] not in top[1:-1] and _are_numbers(last[1:]):
            _drop_last(cells, "row")
        elif totals.is_total_label(top[-1]) and _are_numbers(ends):
            if any(row[0] == top[-1] for row in cells.rows):
                break
            _drop_last(cells, "column")
        else:
            break


def _are_numbers(cells: Sequence[str]) -> bool:
    return any(cells) and None not in map(values.to_number, cells)


def _drop_plain_totals(cells: Cells) -> None:
    """A last row or column that has no label, but is the sum of the others."""
    rows = cells.rows
    # The ends are looked at first, to spare the reading of a large grid.
    if all(totals.ends_in_totals(_as_numbers(row[:k] for row in rows)) for k in (16, None)):
        _drop_last(cells, "row")
    if all(totals.ends_in_totals(_as_numbers(rows[:k]).T) for k in (16, None)):
        _drop_last(cells, "column")


def _are_coordinates(one: Array, other: Array) -> bool:
    """Whether two columns name each cell of most of a regular grid once."""
    sides = [np.unique(column) for column in (one, other)]
    if not all(len(side) > 1 and np.isfinite(side).all() for side in sides):
        return False
    is_regular = all(np.median(np.diff(side)) < 1.1 * np.diff(side).min() for side in sides)
    is_compact = len(sides[0]) * len(sides[1]) <= 4 * len(one) > 4 * max(map(len, sides))
    if not (is_regular and is_compact and len(set(zip(one, other, strict=True))) == len(one)):
        return False
    is_sorted = any(
        (np.diff(each) >= 0).all() or (np.diff(each) <= 0).all() for each in (one, other)
    )
    return len(one) >= _SHORTEST_TABLE or (is_sorted and len(one) >= 9)


def require_no_table(source: str, rows: Sequence[Sequence[Any]]) -> None:
    """A list of sites, with their coordinates, is also a rectangle of numbers."""
    if not 3 <= len(rows[0]) <= min(_WIDEST_TABLE, len(rows) - 1):
        return
    columns = (rows if isinstance(rows, np.ndarray) else _as_numbers(rows)).T
    for one, other in combinations(range(len(columns)), 2):
        if _are_coordinates(columns[one], columns[other]):
            raise refusal(
                source,
                Reading(
                    f"as a table of sites, whose coordinates are in columns {one + 1} and "
                    f"{other + 1}",
                    "head those columns 'row' and 'col', and the others with their names",
                ),
                Reading(f"as a {len(rows):,} x {len(columns)} grid", "save it as .npy"),
            )


def grid_from_cells(cells: Cells) -> Grid:
    drop_labelled_totals(cells)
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

    require_no_table(source, cells.rows)
    _drop_plain_totals(cells)
    width = len(cells.rows[0])

    def locate_cell(index: int) -> str:
        return f"{source}, line {lines[index // width]}, cell {index % width + 1 + named_columns}"

    if gap := _first_gap([index for index, row in enumerate(cells.rows) if any(row)]):
        cells.notes.append(
            f"{source}, line {lines[gap]}: an empty row, so the cells above and below it are not "
            "neighbours."
        )
    cells.notes += _doubts(cells)
    texts = list(chain.from_iterable(cells.rows))
    return Grid(source, (len(lines), width), texts, locate_cell, cells.delimiter, cells.notes)


def grid_from_memory(data: Any, source: str = "The data") -> Grid:
    """From an array of two or three dimensions, with NaN, None or a mask for gaps."""
    cells: Any
    array: Array
    try:
        array = np.asarray(np.ma.filled(np.ma.array(data, dtype=float), np.nan))
        cells = array.ravel()
    except (TypeError, ValueError):
        array = np.ma.array(data, dtype=object)
        cells = [as_text(cell).strip() for cell in array.ravel().tolist()]
    if array.ndim not in (2, 3) or not array.size:
        raise InputError(
            "The data must be a file name, a table, or a 2-D or 3-D array with rows of equal "
            "length. A list of sites needs `edges` or `weights`."
        )
    shape = array.shape

    def locate_cell(index: int) -> str:
        return f"{source}, cell {list(map(int, np.unravel_index(index, shape)))}"

    return Grid(source, shape, cells, locate_cell)
