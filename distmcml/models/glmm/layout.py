"""Rows and random effects, sorted into blocks that are independent of each other."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats, Integers, distinct_rows, frozen, sorted_distinct
from distmcml.errors import InputError
from distmcml.models.glmm.block import Block, BlockLayout, Structure
from distmcml.models.glmm.cholesky import find_pattern
from distmcml.models.glmm.family import Family

# Every chain holds the Cholesky factor of the largest block, and works it out in every round.
_MAX_FILL = 2**23


class WorkingRows(NamedTuple):
    """The first fields of a `Block`, before the rows are sorted."""

    counts: Floats
    trials: Floats
    weights: Floats
    offsets: Floats
    fixed: Floats
    zero_offsets: Floats
    zero_design: Floats
    loads: Floats


class Arrangement(NamedTuple):
    """A layout, and how the model's rows and effects lie in it.

    Attributes
    ----------
    effects : ndarray
        The position of each level of each column in turn.
    rows, multiples : ndarray, shape (n,)
        The position of each row, and the factor with which its response enters there.
    """

    layout: BlockLayout
    effects: Integers
    rows: Integers
    multiples: Floats

    def with_counts(self, counts: Floats) -> BlockLayout:
        """The layout for other responses."""
        merged = _fixed(np.bincount(self.rows, counts * self.multiples))
        return self.layout._replace(whole=self.layout.whole._replace(counts=merged))


def _fixed(array: Any) -> Array:
    """All arrays must have one layout and be read-only, or kernels would be compiled again."""
    return frozen(np.ascontiguousarray(array))


def structure_of(widths: list[int], family: Family) -> Structure:
    ends = np.cumsum([0, *widths])
    spans = np.repeat(np.column_stack([ends[:-1], ends[1:]]), widths, axis=0)
    pairs = [(one, two) for one, (first, _) in enumerate(spans) for two in range(first, one + 1)]
    arrays = _fixed(spans), _fixed(np.array(pairs, np.int64).reshape(-1, 2))
    return Structure(*arrays, max([1, *widths]), int(bool(family.dispersion)), family.has_zeros)


def without_effects(rows: WorkingRows | Block, family: Family) -> BlockLayout:
    """One block of all the rows."""
    count, none = len(rows.counts), np.zeros(0, np.int64)
    columns = [np.zeros((count, 0), np.int64)] * 3
    arrays = *rows[:7], np.zeros((count, 0)), *columns, none, np.zeros(1, np.int64), none
    whole = Block._make([*map(_fixed, arrays), structure_of([], family)])
    return BlockLayout(whole, _fixed([[0, 0, 0], [count, 0, 0]]))


def _merged(rows: WorkingRows, codes: Integers) -> tuple[WorkingRows, Integers, Integers]:
    """Rows that differ only in their responses become one. Also gives their codes, and which of
    them each row went into."""
    which = distinct_rows(np.column_stack([rows.offsets, rows.fixed, rows.loads, codes]))[1]
    chosen = np.unique(which, return_index=True)[1]
    totals = [np.bincount(which, each * rows.weights) for each in rows[:2]]
    rest = [each[chosen] for each in rows[3:]]
    return WorkingRows._make([*totals, np.ones(len(chosen)), *rest]), codes[chosen], which


def _sort_levels(levels: Integers, count: int) -> tuple[Integers, Integers]:
    """The block of each level, and the levels in their new order.

    Those with few neighbours go first in their block, so nested groupings cause no fill-in.
    """
    from scipy.sparse import coo_array, csgraph

    terms = levels.shape[1]
    if terms == 1:
        return np.arange(count), np.arange(count)
    ends = np.repeat(levels, terms, axis=1).ravel(), np.tile(levels, terms).ravel()
    graph = coo_array((np.ones(len(ends[0]), bool), ends), shape=(count, count)).tocsr()
    blocks = csgraph.connected_components(graph, directed=False)[1]
    return blocks, np.lexsort([np.diff(graph.indptr), blocks])


def _pair_keys(levels: Integers, count: int) -> Integers:
    pairs = np.array(list(combinations(range(levels.shape[1]), 2)), int).reshape(-1, 2)
    return np.asarray(levels[:, pairs].min(axis=2) * count + levels[:, pairs].max(axis=2))


def _slots(keys: Integers, first_rows: Integers) -> Integers:
    """See `Block`. Cells whose rows come one after another share their pair of terms' own place."""
    slots, rows = np.empty(keys.shape, np.int64), np.arange(len(keys))
    homes, taken = (
        np.searchsorted(first_rows, rows, "right") - 1,
        np.full(len(first_rows), keys.shape[1]),
    )
    for pair, own in enumerate(keys.T):
        _, first, cells, sizes = np.unique(own, True, True, True)
        last = np.zeros(len(first), np.int64)
        np.maximum.at(last, cells, rows)
        apart = np.flatnonzero(last - first >= sizes)
        places, blocks = np.full(len(first), pair), homes[first[apart]]
        places[apart] = taken[blocks] + np.arange(len(apart)) - np.searchsorted(blocks, blocks)
        taken += np.bincount(blocks, minlength=len(taken))
        slots[:, pair] = 2 * places[cells] + (last[cells] == rows)
    return slots


