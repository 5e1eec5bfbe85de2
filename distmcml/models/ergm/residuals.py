"""Control variates of a random graph: sums of weighted residuals, at a cost that follows the edges.

With p = P(edge | rest), Σ g·(y - p) over the dyads has mean zero for any g that does not depend on
the dyad's own y. Edges and the dyads near them are visited. The far ones are summed by class if
their p follows from that alone, and are otherwise sampled.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.compiled import inline, noalloc
from distmcml.intrinsics import prefetch, quick_bits, to_uniform
from distmcml.models.ergm.changes import (
    Caches,
    TermArrays,
    Weights,
    dyad_class,
    edge_odds,
    prepare_toggle,
    weights_at,
)
from distmcml.models.ergm.lists import (
    DYADS_AHEAD,
    AdjacencyLists,
    edge_id,
    length,
    neighbour,
    prefetch_dyad,
    u,
)
from distmcml.models.ergm.moves import MOVE_SCALE, Moves, from_block

# How far from a node its dyads are visited: to its neighbours, to theirs, or to all nodes.
ONE_STEP, TWO_STEPS, EVERYWHERE = range(3)
# After the change statistics, g is: one, two, or more shared partners; and the ends' degrees.
MORE_CONTROLS = 4
_PAIRS_AT_ONCE = 1024


class Probe(NamedTuple):
    """How the residuals of one θ are summed.

    Attributes
    ----------
    weights : Weights
        A row for θ, and then one for each change statistic that is no function of the class.
    rows : ndarray, shape (classes, columns)
        Those that are.
    is_dyad : ndarray of bool
        For each pair of types.
    share : float
        The chance with which a dyad two steps away is visited.
    draws : int
        How many far dyads are sampled.
    far, by_type : ndarray, shapes (classes,) and (2, types)
        If none are, a far dyad's p, and its sum over all the dyads of a tail and of a head.
    """

    weights: Weights
    rows: Floats
    is_dyad: Array
    reach: int
    share: float
    draws: int
    far: Floats
    by_type: Floats


class Visits(NamedTuple):
    """The dyads that wait to be evaluated, and the scratch space for finding them.

    Attributes
    ----------
    pairs, counts : ndarray
        Each dyad, and the number for which it stands.
    marks : ndarray
        The last tail from which each node was reached.
    firsts, drawn : ndarray
        The sampled dyads as a linked list for each tail: its first row, and each row's head and
        next row.
    """

    pairs: Integers
    counts: Floats
    found: Floats
    marks: Integers
    firsts: Integers
    drawn: Integers


def empty_visits(nodes: int, probe: Probe) -> Visits:
    room, index = _PAIRS_AT_ONCE + nodes + probe.draws, np.int32
    pairs, found = np.empty((room, 2), index), np.empty((room, len(probe.weights.logs) + 1))
    marks, firsts = np.empty((2, nodes), index)
    return Visits(pairs, np.empty(room), found, marks, firsts, np.empty((probe.draws, 2), index))


@noalloc
def evaluate(
    arrays: TermArrays,
    lists: AdjacencyLists,
    caches: Caches,
    weights: Weights,
    pairs: Integers,
    out: Floats,
) -> None:
    """A row for each of `pairs`: the log-odds of its edge under each row of `weights`; and then
    twice its shared partners, plus 1 if it is an edge."""
    for row in range(len(pairs)):
        later = min(row + DYADS_AHEAD, len(pairs) - 1)
        prefetch_dyad(lists, pairs[later, 0], pairs[later, 1])
        tail, head = np.int64(pairs[row, 0]), np.int64(pairs[row, 1])
        present = np.int64(edge_id(lists, tail, head) >= 0)
        shared, _ = prepare_toggle(arrays, lists, caches, tail, head, present)
        for column in range(len(weights.logs)):
            now = weights_at(weights, column)
            out[row, column] = edge_odds(
                arrays, lists, caches, now, tail, head, present, shared, False
            )
        out[row, len(weights.logs)] = 2 * shared + present


@inline
def _add_up(
    arrays: TermArrays, lists: AdjacencyLists, probe: Probe, visits: Visits, size: int, out: Floats
) -> None:
    """Each visited dyad replaces what the sum by class took it to be."""
    classed, last = probe.rows.shape[1], len(probe.weights.logs)
    for row in range(size):
        tail, head = np.int64(visits.pairs[row, 0]), np.int64(visits.pairs[row, 1])
        shared, present = divmod(np.int64(visits.found[row, last]), 2)
        which, count = u(dyad_class(arrays, tail, head)), visits.counts[row]
        residual = count * (present - 1 / (1 + math.exp(-visits.found[row, 0])))
        assumed = count * probe.far[which]
        for column in range(classed):
            out[column] += (residual + assumed) * probe.rows[which, column]
        for column in range(1, last):
            out[classed + column - 1] += residual * visits.found[row, column]
        out[u(classed + last - 2 + min(max(shared, 1), 3))] += residual * (shared > 0)
        degrees = length(lists, tail) + length(lists, lists.inward + head)
        out[len(out) - 1] += residual * (degrees - 2 * present) + assumed * degrees


@inline
def _visit(
    arrays: TermArrays, probe: Probe, visits: Visits, dyad: tuple[int, int], count: float, size: int
) -> int:
    """Queue the dyad, unless it has been met, is none, or has a `count` of 0."""
    tail, head = dyad
    is_new = (visits.marks[u(head)] != tail) & ((arrays.inward > 0) | (head > tail)) & (count > 0)
    visits.pairs[u(size), 0], visits.pairs[u(size), 1], visits.counts[u(size)] = tail, head, count
    types = arrays.types[u(tail)] * arrays.type_count + arrays.types[u(head)]
    return size + (is_new & probe.is_dyad[u(types)])


@inline
def _visit_near(
    arrays: TermArrays,
    lists: AdjacencyLists,
    probe: Probe,
    visits: Visits,
    tail: int,
    size: int,
    state: Any,
) -> tuple[Any, int]:
    """Arcs are followed both ways."""
    sides, marks = 1 + (lists.inward > 0), visits.marks
    marks[u(tail)], later = tail, min(tail + DYADS_AHEAD, arrays.nodes - 1)
    for index in range(length(lists, later)):
        head = neighbour(lists, later, index)
        prefetch_dyad(lists, head, head)
        prefetch(marks, head)
    for head in range(arrays.nodes * (probe.reach == EVERYWHERE)):
        size, marks[u(head)] = _visit(arrays, probe, visits, (tail, head), 1.0, size), tail
    for side in range(sides):
        for index in range(length(lists, tail + side * lists.inward)):
            head = neighbour(lists, tail + side * lists.inward, index)
            size, marks[u(head)] = _visit(arrays, probe, visits, (tail, head), 1.0, size), tail
    for way in range(sides * sides * (probe.reach == TWO_STEPS)):
        own = tail + (way & 1) * lists.inward
        for step in range(length(lists, own)):
            middle = neighbour(lists, own, step) + (way >> 1) * lists.inward
            for index in range(length(lists, middle)):
                head, (state, bits) = neighbour(lists, middle, index), quick_bits(state)
                count = (to_uniform(bits) < probe.share) * (1 / probe.share)
                size = _visit(arrays, probe, visits, (tail, head), count, size)
                marks[u(head)] = tail
    return state, size


@noalloc
def sum_residuals(
    arrays: TermArrays,
    lists: AdjacencyLists,
    caches: Caches,
    moves: Moves,
    probe: Probe,
    visits: Visits,
    state: Any,
    out: Floats,
) -> Any:
    """Add to `out` all but the constant sum by class. Returns the generator's state."""
    for node in range(arrays.nodes):
        visits.marks[node] = visits.firsts[node] = -1
    for row in range(probe.draws):
        state, one = quick_bits(state)
        state, two = quick_bits(state)
        tail, head = from_block(moves, one, two)
        tail, head = (tail, head) if lists.inward or tail < head else (head, tail)
        visits.drawn[row, 0], visits.drawn[row, 1] = head, visits.firsts[u(tail)]
        visits.firsts[u(tail)] = row
    block_moves, size = MOVE_SCALE - moves.edge_moves - moves.triad_moves - moves.reverse_moves, 0
    for tail in range(arrays.nodes):
        state, size = _visit_near(arrays, lists, probe, visits, tail, size, state)
        row = visits.firsts[tail]
        while row >= 0:
            head, row = np.int64(visits.drawn[u(row), 0]), visits.drawn[u(row), 1]
            count = block_moves / (probe.draws * moves.chances[u(dyad_class(arrays, tail, head))])
            size = _visit(arrays, probe, visits, (tail, head), count, size)
        for side in range(1 + (lists.inward > 0)):
            degree = length(lists, tail + side * lists.inward)
            out[len(out) - 1] -= degree * probe.by_type[side, arrays.types[tail]]
        if size >= _PAIRS_AT_ONCE - 1 or tail == arrays.nodes - 1:
            evaluate(arrays, lists, caches, probe.weights, visits.pairs[:size], visits.found)
            _add_up(arrays, lists, probe, visits, size, out)
            size = 0
    return state
