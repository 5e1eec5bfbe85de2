"""The compiled loops over graphs: sampling, measuring, and change statistics at given dyads."""

import math
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.compiled import helper, inline, kernel, noalloc
from distmcml.intrinsics import quick_bits, to_uniform
from distmcml.models.ergm.changes import (
    DEGREE_TABLES,
    Caches,
    TermArrays,
    Weights,
    dyad_class,
    dyadic_value,
    prepare_toggle,
    toggle,
)
from distmcml.models.ergm.lists import (
    DYADS_AHEAD,
    EDGES,
    AdjacencyLists,
    edge_id,
    empty_lists,
    has_room,
    length,
    prefetch_dyad,
    u,
)
from distmcml.models.ergm.moves import GraphBias, Moves, shift, take_step
from distmcml.models.ergm.parts import CUSTOM
from distmcml.models.ergm.residuals import Probe, Visits, evaluate, sum_residuals
from distmcml.models.ergm.restraint import Restraint, locate

# Up to this many nodes, every pair's shared partners are cached.
DENSE_NODES = 1024


class Scales(NamedTuple):
    """What turns a graph's counts into the *measures* that the kernels report.

    These are, in order: each column of `rows`, summed over the edges' classes; each unclassed
    part; each incremental part; and each row of `tables` times the histogram that `counts` names.
    """

    rows: Floats
    tables: Floats
    counts: Integers


@kernel
def mix_tables(
    coefficients: Floats, first: int, values: Floats, routes: Integers, count: int
) -> tuple[Floats, Floats]:
    """The `count` tables of log-odds for each θ, and their exponentials.

    The coefficients of the histogram parts begin in column `first`.
    """
    shape = len(coefficients), count, values.shape[1]
    logs, odds = np.zeros(shape), np.empty(shape)
    for row in range(len(coefficients)):
        for route in range(len(routes)):
            factor, table = coefficients[row, first + routes[route, 0]], u(routes[route, 1])
            for entry in range(shape[2]):
                logs[row, table, entry] += factor * values[route, entry]
    # Most tables are empty, or level off after a few entries.
    given, found, last, last_odds = logs.ravel(), odds.ravel(), 0.0, 1.0
    for entry in range(len(given)):
        if given[entry] != last:
            last, last_odds = given[entry], math.exp(given[entry])
        found[entry] = last_odds
    return logs, odds


@noalloc
def _toggle_all(arrays: TermArrays, lists: AdjacencyLists, caches: Caches, pairs: Integers) -> None:
    for row in range(len(pairs)):
        later = min(row + DYADS_AHEAD, len(pairs) - 1)
        prefetch_dyad(lists, pairs[later, 0], pairs[later, 1])
        tail, head = np.int64(pairs[row, 0]), np.int64(pairs[row, 1])
        identity = edge_id(lists, tail, head)
        shared, _ = prepare_toggle(arrays, lists, caches, tail, head, np.int64(identity >= 0))
        toggle(arrays, lists, caches, tail, head, identity, shared)


@helper
def _build(arrays: TermArrays, edges: Integers, more: int) -> tuple[AdjacencyLists, Caches]:
    nodes, counts, room = arrays.nodes, len(arrays.edgewise), 2 * (len(edges) + more) + 8
    pairs = len(arrays.dyadwise) * nodes * nodes * (nodes <= DENSE_NODES)
    has_custom = False
    for part in range(len(arrays.incremental)):
        has_custom |= arrays.incremental[part, 0] == CUSTOM
    lists = empty_lists(nodes, arrays.inward, arrays.is_dense, room)
    caches = Caches(
        np.empty((counts, room), np.int32),
        np.zeros(pairs, np.int16),
        np.zeros((DEGREE_TABLES + counts + len(arrays.dyadwise), 2 * nodes), np.int64),
        np.zeros(len(arrays.incremental)),
        np.zeros(len(arrays.incremental)),
        np.empty(2 * nodes, np.int32),
        np.empty((counts + 1, 2 * nodes), np.int32),
        np.empty((counts, 2), np.int64),
        np.zeros(nodes * nodes * has_custom, np.uint8),
    )
    _toggle_all(arrays, lists, caches, edges)
    return lists, caches


@helper
def _edges_of(lists: AdjacencyLists) -> Integers:
    edges = np.empty((lists.totals[EDGES], 2), np.int32)
    for index in range(len(edges)):
        edges[index, 0], edges[index, 1] = lists.edges[4 * index], lists.edges[4 * index + 1]
    return edges


@inline
def _fill_histograms(arrays: TermArrays, lists: AdjacencyLists, caches: Caches) -> int:
    """Fills the histograms of degrees and of edgewise counts. No count is above what it returns."""
    histograms, top = caches.histograms, 0
    if arrays.has_degrees or len(arrays.dyadwise):
        for node in range(arrays.nodes):
            out, into = length(lists, node), length(lists, arrays.inward + node)
            total = out + into if arrays.inward else out
            histograms[0, u(out)] += 1
            histograms[1, u(into)] += 1
            histograms[2, u(total)] += 1
            top = max(top, total)
    for count in range(len(arrays.edgewise)):
        for index in range(lists.totals[EDGES]):
            shared = caches.partners[count, u(lists.edges[u(4 * index + 2)])]
            histograms[DEGREE_TABLES + count, u(shared)] += 1
            top = max(top, shared)
    return top


