"""Numba kernels that update 64 replicas of a binary field together.

A field is one uint64 per site, one bit per replica. Whatever the model's coding, the kernels work
with 0/1 values y and their *raw* statistics: Σ x·y for each design column, then Σ degree·y, then
Σ weight·y·y over pairs. `natural` holds the coefficient of each raw statistic.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.compiled import inline, kernel
from distmcml.models.lanes import LANES, choose, draw, load_random, save_random, splat, store

# Neighbours are counted, and statistics summed, in 16-bit lanes.
MAX_COUNT = 2**16 - 1
# A Metropolis scan in fixed order that always proposes a flip is periodic where every flip is
# accepted, as at θ = 0. Proposing slightly less often makes it ergodic for every θ.
FLIP_PROPOSAL = 0.9
_HIGH, _LOW = 0, 1


class Layout(NamedTuple):
    """A model as the kernels see it. Sites are numbered in scan order."""

    # Site i's neighbours are neighbours[bounds[2i]:bounds[2i+2]]. Those scanned before it come
    # first, up to bounds[2i+1].
    bounds: Array
    neighbours: Array
    weights: Floats  # one per entry of `neighbours`; empty when all are 1
    # Runs of sites short enough for 16-bit sums: run r is cuts[r]:cuts[r+1].
    cuts: Array
    # Sites of one kind have the same covariates and degree, and share a row of thresholds.
    kinds: Floats  # (kinds, design columns + 1): the covariates, then the degree
    kind_starts: Array
    site_starts: Array
    columns: Floats  # (design columns + 1, sites): the covariates, then the degree
    totals: Floats  # the sums of `columns`
    has_intercept: bool
    # The model's statistics are recode @ raw + shift.
    recode: Floats
    shift: Floats
    metropolis: bool
    swap: bool


@inline
def _chance_of_one(odds: float, old: int, metropolis: bool) -> float:
    """The probability that an update leaves a site at 1."""
    if not metropolis:
        return 1.0 / (1.0 + 1.0 / odds)
    if old:
        return 1.0 - FLIP_PROPOSAL * min(1.0, 1.0 / odds)
    return FLIP_PROPOSAL * min(1.0, odds)


@inline
def _as_threshold(probability: float) -> Any:
    return np.uint32(min(probability * 2.0**32 + 0.5, 2.0**32 - 1))


@kernel
def _tabulate(layout: Layout, natural: Floats, table: Array) -> None:
    """Fill table[half, old value, kind's start + neighbours at 1] with 32-bit thresholds."""
    kinds, starts = layout.kinds, layout.kind_starts
    dependence = natural[-1]
    factor = math.exp(dependence)
    for kind in range(len(kinds)):
        level = 0.0
        for column in range(kinds.shape[1]):
            level += kinds[kind, column] * natural[column]
        first, counts = np.int64(starts[kind]), np.int64(starts[kind + 1] - starts[kind])
        may_overflow = abs(level) + abs(dependence) * counts > 600
        odds = math.exp(level)
        for count in range(counts):
            if may_overflow:
                odds = math.exp(level + dependence * count)
            for old in range(1 + layout.metropolis):
                threshold = _as_threshold(_chance_of_one(odds, old, layout.metropolis))
                table[_HIGH, old, first + count] = threshold >> 16
                table[_LOW, old, first + count] = threshold & 0xFFFF
            odds *= factor


@inline
def _look_up(
    table: Array, half: int, start: Any, degree: Any, count: Any, old: Any, metropolis: bool
) -> Any:
    """Each lane's threshold, by selects rather than a gather."""
    if_zero = splat(table[half, 0, start])
    if not metropolis:
        for k in range(np.uint64(1), degree + np.uint64(1)):
            if_zero = choose(count == k, table[half, 0, start + k], if_zero)
        return if_zero
    if_one = splat(table[half, 1, start])
    for k in range(np.uint64(1), degree + np.uint64(1)):
        lanes = count == k
        if_zero = choose(lanes, table[half, 0, start + k], if_zero)
        if_one = choose(lanes, table[half, 1, start + k], if_one)
    return choose(old, if_one, if_zero)


@kernel
def _scan(layout: Layout, table: Array, field: Array, seeds: Array, sums: Floats) -> None:
    """Update every site once. `sums` gets Σ y, Σ degree·y and Σ y·y of the new field."""
    bounds, neighbours, cuts = layout.bounds, layout.neighbours, layout.cuts
    site_starts, metropolis = layout.site_starts, layout.metropolis
    one, two = np.uint64(1), np.uint64(2)
    random = load_random(seeds)
    sums[:3] = 0.0
    for run in range(len(cuts) - 1):
        ones = degrees = pairs = splat(np.uint16(0))
        for site in range(np.uint64(cuts[run]), np.uint64(cuts[run + 1])):
            first = np.uint64(bounds[two * site])
            middle = np.uint64(bounds[two * site + one])
            last = np.uint64(bounds[two * site + two])
            # Earlier neighbours already have their final values, so each pair is counted once.
            earlier = splat(np.uint16(0))
            for entry in range(first, middle):
                earlier = choose(field[neighbours[entry]], earlier + 1, earlier)
            count = earlier
            for entry in range(middle, last):
                count = choose(field[neighbours[entry]], count + 1, count)

            start, degree, old = np.uint64(site_starts[site]), last - first, field[site]
            threshold = _look_up(table, _HIGH, start, degree, count, old, metropolis)
            uniform, random = draw(random)
            new, tied = uniform < threshold, uniform == threshold
            if tied:  # one site in a thousand needs the other 16 bits
                threshold = _look_up(table, _LOW, start, degree, count, old, metropolis)
                uniform, random = draw(random)
                new |= tied & (uniform < threshold)
            field[site] = new

            ones = choose(new, ones + 1, ones)
            degrees = choose(new, degrees + degree, degrees)
            pairs = choose(new, pairs + earlier, pairs)
        store(sums[3], ones)
        store(sums[4], degrees)
        store(sums[5], pairs)
        for row in range(3):
            for lane in range(LANES):
                sums[row, lane] += sums[3 + row, lane]
    save_random(seeds, random)


@kernel
def _uniforms(seeds: Array, out: Floats) -> None:
    """Fill out[0] with 32-bit uniforms in (0, 1), using out[1] as scratch."""
    high, random = draw(load_random(seeds))
    low, random = draw(random)
    save_random(seeds, random)
    store(out[0], high)
    store(out[1], low)
    for lane in range(LANES):
        out[0, lane] = (out[0, lane] * 65536.0 + out[1, lane] + 0.5) * 2.0**-32


@kernel
def _scan_weighted(layout: Layout, natural: Floats, field: Array, seeds: Array) -> None:
    """Update every site once, where a neighbour sum can be any number and no table can serve."""
    bounds, neighbours, weights = layout.bounds, layout.neighbours, layout.weights
    scratch = np.empty((3, LANES))
    for site in range(len(field)):
        level = 0.0
        for column in range(len(layout.columns)):
            level += layout.columns[column, site] * natural[column]
        log_odds = splat(level)
        for entry in range(bounds[2 * site], bounds[2 * site + 2]):
            pull = weights[entry] * natural[-1]
            log_odds = choose(field[neighbours[entry]], log_odds + pull, log_odds)
        store(scratch[2], log_odds)
        _uniforms(seeds, scratch)
        new = np.uint64(0)
        for lane in range(LANES):
            bit = np.uint64(1) << np.uint64(lane)
            odds, old = math.exp(scratch[2, lane]), int(field[site] & bit != 0)
            if scratch[0, lane] < _chance_of_one(odds, old, layout.metropolis):
                new |= bit
        field[site] = new


@kernel
def sum_where_one(field: Array, values: Floats, out: Floats) -> None:
    """out[lane] = Σ values·y."""
    total = splat(0.0)
    for site in range(len(field)):
        total = choose(field[site], total + values[site], total)
    store(out, total)


@kernel
def measure(layout: Layout, field: Array, raw: Floats) -> None:
    """The raw statistics of `field`, shape (design columns + 2, LANES)."""
    bounds, neighbours, weights = layout.bounds, layout.neighbours, layout.weights
    for column in range(len(layout.columns)):
        sum_where_one(field, layout.columns[column], raw[column])
    pairs = splat(0.0)
    for site in range(len(field)):
        for entry in range(bounds[2 * site], bounds[2 * site + 1]):
            weight = weights[entry] if len(weights) else 1.0
            pairs = choose(field[site] & field[neighbours[entry]], pairs + weight, pairs)
    store(raw[len(raw) - 1], pairs)


@kernel
def _swap(
    layout: Layout, natural: Floats, field: Array, seeds: Array, raw: Floats, scratch: Floats
) -> None:
    """Geyer's symmetry swap: each replica chooses between y and 1 - y by their probabilities.

    The Metropolis rule would swap at every scan when there is no external field, which makes the
    chain periodic; this choice leaves the sign independent of the last one.
    """
    totals = layout.totals
    all_pairs = totals[-1] / 2
    _uniforms(seeds, scratch)
    swapped = np.uint64(0)
    for lane in range(LANES):
        extra_pairs = all_pairs - raw[-2, lane]
        gain = natural[-1] * extra_pairs
        for column in range(len(totals)):
            gain += natural[column] * (totals[column] - 2 * raw[column, lane])
        # Below -23 the chance is smaller than any 32-bit uniform.
        if gain > -23 and scratch[0, lane] * (1 + math.exp(-gain)) < 1:
            swapped |= np.uint64(1) << np.uint64(lane)
            raw[-1, lane] += extra_pairs
            for column in range(len(totals)):
                raw[column, lane] = totals[column] - raw[column, lane]
    if swapped:
        for site in range(len(field)):
            field[site] ^= swapped


@kernel
def advance(layout: Layout, naturals: Floats, field: Array, seeds: Array, out: Floats) -> None:
    """Scan once per row of `out`, which gets the model's statistics: (scans, parameters, LANES).

    `naturals` has one row for all scans, or one for each. `field` and `seeds` change in place.
    """
    covariates = len(layout.columns) - 1
    raw = np.empty((covariates + 2, LANES))
    scratch = np.empty((6, LANES))
    table = np.empty((2, 2, np.int64(layout.kind_starts[-1])), np.uint16)
    for scan in range(len(out)):
        natural = naturals[min(scan, len(naturals) - 1)]
        if len(layout.weights):
            _scan_weighted(layout, natural, field, seeds)
            measure(layout, field, raw)
        else:
            if scan < len(naturals):
                _tabulate(layout, natural, table)
            _scan(layout, table, field, seeds, scratch)
            for lane in range(LANES):
                raw[0, lane] = scratch[0, lane]  # overwritten below unless it is the intercept's
                raw[covariates, lane] = scratch[1, lane]
                raw[covariates + 1, lane] = scratch[2, lane]
            for column in range(int(layout.has_intercept), covariates):
                sum_where_one(field, layout.columns[column], raw[column])
        if layout.swap:
            _swap(layout, natural, field, seeds, raw, scratch)
        for row in range(len(layout.recode)):
            out[scan, row] = layout.shift[row]
            for column in range(len(raw)):
                factor = layout.recode[row, column]
                if factor:
                    for lane in range(LANES):
                        out[scan, row, lane] += factor * raw[column, lane]


@kernel
def draw_independent(probabilities: Floats, field: Array, seeds: Array) -> None:
    """Set each site to 1 with its own probability."""
    random = load_random(seeds)
    for site in range(len(field)):
        threshold = _as_threshold(probabilities[site])
        high, random = draw(random)
        low, random = draw(random)
        field[site] = (high < threshold >> 16) | (
            (high == threshold >> 16) & (low < threshold & 0xFFFF)
        )
    save_random(seeds, random)
