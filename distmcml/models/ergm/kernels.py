"""The compiled loops over graphs: sampling, measuring, and change statistics at given dyads."""

import math
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.compiled import inline, kernel, lean, random_bits, to_uniform
from distmcml.models.ergm.changes import (
    DEGREE_TABLES,
    Caches,
    Rules,
    Weights,
    dyad_class,
    dyadic_value,
    further_log_odds,
    survey,
    toggle,
)
from distmcml.models.ergm.lists import (
    EDGES,
    Lists,
    edge_id,
    empty_lists,
    has_room,
    length,
    neighbour,
    u,
)
from distmcml.models.ergm.parts import CUSTOM

# The kinds of move have chances that are whole numbers out of this.
MOVE_SCALE = 256
# Up to this many nodes, every pair's shared partners are cached.
DENSE_NODES = 1024


class Moves(NamedTuple):
    """The proposals. Each toggles a dyad: a random edge, a dyad from a block, the one that would
    close a random two-path, or the reverse of a random arc.

    Attributes
    ----------
    proposals, most_edges : a step's length, and the edges at which a replica stops for the call.
    blocks : the first place in `members`, and the number, of each block's tails and of its heads.
    cuts, aliases : Walker's alias table for the blocks.
    chances : that of proposing one dyad of each class from its block.
    fixed, free : how many edges at the front never change; if any dyad is fixed, the others' keys.
    """

    proposals: int
    most_edges: int
    edge_moves: int
    triad_moves: int
    reverse_moves: int
    members: Integers
    blocks: Integers
    cuts: Floats
    aliases: Integers
    chances: Floats
    fixed: int
    free: Integers


class Scales(NamedTuple):
    """What is measured, in this order: each column of the classes' rows, each dyadic part, each
    tracked part, and each row of `tables` against the histogram that `counts` names."""

    rows: Floats
    tables: Floats
    counts: Integers


@inline
def _below(bits: Any, count: int) -> int:
    """From the lower 32 bits."""
    return np.int64((bits & u(0xFFFFFFFF)) * u(count) >> u(32))  # type: ignore[return-value]


@lean
def _toggle_all(rules: Rules, lists: Lists, caches: Caches, pairs: Integers) -> None:
    for row in range(len(pairs)):
        tail, head = np.int64(pairs[row, 0]), np.int64(pairs[row, 1])
        identity = edge_id(lists, tail, head)
        shared, _ = survey(rules, lists, caches, tail, head, np.int64(identity >= 0))
        toggle(rules, lists, caches, tail, head, identity, shared)


@kernel
def _build(rules: Rules, edges: Integers, more: int) -> tuple[Lists, Caches]:
    nodes, counts, room = rules.nodes, len(rules.edgewise), 2 * (len(edges) + more) + 8
    pairs = len(rules.dyadwise) * nodes * nodes * (nodes <= DENSE_NODES)
    has_custom = False
    for part in range(len(rules.tracked)):
        has_custom |= rules.tracked[part, 0] == CUSTOM
    lists = empty_lists(nodes, rules.inward, rules.is_dense, room)
    caches = Caches(
        np.empty((counts, room), np.int32),
        np.zeros(pairs, np.int16),
        np.zeros((DEGREE_TABLES + counts + len(rules.dyadwise), 2 * nodes), np.int64),
        np.zeros(len(rules.tracked)),
        np.zeros(len(rules.tracked)),
        np.empty(2 * nodes, np.int32),
        np.empty((counts + 1, 2 * nodes), np.int32),
        np.empty((counts, 2), np.int64),
        np.zeros(nodes * nodes * has_custom, np.uint8),
    )
    _toggle_all(rules, lists, caches, edges)
    return lists, caches


@kernel
def _edges_of(lists: Lists) -> Integers:
    edges = np.empty((lists.totals[EDGES], 2), np.int32)
    for place in range(len(edges)):
        edges[place, 0], edges[place, 1] = lists.edges[4 * place], lists.edges[4 * place + 1]
    return edges


@inline
def _count_up(rules: Rules, lists: Lists, caches: Caches) -> int:
    """Fills the histograms of degrees and of edgewise counts. No count is above what it returns."""
    histograms, top = caches.histograms, 0
    if rules.has_degrees or len(rules.dyadwise):
        for node in range(rules.nodes):
            out, into = length(lists, node), length(lists, rules.inward + node)
            total = out + into if rules.inward else out
            histograms[0, u(out)] += 1
            histograms[1, u(into)] += 1
            histograms[2, u(total)] += 1
            top = max(top, total)
    for count in range(len(rules.edgewise)):
        for place in range(lists.totals[EDGES]):
            shared = caches.partners[count, u(lists.edges[u(4 * place + 2)])]
            histograms[DEGREE_TABLES + count, u(shared)] += 1
            top = max(top, shared)
    return top


