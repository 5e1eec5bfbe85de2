"""The sampler's graph: lists of neighbours that can be searched eight at a time.

A list is a run of blocks, each one cache line: eight neighbours, and then the ids of their edges.
Spare slots hold a negative number that no other list uses, so a search needs no mask. Node v's
out-neighbours are list v, and its in-neighbours list `inward + v`, where `inward` is 0 if
undirected. Indices are made unsigned, or Numba would test each one for being negative.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from distmcml.arrays import Floats, Integers
from distmcml.compiled import helper, inline
from distmcml.intrinsics import prefetch, use_huge_pages

u = np.uint64
_WIDTH, _BLOCK = 8, 16
_WORD, _LONG = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_WORD, _WIDTH)
EDGES, _IDS_MADE, _POOL_USED = range(3)
# Loops over given dyads start to load the lists of the one that is so many further on.
DYADS_AHEAD = 12


class AdjacencyLists(NamedTuple):
    """A graph that can be changed in place. Read it with `length`, `neighbour` and `edge_id`.

    Attributes
    ----------
    heads : ndarray
        Four numbers for each list: its start in `pool`, its length, its capacity, and padding.
    edges : ndarray
        Four for each edge: its tail, head and id, and padding. Spare ids follow the last edge.
    positions : ndarray
        Where each id's edge is in `edges`.
    ids : ndarray
        In the dense layout, the id for each list and node, or -1. Otherwise empty.
    """

    nodes: int
    inward: int
    heads: Integers
    pool: Integers
    edges: Integers
    positions: Integers
    ids: Integers
    totals: Integers


def _cell(context: Any, builder: Any, pool: Any, args: Any, index: Any) -> Any:
    return builder.gep(context.make_array(pool)(context, builder, args[0]).data, [index])


def _differences(builder: Any, block: Any, value: Any) -> Any:
    """Zero for each neighbour in the block that equals `value`."""
    entries = builder.load(builder.bitcast(block, _VECTOR.as_pointer()), align=4)
    one = builder.insert_element(_VECTOR(None), value, _WORD(0))
    return builder.xor(entries, builder.shuffle_vector(one, one, _VECTOR(None)))


def _zeros(builder: Any, differences: Any) -> Any:
    flags = builder.icmp_signed("==", differences, _VECTOR(None))
    return builder.zext(builder.bitcast(flags, ir.IntType(_WIDTH)), _LONG)


@intrinsic
def _matches(_: Any, pool: Any, block: Any, value: Any) -> Any:
    """A bit for each neighbour in the block that equals `value`."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        cell = _cell(context, builder, pool, args, args[1])
        return _zeros(builder, _differences(builder, cell, builder.trunc(args[2], _WORD)))

    return types.int64(pool, types.int64, types.int64), emit


