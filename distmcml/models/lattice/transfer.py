"""The exact likelihood of a narrow or tiny binary field.

Sites are added one at a time to a table over the values of the *front*: the sites added so far that
still have a neighbour to come. On a lattice this is the transfer-matrix recursion; where all sites
are neighbours it is plain enumeration. Each entry carries its share of the normalising constant
and of the first two moments of the statistics.
"""

import math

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
            f"{width} wide, where {widest} is the most for a few hundred. Use method 'auto'."
        )
    return orders[best]


@kernel
def _add_site(
    table: Floats,
    out: Floats,
    slots: Integers,
    weights: Floats,
    leaving: Integers,
    own: Floats,
    low: float,
    observed_pairs: float,
    theta: Floats,
) -> float:
    """Add one site as the table's highest bit, and sum out the bits in `leaving` (descending).

    An entry holds Σw, Σw·u and the lower triangle of Σw·u·uᵀ, where u is the statistics less the
    data's. `own[value]` is the site's share of u for the covariates. Returns the log of the factor
    by which the new table has been divided.
    """
    size = len(theta)
    out[:] = 0.0
    total = 0.0
    for state in range(len(table)):
        total += table[state, 0]
    step = np.empty(size)
    for value in range(2):
        step[:-1] = own[value]
        level = 0.0
        for i in range(size - 1):
            level += theta[i] * step[i]
        last_pull, factor = np.nan, 0.0
        for state in range(len(table)):
            pull = 0.0
            for k in range(len(slots)):
                pull += weights[k] * (low + (1 - low) * ((state >> slots[k]) & 1))
            if pull != last_pull:
                last_pull = pull
                step[-1] = pull * (1.0 if value else low) - observed_pairs
                factor = math.exp(level + theta[-1] * step[-1]) / total
            target = state + value * len(table)
            for bit in leaving:
                target = ((target >> (bit + 1)) << bit) | (target & ((1 << bit) - 1))
            mass = table[state, 0]
            out[target, 0] += factor * mass
            place = size + 1
            for i in range(size):
                moved = table[state, 1 + i] + mass * step[i]
                out[target, 1 + i] += factor * moved
                for j in range(i + 1):
                    square = table[state, place] + moved * step[j] + step[i] * table[state, 1 + j]
                    out[target, place] += factor * square
                    place += 1
    return math.log(total)


def exact_moments(
    graph: Adjacency, design: Floats, coding: Coding, is_one: Array, theta: Floats
) -> Moments:
    """`graph`, `design` and `is_one` number the sites in the order of addition."""
    size = len(theta)
    last = _last_needed(graph)
    observed = coding.values(is_one).astype(float)
    all_weights = np.ones(len(graph.neighbours)) if graph.weights is None else graph.weights
    entry = (size + 1) * (size + 2) // 2
    store, spare = np.zeros((2, 1 << int(_front_sizes(graph).max()), entry))
    store[0, 0] = 1.0
    front: list[int] = []
    log_scale = 0.0
    for site in range(graph.nodes):
        entries = slice(graph.starts[site], graph.starts[site + 1])
        is_earlier = graph.neighbours[entries] < site
        earlier, weights = graph.neighbours[entries][is_earlier], all_weights[entries][is_earlier]
        slots = np.array([front.index(other) for other in earlier], dtype=np.int64)
        table = store[: 1 << len(front)]
        front.append(site)
        leaving = [slot for slot, other in enumerate(front) if last[other] == site]
        front = [other for other in front if last[other] > site]
        log_scale += _add_site(
            table,
            spare[: 1 << len(front)],
            slots,
            weights,
            np.array(leaving[::-1], dtype=np.int64),
            np.outer(np.array([coding.low, 1]) - observed[site], design[site]),
            float(coding.low),
            float(observed[site] * (weights @ observed[earlier])),
            np.array(theta),
        )
        store, spare = spare, store
    mass = store[0, 0]
    mean, square = store[0, 1 : size + 1] / mass, np.zeros((size, size))
    square[np.tril_indices(size)] = store[0, size + 1 :] / mass
    square += np.tril(square, -1).T
    return Moments(log_scale + math.log(mass), mean, square - np.outer(mean, mean))
