"""Adjacency matrices: SciPy's and NumPy's, and a square table of numbers."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from distmcml.errors import InputError
from distmcml.files import values
from distmcml.files.delimited import Cells
from distmcml.graphs.attributes import Attribute
from distmcml.graphs.listing import Edges, Listing
from distmcml.graphs.names import MAX_NODES, SECOND_MODE, Names, Words

_LABEL_LINES = 2


def numbered(count: int, first: int = 1, second_mode: int = 0) -> Names:
    names = Names()
    numbers = [np.arange(first, first + count), SECOND_MODE + np.arange(first, first + second_mode)]
    names.add(Words.of_numbers(np.concatenate(numbers)))
    return names


def list_matrix(source: str, kind: str, matrix: Any, names: Names | Sequence[Any]) -> Listing:
    """A symmetric matrix is undirected. One that is not square is of two modes."""
    from scipy import sparse

    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    entries, (height, width) = matrix.tocoo(), matrix.shape
    rows, cols, weights = entries.row, entries.col, entries.data
    if not np.isfinite(weights).all():
        bad = np.argmax(~np.isfinite(weights))
        raise InputError(
            f"{source}: the entry in row {rows[bad] + 1}, column {cols[bad] + 1} is {weights[bad]}."
        )
    listing = Listing(source=source, format=kind, names=names)
    if height != width:
        cols = cols + height
        listing.attributes["mode"] = Attribute(np.repeat([1.0, 2.0], [height, width]))
    elif (matrix != matrix.T).nnz:
        listing.directed = True
    else:
        listing.is_symmetric = True
        upper = rows <= cols
        rows, cols, weights = rows[upper], cols[upper], weights[upper]
    listing.pieces = [Edges.of(rows, cols, None if (weights == 1).all() else weights)]
    return listing


def list_square(source: str, kind: str, matrix: Any, first: int) -> Listing:
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] > MAX_NODES:
        raise InputError(f"{source}: an adjacency matrix must be square, not {matrix.shape}.")
    return list_matrix(source, kind, matrix, numbered(matrix.shape[0], first))


def may_be_square(head: bytes) -> bool:
    """Whether the text's first piece has no more lines than its last line has cells."""
    last = head.rstrip().rpartition(b"\n")[2]
    cells = len(re.findall(rb"[^\s,;|]+", last))
    return (
        cells > 2 and len(head.strip().split(b"\n", cells + _LABEL_LINES)) <= cells + _LABEL_LINES
    )


def read_square(cells: Cells) -> Listing | None:
    """A table of numbers with as many rows as columns, with or without labels on its sides."""
    rows, width = cells.rows, len(cells.rows[-1])
    top = [cell for cell in rows[0] if cell]
    for count, has_top in ((width, False), (width, True), (width - 1, True), (width - 1, False)):
        body = rows[has_top:]
        if len(body) != count or count < 3 or any(len(row) != width for row in body):
            continue
        labels = [row[0] for row in body] if count < width else top if has_top else None
        numbers = [[values.to_number(cell) for cell in row[-count:]] for row in body]
        matrix = np.array(numbers, float)
        is_labelled_alike = has_top and count < width and top[-count:] == labels
        if is_labelled_alike and np.isnan(matrix).any():
            row, column = (top[-count:][place] for place in np.argwhere(np.isnan(matrix))[0])
            raise InputError(
                f"{cells.source}: the matrix has no number at row {row!r}, column {column!r}. Put "
                "0 there; for an ERGM, list the dyads that were not observed with --unknown."
            )
        if not np.isfinite(matrix).all() or (labels and len(set(labels)) != count):
            continue
        is_like_a_graph = not matrix.diagonal().any() or (matrix == matrix.T).all()
        # Three edges with weights are also a square of numbers.
        is_mostly_ties = np.isin(matrix, (0, 1)).all()
        if is_labelled_alike or is_mostly_ties or (is_like_a_graph and count > 3):
            listing = list_matrix(cells.source, "matrix", matrix, labels or numbered(count))
            listing.notes += [*cells.notes, f"{cells.source} was read as an adjacency matrix."]
            return listing
    return None
