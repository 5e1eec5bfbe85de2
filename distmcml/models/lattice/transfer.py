"""The exact likelihood of a narrow or tiny field of classes.

Sites are added one at a time to a table over the values of the *front*: the sites added so far that
still have a neighbour to come. On a lattice this is the transfer-matrix recursion; where all sites
are neighbours it is plain enumeration. Each entry carries its share of the normalising constant
and of the first two moments of the statistics.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.compiled import kernel
from distmcml.errors import InputError
from distmcml.graphs.adjacency import Adjacency
from distmcml.models.hessian import Moments
from distmcml.models.lattice.potentials import Potentials

# Numbers in the table (two are held, of 256 MB each), and multiplications in one pass (minutes).
_MAX_TABLE = 2**25
_MAX_WORK = 2**36
# The loop in Python takes as long as so many more.
WORK_PER_SITE = 2**17


def _last_needed(graph: Adjacency) -> Integers:
    """For each site, the last site whose addition needs its value."""
    last = np.arange(graph.nodes)
    np.maximum.at(last, graph.sources(), graph.neighbours)
    return last


def _front_sizes(last: Integers) -> Integers:
    return np.cumsum(1 - np.bincount(last, minlength=len(last)))


def entry_size(columns: int, parameters: int) -> int:
    """A mass, the sums of the columns, and the products of the first few."""
    return 1 + columns + parameters * (parameters + 1) // 2


def work(graph: Adjacency, classes: int, entry: int) -> float:
    """About the multiplications in a pass in this order."""
    states = float(classes) ** np.minimum(_front_sizes(_last_needed(graph)), 100)
    return float(states.sum() * classes / 2 * entry)


def narrowest_order(
    graph: Adjacency, candidates: list[Integers], classes: int, entry: int
) -> Integers:
    """The order, among `candidates` and Cuthill-McKee's, that keeps the front smallest."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    orders = [*candidates, reverse_cuthill_mckee(graph.matrix(), symmetric_mode=True)]
    fronts = [_front_sizes(_last_needed(graph.renumbered(order))) for order in orders]
    work = [(float(classes) ** np.minimum(front, 100)).sum() * classes / 2 for front in fronts]
    best = int(np.argmin(work))
    width, widest = int(fronts[best].max()), int(math.log(_MAX_TABLE / entry, classes))
    if width > widest or work[best] * entry > _MAX_WORK:
        raise InputError(
            f"The field is too large for the exact method: it has {graph.nodes:,} sites and is "
            f"{width} wide. The most is {widest} wide, and less for a long field. Use method "
            "'auto'."
        )
    return orders[best]


@kernel
def _extend(values: Array, filled: int, block: int, factor: Any, more: Any) -> None:
    """Fills a block of `values` from the first."""
    into = values[block * filled :]
    for state in range(filled):
        into[state] = values[state] * factor + more


@kernel
def _add_site(
    table: Floats, out: Floats, ties: Floats, strides: Integers, own: Floats, squares: int
) -> float:
    """Add one site, and return the log of the factor by which the new table has been divided.

    A column holds Σw, Σw·u and part of the lower triangle of Σw·u·uᵀ for one state of the front,
    where u is the statistics less the data's. `own` has a row for each class, and `ties`
    one for each site of the front, for when the two agree: what is added to u, and lastly to log w.
    `strides` gives the value in the new table's index of each digit and then of the site: 0 for
    those that leave the front.
    """
    (classes, size), states = own[:, 1:].shape, table.shape[1]
    out[:] = 0.0
    total = table[0].sum()
    step, factor = np.empty((size, states)), np.empty(states)
    target = np.empty(states, np.uint32)
    for label in range(classes):
        if own[label, -1] == -math.inf:
            continue
        for i in range(size):
            step[i, 0] = own[label, i]
        factor[0], target[0], filled = math.exp(own[label, -1]) / total, label * strides[-1], 1
        for digit in range(len(ties)):
            for other in range(classes - 1, -1, -1):
                agrees = other == label
                for i in range(size):
                    _extend(step[i], filled, other, 1.0, agrees * ties[digit, i])
                _extend(factor, filled, other, math.exp(agrees * ties[digit, -1]), 0.0)
                _extend(target, filled, other, 1, other * strides[digit])
            filled *= classes

        mass = table[0]
        for state in range(states):
            out[0, target[state]] += factor[state] * mass[state]
        row = size + 1
        for i in range(size):
            first, step_i, into = table[1 + i], step[i], out[1 + i]
            for state in range(states):
                into[target[state]] += factor[state] * (first[state] + mass[state] * step_i[state])
            for j in range(i + 1 if i < squares else 0):
                square, other_sum, step_j, into = table[row], table[1 + j], step[j], out[row]
                for state in range(states):
                    moved = first[state] + mass[state] * step_i[state]
                    cross = moved * step_j[state] + step_i[state] * other_sum[state]
                    into[target[state]] += factor[state] * (square[state] + cross)
                row += 1
    return math.log(total)


def exact_moments(
    graphs: Sequence[Adjacency],
    potentials: Potentials,
    labels: Array,
    theta: Floats,
    is_held: Array,
    on_progress: Callable[[float], None],
) -> Moments:
    """Over the fields that agree with `labels` where they are held. The sites are numbered in the
    order of addition. Only the parameters' own columns get a covariance."""
    size, squares, classes = len(potentials.readout), len(theta), potentials.classes
    loads = np.vstack([potentials.readout, potentials.natural(theta)])
    by_class, by_graph = potentials.by_class(loads), potentials.by_graph(loads).T
    matrices, last = [g.matrix() for g in graphs], np.max([_last_needed(g) for g in graphs], axis=0)
    entry = entry_size(size, squares)
    store, spare = np.zeros((2, entry * classes ** int(_front_sizes(last).max())))
    store[0], front, log_scale = 1.0, np.zeros(0, int), 0.0
    for site, label in enumerate(labels):
        on_progress(site / len(labels))
        ties = np.zeros((len(front), size + 1))
        for matrix, load in zip(matrices, by_graph, strict=True):
            entries = slice(*matrix.indptr[site : site + 2])
            is_earlier = matrix.indices[entries] < site
            slots = np.searchsorted(front, matrix.indices[entries][is_earlier])
            ties[slots] += np.outer(matrix.data[entries][is_earlier], load)
        own = by_class[potentials.kinds[site]]
        own = np.ascontiguousarray(own - own[label] - (labels[front] == label) @ ties)
        own[is_held[site] & (np.arange(classes) != label), -1] = -math.inf
        grown = np.append(front, site)
        stays = last[grown] > site
        log_scale += _add_site(
            store[: entry * classes ** len(front)].reshape(entry, -1),
            spare[: entry * classes ** stays.sum()].reshape(entry, -1),
            ties,
            stays * classes ** np.cumsum(stays) // classes,
            own,
            squares,
        )
        store, spare, front = spare, store, grown[stays]
    mean, square = store[1 : size + 1] / store[0], np.zeros((squares, squares))
    square[np.tril_indices(squares)] = store[size + 1 : entry] / store[0]
    square += np.tril(square, -1).T - np.outer(mean[:squares], mean[:squares])
    return Moments(log_scale + math.log(store[0]), mean, square)