def lay_out(
    rows: WorkingRows, codes: Integers, sizes: list[int], widths: list[int], family: Family
) -> Arrangement:
    """`codes` has each row's level of each term. The terms have `sizes` levels and `widths`
    columns."""
    which: Integers = np.arange(len(codes))
    multiples: Floats = np.ones(len(codes))
    if not sizes:
        return Arrangement(without_effects(rows, family), which[:0], which, multiples)
    if family.is_additive and not rows.zero_design.shape[1]:
        multiples = rows.weights
        rows, codes, which = _merged(rows, codes)
    structure, first_levels = structure_of(widths, family), np.cumsum([0, *sizes])
    codes = codes + first_levels[:-1]
    blocks, in_order = _sort_levels(codes, first_levels[-1])
    level_widths, count = np.repeat(widths, sizes)[in_order], int(np.dot(sizes, widths))
    firsts = np.empty(len(in_order), np.int64)
    firsts[in_order] = np.cumsum(level_widths) - level_widths

    terms = np.repeat(np.arange(len(sizes)), widths)
    within = np.arange(len(terms)) - structure.spans[:, 0]
    own = [
        firsts[first_levels[t] : first_levels[t + 1]] + k
        for t, k in zip(terms, within, strict=True)
    ]
    positions, columns = np.concatenate(own), np.empty(count, np.int64)
    columns[positions] = np.repeat(np.arange(len(terms)), np.array(sizes)[terms])
    order = np.lexsort(np.sort(firsts[codes], axis=1).T[::-1])
    home, leading = blocks[codes[order, 0]], firsts[codes[order]]
    levels, blocks = leading[:, terms] + within, np.repeat(blocks[in_order], level_widths)

    keys = _pair_keys(levels, count)
    distinct = sorted_distinct(keys.ravel())
    starts, pattern = find_pattern(distinct, count, _MAX_FILL + 4 * len(distinct))
    if not len(pattern):
        raise InputError(
            f"The crossed groupings tie {np.bincount(blocks).max():,} random effects together too "
            "densely for their likelihood to be found. Drop a grouping, or fit part of the data."
        )
    owners, first_effects = (
        np.repeat(np.arange(count), np.diff(starts)),
        np.cumsum([0, *np.bincount(blocks)]),
    )
    first_entries, first_rows = (
        starts[first_effects],
        np.searchsorted(home, np.arange(len(first_effects))),
    )
    arrays = (
        *(each[order] for each in rows),
        levels - first_effects[home, None],
        np.searchsorted(owners * count + pattern, keys) - first_entries[home, None],
        _slots(_pair_keys(leading, count), first_rows),
        columns,
        np.insert(starts[:-1] - first_entries[blocks], first_effects[1:], np.diff(first_entries)),
        pattern - first_effects[blocks[owners]],
    )
    edges = _fixed(np.column_stack([first_rows, first_effects, first_entries]))
    layout = BlockLayout(Block._make([*map(_fixed, arrays), structure]), edges)
    return Arrangement(layout, positions, np.argsort(order)[which], multiples)
