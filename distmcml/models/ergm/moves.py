"""The Metropolis-Hastings moves on a graph."""

import math
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.compiled import inline, kernel, noalloc
from distmcml.intrinsics import later_bits, prefetch, quick_bits, to_uniform
from distmcml.models.bias import BiasTable, look_up
from distmcml.models.ergm.changes import (
    Caches,
    TermArrays,
    Weights,
    dyad_class,
    edge_odds,
    prepare_toggle,
    toggle,
    weights_at,
)
from distmcml.models.ergm.lists import (
    EDGES,
    AdjacencyLists,
    edge_id,
    length,
    neighbour,
    prefetch_dyad,
    prefetch_list,
    u,
)
from distmcml.models.ergm.restraint import Restraint, allows

# The kinds of move have chances that are whole numbers out of this.
MOVE_SCALE = 256
# With more nodes the lists outgrow the caches, and the proposals to come are loaded early.
CACHED_NODES = 100_000
# The random words of a proposal; and how many proposals early each of three stages is loaded.
_WORDS, _FAR, _MIDDLE, _NEAR = 3, 18, 10, 4


class Moves(NamedTuple):
    """The Metropolis-Hastings proposals.

    Each toggles a dyad: a random edge, a dyad from a block, the one that would close a random
    two-path, or the reverse of a random arc.

    Attributes
    ----------
    proposals, most_edges : int
        The length of a step, and the number of edges at which a replica stops for the call.
    blocks : ndarray, shape (blocks, 4)
        The first index in `members` and the number of each block's tails, and then of its heads.
    cuts, aliases : ndarray
        Walker's alias table for the blocks, with probabilities out of 2^32.
    chances : ndarray
        For each class, the probability that a block move proposes a given dyad, times `MOVE_SCALE`.
    fixed : int
        How many edges at the front of the list never change.
    free : ndarray
        If any dyad is fixed, the sorted keys of the others.
    """

    proposals: int
    most_edges: int
    edge_moves: int
    triad_moves: int
    reverse_moves: int
    members: Integers
    blocks: Integers
    cuts: Integers
    aliases: Integers
    chances: Floats
    fixed: int
    free: Integers


class GraphBias(NamedTuple):
    """A multicanonical weight as the moves see it.

    Attributes
    ----------
    slow, by_measure : Weights, ndarray
        They give the change in s from an edge, and s from a graph's measures.
    position : ndarray, shape (3,)
        The replica's s, W(s), and the piece of the `table` that holds s.
    """

    slow: Weights
    by_measure: Floats
    table: BiasTable
    position: Floats


@inline
def shift(bias: GraphBias, change: float, uniform: float) -> bool:
    """Add `change` to s, if that raises W by more than the log of `uniform`."""
    position = bias.position
    weight, piece = look_up(bias.table, position[0] + change, int(position[2]))
    if not uniform <= math.exp(weight - position[1]):
        return False
    position[0], position[1], position[2] = position[0] + change, weight, piece
    return True


@inline
def _below(bits: Any, count: int) -> int:
    """From the lower 32 bits."""
    return np.int64((bits & u(0xFFFFFFFF)) * u(count) >> u(32))  # type: ignore[return-value]


@inline
def _random_edge(bits: Any, more: Any, count: int, span: int) -> int:
    """Uniform below `count`. While that is a little under `span`, it seldom depends on `count`."""
    if not span:
        return _below(bits, count)
    index = _below(bits, span)
    return index if index < count <= span else _below(more, count)


@inline
def _members_in_block(moves: Moves, first: Any, second: Any) -> tuple[int, int]:
    own = u(_below(first, len(moves.cuts)))
    # By arithmetic: a branch here would be guessed wrong too often.
    is_alias = np.int64(moves.cuts[own] - np.int64(first >> u(32)) - 1) >> 63
    block = own ^ u((np.int64(own) ^ moves.aliases[own]) & is_alias)
    tails, heads = moves.blocks[block, 0], moves.blocks[block, 2]
    is_square = np.int64(tails == heads)
    tail = _below(second, moves.blocks[block, 1])
    head = _below(second >> u(32), moves.blocks[block, 3] - is_square)
    head += is_square & (head >= tail)
    return tails + tail, heads + head


@inline
def from_block(moves: Moves, first: Any, second: Any) -> tuple[int, int]:
    tail, head = _members_in_block(moves, first, second)
    return np.int64(moves.members[u(tail)]), np.int64(moves.members[u(head)])  # type: ignore[return-value]


@inline
def _along_path(lists: AdjacencyLists, tail: int, middle: int, bits: Any) -> int:
    """Where a random step on from `middle` leads. `tail` stands for nowhere."""
    choices = length(lists, middle) - (lists.inward == 0)
    if choices == 0:
        return tail
    head = neighbour(lists, middle, _below(bits, choices))
    if lists.inward:
        return head
    return head + (neighbour(lists, middle, choices) - head) * (head == tail)


