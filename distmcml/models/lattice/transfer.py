"""The exact likelihood of a narrow or tiny binary field.

Sites are added one at a time to a table over the values of the *front*: the sites added so far that
still have a neighbour to come. On a lattice this is the transfer-matrix recursion; where all sites
are neighbours it is plain enumeration. Each entry carries its share of the normalising constant
and of the first two moments of the statistics.
"""

import math
from collections.abc import Callable

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.compiled import kernel
from distmcml.errors import InputError
from distmcml.graphs.adjacency import Adjacency
from distmcml.models.base import Moments
from distmcml.models.lattice.coding import Coding

# Numbers in the table (two are held, of 256 MB each), and multiplications in one pass (minutes).
_MAX_TABLE = 2**25
_MAX_WORK = 2**36


def _last_needed(graph: Adjacency) -> Integers:
    """For each site, the last site whose addition needs its value."""
    last = np.arange(graph.nodes)
    np.maximum.at(last, graph.sources(), graph.neighbours)
    return last


def _front_sizes(graph: Adjacency) -> Integers:
    return np.cumsum(1 - np.bincount(_last_needed(graph), minlength=graph.nodes))


def narrowest_order(graph: Adjacency, candidates: list[Integers], parameters: int) -> Integers:
    """The order, among `candidates` and Cuthill-McKee's, that keeps the front smallest."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = csr_array(
        (np.ones(len(graph.neighbours)), graph.neighbours, graph.starts), (graph.nodes,) * 2
    )
    orders = [*candidates, reverse_cuthill_mckee(pattern, symmetric_mode=True)]
    fronts = [_front_sizes(graph.renumbered(order)) for order in orders]
    work = [np.exp2(np.minimum(front, 100)).sum() for front in fronts]
    best = int(np.argmin(work))
    entry, width = (parameters + 1) * (parameters + 2) // 2, int(fronts[best].max())
    widest = int(math.log2(_MAX_TABLE / entry))
    if width > widest or work[best] * entry > _MAX_WORK:
        raise InputError(
            f"The field is too large for the exact method: it has {graph.nodes:,} sites and is "
            f"{width} wide. The most is {widest} wide, and less for a long field. Use method "
            "'auto'."
        )
    return orders[best]


@kernel
def _double(
    step: Floats, factor: Floats, target: Array, filled: int, more: float, ratio: float, place: int
) -> None:
    next_step, next_factor, next_target = step[filled:], factor[filled:], target[filled:]
    for state in range(filled):
        next_step[state] = step[state] + more
        next_factor[state] = factor[state] * ratio
        next_target[state] = target[state] + place


@kernel
def _add_site(
    table: Floats,
    out: Floats,
    weights: Floats,
    places: Integers,
    own: Floats,
    low: float,
    observed_pairs: float,
    theta: Floats,
) -> float:
    """Add one site, and return the log of the factor by which the new table has been divided.

    A column holds Σw, Σw·u and the lower triangle of Σw·u·uᵀ for one state of the front, where u
    is the statistics less the data's. `weights` ties the site to each bit of the front. `places`
    gives the value in the new table's index of each bit and then of the site: 0 for those that
    leave the front. `own[value]` is the site's share of u for the covariates.
    """
    size, states = len(theta), table.shape[1]
    out[:] = 0.0
    total = table[0].sum()
    step, factor = np.empty((size, states)), np.empty(states)
    target = np.empty(states, np.uint32)
    for value in range(2):
        spin, level = 1.0 if value else low, 0.0
        for i in range(size - 1):
            step[i] = own[value, i]
            level += theta[i] * own[value, i]
        # Each bit of the front doubles the states that have been filled in.
        step[-1, 0] = spin * low * weights.sum() - observed_pairs
        factor[0] = math.exp(level + theta[-1] * step[-1, 0]) / total
        target[0] = value * places[-1]
        for bit in range(len(weights)):
            pairs, filled = spin * (1 - low) * weights[bit], 1 << bit
            ratio, place = math.exp(theta[-1] * pairs), np.uint32(places[bit])
            _double(step[-1], factor, target, filled, pairs, ratio, place)

        mass = table[0]
        for state in range(states):
            out[0, target[state]] += factor[state] * mass[state]
        row = size + 1
        for i in range(size):
            first, step_i, into = table[1 + i], step[i], out[1 + i]
            for state in range(states):
                into[target[state]] += factor[state] * (first[state] + mass[state] * step_i[state])
            for j in range(i + 1):
                square, other, step_j, into = table[row], table[1 + j], step[j], out[row]
                for state in range(states):
                    moved = first[state] + mass[state] * step_i[state]
                    cross = moved * step_j[state] + step_i[state] * other[state]
                    into[target[state]] += factor[state] * (square[state] + cross)
                row += 1
    return math.log(total)


def exact_moments(
    graph: Adjacency,
    design: Floats,
    coding: Coding,
    is_one: Array,
    theta: Floats,
    tell: Callable[[float], None],
) -> Moments:
    """`graph`, `design` and `is_one` number the sites in the order of addition."""
    size = len(theta)
    last = _last_needed(graph)
    observed = coding.values(is_one).astype(float)
    all_weights = np.ones(len(graph.neighbours)) if graph.weights is None else graph.weights
    entry = (size + 1) * (size + 2) // 2
    store, spare = np.zeros((2, entry << int(_front_sizes(graph).max())))
    store[0] = 1.0
    front = np.zeros(0, int)
    log_scale = 0.0
    for site in range(graph.nodes):
        tell(site / graph.nodes)
        entries = slice(graph.starts[site], graph.starts[site + 1])
        is_earlier = graph.neighbours[entries] < site
        weights = np.zeros(len(front))
        slots = np.searchsorted(front, graph.neighbours[entries][is_earlier])
        weights[slots] = all_weights[entries][is_earlier]
        grown = np.append(front, site)
        stays = last[grown] > site
        log_scale += _add_site(
            store[: entry << len(front)].reshape(entry, -1),
            spare[: entry << stays.sum()].reshape(entry, -1),
            weights,
            stays * 2 ** np.cumsum(stays) // 2,
            np.outer(np.array([coding.low, 1]) - observed[site], design[site]),
            float(coding.low),
            float(observed[site] * (weights @ observed[front])),
            np.array(theta),
        )
        store, spare, front = spare, store, grown[stays]
    mean, square = store[1 : size + 1] / store[0], np.zeros((size, size))
    square[np.tril_indices(size)] = store[size + 1 : entry] / store[0]
    square += np.tril(square, -1).T
    return Moments(log_scale + math.log(store[0]), mean, square - np.outer(mean, mean))
