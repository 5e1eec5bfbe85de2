"""The compiled loops of a walk on a stored graph.

A stretch of steps is held in arrays of shape (steps, walkers). Walkers take each part of a step in
turn, so that their cache misses overlap. Indices are made unsigned, or Numba would test each one
for being negative.
"""

from typing import Any

import numpy as np
from numpy import uint64 as u

from distmcml.arrays import Array, Floats, Integers
from distmcml.compiled import inline, kernel, prefetch
from distmcml.walks.kinds import METROPOLIS, NON_BACKTRACKING, WEIGHTED

# Starts are drawn by bisecting blocks of nodes, and then scanning one block.
BLOCK = 256
_LOOKAHEAD = 8


@inline
def _uniform(state: Any) -> Any:
    """SplitMix64: a number in [0, 1), and the next state."""
    state += u(0x9E3779B97F4A7C15)
    mixed = (state ^ (state >> u(30))) * u(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> u(27))) * u(0x94D049BB133111EB)
    return np.int64((mixed ^ (mixed >> u(31))) >> u(11)) * 2.0**-53, state


@inline
def _mass(kind: int, begin: int, degree: int, running: Floats) -> float:
    """How often the walk is at a node in the long run, up to a constant."""
    if kind == WEIGHTED:
        return running[u(begin + degree - 1)]
    return 1.0 if kind == METROPOLIS else float(degree)


@kernel
def running_weights(starts: Integers, weights: Floats) -> Floats:
    """Each node's weights, summed along its list."""
    running = np.empty(len(weights))
    for node in range(len(starts) - 1):
        total = 0.0
        for entry in range(starts[node], starts[node + 1]):
            total += weights[entry]
            running[entry] = total
    return running


