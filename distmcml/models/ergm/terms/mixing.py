"""The terms that count the cells of a mixing matrix. Arguments are named as in ergm."""

from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.models.ergm import parts
from distmcml.models.ergm.census import IN, OUT, TOTAL
from distmcml.models.ergm.language.arguments import ABSENT, Context, excluding
from distmcml.models.ergm.language.expressions import RFormula
from distmcml.models.ergm.language.formula import LITERAL, NAME
from distmcml.models.ergm.network import BIPARTITE
from distmcml.models.ergm.parts import DyadicTerm, Statistic
from distmcml.models.ergm.terms.attribute import from_matrix

Margin = list[tuple[str, Floats]]


class _Cell(NamedTuple):
    row: int
    column: int
    name: str
    parts: tuple[DyadicTerm, ...]


def _cells(
    context: Context, rows: Margin, columns: Margin, joint: str, is_one: bool
) -> list[_Cell]:
    """By column. If both margins are of one attribute and ties have no direction, only those on
    and above the diagonal."""
    has_arcs, cells = context.network.has_arcs, []
    for across, (column, heads) in enumerate(columns):
        for up, (row, tails) in enumerate(rows):
            is_one_way = has_arcs or (is_one and row == column)
            own = (DyadicTerm(parts.PRODUCT if is_one_way else parts.CROSS, tails, heads),)
            if has_arcs or not is_one or up <= across:
                cells.append(_Cell(up, across, row + joint + column, own))
    return cells


def _chosen(context: Context, cells: list[_Cell], wanted: Any) -> list[_Cell]:
    """`wanted` may also be a matrix: of truths, of labels that merge cells, or of coordinates."""
    if not isinstance(wanted, np.ndarray):
        return [cells[index] for index in context.choose([cell.name for cell in cells], wanted)]
    at = {(cell.row, cell.column): cell for cell in cells}
    if wanted.dtype.kind in "fi" and wanted.shape[1] == 2:
        places = {(int(row) - 1, int(column) - 1) for row, column in np.nan_to_num(wanted).tolist()}
        return [cell for place, cell in at.items() if place in places]
    shape = tuple(1 + max(place[axis] for place in at) for axis in (0, 1))
    if wanted.shape != shape or wanted.dtype.kind in "fi":
        raise context.fail(f"levels2 must be {shape[0]} by {shape[1]} truths or labels.")
    if wanted.dtype == bool:
        return [cell for place, cell in at.items() if wanted[place]]
    groups = [
        _Cell(
            0,
            0,
            label,
            tuple(p for k, cell in at.items() if wanted[k] == label for p in cell.parts),
        )
        for label in sorted({wanted[place] for place in at} - {None, ""})
    ]
    return groups + [cell for place, cell in at.items() if wanted[place] == ""]


def _ends(context: Context) -> tuple[str, str]:
    return (OUT, IN) if context.network.kind == BIPARTITE else (TOTAL, TOTAL)


def nodemix(
    context: Context,
    /,
    attr: Any,
    base: Any = None,
    b1levels: Any = None,
    b2levels: Any = None,
    levels: Any = None,
    levels2: Any = ABSENT,
) -> list[Statistic]:
    found = [context.factor(attr, context.among(end)) for end in _ends(context)]
    wanted = [levels if each is None else each for each in (b1levels, b2levels)]
    rows, columns = map(context.indicators, found, wanted)
    cells = _cells(context, rows, columns, ".", True)
    chosen = _chosen(context, cells, excluding(context, levels2, base))
    context.require_few(len(chosen))
    return [Statistic(f"mix.{found[0].name}.{cell.name}", cell.parts) for cell in chosen]


def mm(context: Context, /, attrs: Any, levels: Any = None, levels2: Any = -1.0) -> list[Statistic]:
    sides, wanted = [attrs, attrs], [levels, levels]
    if isinstance(attrs, RFormula) and attrs.left:
        sides = [RFormula(None, side) for side in (attrs.left, attrs.right)]
        sides = [x.right.value if x.right.kind == LITERAL else x for x in sides]
    if isinstance(levels, RFormula) and levels.left:
        wanted = [RFormula(None, side) for side in (levels.left, levels.right)]
    margins, names = list[Margin](), []
    for side, own, end in zip(sides, wanted, _ends(context), strict=True):
        if isinstance(side, RFormula) and side.right[:2] == (NAME, "."):
            margins.append([(".", context.among(end) * 1.0)])
            names.append(".")
        else:
            found = context.factor(side, context.among(end))
            names.append(found.name)
            margins.append(
                [(f"{found.name}={text}", x) for text, x in context.indicators(found, own)]
            )
    rows, columns = margins
    is_one = len(set(names)) == 1
    chosen = _chosen(context, _cells(context, rows, columns, ",", is_one), levels2)
    context.require_few(len(chosen))
    return [Statistic(f"mm[{cell.name}]", cell.parts) for cell in chosen]


def attrcov(context: Context, /, attr: Any, mat: Any) -> list[Statistic]:
    network = context.network
    rows, columns = (context.factor(attr, context.among(end)) for end in _ends(context))
    shape = len(rows.levels), len(columns.levels)
    is_matrix = isinstance(mat, np.ndarray) and mat.dtype.kind in "fi" and np.isfinite(mat).all()
    if not is_matrix or mat.shape != shape or not (network.has_arcs or (mat == mat.T).all()):
        symmetric = "" if network.has_arcs else " symmetric"
        raise context.fail(f"mat must be a{symmetric} matrix of {shape[0]} by {shape[1]} numbers.")
    places = np.where(network.is_second, columns.codes, rows.codes).astype(int)
    square = np.pad(mat * 1.0, [(0, max(shape) - size) for size in shape])
    return [Statistic(f"attrcov.{rows.name}", (from_matrix(square, places),))]
