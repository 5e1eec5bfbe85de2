"""The change statistics: what toggling one dyad does to the log-odds, and to the cached counts."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from distmcml.arrays import Array, Floats, Integers
from distmcml.compiled import inline, noalloc
from distmcml.intrinsics import keep_rolled
from distmcml.models.ergm.change_functions import call_at
from distmcml.models.ergm.lists import (
    AdjacencyLists,
    add_edge,
    common_neighbours,
    edge_id,
    hide_edge,
    length,
    neighbour,
    remove_edge,
    restore_edge,
    u,
)
from distmcml.models.ergm.parts import (
    ABSDIFF,
    COMPILED,
    CROSS,
    CUSTOM,
    MUTUAL,
    PRODUCT,
    SAME,
    SUM,
    TAIL_STARS,
)

# Tables are those of out-, in- and total degree; edgewise counts; dyadwise counts; and last, each
# edgewise count's own value, where the others hold what one more adds.
DEGREE_TABLES = 3


class TermArrays(NamedTuple):
    """A formula, as the kernels read it.

    Nodes that no dyadic part tells apart have one *type*, and dyads at which all those parts have
    the same values form a *class*. A part that would make too many types is left *unclassed*.

    Attributes
    ----------
    inward : int
        The number of the first list of in-neighbours; see `lists`.
    has_general_parts : bool
        Whether there are unclassed, incremental or dyadwise parts, which the fast path leaves out.
    types, classes : ndarray
        Each node's type, and each pair of types' class.
    dyadic, ends, matrices : ndarray
        For each unclassed part: its kind, power and matrix's index; its values at the nodes; and
        the matrices.
    edgewise, dyadwise : ndarray, shape (counts, 2)
        For each count of shared partners, what to add to a pair's nodes to get the two lists to
        intersect: 0 or `inward`.
    incremental, codes : ndarray
        For each incremental part, its `dispatch` and its number of codes; and the codes, padded.
    inverse : ndarray
        By degree, one over the number of neighbours that a triadic proposal can choose from.
    """

    nodes: int
    inward: int
    is_dense: bool
    has_degrees: bool
    # Whether there is anything but classes and edgewise counts.
    has_general_parts: bool
    type_count: int
    types: Integers
    classes: Integers
    dyadic: Floats
    ends: Floats
    matrices: Floats
    edgewise: Integers
    dyadwise: Integers
    incremental: Integers
    codes: Floats
    inverse: Floats


class Caches(NamedTuple):
    """What a replica keeps beside its graph, so that a toggle takes only local work.

    Attributes
    ----------
    partners : ndarray, shape (edgewise counts, ids)
        The number of shared partners of each edge.
    pairs : ndarray
        The same for each pair of nodes, in a small graph. Otherwise empty.
    histograms : ndarray
        One for each count. Only the dyadwise ones are kept up to date.
    sums, changes : ndarray
        Each incremental part's statistic, and its change statistic at the last dyad.
    found : ndarray
        The output of `common_neighbours`.
    touched, sizes : ndarray
        For each edgewise count, the edges whose shared partners the last dyad would change; and
        their number, with that dyad's own shared partners.
    matrix : ndarray
        The adjacency matrix, if a user's term needs it.
    """

    partners: Integers
    pairs: Integers
    histograms: Integers
    sums: Floats
    changes: Floats
    found: Integers
    touched: Integers
    sizes: Integers
    matrix: Array


class Weights(NamedTuple):
    """The log-odds at one θ or, with one more axis, at each of several."""

    logs: Floats  # of each class
    odds: Floats
    tables: Floats
    factors: Floats  # the exponentials of `tables`
    others: Floats  # of each unclassed part, and then each incremental one


@inline
def weights_at(weights: Weights, row: int) -> Weights:
    return Weights(
        weights.logs[row],
        weights.odds[row],
        weights.tables[row],
        weights.factors[row],
        weights.others[row],
    )


@intrinsic
def _call(_: Any, address: Any, cells: Any, size: Any, tail: Any, head: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        data = context.make_array(cells)(context, builder, args[1]).data
        kind = ir.FunctionType(ir.DoubleType(), [data.type, *[ir.IntType(64)] * 3])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), [data, *args[2:]])

    return types.float64(types.int64, cells, types.int64, types.int64, types.int64), emit


@inline
def _at(tables: Floats, table: int, count: int) -> float:
    """Tables end where they have all levelled off."""
    return tables[u(table), min(u(count), u(tables.shape[1] - 1))]


@inline
def dyad_class(arrays: TermArrays, tail: int, head: int) -> int:
    return arrays.classes[u(arrays.types[u(tail)] * arrays.type_count + arrays.types[u(head)])]


@inline
def dyadic_value(arrays: TermArrays, part: int, tail: int, head: int) -> float:
    kind, power = arrays.dyadic[part, 0], arrays.dyadic[part, 1]
    first, second = arrays.ends[part, 0, u(tail)], arrays.ends[part, 1, u(head)]
    if kind == SUM:
        return first + second
    if kind == SAME:
        return 1.0 * (first == second)
    if kind == ABSDIFF:
        return abs(first - second) if power == 1 else abs(first - second) ** power
    if kind == PRODUCT:
        return first * second
    if kind == CROSS:
        return first * second + arrays.ends[part, 0, u(head)] * arrays.ends[part, 1, u(tail)]
    return arrays.matrices[int(arrays.dyadic[part, 2]), u(first), u(second)]


@inline
def _affected_pairs(
    arrays: TermArrays, offsets: Integers, side: int, tail: int, head: int
) -> tuple[int, int]:
    """The node whose pairs gain a partner by the edge, as their first (side 0) or second, and the
    list of the nodes that it is paired with."""
    is_tail = offsets[side] == 0 if arrays.inward else side == 0
    return (tail if is_tail else head), (head if is_tail else tail) + arrays.inward - offsets[
        1 - side
    ]


@inline
def _prepare_arcs(
    arrays: TermArrays, lists: AdjacencyLists, caches: Caches, tail: int, head: int
) -> None:
    for count in range(len(arrays.edgewise)):
        offsets, size = arrays.edgewise[count], 0
        for side in range(3):
            one, two = tail + offsets[0], head + offsets[1]
            if side < 2:
                node, two = _affected_pairs(arrays, offsets, side, tail, head)
                one = node + side * arrays.inward
            shared, _ = common_neighbours(lists, one, two, caches.found, arrays.inverse)
            if side == 2:
                caches.sizes[count, 0], caches.sizes[count, 1] = size, shared
            else:
                for index in range(shared):
                    caches.touched[count, u(size + index)] = caches.found[u(2 * index)]
                size += shared


@inline
def _set_cell(arrays: TermArrays, caches: Caches, tail: int, head: int, value: int) -> None:
    caches.matrix[tail * arrays.nodes + head] = value
    if not arrays.inward:
        caches.matrix[head * arrays.nodes + tail] = value


@noalloc
def _compiled_change(
    address: int, lists: AdjacencyLists, tail: int, head: int, codes: Floats
) -> float:
    """Call a part's own change function, on the graph without the edge."""
    identity = edge_id(lists, tail, head)
    if identity >= 0:
        hide_edge(lists, tail, head)
    change = call_at(address, lists, tail, head, codes)
    if identity >= 0:
        restore_edge(lists, tail, head, identity)
    return change