@inline
def _is_free(moves: Moves, lists: AdjacencyLists, tail: int, head: int) -> bool:
    key = tail * lists.nodes + head if lists.inward or tail < head else head * lists.nodes + tail
    low, high = 0, len(moves.free) - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if moves.free[middle] < key else (low, middle)
    return moves.free[low] == key


@inline
def _accept_or_reject(
    arrays: TermArrays,
    lists: AdjacencyLists,
    caches: Caches,
    moves: Moves,
    weights: Weights,
    dyad: tuple[int, int, int],
    present: int,
    random_word: Any,
    is_plain: bool,
    bias: GraphBias | None,
    restraint: Restraint | None,
) -> None:
    """Toggles the dyad or not, by the Metropolis-Hastings rule.

    Its chance is summed over all the moves that could propose it. So an edge that closes
    triangles is removed about as readily as the triadic move would put it back.
    """
    (tail, head, identity), shared, closing = dyad, 0, 0.0
    if not (is_plain and present and len(arrays.edgewise) and caches.partners[0, u(identity)] == 0):
        shared, closing = prepare_toggle(arrays, lists, caches, tail, head, present)
    odds = edge_odds(arrays, lists, caches, weights, tail, head, present, shared, is_plain)
    odds = odds if is_plain else math.exp(odds)
    via_edges = moves.triad_moves * closing
    if moves.reverse_moves:
        via_edges += moves.reverse_moves * (edge_id(lists, head, tail) >= 0)
    others = lists.totals[EDGES] - present
    chance = moves.chances[u(dyad_class(arrays, tail, head))]
    birth, death = chance, chance + moves.edge_moves / (others + 1 - moves.fixed)
    if shared or moves.reverse_moves:
        birth, death = birth + via_edges / max(others, 1), death + via_edges / (others + 1)
    death *= odds
    drawn, limit = (
        to_uniform(random_word) * (death if present else birth),
        birth if present else death,
    )
    if bias is not None:
        slow = weights_at(bias.slow, 0)
        change = edge_odds(arrays, lists, caches, slow, tail, head, present, shared, False)
        drawn = 0.0 if shift(bias, -change if present else change, drawn / limit) else math.inf
    if drawn < limit:
        if restraint is not None:
            # Given that it passed, the same random number is again uniform.
            toggled, uniform = (tail, head, np.int64(present), shared), drawn / min(birth, death)
            if not allows(restraint, arrays, lists, caches, toggled, uniform):
                return
        toggle(arrays, lists, caches, tail, head, identity if present else -1, shared)


@inline
def _foresee(moves: Moves, state: Any, ahead: int, span: int) -> tuple[Any, int, int, int]:
    """A later proposal's first word; and its edge's place, and its ends' among the members.

    Those that its kind of move does not use are 0, by arithmetic, which cannot be mispredicted.
    """
    word, bits = later_bits(state, _WORDS * ahead), later_bits(state, _WORDS * ahead + 1)
    tail, head = _members_in_block(moves, bits, later_bits(state, _WORDS * ahead + 2))
    move = np.int64(word & u(MOVE_SCALE - 1))
    is_block = (move >= moves.edge_moves) & (
        move < MOVE_SCALE - moves.triad_moves - moves.reverse_moves
    )
    return word, 4 * _below(bits, span) * (1 - is_block), tail * is_block, head * is_block


@inline
def _load_ahead(
    arrays: TermArrays, lists: AdjacencyLists, moves: Moves, state: Any, span: int
) -> None:
    """Each stage reads what the one before has loaded. A wrong guess only wastes a load."""
    edges, count = lists.edges, lists.totals[EDGES]
    _, index, one, two = _foresee(moves, state, _FAR, span)
    prefetch(edges, index)
    prefetch(moves.members, one)
    prefetch(moves.members, two)
    _, index, one, two = _foresee(moves, state, _MIDDLE, span)
    index, is_edge = index * (index < 4 * count), np.int64(index > 0)
    tail = is_edge * edges[u(index)] + (1 - is_edge) * moves.members[u(one)]
    head = is_edge * edges[u(index + 1)] + (1 - is_edge) * moves.members[u(two)]
    prefetch_dyad(lists, tail, head)
    prefetch(arrays.types, tail)
    prefetch(arrays.types, head)
    word, bits = later_bits(state, _WORDS * _NEAR), later_bits(state, _WORDS * _NEAR + 1)
    move = MOVE_SCALE - 1 - np.int64(word & u(MOVE_SCALE - 1)) - moves.reverse_moves
    index = _below(bits, span)
    if 0 <= move < moves.triad_moves and index < count:
        flip = np.int64(word >> u(8)) & (lists.inward == 0)
        tail, head = np.int64(edges[u(4 * index + flip)]), np.int64(edges[u(4 * index + 1 - flip)])
        head = _along_path(lists, tail, head, bits >> u(32))
        prefetch_dyad(lists, tail, head)
        prefetch(arrays.types, head)


