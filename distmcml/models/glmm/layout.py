"""Rows and random effects, sorted into blocks that are independent of each other."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats, Integers, distinct_rows, frozen
from distmcml.compiled import kernel
from distmcml.errors import InputError
from distmcml.models.glmm.cholesky import find_pattern
from distmcml.models.glmm.families import Family

# Every chain holds the Cholesky factor of the largest block, and works it out in every round.
_MAX_FILL = 2**23


class Block(NamedTuple):
    """The data of one block, or of all end to end. Indices count from the start of their block.

    Attributes
    ----------
    counts, trials, offsets : ndarray, shape (n,)
        y, n and the offset. For Poisson counts, `trials` is the number of rows that were merged.
    fixed : ndarray, shape (n, p)
        X, in working units.
    loads, levels : ndarray, shape (n, K)
        The nonzero entries of Z and their columns: a covariate, and the effect that it multiplies.
    cells, entries : ndarray, shape (n, K·(K - 1)/2)
        For each pair of a row's effects, that pair's number and its index in the Cholesky factor.
    terms : ndarray, shape (q,)
        k(j), the number of each effect's variance.
    starts, rows : ndarray
        The factor's pattern, by columns, each beginning with its diagonal.
    """

    counts: Floats
    trials: Floats
    offsets: Floats
    fixed: Floats
    loads: Floats
    levels: Integers
    cells: Integers
    entries: Integers
    terms: Integers
    starts: Integers
    rows: Integers
    family: Family


class BlockLayout(NamedTuple):
    """All the blocks of a model.

    Attributes
    ----------
    whole : Block
        The blocks end to end.
    edges : ndarray, shape (blocks + 1, 3)
        The first row, effect and entry of the factor of each block; and last, the totals.
    """

    whole: Block
    edges: Integers

    @property
    def costs(self) -> Floats:
        """The work of one draw in each block, in about nanoseconds."""
        (_, fixed), variances = self.whole.fixed.shape, self.whole.loads.shape[1]
        return np.diff(self.edges, axis=0) @ [4 + fixed / 4 + variances**2, 6, 0.3]


@kernel
def block_of(layout: BlockLayout, number: int) -> Block:
    whole, (row, effect, entry) = layout.whole, layout.edges[number]
    last_row, last_effect, last_entry = layout.edges[number + 1]
    return Block(
        whole.counts[row:last_row],
        whole.trials[row:last_row],
        whole.offsets[row:last_row],
        whole.fixed[row:last_row],
        whole.loads[row:last_row],
        whole.levels[row:last_row],
        whole.cells[row:last_row],
        whole.entries[row:last_row],
        whole.terms[effect:last_effect],
        whole.starts[effect + number : last_effect + number + 1],
        whole.rows[entry:last_entry],
        whole.family,
    )


def _sort_effects(levels: Integers, count: int) -> tuple[Integers, Integers]:
    """The block of each effect, and its position among all.

    Effects with few neighbours go first in their block, so nested groupings cause no fill-in.
    """
    from scipy.sparse import coo_array, csgraph

    variances = levels.shape[1]
    ends = np.repeat(levels, variances, axis=1).ravel(), np.tile(levels, variances).ravel()
    graph = coo_array((np.ones(len(ends[0]), bool), ends), shape=(count, count)).tocsr()
    blocks = csgraph.connected_components(graph, directed=False)[1]
    return blocks, np.argsort(np.lexsort([np.diff(graph.indptr), blocks]))


def lay_out(
    outcomes: Floats,
    fixed: Floats,
    loads: Floats,
    codes: Integers,
    sizes: list[int],
    family: Family,
) -> tuple[BlockLayout, Integers, Integers]:
    """The layout; the position in it of each level of each variance in turn; and that of each row.

    `outcomes` has the counts, trials and offsets. Rows that differ only in the first two merge.
    """
    if not sizes:
        none, edges = np.zeros(0, np.int64), np.zeros((1, 3), np.int64)
        whole = Block._make([*outcomes.T, fixed, loads, codes, codes, codes, *[none] * 3, family])
        return BlockLayout(whole, edges), none, np.arange(len(outcomes))
    merged = distinct_rows(np.column_stack([outcomes[:, 2], fixed, loads, codes]))[1]
    chosen = np.unique(merged, return_index=True)[1]
    levels, count = codes[chosen] + np.cumsum([0, *sizes[:-1]]), sum(sizes)
    blocks, positions = _sort_effects(levels, count)
    order = np.lexsort([positions[levels].min(axis=1), blocks[levels[:, 0]]])
    chosen, home, levels = chosen[order], blocks[levels[order, 0]], positions[levels[order]]

    pairs = np.array(list(combinations(range(len(sizes)), 2)), int).reshape(-1, 2)
    keys = levels[:, pairs].min(axis=2) * count + levels[:, pairs].max(axis=2)
    distinct, cells = np.unique(keys, return_inverse=True)
    starts, rows = find_pattern(distinct, count, _MAX_FILL + 4 * len(distinct))
    if not len(rows):
        raise InputError(
            f"The crossed groupings tie {np.bincount(blocks).max():,} random effects together too "
            "densely for their likelihood to be found. Drop a grouping, or fit part of the data."
        )
    columns = np.repeat(np.arange(count), np.diff(starts))
    first_effects = np.cumsum([0, *np.bincount(blocks)])
    first_entries, blocks = starts[first_effects], np.sort(blocks)
    numbers = np.arange(len(first_effects))
    local_starts = np.insert(
        starts[:-1] - first_entries[blocks], first_effects[1:], np.diff(first_entries)
    )
    arrays: list[Array] = [
        *(np.bincount(merged, outcomes[:, column])[order] for column in (0, 1)),
        outcomes[chosen, 2],
        fixed[chosen],
        loads[chosen],
        levels - first_effects[home, None],
        cells.reshape(keys.shape) - np.searchsorted(distinct, first_effects * count)[home, None],
        np.searchsorted(columns * count + rows, keys) - first_entries[home, None],
        np.repeat(np.arange(len(sizes)), sizes)[np.argsort(positions)],
        local_starts,
        rows - first_effects[blocks[columns]],
    ]
    whole = Block._make([*(frozen(np.ascontiguousarray(each)) for each in arrays), family])
    edges = np.column_stack([np.searchsorted(home, numbers), first_effects, first_entries])
    return BlockLayout(whole, frozen(edges)), positions, np.argsort(order)[merged]