@inline
def _prepare_incremental(
    arrays: TermArrays, lists: AdjacencyLists, caches: Caches, tail: int, head: int, present: int
) -> None:
    for part in range(len(arrays.incremental)):
        kind, codes, change = arrays.incremental[part, 0], arrays.codes[part], 0.0
        if kind == MUTUAL:
            change += (codes[u(tail)] == codes[u(head)]) & (edge_id(lists, head, tail) >= 0)
        elif kind == CUSTOM:
            _set_cell(arrays, caches, tail, head, 0)
            change = _call(arrays.incremental[part, 1], caches.matrix, arrays.nodes, tail, head)
            _set_cell(arrays, caches, tail, head, present)
            if not np.isfinite(change):
                caches.sums[part] = np.nan
        elif kind == COMPILED:
            address, size = arrays.incremental[part, 1], arrays.incremental[part, 2]
            change = _compiled_change(address, lists, tail, head, codes[:size])
            if not np.isfinite(change):
                caches.sums[part] = np.nan
        else:
            end, centre = (tail, arrays.inward + head) if kind == TAIL_STARS else (head, tail)
            for index in range(length(lists, centre)):
                other = neighbour(lists, centre, index)
                change += (other != end) & (codes[u(other)] == codes[u(end)])
        caches.changes[part] = change


@inline
def prepare_toggle(
    arrays: TermArrays, lists: AdjacencyLists, caches: Caches, tail: int, head: int, present: int
) -> tuple[int, float]:
    """Record in `caches` what a toggle would change, for `edge_odds` and `toggle`.

    Returns the number of two-paths from tail to head, and the sum over them of the probability
    that a triadic proposal from their first edge takes their second.
    """
    if arrays.has_general_parts:
        _prepare_incremental(arrays, lists, caches, tail, head, present)
    if not len(arrays.edgewise):
        return 0, 0.0
    if arrays.inward:
        _prepare_arcs(arrays, lists, caches, tail, head)
    return common_neighbours(lists, tail, arrays.inward + head, caches.found, arrays.inverse)


