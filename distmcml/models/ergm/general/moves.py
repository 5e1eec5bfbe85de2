"""The general sampler's proposals: a new value for one dyad, or a swap that keeps a constraint."""

import math
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.compiled import inline
from distmcml.intrinsics import quick_bits, to_uniform
from distmcml.models.ergm.constraints import DEGREES, EDGES, IN_DEGREES
from distmcml.models.ergm.general.graphs import Graphs, Terms, class_of
from distmcml.models.ergm.lists import AdjacencyLists, edge_id, length, neighbour, u
from distmcml.models.ergm.valued import value_of

# A value above 0 is set to 0, drawn afresh, or moved a little, with these chances.
_TO_ZERO, _AFRESH, _NEARBY = 0.3, 0.3, 0.4
# With the edges held, the share of moves that keep one end; and with arcs' degrees held, the share
# that reverse a cycle of three, without which some networks cannot be reached.
_REWIRING, _REVERSING = 0.25, 0.1


class Moves(NamedTuple):
    """The Metropolis-Hastings proposals.

    Attributes
    ----------
    proposals, most_edges : int
        The length of a step, and the number of edges at which a replica stops for the call.
    held : int
        As in `Constraints`.
    triad_share, reverse_share, dyad_share : float
        Of the moves that change one dyad. The rest choose a random edge.
    dyads, bounds, cuts, aliases : ndarray
        The free dyads in strata, where each stratum begins, and Walker's table for the strata.
    chances : ndarray, shape (classes,)
        The probability of a given dyad in that draw, which is 0 unless it is free.
    members, ranges : ndarray, shapes (any,) and (2, nodes, 2)
        For each node, where the tails and the heads that a swap may choose begin among the members,
        and their number.
    fresh, totals : ndarray
        The law of a value above 0 that is drawn afresh, and its cumulative sums.
    """

    proposals: int
    most_edges: int
    held: int
    triad_share: float
    reverse_share: float
    dyad_share: float
    dyads: Integers
    bounds: Integers
    cuts: Integers
    aliases: Integers
    chances: Floats
    members: Integers
    ranges: Integers
    fresh: Floats
    totals: Floats


@inline
def _below(bits: Any, count: int) -> int:
    return int(to_uniform(bits) * count)


@inline
def _put(graphs: Graphs, row: int, tail: int, head: int, new: int, old: int) -> None:
    move = graphs.move
    move[row, 0], move[row, 1], move[row, 2], move[row, 3] = tail, head, new, old


@inline
def _random_dyad(moves: Moves, one: Any, two: Any) -> tuple[int, int]:
    stratum = u(_below(one, len(moves.cuts)))
    if np.int64(one & u(0xFFFFFFFF)) >= moves.cuts[stratum]:
        stratum = u(moves.aliases[stratum])
    first = moves.bounds[stratum]
    row = u(first + _below(two, moves.bounds[stratum + u(1)] - first))
    return np.int64(moves.dyads[row, 0]), np.int64(moves.dyads[row, 1])  # type: ignore[return-value]


@inline
def _random_edge(lists: AdjacencyLists, fixed: int, bits: Any) -> tuple[int, int]:
    """Either way round, if it has no direction. Those that never change come first in the list."""
    index = 4 * (fixed + _below(bits, lists.totals[0] - fixed))
    flip = np.int64(bits & u(1)) & (lists.inward == 0)
    return np.int64(lists.edges[u(index + flip)]), np.int64(lists.edges[u(index + 1 - flip)])  # type: ignore[return-value]


@inline
def _reach(value: int) -> int:
    return 1 + int(math.sqrt(value) / 1.5)


@inline
def _value_chance(moves: Moves, old: int, new: int) -> float:
    if not old:
        return moves.fresh[u(new)]
    nearby = (abs(new - old) <= _reach(old)) / (2 * _reach(old))
    return _TO_ZERO * (new == 0) + _AFRESH * moves.fresh[u(new)] + _NEARBY * nearby


@inline
def _new_value(moves: Moves, old: int, one: Any, two: Any) -> int:
    way = to_uniform(one) if old else _TO_ZERO
    if way < _TO_ZERO:
        return 0
    if way < _TO_ZERO + _AFRESH:
        low, high, drawn = 1, len(moves.totals) - 1, to_uniform(two)
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if moves.totals[middle] <= drawn else (low, middle)
        return low
    step = _below(two, 2 * _reach(old)) - _reach(old)
    return old + step + (step >= 0)


@inline
def _chance(terms: Terms, moves: Moves, tail: int, head: int) -> float:
    which = class_of(terms, tail, head)
    return moves.chances[u(which)] if which >= 0 else 0.0


