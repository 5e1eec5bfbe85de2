"""Control variates of a packed binary field: sums of weighted residuals, in 64 replicas at once.

With p_i = P(y_i = 1 | rest), Σ g_i·(y_i - p_i) has mean zero for any g_i that does not depend on
y_i. Here g is each of some fixed columns, and then the site's neighbour sum.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.compiled import inline, kernel, noalloc
from distmcml.models.lanes import LANES, choose, load_lanes, narrow, splat, store, widen

# So many sites' residuals are held at once, in the first cache, and summed in single precision.
SITES_AT_ONCE = 64


class ResidualWeights(NamedTuple):
    """What the residuals need of the θ at which they have mean zero.

    Attributes
    ----------
    natural : ndarray
        The coefficients of the raw statistics.
    columns : ndarray of float32, shape (q - 1, sites)
    """

    natural: Floats
    columns: Array


@noalloc
def tabulate_chances(layout: Any, natural: Floats, chances: Array) -> None:
    """p for each kind of site and count of neighbours, laid out as the thresholds are."""
    kinds, starts, factor = layout.kinds, layout.kind_starts, math.exp(-natural[-1])
    for kind in range(len(kinds)):
        level, first = 0.0, np.int64(starts[kind])
        for column in range(kinds.shape[1]):
            level += kinds[kind, column] * natural[column]
        against, counts = math.exp(-level), np.int64(starts[kind + 1]) - first
        may_overflow = abs(level) + abs(natural[-1]) * counts > 600
        for count in range(counts):
            if may_overflow:
                against = math.exp(-level - natural[-1] * count)
            chances[first + count], against = 1 / (1 + against), against * factor


@inline
def _counted(layout: Any, chances: Array, field: Array, site: Any, degree: int) -> Any:
    """Each lane's neighbour sum, and p."""
    entry, start = np.uint64(layout.bounds[2 * site]), np.uint64(layout.site_starts[site])
    count, chance = splat(np.uint8(0)), splat(chances[start])
    for k in range(degree):
        count = choose(field[layout.neighbours[entry + np.uint64(k)]], count + 1, count)
    for k in range(1, degree + 1):
        chance = choose(count == k, chances[start + np.uint64(k)], chance)
    return narrow(count), chance


@inline
def _weighted(layout: Any, given: ResidualWeights, field: Array, site: Any, row: Array) -> Any:
    total, level = splat(np.float32(0)), 0.0
    for column in range(len(layout.columns)):
        level += layout.columns[column, site] * given.natural[column]
    for entry in range(layout.bounds[2 * site], layout.bounds[2 * site + 2]):
        total = choose(field[layout.neighbours[entry]], total + layout.weights[entry], total)
    store(row, total)
    for lane in range(LANES):
        row[lane] = 1 / (1 + math.exp(-level - given.natural[-1] * row[lane]))
    return total, load_lanes(row)


@noalloc
def sum_residuals(
    layout: Any,
    given: ResidualWeights,
    chances: Array,
    field: Array,
    scratch: Array,
    out: Floats,
    is_general: bool | None,
) -> None:
    """Add to `out`, of shape (q, LANES). `scratch` has float32 for `SITES_AT_ONCE` sites."""
    last = len(given.columns)
    for first in range(0, len(field), SITES_AT_ONCE):
        count, total = min(SITES_AT_ONCE, len(field) - first), splat(np.float32(0))
        for index in range(count):
            site, row = np.uint32(first + index), scratch[np.uint64(LANES * index) :]
            degree = np.int64(layout.bounds[2 * site + 2] - layout.bounds[2 * site])
            if is_general is not None and len(layout.weights):
                around, chance = _weighted(layout, given, field, site, row)
            elif degree == 4:
                around, chance = _counted(layout, chances, field, site, 4)
            else:
                around, chance = _counted(layout, chances, field, site, degree)
            residual = choose(field[site], chance + -1, chance)
            store(row, residual)
            total = total + residual * around
        store(out[last], load_lanes(out[last]) + widen(total))
        for column in range(last):
            total, weights = splat(np.float32(0)), given.columns[column, first:]
            for index in range(np.uint64(count)):
                total = total + load_lanes(scratch[np.uint64(LANES) * index :]) * weights[index]
            store(out[column], load_lanes(out[column]) + widen(total))


@kernel
def chance_table(layout: Any, natural: Floats) -> Array:
    table = np.empty(layout.kind_starts[-1], np.float32)
    tabulate_chances(layout, natural, table)
    return table


@kernel
def site_chances(
    layout: Any, given: ResidualWeights, table: Array, field: Array, sites: Array, out: Array
) -> None:
    """Fill `out`, of shape (2, sites, LANES), with each lane's p and its neighbour sum."""
    for index in range(len(sites)):
        site = np.uint32(sites[index])
        degree = np.int64(layout.bounds[2 * site + 2] - layout.bounds[2 * site])
        if len(layout.weights):
            around, chance = _weighted(layout, given, field, site, out[0, index])
        elif degree == 4:
            around, chance = _counted(layout, table, field, site, 4)
        else:
            around, chance = _counted(layout, table, field, site, degree)
        store(out[0, index], chance)
        store(out[1, index], around)
