"""Numba kernels that update 64 replicas of a binary field together.

A field is one uint64 per site, one bit per replica. Whatever the model's coding, the kernels work
with 0/1 values y and their *raw* statistics: Σ x·y for each design column, then Σ degree·y, then
Σ weight·y·y over pairs. `natural` holds the coefficient of each raw statistic.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.compiled import helper, inline, kernel
from distmcml.models.lanes import LANES, choose, draw, load_random, save_random, splat, store, widen
from distmcml.models.lattice.residuals import (
    SITES_AT_ONCE,
    ResidualWeights,
    sum_residuals,
    tabulate_chances,
)

# Neighbours are counted, and statistics summed, in lanes of one byte.
MAX_COUNT = 255
# A Metropolis scan in fixed order that always proposes a flip is periodic where every flip is
# accepted, as at θ = 0. Proposing slightly less often makes it ergodic for every θ.
FLIP_PROPOSAL = 0.9
# A threshold has 32 bits. Two bytes decide, except for a tie at one site in a thousand.
_BYTES = 4


class BinaryLayout(NamedTuple):
    """A model as the kernels see it. Sites are numbered in scan order."""

    # Site i's neighbours are neighbours[bounds[2i]:bounds[2i+2]]. Those scanned before it come
    # first, up to bounds[2i+1].
    bounds: Array
    neighbours: Array
    weights: Floats  # one per entry of `neighbours`; empty when all are 1
    # Run r is the sites cuts[r]:cuts[r+1]. They have the same numbers of earlier and of later
    # neighbours, and are few enough for their sums to fit in a byte.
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


@inline
def _byte_of(threshold: Any, byte: int) -> Any:
    return np.uint8((threshold >> (24 - 8 * byte)) & 0xFF)


@helper
def _tabulate(layout: BinaryLayout, natural: Floats, table: Array) -> None:
    """Fill table[byte, old value, kind's start + neighbours at 1] with 32-bit thresholds."""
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
                for byte in range(_BYTES):
                    table[byte, old, first + count] = _byte_of(threshold, byte)
            odds *= factor


@kernel
def uniforms(seeds: Array, out: Floats) -> None:
    """A 32-bit uniform in (0, 1) for each lane."""
    random = load_random(seeds)
    variates = splat(0.5)
    for _ in range(_BYTES):
        byte, random = draw(random)
        variates = (variates + widen(byte)) * (1 / 256)
    store(out, variates)
    save_random(seeds, random)


@helper
def _break_ties(
    neighbours: Array, table: Array, field: Array, tied: Any, old: Any, seeds: Array
) -> Any:
    """The tied lanes that become 1, by the last two bytes. `table` starts at the site's kind."""
    variates = np.empty(LANES)
    uniforms(seeds, variates)
    won = np.uint64(0)
    for lane in range(LANES):
        bit = np.uint64(1) << np.uint64(lane)
        if tied & bit:
            count, was = 0, int(old & bit != 0)
            for neighbour in neighbours:
                count += field[neighbour] & bit != 0
            if variates[lane] * 65536 < table[2, was, count] * 256.0 + table[3, was, count]:
                won |= bit
    return won


@inline
def _look_up(table: Array, old: int, start: Any, degree: int, count: Any) -> Any:
    """The first two bytes of each lane's threshold, by selects rather than a gather."""
    high, low = splat(table[0, old, start]), splat(table[1, old, start])
    for k in range(1, degree + 1):
        lanes, index = count == k, start + np.uint64(k)
        high, low = (
            choose(lanes, table[0, old, index], high),
            choose(lanes, table[1, old, index], low),
        )
    return high, low


@inline
def _scan_run(
    layout: BinaryLayout,
    run: int,
    shape: tuple[int, int, bool],
    table: Array,
    field: Array,
    seeds: Array,
) -> Any:
    """Update a run of sites. Returns its Σ y, and its pairs with earlier sites."""
    earlier, degree, metropolis = shape
    neighbours, site_starts = layout.neighbours, layout.site_starts
    entry = np.uint64(layout.bounds[2 * layout.cuts[run]])
    ones = pairs = splat(np.uint8(0))
    random = load_random(seeds[0])
    for site in range(np.uint64(layout.cuts[run]), np.uint64(layout.cuts[run + 1])):
        # Earlier neighbours already have their final values, so each pair is counted once.
        behind = splat(np.uint8(0))
        for k in range(earlier):
            behind = choose(field[neighbours[entry + np.uint64(k)]], behind + 1, behind)
        count = behind
        for k in range(earlier, degree):
            count = choose(field[neighbours[entry + np.uint64(k)]], count + 1, count)

        start, old = np.uint64(site_starts[site]), field[site] if metropolis else np.uint64(0)
        high, low = _look_up(table, 0, start, degree, count)
        if metropolis:
            high_if_one, low_if_one = _look_up(table, 1, start, degree, count)
            high, low = choose(old, high_if_one, high), choose(old, low_if_one, low)
        first, random = draw(random)
        second, random = draw(random)
        new = (first < high) | ((first == high) & (second < low))
        ones, pairs = choose(new, ones + 1, ones), choose(new, pairs + behind, pairs)
        field[site] = new
        # Without AVX-512, a set of lanes that lives across a branch is taken apart lane by lane.
        # So the rare case adds to what has been stored, and does not change `new`.
        tied = (first == high) & (second == low)
        if tied:
            around = neighbours[entry : entry + np.uint64(degree)]
            won = _break_ties(around, table[:, :, start:], field, tied, old, seeds[1])
            ones, pairs = choose(won, ones + 1, ones), choose(won, pairs + behind, pairs)
            field[site] |= won
        entry += np.uint64(degree)
    save_random(seeds[0], random)
    return ones, pairs


@helper
def _scan(
    layout: BinaryLayout,
    table: Array,
    field: Array,
    seeds: Array,
    sums: Floats,
    is_general: bool | None,
) -> None:
    """Update every site once. `sums` gets Σ y, Σ degree·y and Σ y·y of the new field."""
    bounds, cuts, metropolis = (
        layout.bounds,
        layout.cuts,
        is_general is not None and layout.metropolis,
    )
    all_ones = all_degrees = all_pairs = splat(0.0)
    for run in range(len(cuts) - 1):
        first = np.int64(bounds[2 * cuts[run]])
        earlier, degree = bounds[2 * cuts[run] + 1] - first, bounds[2 * cuts[run] + 2] - first
        shape = earlier, degree, metropolis
        # With constants the short loops unroll, which saves a third on ordinary lattices.
        if shape == (0, 4, False):
            ones, pairs = _scan_run(layout, run, (0, 4, False), table, field, seeds)
        elif shape == (4, 4, False):
            ones, pairs = _scan_run(layout, run, (4, 4, False), table, field, seeds)
        elif is_general is not None and shape == (0, 4, True):
            ones, pairs = _scan_run(layout, run, (0, 4, True), table, field, seeds)
        elif is_general is not None and shape == (4, 4, True):
            ones, pairs = _scan_run(layout, run, (4, 4, True), table, field, seeds)
        else:
            ones, pairs = _scan_run(layout, run, shape, table, field, seeds)
        all_ones = all_ones + widen(ones)
        all_degrees = all_degrees + widen(ones) * degree
        all_pairs = all_pairs + widen(pairs)
    store(sums[0], all_ones)
    store(sums[1], all_degrees)
    store(sums[2], all_pairs)


@helper
def _scan_weighted(layout: BinaryLayout, natural: Floats, field: Array, seeds: Array) -> None:
    """Update every site once, where a neighbour sum can be any number and no table can serve."""
    bounds, neighbours, weights = layout.bounds, layout.neighbours, layout.weights
    scratch = np.empty((2, LANES))
    for site in range(len(field)):
        level = 0.0
        for column in range(len(layout.columns)):
            level += layout.columns[column, site] * natural[column]
        log_odds = splat(level)
        for entry in range(bounds[2 * site], bounds[2 * site + 2]):
            coupling = weights[entry] * natural[-1]
            log_odds = choose(field[neighbours[entry]], log_odds + coupling, log_odds)
        store(scratch[1], log_odds)
        uniforms(seeds[0], scratch[0])
        new = np.uint64(0)
        for lane in range(LANES):
            bit = np.uint64(1) << np.uint64(lane)
            odds, old = math.exp(scratch[1, lane]), int(field[site] & bit != 0)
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
def measure(layout: BinaryLayout, field: Array, raw: Floats) -> None:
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


@helper
def _swap(
    layout: BinaryLayout, natural: Floats, field: Array, seeds: Array, raw: Floats, scratch: Floats
) -> None:
    """Geyer's symmetry swap: each replica chooses between y and 1 - y by their probabilities.

    The Metropolis rule would swap at every scan when there is no external field, which makes the
    chain periodic; this choice leaves the sign independent of the last one.
    """
    totals = layout.totals
    all_pairs = totals[-1] / 2
    uniforms(seeds[0], scratch[0])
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
def advance(
    layout: BinaryLayout,
    naturals: Floats,
    field: Array,
    seeds: Array,
    out: Floats,
    weights: ResidualWeights,
    controls: Floats,
    is_general: bool | None,
) -> None:
    """Scan once per row of `out`, which gets the model's statistics: (scans, parameters, LANES).

    `naturals` has one row for all scans, or one for each. `field` and `seeds` change in place. If
    `controls` has rows, the `weights`' residuals are added to them. With None for `is_general`,
    only the code for Gibbs scans without edge weights is compiled.
    """
    covariates = len(layout.columns) - 1
    raw = np.empty((covariates + 2, LANES))
    scratch, spare = np.empty((3, LANES)), np.empty((1, (SITES_AT_ONCE + 1) * LANES), np.float32)
    residuals = spare[0, (-np.int64(spare.ctypes.data) & 63) // 4 :]  # on whole cache lines
    table = np.empty((_BYTES, 2, np.int64(layout.kind_starts[-1])), np.uint8)
    chances = np.empty((1, table.shape[2] * min(len(controls), 1)), np.float32)[0]
    if len(controls):
        tabulate_chances(layout, weights.natural, chances)
    for scan in range(len(out)):
        natural = naturals[min(scan, len(naturals) - 1)]
        if is_general is not None and len(layout.weights):
            _scan_weighted(layout, natural, field, seeds)
            measure(layout, field, raw)
        else:
            if scan < len(naturals):
                _tabulate(layout, natural, table)
            _scan(layout, table, field, seeds, scratch, is_general)
            for lane in range(LANES):
                raw[0, lane] = scratch[0, lane]  # overwritten below unless it is the intercept's
                raw[covariates, lane] = scratch[1, lane]
                raw[covariates + 1, lane] = scratch[2, lane]
            for column in range(int(layout.has_intercept), covariates):
                sum_where_one(field, layout.columns[column], raw[column])
        if layout.swap:
            _swap(layout, natural, field, seeds, raw, scratch)
        if len(controls):
            sum_residuals(layout, weights, chances, field, residuals, controls[scan], is_general)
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
    random = load_random(seeds[0])
    for site in range(len(field)):
        threshold = _as_threshold(probabilities[site])
        # From the last byte to the first, each overruling those before unless it is tied.
        new = splat(np.uint8(0))
        for byte in range(_BYTES - 1, -1, -1):
            uniform, random = draw(random)
            new = choose(uniform == _byte_of(threshold, byte), new, splat(np.uint8(0)))
            new = choose(uniform < _byte_of(threshold, byte), 1, new)
        field[site] = new == 1
    save_random(seeds[0], random)