@inline
def _single(
    terms: Terms, graphs: Graphs, lists: AdjacencyLists, moves: Moves, fixed: int, state: Any
) -> tuple[Any, int, float]:
    """The dyad closes a random two-path, or is the reverse of a random arc; or else it is a random
    edge or any dyad. Each of those three is a reversible move by itself."""
    state, one = quick_bits(state)
    state, two = quick_bits(state)
    state, three = quick_bits(state)
    way, edges, ratio = to_uniform(three), lists.totals[0], 1.0
    is_near = way < moves.triad_share + moves.reverse_share
    if not is_near and way >= 1 - moves.dyad_share:
        tail, head = _random_dyad(moves, one, two)
    elif edges == fixed * (not is_near):
        return state, 0, ratio
    else:
        tail, head = _random_edge(lists, fixed * (not is_near), one)
        if way < moves.triad_share:
            onward = length(lists, head)
            head = neighbour(lists, head, _below(two, onward)) if onward else tail
        elif is_near:
            tail, head = head, tail
    chance = _chance(terms, moves, tail, head)
    if not chance:
        return state, 0, ratio
    old = value_of(lists, graphs.values, tail, head)
    new = 1 - old
    if len(moves.fresh) > 2:
        state, one = quick_bits(state)
        state, two = quick_bits(state)
        new = _new_value(moves, old, one, two)
        if new == old or not 0 <= new < len(moves.fresh):
            return state, 0, ratio
        ratio = _value_chance(moves, new, old) / _value_chance(moves, old, new)
    if is_near:
        ratio *= edges / (edges + (new > 0) - (old > 0))
    elif not (new and old):
        chance *= moves.dyad_share
        edge_share = 1 - moves.dyad_share - moves.triad_share - moves.reverse_share
        rise = 1 + edge_share / (edges - fixed + (new > 0)) / chance
        ratio *= rise if new else 1 / rise
    _put(graphs, 0, tail, head, new, old)
    return state, 1, ratio


@inline
def _member(moves: Moves, end: int, node: int, bits: Any) -> int:
    index = moves.ranges[end, u(node), 0] + _below(bits, moves.ranges[end, u(node), 1])
    return np.int64(moves.members[u(index)])  # type: ignore[return-value]


@inline
def _swap(
    terms: Terms, graphs: Graphs, lists: AdjacencyLists, moves: Moves, fixed: int, state: Any
) -> tuple[Any, int, float]:
    """Remove some ties, and add as many. Each way of choosing a move is matched with one of
    choosing the move back, which is as likely unless the ratio says otherwise."""
    state, one = quick_bits(state)
    state, two = quick_bits(state)
    state, three = quick_bits(state)
    state, four = quick_bits(state)
    if lists.totals[0] == fixed:
        return state, 0, 1.0
    (tail, head), way, count, ratio = _random_edge(lists, fixed, one), to_uniform(two), 2, 1.0
    _put(graphs, 0, tail, head, 0, 1)
    if moves.held == DEGREES:
        is_cycle = lists.inward > 0 and way < _REVERSING
        other = head if is_cycle else _member(moves, 0, tail, three)
        if not length(lists, other):
            return state, 0, ratio
        last = neighbour(lists, other, _below(four, length(lists, other)))
        _put(graphs, 1, other, last, 0, 1)
        _put(graphs, 2, tail, last, 1, 0)
        _put(graphs, 3, other, head, 1, 0)
        count = 4
        if is_cycle:
            _put(graphs, 2, last, tail, 0, 1)
            for row in range(3):
                _put(graphs, 3 + row, graphs.move[row, 1], graphs.move[row, 0], 1, 0)
            count = 6 * (edge_id(lists, last, tail) >= 0)
    elif moves.held == EDGES and way >= _REWIRING:
        other, last = _random_dyad(moves, three, four)
        ratio = _chance(terms, moves, tail, head) / _chance(terms, moves, other, last)
        _put(graphs, 1, other, last, 1, 0)
    elif moves.held == IN_DEGREES or (moves.held == EDGES and way < _REWIRING / 2):
        _put(graphs, 1, _member(moves, 0, head, three), head, 1, 0)
    else:
        _put(graphs, 1, tail, _member(moves, 1, tail, three), 1, 0)
    for row in range(1, count):
        tail, head = graphs.move[row, 0], graphs.move[row, 1]
        if not _chance(terms, moves, tail, head) or (
            graphs.move[row, 2] and edge_id(lists, tail, head) >= 0
        ):
            return state, 0, ratio
    return state, count, ratio


@inline
def propose(
    terms: Terms, graphs: Graphs, lists: AdjacencyLists, moves: Moves, fixed: int, state: Any
) -> tuple[Any, int, float]:
    """Fill `graphs.move`.

    Returns the generator's state; the number of dyads, which is 0 if there is no move; and the
    probability of proposing the way back, over that of this move.
    """
    if moves.held:
        return _swap(terms, graphs, lists, moves, fixed, state)
    return _single(terms, graphs, lists, moves, fixed, state)