@lean
def _measure(
    rules: Rules, lists: Lists, caches: Caches, scales: Scales, tally: Integers, out: Floats
) -> None:
    """The statistics, less those of the empty graph. `tally` has a zero for each class."""
    edges, count, slot = lists.edges, lists.totals[EDGES], scales.rows.shape[1]
    for column in range(len(out)):
        out[column] = 0
    for place in range(count):
        tally[u(dyad_class(rules, edges[u(4 * place)], edges[u(4 * place + 1)]))] += 1
    is_few = len(tally) <= count
    for place in range(len(tally) if is_few else count):
        which = place if is_few else dyad_class(rules, edges[4 * place], edges[4 * place + 1])
        for column in range(slot):
            out[column] += tally[which] * scales.rows[which, column]
        tally[which] = 0
    for part in range(len(rules.dyadic)):
        for place in range(count):
            out[slot + part] += dyadic_value(rules, part, edges[4 * place], edges[4 * place + 1])
    slot += len(rules.dyadic)
    for part in range(len(rules.tracked)):
        out[slot + part] = caches.sums[part]
    slot, top = slot + len(rules.tracked), _count_up(rules, lists, caches)
    for row in range(len(scales.counts)):
        for value in range(top + 1):
            out[slot + row] += (
                caches.histograms[scales.counts[row], value] * scales.tables[row, value]
            )
    for table in range(DEGREE_TABLES + len(rules.edgewise)):
        for value in range(top + 1):
            caches.histograms[table, value] = 0


@inline
def _from_block(moves: Moves, first: Any, second: Any) -> tuple[int, int]:
    place = to_uniform(first) * len(moves.cuts)
    own = np.int64(place)
    alias = np.int64(moves.aliases[u(own)])
    block = u(own if place - own < moves.cuts[u(own)] else alias)
    tails, heads = moves.blocks[block, 0], moves.blocks[block, 2]
    is_square = np.int64(tails == heads)
    tail = _below(second, moves.blocks[block, 1])
    head = _below(second >> u(32), moves.blocks[block, 3] - is_square)
    head += is_square & (head >= tail)
    return np.int64(moves.members[u(tails + tail)]), np.int64(moves.members[u(heads + head)])  # type: ignore[return-value]


@inline
def _along_path(lists: Lists, tail: int, middle: int, bits: Any) -> int:
    """Where a random step on from `middle` leads. `tail` stands for nowhere."""
    choices = length(lists, middle) - (lists.inward == 0)
    if choices == 0:
        return tail
    head = neighbour(lists, middle, _below(bits, choices))
    if lists.inward:
        return head
    spare = neighbour(lists, middle, choices)
    return spare if head == tail else head


@inline
def _is_free(moves: Moves, lists: Lists, tail: int, head: int) -> bool:
    key = tail * lists.nodes + head if lists.inward or tail < head else head * lists.nodes + tail
    low, high = 0, len(moves.free) - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if moves.free[middle] < key else (low, middle)
    return moves.free[low] == key


@inline
def _row(weights: Weights, row: int) -> Weights:
    return Weights(weights.logs[row], weights.odds[row], weights.tables[row], weights.others[row])


@lean
def _step(
    rules: Rules, lists: Lists, caches: Caches, moves: Moves, series: Weights, step: int, state: Any
) -> tuple[Any, int]:
    """Metropolis-Hastings. Gives the generator's state, and how many dyads were weighed.

    A dyad's chance is summed over all the moves that could propose it. So an edge that closes
    triangles is removed about as readily as the triadic move would put it back.
    """
    edges, weights, weighed = lists.edges, _row(series, min(step, len(series.logs) - 1)), 0
    block_moves = MOVE_SCALE - moves.triad_moves - moves.reverse_moves
    for _ in range(moves.proposals):
        state, lot = random_bits(state)
        state, bits = random_bits(state)
        move, count = np.int64(lot & u(MOVE_SCALE - 1)), lists.totals[EDGES]
        if move < moves.edge_moves:
            if count == moves.fixed:
                continue
            place = 4 * (moves.fixed + _below(bits, count - moves.fixed))
            tail, head = np.int64(edges[u(place)]), np.int64(edges[u(place + 1)])
            identity = np.int64(edges[u(place + 2)])
        else:
            if move < block_moves:
                state, more = random_bits(state)
                tail, head = _from_block(moves, bits, more)
            else:
                if count == 0:
                    continue
                place, flip = 4 * _below(bits, count), np.int64(lot >> u(8)) & (lists.inward == 0)
                tail, head = np.int64(edges[u(place + flip)]), np.int64(edges[u(place + 1 - flip)])
                if move < block_moves + moves.triad_moves:
                    head = _along_path(lists, tail, head, bits >> u(32))
                else:
                    tail, head = head, tail
                if tail == head or (len(moves.free) and not _is_free(moves, lists, tail, head)):
                    continue
            identity = edge_id(lists, tail, head)

        present, weighed = np.int64(identity >= 0), weighed + 1
        shared, closing = survey(rules, lists, caches, tail, head, present)
        which = u(dyad_class(rules, tail, head))
        further = further_log_odds(rules, lists, caches, weights, tail, head, present, shared)
        odds = weights.odds[which] if further == 0 else math.exp(weights.logs[which] + further)
        via_edges = moves.triad_moves * closing
        if moves.reverse_moves:
            via_edges += moves.reverse_moves * (edge_id(lists, head, tail) >= 0)
        others = count - present
        birth = moves.chances[which] + via_edges * (1 / max(others, 1))
        death = moves.chances[which] + moves.edge_moves / (others + 1 - moves.fixed)
        death = odds * (death + via_edges * (1 / (others + 1)))
        if to_uniform(lot) * (death if present else birth) < (birth if present else death):
            toggle(rules, lists, caches, tail, head, identity, shared)
            if others >= moves.most_edges:
                break
    return state, weighed


