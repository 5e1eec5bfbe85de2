"""Numba kernels for a field of classes under a multicanonical weight exp(W(s)).

The Gibbs update of one site or one cluster is reversible. So it can serve as a proposal, accepted
with the chance min(1, exp(W(s') - W(s))). A `_Position` is s, W(s) and the
piece of the table that holds s.
"""

import math
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.compiled import inline, kernel
from distmcml.intrinsics import keep_rolled, quick_bits, to_uniform
from distmcml.models.bias import BiasTable, look_up
from distmcml.models.lattice.categorical_kernels import (
    CategoricalLayout,
    Tables,
    empty_tables,
    find_clusters,
    measure_one,
    pick,
    pick_by_logs,
    tabulate,
)

_Position = tuple[float, float, int]
# On a lattice the clusters move s far more than a scan does, so most steps go without one.
_SCAN_SPACING, _FEW_NEIGHBOURS = 4, 8


@inline
def _moved(table: BiasTable, position: _Position, change: float) -> _Position:
    weight, piece = look_up(table, position[0] + change, position[2])
    return position[0] + change, weight, piece


@inline
def _accepts(old: _Position, new: _Position, bits: Any) -> bool:
    gain, uniform = new[1] - old[1], to_uniform(bits)
    return bool(uniform < 1 + gain or uniform < math.exp(gain))


@inline
def _entries(layout: CategoricalLayout, site: Any) -> range:
    return range(layout.starts[site], layout.starts[site + np.uint32(1)])


@inline
def _draw_of_two(
    layout: CategoricalLayout, tables: Tables, labels: Array, site: Any, bits: Any
) -> Any:
    odds = tables.odds[layout.kinds[site], 1]
    for entry in _entries(layout, site):
        keep_rolled()
        odds *= tables.factors[layout.sorts[entry], labels[layout.neighbours[entry]]]
    return np.uint8(to_uniform(bits) * (1 + odds) >= 1)


@inline
def _draw(
    layout: CategoricalLayout,
    tables: Tables,
    in_logs: bool,
    labels: Array,
    site: Any,
    scratch: Floats,
    bits: Any,
) -> Any:
    own = tables.levels if in_logs else tables.odds
    for label in range(len(scratch)):
        keep_rolled()
        scratch[label] = own[layout.kinds[site], label]
    for entry in _entries(layout, site):
        if in_logs:
            scratch[labels[layout.neighbours[entry]]] += tables.couplings[layout.sorts[entry]]
        else:
            scratch[labels[layout.neighbours[entry]]] *= tables.factors[layout.sorts[entry], 1]
    return np.uint8(pick_by_logs(scratch, bits) if in_logs else pick(scratch, bits))


@inline
def _change(layout: CategoricalLayout, slow: Tables, labels: Array, site: Any, new: Any) -> float:
    """What giving the site a `new` class would add to s."""
    old, kind = labels[site], layout.kinds[site]
    change = slow.levels[kind, new] - slow.levels[kind, old]
    for entry in _entries(layout, site):
        keep_rolled()
        other = labels[layout.neighbours[entry]]
        change += slow.couplings[layout.sorts[entry]] * ((other == new) - 1.0 * (other == old))
    return float(change)


@inline
def _scan(
    layout: CategoricalLayout,
    tables: Tables,
    in_logs: bool,
    slow: Tables,
    table: BiasTable,
    labels: Array,
    scratch: Floats,
    position: _Position,
    random: Any,
) -> Any:
    is_binary = layout.classes == 2 and not in_logs
    for site in layout.free:
        random, bits = quick_bits(random)
        if is_binary:
            new = _draw_of_two(layout, tables, labels, site, bits)
        else:
            new = _draw(layout, tables, in_logs, labels, site, scratch, bits)
        if new != labels[site]:
            proposed = _moved(table, position, _change(layout, slow, labels, site, new))
            random, bits = quick_bits(random)
            if _accepts(position, proposed, bits):
                labels[site], position = new, proposed
    return random


