"""A user's own neighbourhood graph, checked and made undirected."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from distmcml.arrays import Array
from distmcml.errors import InputError
from distmcml.files.binary import unpacked
from distmcml.files.delimited import cells_of
from distmcml.files.geoda import read_geoda
from distmcml.files.pairs import Pairs, pairs_from_cells, pairs_from_labelled, pairs_from_table
from distmcml.files.read_matrix import matrix_of_table
from distmcml.files.read_table import columns_of, is_table, table_from_memory
from distmcml.files.text import read_text
from distmcml.files.values import as_text
from distmcml.graphs.adjacency import Adjacency


def _from_file(source: str, sites: int, known: Collection[str]) -> Pairs:
    notes: list[str] = []
    text = read_text(source, notes)
    return read_geoda(source, text, notes) or pairs_from_cells(
        cells_of(text, source, notes), sites, known
    )


def _from_frame(frame: Any, source: str, sites: int) -> Pairs | None:
    """If it is a matrix. A default index and default headings are no labels."""
    if (matrix := matrix_of_table(frame, source)) is None:
        return None
    if type(getattr(frame, "columns", None)).__name__ == "RangeIndex":
        matrix.columns = None
    return pairs_from_labelled(matrix, sites)


def _is_from_libpysal(given: Any) -> bool:
    return type(given).__module__.startswith("libpysal.")


def _from_libpysal(weights: Any, sites: int) -> Pairs:
    """A `W` or a `Graph`. Ids that count from 0 are libpysal's default, and mean positions."""
    ids = getattr(weights, "unique_ids", None)
    names = list(map(as_text, weights.id_order if ids is None else ids))
    if names == list(map(str, range(len(names)))):
        return pairs_from_matrix(weights.sparse, sites, ())
    matrix = weights.sparse.tocoo()
    return Pairs("weights", matrix.row, matrix.col, matrix.data.astype(float), names, True)


def pairs_from_edges(edges: Any, sites: int, known: Collection[str]) -> Pairs:
    """From a file, a table, or rows of two site names and perhaps a weight."""
    if _is_from_libpysal(edges):
        return _from_libpysal(edges, sites)
    edges, source = unpacked(edges, "edges")
    if isinstance(edges, str):
        return _from_file(source, sites, known)
    if isinstance(edges, np.ndarray) and len(edges) > 3 and edges.shape == (sites, sites):
        return pairs_from_matrix(edges, sites, known)
    is_wide = is_table(edges) and len(columns_of(edges)) > 3
    if is_wide and (found := _from_frame(edges, source, sites)):
        return found
    if not is_table(edges):
        rows = edges if isinstance(edges, np.ndarray) else np.array(edges, dtype=object)
        if rows.ndim != 2 or rows.shape[1] not in (2, 3):
            raise InputError(
                "edges must be a file, a table, or rows of two site names and perhaps a weight."
            )
        edges = dict(zip(("source", "target", "weight"), np.asarray(rows).T, strict=False))
    return pairs_from_table(table_from_memory(edges, source))


def pairs_from_matrix(weights: Any, sites: int, known: Collection[str]) -> Pairs:
    from scipy import sparse

    if _is_from_libpysal(weights):
        return _from_libpysal(weights, sites)
    weights, source = unpacked(weights, "weights")
    if isinstance(weights, str):
        return _from_file(source, sites, known)
    if is_table(weights) and (found := _from_frame(weights, source, sites)):
        return found
    try:
        matrix = sparse.csr_array(weights, dtype=float).tocoo()
    except (TypeError, ValueError):
        matrix = None
    if matrix is None or matrix.shape != (sites, sites) or not np.isfinite(matrix.data).all():
        raise InputError(f"weights must be a {sites} x {sites} matrix of finite numbers.")
    return Pairs("weights", matrix.row, matrix.col, matrix.data, is_matrix=True)


def to_graph(pairs: Pairs, site_names: Sequence[str], inside: Array) -> Adjacency:
    """The graph among the sites that are `inside` the region. Adds to `pairs.notes`."""
    is_loop = pairs.first == pairs.second
    if loops := np.count_nonzero(pairs.weights[is_loop]):
        pairs.notes.append(f"{pairs.source}: ignored {loops} pair(s) of a site with itself.")
    first, second, weights = pairs.first[~is_loop], pairs.second[~is_loop], pairs.weights[~is_loop]
    keys = np.minimum(first, second).astype(np.int64) * len(inside) + np.maximum(first, second)
    _, first_listed, which, listed = np.unique(keys, True, True, True)

    unequal = ~np.isclose(weights, weights[first_listed][which], rtol=1e-9, atol=0)
    one_way = (listed[which] == 1) & (weights != 0) & pairs.is_matrix
    if (unequal | one_way).any():
        entry = int(np.argmax(unequal | one_way))
        other = 0.0 if one_way[entry] else weights[first_listed][which][entry]
        raise InputError(
            f"{pairs.source}: the weights are asymmetric. The pair {site_names[first[entry]]!r} "
            f"and {site_names[second[entry]]!r} has weights {weights[entry]:g} and {other:g}. "
            "A field has a joint distribution only with one weight for each pair, so do not "
            "row-normalise them."
        )
    if len(set(listed)) > 1 or (listed > 2).any():
        pairs.notes.append(
            f"{pairs.source}: {(listed > 1).sum()} of {len(listed)} pairs are listed more than "
            "once. Each pair counts once."
        )
    kept = first_listed[
        inside[first[first_listed]] & inside[second[first_listed]] & (weights[first_listed] != 0)
    ]
    index = np.cumsum(inside) - 1
    return Adjacency.from_pairs(
        int(inside.sum()), index[first[kept]], index[second[kept]], weights[kept]
    )