@kernel
def advance(
    rules: Rules,
    moves: Moves,
    weights: Weights,
    scales: Scales,
    edges: Integers,
    bounds: Integers,
    seeds: Any,
    out: Floats,
) -> tuple[list[Integers], int]:
    """Each replica's new edges, and the dyads weighed. `out` is (replicas, steps, measures)."""
    graphs, weighed, tally = [], 0, np.zeros(len(scales.rows), np.int64)
    for replica in range(len(seeds)):
        state, has_exploded = seeds[replica], False
        lists, caches = _build(rules, edges[bounds[replica] : bounds[replica + 1]], moves.proposals)
        for step in range(out.shape[1]):
            if not has_exploded:
                if not has_room(lists, moves.proposals):
                    lists, caches = _build(rules, _edges_of(lists), moves.proposals)
                state, count = _step(rules, lists, caches, moves, weights, step, state)
                weighed, has_exploded = weighed + count, lists.totals[EDGES] > moves.most_edges
            _measure(rules, lists, caches, scales, tally, out[replica, step])
        graphs.append(_edges_of(lists))
    return graphs, weighed


@kernel
def trace(rules: Rules, scales: Scales, edges: Integers, pairs: Integers, out: Floats) -> None:
    """The measures of a graph, and then those after each toggle of `pairs`."""
    lists, caches = _build(rules, edges, min(len(pairs), rules.nodes**2))
    tally = np.zeros(len(scales.rows), np.int64)
    for row in range(len(pairs) + 1):
        _measure(rules, lists, caches, scales, tally, out[row])
        _toggle_all(rules, lists, caches, pairs[row : row + 1])


@lean
def _log_odds(
    rules: Rules, lists: Lists, caches: Caches, weights: Weights, pairs: Integers, out: Floats
) -> None:
    for row in range(len(pairs)):
        tail, head = np.int64(pairs[row, 0]), np.int64(pairs[row, 1])
        present = np.int64(edge_id(lists, tail, head) >= 0)
        shared, _ = survey(rules, lists, caches, tail, head, present)
        for column in range(out.shape[1]):
            now = _row(weights, column)
            out[row, column] = now.logs[dyad_class(rules, tail, head)] + further_log_odds(
                rules, lists, caches, now, tail, head, present, shared
            )


@kernel
def log_odds(rules: Rules, weights: Weights, edges: Integers, pairs: Integers, out: Floats) -> None:
    """Those of an edge at each of `pairs`, given the rest of the graph: a column for each θ."""
    lists, caches = _build(rules, edges, 0)
    _log_odds(rules, lists, caches, weights, pairs, out)


@kernel
def draw_independent(
    rules: Rules, moves: Moves, weights: Weights, bound: float, state: Any
) -> Integers:
    """Independent edges in the blocks, at a cost that follows the edges.

    Dyads are met by geometric skips, at odds `bound` above their class's, and then thinned.
    """
    ends = [np.int32(0) for _ in range(0)]
    for block in range(len(moves.blocks)):
        tails, height, heads, width = moves.blocks[block]
        own = weights.logs[0, dyad_class(rules, moves.members[tails], moves.members[heads])]
        rate, place = np.logaddexp(0.0, own + bound), -1.0
        while len(ends) <= 2 * moves.most_edges:
            state, bits = random_bits(state)
            place += 1 + np.floor(-math.log1p(-to_uniform(bits)) / rate)
            if not place < np.int64(height) * width:
                break
            row, column = divmod(int(place), width)
            if tails == heads and (row == column or (row > column and not rules.inward)):
                continue
            tail, head, logit = moves.members[tails + row], moves.members[heads + column], own
            for part in range(len(rules.dyadic)):
                logit += weights.others[0, part] * dyadic_value(rules, part, tail, head)
            state, bits = random_bits(state)
            if to_uniform(bits) * -math.expm1(-rate) < 1 / (1 + math.exp(-logit)):
                ends.append(tail)
                ends.append(head)
    return np.array(ends).reshape(-1, 2)


@kernel
def alias_table(shares: Floats) -> tuple[Floats, Integers]:
    """Walker's table, for shares whose mean is 1."""
    cuts, aliases = shares.copy(), np.arange(len(shares))
    small = [place for place in range(len(cuts)) if cuts[place] < 1]
    large = [place for place in range(len(cuts)) if cuts[place] >= 1]
    while small and large:
        place, donor = small.pop(), large[-1]
        aliases[place] = donor
        cuts[donor] -= 1 - cuts[place]
        if cuts[donor] < 1:
            small.append(large.pop())
    return cuts, aliases