@inline
def _turned(label: Any, turn: int, classes: int) -> Any:
    other = np.uint64(label) + np.uint64(turn)
    return np.uint8(min(other, other - np.uint64(classes)))


@inline
def _turn(
    layout: CategoricalLayout, slow: Tables, labels: Array, first: int, nexts: Array, turn: int
) -> float:
    """Add `turn` to the classes of the sites that are linked from `first`. Gives the rise in s."""
    change, site = 0.0, first
    while site >= 0:
        at = np.uint32(site)
        new = _turned(labels[at], turn, layout.classes)
        change += _change(layout, slow, labels, at, new)
        labels[at], site = new, nexts[at]
    return change


@inline
def _gather_clusters(
    layout: CategoricalLayout,
    levels: Floats,
    labels: Array,
    clusters: Array,
    links: Array,
    gains: Floats,
) -> None:
    """Link each cluster's sites, and sum what each turn would add to its log density."""
    links[0, : len(gains)], gains[:] = -1, 0.0
    for site in range(np.uint32(len(labels))):
        cluster, kind, label = clusters[site], layout.kinds[site], labels[site]
        links[1, site], links[0, cluster] = links[0, cluster], site
        for turn in range(np.uint64(1), np.uint64(layout.classes)):
            keep_rolled()
            other = _turned(label, turn, layout.classes)
            gains[cluster, turn] += levels[kind, other] - levels[kind, label]


@inline
def _turn_clusters(
    layout: CategoricalLayout,
    slow: Tables,
    table: BiasTable,
    labels: Array,
    links: Array,
    gains: Floats,
    position: _Position,
    random: Any,
) -> tuple[_Position, Any]:
    for cluster in range(len(gains)):
        random, bits = quick_bits(random)
        turn = pick_by_logs(gains[cluster], bits)
        if turn:
            first = np.int64(links[0, cluster])
            proposed = _moved(table, position, _turn(layout, slow, labels, first, links[1], turn))
            random, bits = quick_bits(random)
            if _accepts(position, proposed, bits):
                position = proposed
            else:
                _turn(layout, slow, labels, first, links[1], layout.classes - turn)
    return position, random


@kernel
def advance(
    layout: CategoricalLayout,
    columns: Floats,
    natural: Floats,
    direction: Floats,
    table: BiasTable,
    fields: Array,
    seeds: Array,
    raw: Floats,
) -> None:
    """Swendsen-Wang moves and scans, with s = `direction` @ the raw statistics.

    Those are written to `raw`, of shape (replicas, steps, raw statistics).
    """
    tables, slow = empty_tables(layout, columns, 0), empty_tables(layout, columns, 0)
    in_logs, sites = tabulate(layout, columns, natural, tables), fields.shape[1]
    tabulate(layout, columns, direction, slow)
    counts, scratch = np.empty(tables.levels.shape, np.int32), np.empty(layout.classes)
    bonded = np.empty((layout.pairs.shape[1] + 1, 2), np.uint32)
    clusters, links = np.empty(sites, np.uint32), np.empty((2, sites), np.int32)
    gains = np.empty((sites, layout.classes))
    spacing = _SCAN_SPACING if layout.greatest_degree <= _FEW_NEIGHBOURS else 1
    for replica in range(len(fields)):
        labels, random = fields[replica], seeds[replica]
        measure_one(layout, columns, labels, counts, raw[replica, 0])
        for step in range(raw.shape[1]):
            value = 0.0
            for index in range(len(direction)):
                value += direction[index] * raw[replica, max(step - 1, 0), index]
            count, random = find_clusters(layout, tables, labels, bonded, clusters, random)
            _gather_clusters(layout, tables.levels, labels, clusters, links, gains[:count])
            position = _moved(table, (0.0, 0.0, 0), value)
            position, random = _turn_clusters(
                layout, slow, table, labels, links, gains[:count], position, random
            )
            if step % spacing == 0:
                random = _scan(
                    layout, tables, in_logs, slow, table, labels, scratch, position, random
                )
            measure_one(layout, columns, labels, counts, raw[replica, step])
