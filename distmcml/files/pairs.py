"""Neighbourhood files: a list of pairs of site names, or a square matrix of weights."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.errors import InputError
from distmcml.files import values
from distmcml.files.delimited import Cells, read_cells
from distmcml.files.table import Table, find_header, table_from_cells

# The usual headings of a table of pairs or edges.
END_NAMES = (
    *(("source", "target"), ("from", "to"), ("src", "dst"), ("src", "dest"), ("tail", "head")),
    *(("source", "destination"), ("origin", "destination"), ("sender", "receiver")),
    *(("sender", "recipient"), ("ego", "alter"), ("follower", "followee"), ("start", "end")),
)
WEIGHT_NAMES = ("weight", "weights", "w", "value")


@dataclass
class Pairs:
    """Pairs of positions, as they were listed: perhaps both ways, repeated, or with loops."""

    source: str
    first: Integers
    second: Integers
    weights: Floats
    # In a matrix, a pair that appears one way only has weight 0 the other way.
    is_matrix: bool = False
    notes: list[str] = field(default_factory=list)


def _as_matrix(cells: Cells, sites: int) -> Pairs | None:
    if len(cells.rows) != sites or any(len(row) != sites for row in cells.rows):
        return None
    matrix = np.array([[values.to_number(cell) for cell in row] for row in cells.rows], float)
    if not np.isfinite(matrix).all() or matrix.diagonal().any():
        return None
    first, second = np.nonzero(matrix)
    return Pairs(cells.source, first, second, matrix[first, second], True, cells.notes)


def _add_header(cells: Cells, position: dict[str, int]) -> int:
    """The index of the header, after making one up if the list has none."""
    start = find_header(
        cells,
        lambda row: (
            len(row) > 1
            and not row[0].startswith(("#", "%"))
            and not position.keys().isdisjoint(row)
        ),
    )
    if start is None:
        raise InputError(
            f"{cells.source}: its first lines hold no pair of the data's site names, such as "
            f"{next(iter(position))!r}. List two site names on each line."
        )
    above = next((i for i in range(start - 1, -1, -1) if any(cells.rows[i])), None)
    if above is not None:
        names = [cell for cell in cells.rows[above] if cell]
        if len(names) > 1 and not names[0].startswith(("#", "%")):
            if all(values.to_number(name) is None for name in names):
                return above
            # Numbers are no header: this line pairs two unknown sites, and will be refused.
            start = above
    cells.rows.insert(start, ["source", "target", "weight"][: len(cells.rows[start])])
    cells.lines.insert(start, 0)
    return start


def read_pairs(source: str, site_names: Sequence[str]) -> Pairs:
    cells = read_cells(source)
    if matrix := _as_matrix(cells, len(site_names)):
        return matrix
    position = positions_by_name(site_names)
    return pairs_from_table(table_from_cells(cells, _add_header(cells, position)), position)


def positions_by_name(site_names: Sequence[str]) -> dict[str, int]:
    position = {name: place for place, name in enumerate(site_names)}
    # An accented letter has two encodings that look the same, and macOS favours the other.
    for place, name in enumerate(site_names):
        for form in ("NFC", "NFD"):
            position.setdefault(unicodedata.normalize(form, name), place)
    return position


def pairs_from_table(table: Table, position: dict[str, int]) -> Pairs:
    source = table.source
    named = [name for name in table.columns if name]
    ends = next((pair for pair in END_NAMES if all(map(table.find, pair))), named[:2])
    if len(ends) < 2:
        raise InputError(f"{source} needs two columns of site names, with different headings.")

    def positions(name: str) -> Integers:
        texts = table.texts(name)
        found = np.array([position.get(text, -1) for text in texts])
        if (found < 0).any():
            row = int(np.argmax(found < 0))
            raise InputError(
                f"{table.locate_row(row)}: the data have no site {texts[row]!r}. Names must match "
                "as text; add the site, or remove the pair."
            )
        return found

    weights = np.ones(len(table))
    weight_name = next(filter(None, map(table.find, WEIGHT_NAMES)), None)
    if weight_name:
        weights = table.column(weight_name)
        bad = [0] if weights.dtype == object else np.flatnonzero(~np.isfinite(weights))
        if len(bad):
            raise InputError(f"{table.where(weight_name)(bad[0])}: a weight must be a number.")
    elif len(named) > 2:
        table.notes.append(f"{source} has no column 'weight', so every pair has weight 1.")
    return Pairs(source, positions(ends[0]), positions(ends[1]), weights, notes=table.notes)