@noalloc
def _measure(
    arrays: TermArrays,
    lists: AdjacencyLists,
    caches: Caches,
    scales: Scales,
    class_counts: Integers,
    out: Floats,
) -> None:
    """The statistics, less those of the empty graph. `class_counts` has a zero for each class."""
    edges, count, slot = lists.edges, lists.totals[EDGES], scales.rows.shape[1]
    for column in range(len(out)):
        out[column] = 0
    for index in range(count):
        class_counts[u(dyad_class(arrays, edges[u(4 * index)], edges[u(4 * index + 1)]))] += 1
    is_few = len(class_counts) <= count
    for index in range(len(class_counts) if is_few else count):
        which = index if is_few else dyad_class(arrays, edges[4 * index], edges[4 * index + 1])
        for column in range(slot):
            out[column] += class_counts[which] * scales.rows[which, column]
        class_counts[which] = 0
    for part in range(len(arrays.dyadic)):
        for index in range(count):
            out[slot + part] += dyadic_value(arrays, part, edges[4 * index], edges[4 * index + 1])
    slot += len(arrays.dyadic)
    for part in range(len(arrays.incremental)):
        out[slot + part] = caches.sums[part]
    slot, top = slot + len(arrays.incremental), _fill_histograms(arrays, lists, caches)
    for row in range(len(scales.counts)):
        for value in range(top + 1):
            out[slot + row] += (
                caches.histograms[scales.counts[row], value] * scales.tables[row, value]
            )
    for table in range(DEGREE_TABLES + len(arrays.edgewise)):
        for value in range(top + 1):
            caches.histograms[table, value] = 0


@kernel
def advance(
    arrays: TermArrays,
    moves: Moves,
    weights: Weights,
    scales: Scales,
    edges: Integers,
    bounds: Integers,
    seeds: Any,
    is_per_replica: bool,
    out: Floats,
    probe: Probe,
    visits: Visits,
    controls: Floats,
    looks_ahead: bool | None,
    bias: GraphBias | None,
    restraint: Restraint | None,
) -> tuple[list[Integers], int]:
    """Take steps, and return each replica's new edges and the number of dyads evaluated.

    `out` has the shape (replicas, steps, measures). `weights` has one row for all; or one for each
    step or, with `is_per_replica`, for each replica. If `controls` has columns, the `probe`'s sums
    are added to them.
    """
    graphs, evaluated, class_counts = [], 0, np.zeros(len(scales.rows), np.int64)
    for replica in range(len(seeds)):
        state, has_exploded = seeds[replica], False
        lists, caches = _build(
            arrays, edges[bounds[replica] : bounds[replica + 1]], moves.proposals
        )
        if bias is not None:
            _measure(arrays, lists, caches, scales, class_counts, out[replica, 0])
            bias.position[:] = 0
            shift(bias, (out[replica, 0] * bias.by_measure).sum(), 0.0)
        if restraint is not None:
            _measure(arrays, lists, caches, scales, class_counts, out[replica, 0])
        for step in range(out.shape[1]):
            if restraint is not None:
                locate(restraint, out[replica, max(step - 1, 0)], step)
            if not has_exploded:
                if not has_room(lists, moves.proposals):
                    lists, caches = _build(arrays, _edges_of(lists), moves.proposals)
                row = replica if is_per_replica else step
                state, count = take_step(
                    arrays, lists, caches, moves, weights, row, state, looks_ahead, bias, restraint
                )
                evaluated, has_exploded = evaluated + count, lists.totals[EDGES] > moves.most_edges
            _measure(arrays, lists, caches, scales, class_counts, out[replica, step])
            if bias is None and restraint is None and controls.shape[2] and not has_exploded:
                given = arrays, lists, caches, moves, probe, visits
                state = sum_residuals(*given, state, controls[replica, step])
        graphs.append(_edges_of(lists))
    return graphs, evaluated


@kernel
def trace(
    arrays: TermArrays, scales: Scales, edges: Integers, pairs: Integers, out: Floats
) -> None:
    """The measures of a graph, and then those after each toggle of `pairs`."""
    lists, caches = _build(arrays, edges, min(len(pairs), arrays.nodes**2))
    class_counts = np.zeros(len(scales.rows), np.int64)
    for row in range(len(pairs) + 1):
        _measure(arrays, lists, caches, scales, class_counts, out[row])
        _toggle_all(arrays, lists, caches, pairs[row : row + 1])


@kernel
def log_odds(
    arrays: TermArrays, weights: Weights, edges: Integers, pairs: Integers, out: Floats
) -> None:
    """Those of an edge at each of `pairs`, given the rest of the graph; see `evaluate`."""
    lists, caches = _build(arrays, edges, 0)
    evaluate(arrays, lists, caches, weights, pairs, out)


@kernel
def draw_independent(
    arrays: TermArrays, moves: Moves, weights: Weights, bound: float, state: Any
) -> Integers:
    """Independent edges in the blocks, at a cost that follows the edges.

    Dyads are met by geometric skips, at odds `bound` above their class's, and then thinned.
    """
    ends = [np.int32(0) for _ in range(0)]
    for block in range(len(moves.blocks)):
        tails, height, heads, width = moves.blocks[block]
        own = weights.logs[0, dyad_class(arrays, moves.members[tails], moves.members[heads])]
        rate, index = np.logaddexp(0.0, own + bound), -1.0
        while len(ends) <= 2 * moves.most_edges:
            state, bits = quick_bits(state)
            index += 1 + np.floor(-math.log1p(-to_uniform(bits)) / rate)
            if not index < np.int64(height) * width:
                break
            row, column = divmod(int(index), width)
            if tails == heads and (row == column or (row > column and not arrays.inward)):
                continue
            tail, head, logit = moves.members[tails + row], moves.members[heads + column], own
            for part in range(len(arrays.dyadic)):
                logit += weights.others[0, part] * dyadic_value(arrays, part, tail, head)
            state, bits = quick_bits(state)
            if to_uniform(bits) * -math.expm1(-rate) < 1 / (1 + math.exp(-logit)):
                ends.append(tail)
                ends.append(head)
    return np.array(ends).reshape(-1, 2)