@inline
def _dyadwise(
    arrays: TermArrays,
    lists: AdjacencyLists,
    caches: Caches,
    tables: Floats,
    tail: int,
    head: int,
    present: int,
    sign: int,
) -> float:
    """The log-odds if `sign` is 0. Otherwise it adds the edge to the counts, or takes it out."""
    total = 0.0
    for count in range(len(arrays.dyadwise)):
        offsets, table = arrays.dyadwise[count], DEGREE_TABLES + len(arrays.edgewise) + count
        for side in range(2):
            node, which = _affected_pairs(arrays, offsets, side, tail, head)
            for index in range(length(lists, which)):
                other = neighbour(lists, which, index)
                if other == node:
                    continue
                is_first = side == 0 if arrays.inward else node < other
                first, second = (node, other) if is_first else (other, node)
                if len(caches.pairs):
                    cell = u((count * arrays.nodes + first) * arrays.nodes + second)
                    shared = np.int64(caches.pairs[cell])
                    caches.pairs[cell] += sign
                else:
                    scratch = caches.touched[len(caches.touched) - 1]
                    shared, _ = common_neighbours(
                        lists, first + offsets[0], second + offsets[1], scratch, arrays.inverse
                    )
                if sign:
                    caches.histograms[table, u(shared)] -= 1
                    caches.histograms[table, u(shared + sign)] += 1
                else:
                    total += _at(tables, table, shared - present)
    return total


@inline
def _combine(one: float, two: float, is_product: bool) -> float:
    return one * two if is_product else one + two


@inline
def _degree_odds(
    lists: AdjacencyLists, tables: Floats, tail: int, head: int, present: int, is_product: bool
) -> float:
    out, into = length(lists, tail) - present, length(lists, lists.inward + head) - present
    if not lists.inward:
        return _combine(_at(tables, 2, out), _at(tables, 2, into), is_product)
    one, two = out + length(lists, lists.inward + tail), into + length(lists, head)
    return _combine(
        _combine(_at(tables, 0, out), _at(tables, 1, into), is_product),
        _combine(_at(tables, 2, one), _at(tables, 2, two), is_product),
        is_product,
    )


@inline
def edge_odds(
    arrays: TermArrays,
    lists: AdjacencyLists,
    caches: Caches,
    weights: Weights,
    tail: int,
    head: int,
    present: int,
    shared: int,
    is_product: bool,
) -> float:
    """The conditional log-odds of the edge, after `prepare_toggle`.

    With `is_product` it is the odds, which spares an exponential but needs `has_general_parts` to
    be false.
    """
    tables, which = (
        weights.factors if is_product else weights.tables,
        dyad_class(arrays, tail, head),
    )
    total = weights.odds[u(which)] if is_product else weights.logs[u(which)]
    levels = DEGREE_TABLES + len(arrays.edgewise) + len(arrays.dyadwise)
    if arrays.inward:
        for count in range(len(arrays.edgewise)):
            total = _combine(total, _at(tables, levels + count, caches.sizes[count, 1]), is_product)
            for index in range(caches.sizes[count, 0]):
                partners = caches.partners[count, u(caches.touched[count, index])]
                gain = _at(tables, DEGREE_TABLES + count, partners - present)
                total = _combine(total, gain, is_product)
    elif len(arrays.edgewise):
        total = _combine(total, _at(tables, levels, shared), is_product)
        for index in range(shared):
            keep_rolled()
            one = caches.partners[0, u(caches.found[u(2 * index)])] - present
            two = caches.partners[0, u(caches.found[u(2 * index + 1)])] - present
            gains = _at(tables, DEGREE_TABLES, one), _at(tables, DEGREE_TABLES, two)
            total = _combine(total, _combine(gains[0], gains[1], is_product), is_product)
    if arrays.has_degrees:
        degrees = _degree_odds(lists, tables, tail, head, present, is_product)
        total = _combine(total, degrees, is_product)
    if arrays.has_general_parts:
        total += _dyadwise(arrays, lists, caches, tables, tail, head, present, 0)
        for part in range(len(arrays.dyadic)):
            total += weights.others[part] * dyadic_value(arrays, part, tail, head)
        for part in range(len(arrays.incremental)):
            total += weights.others[len(arrays.dyadic) + part] * caches.changes[part]
    return total


@inline
def toggle(
    arrays: TermArrays,
    lists: AdjacencyLists,
    caches: Caches,
    tail: int,
    head: int,
    identity: int,
    shared: int,
) -> None:
    """Removes the edge with that id, or adds one if the id is -1, after `prepare_toggle`."""
    sign = 1 if identity < 0 else -1
    if arrays.has_general_parts:
        _dyadwise(arrays, lists, caches, arrays.dyadic, tail, head, 0, sign)
        for part in range(len(arrays.incremental)):
            caches.sums[part] += sign * caches.changes[part]
        if len(caches.matrix):
            _set_cell(arrays, caches, tail, head, sign > 0)
    if identity < 0:
        identity = add_edge(lists, tail, head)
    else:
        remove_edge(lists, tail, head, identity)
    if arrays.inward:
        for count in range(len(arrays.edgewise)):
            caches.partners[count, u(identity)] = caches.sizes[count, 1]
            for index in range(caches.sizes[count, 0]):
                caches.partners[count, u(caches.touched[count, index])] += sign
    elif len(arrays.edgewise):
        caches.partners[0, u(identity)] = shared
        for index in range(shared):
            keep_rolled()
            caches.partners[0, u(caches.found[u(2 * index)])] += sign
            caches.partners[0, u(caches.found[u(2 * index + 1)])] += sign
