"""Gibbs scans in which each replica has its own θ, and their coupling from the past.

A scan's random numbers do not depend on the field, so the same seeds give the same update.
"""

import math
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.compiled import helper, inline, kernel
from distmcml.intrinsics import random_bits
from distmcml.models.lanes import LANES, choose, draw, load, load_random, save_random, splat
from distmcml.models.lattice.kernels import BinaryLayout, uniforms

_BYTES = 4
# Past this many kinds and counts, a table of thresholds would not stay in the cache.
_LARGEST_TABLE = 1 << 14


@kernel
def tabulate(layout: BinaryLayout, naturals: Floats) -> Array:
    """table[kind's start + neighbours at 1, byte, lane]; empty where no table can serve."""
    kinds, starts = layout.kinds, layout.kind_starts
    table = np.empty(
        (np.int64(starts[-1]) * (starts[-1] <= _LARGEST_TABLE), _BYTES, LANES), np.uint8
    )
    for kind in range(len(kinds) if len(table) else 0):
        for lane in range(LANES):
            level = 0.0
            for column in range(kinds.shape[1]):
                level += kinds[kind, column] * naturals[lane, column]
            for entry in range(np.int64(starts[kind]), np.int64(starts[kind + 1])):
                against = math.exp(-level - naturals[lane, -1] * (entry - np.int64(starts[kind])))
                threshold = np.uint32(min(2.0**32 / (1 + against) + 0.5, 2.0**32 - 1))
                for byte in range(_BYTES):
                    table[entry, byte, lane] = (threshold >> (24 - 8 * byte)) & 0xFF
    return table


@inline
def _update(layout: BinaryLayout, table: Array, field: Array, site: Any, variates: Any) -> Any:
    """The lanes whose 32-bit uniform is below the threshold for their count of neighbours."""
    first, last = np.uint64(layout.bounds[2 * site]), np.uint64(layout.bounds[2 * site + 2])
    count, start = splat(np.uint8(0)), np.uint64(layout.site_starts[site])
    for entry in range(first, last):
        count = choose(field[layout.neighbours[entry]], count + 1, count)
    high, low = load(table[start, 0]), load(table[start, 1])
    for k in range(np.uint64(1), last - first + np.uint64(1)):
        high = choose(count == k, load(table[start + k, 0]), high)
        low = choose(count == k, load(table[start + k, 1]), low)
    new = (variates[0] < high) | ((variates[0] == high) & (variates[1] < low))
    return new, (variates[0] == high) & (variates[1] == low)


@helper
def _break_ties(
    layout: BinaryLayout, table: Array, field: Array, site: int, tied: Any, key: Any
) -> Any:
    """By the last two bytes, which come from a hash so that ties use up no random numbers."""
    won = np.uint64(0)
    for lane in range(LANES):
        bit = np.uint64(1) << np.uint64(lane)
        if tied & bit:
            entry = np.int64(layout.site_starts[site])
            for other in layout.neighbours[layout.bounds[2 * site] : layout.bounds[2 * site + 2]]:
                entry += field[other] & bit != 0
            variate = random_bits(key + np.uint64(site * LANES + lane))[1] >> np.uint64(48)
            if variate < np.uint64(table[entry, 2, lane] * 256 + table[entry, 3, lane]):
                won |= bit
    return won


@helper
def _scan_tabulated(layout: BinaryLayout, table: Array, fields: Array, seeds: Array) -> None:
    key, random = seeds[0, 0, 0] ^ seeds[0, 3, 1], load_random(seeds[0])
    for site in range(fields.shape[1]):
        first, random = draw(random)
        second, random = draw(random)
        upper, lower = np.uint64(0), ~np.uint64(0)
        for side in range(len(fields)):
            new, tied = _update(layout, table, fields[side], site, (first, second))
            if tied:
                new |= _break_ties(layout, table, fields[side], site, tied, key)
            upper, lower = upper | new, lower & new
        fields[len(fields) - 1, site], fields[0, site] = lower, upper
    save_random(seeds[0], random)


@helper
def _scan_any(layout: BinaryLayout, naturals: Floats, fields: Array, seeds: Array) -> None:
    bounds, weights, variates = layout.bounds, layout.weights, np.empty(LANES)
    for site in range(fields.shape[1]):
        uniforms(seeds[0], variates)
        upper = lower = np.uint64(0)
        for lane in range(LANES):
            bit, most = np.uint64(1) << np.uint64(lane), math.log(1 / variates[lane] - 1)
            for column in range(len(layout.columns)):
                most += layout.columns[column, site] * naturals[lane, column]
            least = most
            for entry in range(bounds[2 * site], bounds[2 * site + 2]):
                coupling = naturals[lane, -1] * (weights[entry] if len(weights) else 1.0)
                one = coupling * (fields[0, layout.neighbours[entry]] & bit != 0)
                two = coupling * (fields[len(fields) - 1, layout.neighbours[entry]] & bit != 0)
                most, least = most + max(one, two), least + min(one, two)
            upper, lower = upper | bit * np.uint64(most > 0), lower | bit * np.uint64(least > 0)
        fields[len(fields) - 1, site], fields[0, site] = lower, upper


@kernel
def scan(
    layout: BinaryLayout, naturals: Floats, table: Array, fields: Array, seeds: Array, scans: int
) -> None:
    """`fields` has one row; or two, above and below every field that the scans could have made.

    That holds for dependence of either sign, since each takes whichever bound favours it.
    """
    for _ in range(scans):
        if len(table):
            _scan_tabulated(layout, table, fields, seeds)
        else:
            _scan_any(layout, naturals, fields, seeds)