@kernel
def block_masses(kind: int, starts: Any, inside: Any, running: Floats) -> tuple[Floats, float]:
    """The component's mass up to the end of each block, and its sum of squared degrees."""
    masses = np.empty((len(inside) + BLOCK - 1) // BLOCK)
    total = squares = 0.0
    for node in range(len(inside)):
        if inside[node]:
            degree = starts[node + 1] - starts[node]
            total += _mass(kind, starts[node], degree, running)
            squares += float(degree) * degree
        masses[node // BLOCK] = total
    return masses, squares


@kernel
def pick_nodes(
    kind: int, starts: Any, inside: Any, running: Floats, blocks: Integers, remainders: Floats
) -> Integers:
    """The node at which each block's mass passes the remainder."""
    nodes = np.empty(len(blocks), np.int64)
    for walker in range(len(blocks)):
        left = remainders[walker]
        for node in range(blocks[walker] * BLOCK, min((blocks[walker] + 1) * BLOCK, len(inside))):
            if inside[node] and left >= 0:
                nodes[walker] = node
                left -= _mass(kind, starts[node], starts[node + 1] - starts[node], running)
    return nodes


@inline
def _weighted_entry(running: Floats, begin: int, degree: int, uniform: float) -> int:
    low, high = begin, begin + degree - 1
    target = uniform * running[u(high)]
    while low < high:
        middle = (low + high) >> 1
        if running[u(middle)] > target:
            high = middle
        else:
            low = middle + 1
    return low


@kernel
def take_steps(
    kind: int,
    starts: Integers,
    neighbours: Integers,
    running: Floats,
    walkers: Integers,
    state: Any,
    path: Integers,
    degrees: Integers,
    weights: Floats,
) -> int:
    """Fills the last three, and moves `walkers`: a row of nodes, and one of those before (or -1).

    Returns the number of moves, or -1 if the arrays are not those of a graph.
    """
    steps, count = path.shape
    here, before = walkers[0], walkers[1]
    begins, sizes = np.empty(count, np.int64), np.empty(count, np.int64)
    offers = np.empty(count, np.int64)
    for w in range(count):
        begins[w], sizes[w] = starts[here[w]], starts[here[w] + 1] - starts[here[w]]
    rejected = 0
    for step in range(steps):
        for w in range(count):
            uniform, state = _uniform(state)
            if kind == WEIGHTED:
                offers[w] = _weighted_entry(running, begins[w], sizes[w], uniform)
            else:
                # The last neighbour stands in for the one that the walker came from.
                choices = sizes[w] - (kind == NON_BACKTRACKING and before[w] >= 0)
                offers[w] = begins[w] + np.int64(uniform * choices)
            prefetch(neighbours, offers[w])
        for w in range(count):
            offer = np.int64(neighbours[u(offers[w])])
            if kind == NON_BACKTRACKING:
                last = begins[w] + sizes[w] - 1
                offer = np.int64(neighbours[u(last if offer == before[w] else offers[w])])
                before[w] = here[w]
            offers[w] = offer
            prefetch(starts, offer)
        for w in range(count):
            node = offers[w]
            if u(node) >= u(len(starts) - 1):
                return -1
            begin, end = starts[u(node)], starts[u(node + 1)]
            if begin < 0 or end <= begin or end > len(neighbours):
                return -1
            size = end - begin
            if kind == METROPOLIS:
                uniform, state = _uniform(state)
                stays = -np.int64(
                    uniform * size >= sizes[w]
                )  # a mask, as a branch would mispredict
                rejected -= stays
                node ^= (node ^ here[w]) & stays
                begin ^= (begin ^ begins[w]) & stays
                size ^= (size ^ sizes[w]) & stays
            here[w], begins[w], sizes[w] = node, begin, size
            path[step, w], degrees[step, w] = node, size
            weights[step, w] = 1 / _mass(kind, begin, size, running)
    return steps * count - rejected


@kernel
def mark_visits(path: Integers, seen: Integers, known: Array, fresh: Integers) -> int:
    """Sets the path's bits in `seen`. Lists in `fresh` the newly seen nodes that are not `known`."""
    count = 0
    for index in range(len(path)):
        node = u(path[index])
        word, bit = seen[node >> u(6)], u(1) << (node & u(63))
        seen[node >> u(6)] = word | bit
        if len(known) and not word & bit and not known[node]:
            fresh[count] = path[index]
            count += 1
    return count


@kernel
def accumulate(
    path: Integers,
    degrees: Integers,
    weights: Floats,
    by_degree: Floats,
    by_node: Floats,
    sums: Floats,
    squares: Floats,
) -> None:
    """Adds z to `sums`, shape (quantities, walkers), and the lower triangle of zzᵀ to `squares`."""
    steps, count = path.shape
    simple, total = by_degree.shape[1], len(sums)
    top = len(by_degree) - 1
    z, products = np.empty((total, count)), np.zeros((total * (total + 1) // 2, count))
    for step in range(steps):
        for j in range(simple):
            for w in range(count):
                z[j, w] = weights[step, w] * by_degree[u(min(degrees[step, w], top)), j]
        for j in range(simple, total):
            for w in range(count):
                z[j, w] = weights[step, w] * by_node[u(path[step, w]), u(j - simple)]
        pair = 0
        for i in range(total):
            for w in range(count):
                sums[i, w] += z[i, w]
            for j in range(i + 1):
                for w in range(count):
                    products[u(pair), w] += z[i, w] * z[j, w]
                pair += 1
    pair = 0
    for i in range(total):
        for j in range(i + 1):
            for w in range(count):
                squares[i, j] += products[pair, w]
            pair += 1


@kernel
def add_degrees(degrees: Integers, weights: Floats, table: Floats) -> None:
    """`table` has a row for each degree, and a column for each of a power of two of groups."""
    top, mask = len(table) - 1, table.shape[1] - 1
    for index in range(len(degrees)):
        table[u(min(degrees[index], top)), u(index & mask)] += weights[index]


@kernel
def count_triangles(starts: Integers, neighbours: Integers, nodes: Integers) -> Floats:
    """A tie between two neighbours is found from its lesser end.

    Hubs rank first and lists are sorted, so that reads only the short start of each list.
    """
    counts, marks = np.empty(len(nodes)), np.zeros(len(starts) // 64 + 1, np.uint64)
    for index in range(len(nodes)):
        own = neighbours[starts[nodes[index]] : starts[nodes[index] + 1]]
        found, last = u(0), len(own) - 1
        for place in range(len(own)):
            prefetch(starts, own[min(place + 2 * _LOOKAHEAD, last)])
            prefetch(neighbours, starts[u(own[min(place + _LOOKAHEAD, last)])])
            other = u(own[place])
            for entry in range(starts[other], starts[other + u(1)]):
                third = u(neighbours[u(entry)])
                if third >= other:
                    break
                found += (marks[third >> u(6)] >> (third & u(63))) & u(1)
            marks[other >> u(6)] |= u(1) << (other & u(63))
        for place in range(len(own)):
            marks[u(own[place]) >> u(6)] = 0
        counts[index] = found
    return counts
