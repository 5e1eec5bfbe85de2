"""Change statistics at the dyads of the data, without a table of them all."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import cast

import numpy as np
from scipy import sparse

from distmcml.arrays import Floats, Integers, distinct_rows, is_among
from distmcml.models.ergm.census import Census
from distmcml.models.ergm.compiled_formula import Blocks, split_types
from distmcml.models.ergm.network import Network
from distmcml.models.ergm.parts import ABSDIFF, SUM, DyadicTerm, Statistic

_CELLS_AT_ONCE = 1 << 21
_PROBE_NODES = 24
# In a model with dependence, and in one without.
_MOST_TYPES = 4000, 20_000


def merged(rows: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """The distinct rows that occur, and their counts."""
    rows, counts = rows[counts > 0], counts[counts > 0]
    if not len(rows):
        return rows, counts
    distinct, which = distinct_rows(rows)
    return distinct, np.bincount(which, counts).astype(float)


def independent_rows(statistics: Sequence[Statistic], pairs: Integers) -> Floats:
    rows = np.zeros((len(pairs), len(statistics)))
    for column, each in enumerate(statistics):
        for part in each.parts:
            assert isinstance(part, DyadicTerm)
            rows[:, column] += part.at(*pairs.T)
    return rows


def summable(network: Network, statistics: Sequence[Statistic], is_whole: bool) -> list[int]:
    """The dyad-independent statistics whose model can be summed over the pairs of types of node.

    A covariate with a value for nearly every node would make that a sum over all dyads. In a large
    network it is left to the chains, as a dependent statistic is. Sums are given longer if the
    `is_whole` model is independent, since they are then the answer.
    """
    found = [index for index, each in enumerate(statistics) if each.is_independent]
    most = _MOST_TYPES[is_whole and len(found) == len(statistics)]
    if network.size <= most or not network.has_data:
        return found

    def is_covariate(index: int) -> bool:
        kinds = {getattr(part, "kind", None) for part in statistics[index].parts}
        return kinds <= {SUM, ABSDIFF} and not statistics[index].is_offset

    types: Integers = network.is_second.astype(np.int64)
    for index in sorted(found, key=is_covariate):
        finer = reduce(split_types, cast(Sequence[DyadicTerm], statistics[index].parts), types)
        if is_covariate(index) and finer.max() >= max(most, types.max() + 1):
            found.remove(index)
        else:
            types = finer
    return found


def absent_rows(
    network: Network, statistics: Sequence[Statistic]
) -> Iterator[tuple[Floats, Floats]]:
    """In pieces, the dyad-independent changes at the dyads known to have no edge, and their counts.

    The work follows the pairs of types of node, which are few unless a covariate is continuous.
    """
    parts = [part for each in statistics for part in each.parts if isinstance(part, DyadicTerm)]
    types: Integers = network.is_second.astype(np.int64)
    for part in parts:
        types = split_types(types, part)
    _, examples, counts = np.unique(types, return_index=True, return_counts=True)
    taken = types[np.concatenate([network.edges, network.unknown])]
    taken = taken if network.has_arcs else np.sort(taken, axis=1)
    used = sparse.csr_array((np.ones(len(taken)), tuple(taken.T)), (len(counts),) * 2)
    height, two = (
        max(1, _CELLS_AT_ONCE // (len(counts) * (1 + len(statistics)))),
        np.arange(len(counts)),
    )
    for first in range(0, len(counts), height):
        one = two[first : first + height, None]
        sizes = 1.0 * counts[one] * (counts - (one == two))
        if not network.has_arcs:
            sizes *= (one < two) + (one == two) / 2
        sizes *= network.tails[examples[one]] & network.heads[examples]
        sizes -= used[first : first + height].toarray()
        cells = np.argwhere(sizes > 0)
        pairs = examples[cells + np.array([first, 0])]
        yield independent_rows(statistics, pairs), sizes[sizes > 0]


def thinned(keys: Integers, most: int, rng: np.random.Generator) -> tuple[Integers, Floats]:
    kept = keys if len(keys) <= most else rng.choice(keys, most, replace=False)
    return kept, np.full(len(kept), len(keys) / max(1, len(kept)))


def _near_keys(network: Network, most: int) -> Integers:
    """The dyads whose ends are joined by an arc or by two edges, if those are not too many."""
    ties = Census(network, network.edges).ties
    ties = ties + ties.T if network.has_arcs else ties
    if (np.diff(ties.indptr) ** 2.0).sum() <= most:
        ties = ties + ties @ ties
    return network.keys(network.dyads_of(np.column_stack(ties.nonzero())))


def sample_dyads(network: Network, types: Integers, most: int) -> tuple[Integers, Floats]:
    """The observed dyads or, if there are more than `most`, a sample and what each one stands for.

    The strata are the edges, the pairs that nearly are, and the rest by their types of node.
    """
    unknown, edges = network.keys(network.unknown), network.keys(network.edges)
    if network.dyad_count <= most:
        keys = np.setdiff1d(network.keys(network.all_dyads()), unknown)
        return network.pairs(keys), np.ones(len(keys))
    rng, blocks = np.random.default_rng(0), Blocks.of(network, types)
    near = _near_keys(network, 2 * 10**7)
    open_ended = near[~is_among(near, np.append(edges, unknown))]
    strata = [thinned(keys, most, rng) for keys in (edges, open_ended)]
    counts = np.ceil(blocks.sizes * (most / 2 / network.dyad_count)).astype(int)
    tails, height, heads, width = np.repeat(blocks.table, counts, axis=0).T
    row, column = rng.integers(height), rng.integers(width - (tails == heads))
    column += (tails == heads) & (column >= row)
    keys = network.keys(blocks.members[np.column_stack([tails + row, heads + column])])
    is_far = ~is_among(keys, np.append(near, unknown))
    strata.append((keys[is_far], np.repeat(blocks.sizes / counts, counts)[is_far]))
    return network.pairs(np.concatenate([s[0] for s in strata])), np.concatenate(
        [s[1] for s in strata]
    )


def probe_graphs(network: Network, is_costly: bool = False) -> Iterator[tuple[Integers, Integers]]:
    """Random graphs of all densities on a few nodes, each with dyads at which to take changes."""
    rng, count = np.random.default_rng(0), _PROBE_NODES // (4 if is_costly else 1)
    for density in np.linspace(0.03, 0.97, 16):
        sides = (np.flatnonzero(side) for side in (network.tails, network.heads))
        nodes = np.union1d(*(rng.permutation(side)[:count] for side in sides))
        dyads = network.all_dyads(nodes)
        yield dyads[rng.random(len(dyads)) < density], rng.permutation(dyads)[:200]