@inline
def _propose_all(
    arrays: TermArrays,
    lists: AdjacencyLists,
    caches: Caches,
    moves: Moves,
    weights: Weights,
    state: Any,
    is_plain: bool,
    looks_ahead: bool | None,
    bias: GraphBias | None,
    restraint: Restraint | None,
) -> tuple[Any, int]:
    """One step. Returns the generator's state, and the number of dyads evaluated.

    With None for `looks_ahead`, the code that loads memory early is not compiled.
    """
    edges, evaluated = lists.edges, 0
    block_moves = MOVE_SCALE - moves.triad_moves - moves.reverse_moves
    span = (lists.totals[EDGES] * 33 >> 5) * (looks_ahead is not None and not moves.fixed)
    for _ in range(moves.proposals):
        if looks_ahead is not None and span:
            _load_ahead(arrays, lists, moves, state, span)
        state, random_word = quick_bits(state)
        state, bits = quick_bits(state)
        state, more = quick_bits(state)
        move, count = np.int64(random_word & u(MOVE_SCALE - 1)), lists.totals[EDGES]
        if move < moves.edge_moves:
            if count == moves.fixed:
                continue
            index = 4 * (moves.fixed + _random_edge(bits, more, count - moves.fixed, span))
            tail, head = np.int64(edges[u(index)]), np.int64(edges[u(index + 1)])
            prefetch_list(lists, tail)
            prefetch_list(lists, lists.inward + head)
            identity = np.int64(edges[u(index + 2)])
        else:
            if move < block_moves:
                tail, head = from_block(moves, bits, more)
            else:
                if count == 0:
                    continue
                index, flip = (
                    4 * _random_edge(bits, more, count, span),
                    np.int64(random_word >> u(8)) & (lists.inward == 0),
                )
                tail, head = np.int64(edges[u(index + flip)]), np.int64(edges[u(index + 1 - flip)])
                prefetch_list(lists, head)
                prefetch_list(lists, tail)
                if move < block_moves + moves.triad_moves:
                    head = _along_path(lists, tail, head, bits >> u(32))
                    prefetch_list(lists, lists.inward + head)
                else:
                    tail, head = head, tail
                if tail == head or (len(moves.free) and not _is_free(moves, lists, tail, head)):
                    continue
            identity = edge_id(lists, tail, head)

        # On paths of their own, a birth and a death need not wait for the search for the edge.
        dyad, evaluated = (tail, head, identity), evaluated + 1
        if is_plain and identity >= 0:
            _accept_or_reject(
                arrays, lists, caches, moves, weights, dyad, 1, random_word, True, bias, restraint
            )
            continue
        present = 0 if is_plain else np.int64(identity >= 0)
        _accept_or_reject(
            arrays,
            lists,
            caches,
            moves,
            weights,
            dyad,
            present,
            random_word,
            is_plain,
            bias,
            restraint,
        )
        if lists.totals[EDGES] > moves.most_edges:
            break
    return state, evaluated


@noalloc
def take_step(
    arrays: TermArrays,
    lists: AdjacencyLists,
    caches: Caches,
    moves: Moves,
    series: Weights,
    step: int,
    state: Any,
    looks_ahead: bool | None,
    bias: GraphBias | None,
    restraint: Restraint | None,
) -> tuple[Any, int]:
    weights = weights_at(series, min(step, len(series.logs) - 1))
    if bias is not None:
        return _propose_all(
            arrays, lists, caches, moves, weights, state, False, looks_ahead, bias, None
        )
    # The compiler carries these tests into the first call, and drops all that they rule out.
    if (
        arrays.inward == 0
        and lists.inward == 0
        and not arrays.has_general_parts
        and len(lists.ids) == 0
        and len(moves.free) == 0
        and moves.fixed == 0
        and moves.reverse_moves == 0
    ):
        return _propose_all(
            arrays, lists, caches, moves, weights, state, True, looks_ahead, None, restraint
        )
    return _propose_all(
        arrays, lists, caches, moves, weights, state, False, looks_ahead, None, restraint
    )


@kernel
def alias_table(shares: Floats) -> tuple[Integers, Integers]:
    """Walker's table, for shares whose mean is 1."""
    cuts, aliases = shares.copy(), np.arange(len(shares))
    small = [index for index in range(len(cuts)) if cuts[index] < 1]
    large = [index for index in range(len(cuts)) if cuts[index] >= 1]
    while small and large:
        index, donor = small.pop(), large[-1]
        aliases[index] = donor
        cuts[donor] -= 1 - cuts[index]
        if cuts[donor] < 1:
            small.append(large.pop())
    return (cuts * 2.0**32).astype(np.int64), aliases