@intrinsic
def _overlap(_: Any, pool: Any, block: Any, other: Any) -> Any:
    """A bit for each neighbour in the block that is also in the other block."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        own, theirs = (_cell(context, builder, pool, args, index) for index in args[1:])
        values = (builder.load(builder.gep(theirs, [_LONG(index)])) for index in range(_WIDTH))
        differences = [_differences(builder, own, value) for value in values]
        # Comparing the least difference once is faster than merging eight comparisons.
        while len(differences) > 1:
            one, two, *differences = differences
            differences.append(builder.select(builder.icmp_unsigned("<", one, two), one, two))
        return _zeros(builder, differences[0])

    return types.int64(pool, types.int64, types.int64), emit


@intrinsic
def _lowest(_: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit


@inline
def pool_size(count: int, room: int) -> int:
    return _BLOCK * (count + 2 * room)


@inline
def clear(heads: Integers, pool: Integers, count: int) -> int:
    """Make so many empty lists. Returns how much of the pool they take."""
    for which in range(count):
        start = _BLOCK * which
        heads[4 * which], heads[4 * which + 1], heads[4 * which + 2] = start, 0, _WIDTH
        for index in range(_WIDTH):
            pool[start + index] = -1 - which
    return _BLOCK * count


@helper
def empty_lists(nodes: int, inward: int, is_dense: bool, room: int) -> AdjacencyLists:
    """An empty graph with space for `room` edges. Pages that are never used take no memory."""
    count = nodes + inward
    size = pool_size(count, room)
    heads, spare = np.empty(4 * count, np.int32), np.empty(size + _BLOCK, np.int32)
    edges, positions = np.empty(4 * room, np.int32), np.empty(room, np.int32)
    for each in (heads, spare, edges, positions):
        use_huge_pages(each)
    aligned = (-np.int64(spare.ctypes.data) & 63) // 4
    pool = spare[aligned : aligned + size]
    used = clear(heads, pool, count)
    return AdjacencyLists(
        nodes,
        inward,
        heads,
        pool,
        edges,
        positions,
        np.full(count * nodes * is_dense, -1, np.int32),
        np.array([0, 0, used]),
    )


@inline
def has_room(lists: AdjacencyLists, more: int) -> bool:
    """For `more` new edges. A list that outgrows its slots moves to a run of twice the size."""
    edges = lists.totals[EDGES] + more
    used = lists.totals[_POOL_USED]
    return edges < len(lists.positions) and used + _BLOCK * edges < len(lists.pool)


@inline
def prefetch_list(lists: AdjacencyLists, which: int) -> None:
    """Starts to load a list from where it began. Most lists are short, and never move."""
    prefetch(lists.pool, _BLOCK * which)


@inline
def prefetch_dyad(lists: AdjacencyLists, tail: int, head: int) -> None:
    """Starts to load what a toggle will read first, in a graph that is too large for the caches."""
    for which in (np.int64(tail), lists.inward + head):
        prefetch_list(lists, which)
        prefetch(lists.heads, 4 * which)


@inline
def length(lists: AdjacencyLists, which: int) -> int:
    return np.int64(lists.heads[u(4 * which + 1)])  # type: ignore[return-value]


@inline
def _entry(lists: AdjacencyLists, which: int, index: int) -> int:
    return lists.heads[u(4 * which)] + (index >> 3 << 4) + (index & 7)


@inline
def neighbour(lists: AdjacencyLists, which: int, index: int) -> int:
    return np.int64(lists.pool[u(_entry(lists, which, index))])  # type: ignore[return-value]


@inline
def _find(lists: AdjacencyLists, which: int, node: int) -> tuple[int, int]:
    """The last block searched, and the bits that match in it."""
    block = np.int64(lists.heads[u(4 * which)])
    last = block + 2 * length(lists, which) - _BLOCK
    bits = _matches(lists.pool, block, node)
    while block < last and not bits:
        block += _BLOCK
        bits = _matches(lists.pool, block, node)
    return block, bits  # type: ignore[return-value]


@inline
def edge_id(lists: AdjacencyLists, tail: int, head: int) -> int:
    """-1 if there is no such edge."""
    if len(lists.ids):
        return np.int64(lists.ids[u(tail * lists.nodes + head)])  # type: ignore[return-value]
    block, bits = _find(lists, tail, head)
    return lists.pool[u(block + _WIDTH + _lowest(bits))] if bits else -1


@inline
def common_neighbours(
    lists: AdjacencyLists, one: int, two: int, found: Integers, inverse: Floats
) -> tuple[int, float]:
    """How many nodes two lists share, and the sum of `inverse` at those nodes' out-degrees.

    `found` gets two ids for each: that of its edge in list `one`, and that in `two`.
    """
    pool, count, total = lists.pool, 0, 0.0
    if len(lists.ids):
        for index in range(length(lists, one)):
            entry = _entry(lists, one, index)
            other = lists.ids[u(two * lists.nodes + pool[u(entry)])]
            found[u(2 * count)], found[u(2 * count + 1)] = pool[u(entry + _WIDTH)], other
            total += inverse[u(length(lists, pool[u(entry)]))] * (other >= 0)
            count += other >= 0
        return count, total
    block, first = np.int64(lists.heads[u(4 * one)]), np.int64(lists.heads[u(4 * two)])
    end, other_end = block + 2 * length(lists, one), first + 2 * length(lists, two)
    other = first
    while True:
        bits = _overlap(pool, block, other)
        while bits:
            entry = block + _lowest(bits)
            twin = other + _lowest(_matches(pool, other, pool[u(entry)]))
            found[u(2 * count)], found[u(2 * count + 1)] = (
                pool[u(entry + _WIDTH)],
                pool[u(twin + _WIDTH)],
            )
            total += inverse[u(length(lists, pool[u(entry)]))]
            count, bits = count + 1, bits & (bits - 1)
        other += _BLOCK
        if other >= other_end:
            block, other = block + _BLOCK, first
            if block >= end:
                return count, total


@inline
def shared_count(lists: AdjacencyLists, one: int, two: int) -> int:
    """How many nodes two different lists share."""
    first, second = np.int64(lists.heads[u(4 * one)]), np.int64(lists.heads[u(4 * two)])
    count = 0
    for block in range(first, first + 2 * length(lists, one), _BLOCK):
        for other in range(second, second + 2 * length(lists, two), _BLOCK):
            bits = _overlap(lists.pool, block, other)
            while bits:
                count, bits = count + 1, bits & (bits - 1)
    return count


@inline
def _link(lists: AdjacencyLists, which: int, node: int, identity: int) -> None:
    heads, pool, count = lists.heads, lists.pool, length(lists, which)
    if count == heads[u(4 * which + 2)]:
        old = heads[u(4 * which)]
        new = lists.totals[_POOL_USED]
        for index in range(4 * count):
            pool[u(new + index)] = pool[u(old + index)] if index < 2 * count else -1 - which
        heads[u(4 * which)], heads[u(4 * which + 2)] = new, 2 * count
        lists.totals[_POOL_USED] += 4 * count
    entry = _entry(lists, which, count)
    pool[u(entry)], pool[u(entry + _WIDTH)], heads[u(4 * which + 1)] = node, identity, count + 1
    if len(lists.ids):
        lists.ids[u(which * lists.nodes + node)] = identity


@inline
def _unlink(lists: AdjacencyLists, which: int, node: int) -> None:
    pool, count = lists.pool, length(lists, which) - 1
    block, bits = _find(lists, which, node)
    entry, last = block + _lowest(bits), _entry(lists, which, count)
    pool[u(entry)], pool[u(entry + _WIDTH)] = pool[u(last)], pool[u(last + _WIDTH)]
    pool[u(last)], lists.heads[u(4 * which + 1)] = -1 - which, count
    if len(lists.ids):
        lists.ids[u(which * lists.nodes + node)] = -1


@inline
def hide_edge(lists: AdjacencyLists, tail: int, head: int) -> None:
    """Take an edge out of the lists of neighbours until `restore_edge`. It keeps its id."""
    _unlink(lists, tail, head)
    _unlink(lists, lists.inward + head, tail)


@inline
def restore_edge(lists: AdjacencyLists, tail: int, head: int, identity: int) -> None:
    _link(lists, tail, head, identity)
    _link(lists, lists.inward + head, tail, identity)


@inline
def add_edge(lists: AdjacencyLists, tail: int, head: int) -> int:
    edges, index = lists.edges, lists.totals[EDGES]
    if index == lists.totals[_IDS_MADE]:
        edges[u(4 * index + 2)], lists.totals[_IDS_MADE] = index, index + 1
    identity = np.int64(edges[u(4 * index + 2)])
    edges[u(4 * index)], edges[u(4 * index + 1)] = tail, head
    lists.positions[u(identity)], lists.totals[EDGES] = index, index + 1
    restore_edge(lists, tail, head, identity)
    return identity  # type: ignore[return-value]


@inline
def forget_edge(lists: AdjacencyLists, identity: int) -> None:
    """The last edge takes its place, so edges that are never removed stay at the front."""
    edges, index, last = lists.edges, lists.positions[u(identity)], lists.totals[EDGES] - 1
    for field in range(3):
        edges[u(4 * index + field)] = edges[u(4 * last + field)]
    lists.positions[u(edges[u(4 * last + 2)])] = index
    edges[u(4 * last + 2)], lists.totals[EDGES] = identity, last


@inline
def remove_edge(lists: AdjacencyLists, tail: int, head: int, identity: int) -> None:
    forget_edge(lists, identity)
    hide_edge(lists, tail, head)
