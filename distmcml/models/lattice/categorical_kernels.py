"""Numba kernels for any field of classes, one replica at a time. Its form is in `potentials`."""

import math
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.compiled import inline, kernel
from distmcml.intrinsics import keep_rolled, quick_bits, to_uniform

# Odds are multiplied while no log-odds can exceed this; beyond it, logs are added.
_LARGEST_EXPONENT = 600.0


class CategoricalLayout(NamedTuple):
    """A field's graph as the kernels see it. Pairs of one *sort* have the same graph and weight."""

    starts: Array
    neighbours: Array
    sorts: Array  # one for each entry of `neighbours`
    # Each pair once. Those of sort s are the columns sort_starts[s]:sort_starts[s + 1].
    pairs: Array
    sort_starts: Array
    sort_graphs: Array
    sort_weights: Floats
    kinds: Array
    # The sites that move, colour by colour, and those that do not.
    free: Array
    held: Array
    classes: int
    greatest_degree: int


class Tables(NamedTuple):
    """What the scans need of one θ, worked out before them."""

    levels: Floats  # (kinds, classes), the log-odds against the first class
    odds: Floats
    couplings: Floats  # by sort
    factors: Floats  # (sorts, 2): exp(-coupling) and exp(coupling)
    bonds: Floats  # the chance of a bond, by sort
    powers: Floats  # of the first sort's exp(coupling)


@kernel
def empty_tables(layout: CategoricalLayout, columns: Floats, greatest_count: int) -> Tables:
    shape, sorts = (len(columns), layout.classes), len(layout.sort_weights)
    by_sort = np.empty(sorts), np.empty((sorts, 2)), np.empty(sorts)
    return Tables(np.zeros(shape), np.ones(shape), *by_sort, np.ones(greatest_count + 1))


@inline
def tabulate(layout: CategoricalLayout, columns: Floats, natural: Floats, tables: Tables) -> bool:
    """Says whether the odds might overflow."""
    width, most_level, most_coupling = columns.shape[1], 0.0, 0.0
    for kind in range(len(columns)):
        for label in range(1, layout.classes):
            level = 0.0
            for column in range(width):
                level += columns[kind, column] * natural[(label - 1) * width + column]
            tables.levels[kind, label], tables.odds[kind, label] = level, math.exp(level)
            most_level = max(most_level, abs(level))
    for sort in range(len(tables.couplings)):
        coefficient = natural[(layout.classes - 1) * width + layout.sort_graphs[sort]]
        tables.couplings[sort] = coupling = coefficient * layout.sort_weights[sort]
        tables.factors[sort, 0], tables.factors[sort, 1] = math.exp(-coupling), math.exp(coupling)
        tables.bonds[sort] = -math.expm1(-abs(coupling))
        most_coupling = max(most_coupling, abs(coupling))
    for count in range(1, len(tables.powers)):
        tables.powers[count] = tables.powers[count - 1] * tables.factors[0, 1]
    return most_level + most_coupling * layout.greatest_degree > _LARGEST_EXPONENT


@inline
def pick(weights: Floats, bits: Any) -> int:
    total = 0.0
    for label in range(len(weights)):
        total += weights[label]
    cut, total, chosen = to_uniform(bits) * total, 0.0, 0
    for label in range(len(weights) - 1):
        total += weights[label]
        chosen += total <= cut
    return chosen


@inline
def pick_by_logs(logs: Floats, bits: Any) -> int:
    top = logs[0]
    for label in range(1, len(logs)):
        top = max(top, logs[label])
    for label in range(len(logs)):
        logs[label] = math.exp(logs[label] - top)
    return pick(logs, bits)


@inline
def _scan_two(layout: CategoricalLayout, tables: Tables, labels: Array, random: Any) -> Any:
    starts, neighbours, sorts = layout.starts, layout.neighbours, layout.sorts
    for site in layout.free:
        odds = tables.odds[layout.kinds[site], 1]
        for entry in range(starts[site], starts[site + np.uint32(1)]):
            keep_rolled()
            odds *= tables.factors[sorts[entry], labels[neighbours[entry]]]
        random, bits = quick_bits(random)
        labels[site] = to_uniform(bits) * (1 + odds) >= 1
    return random


@inline
def _scan_few(
    layout: CategoricalLayout, tables: Tables, labels: Array, sums: Floats, random: Any
) -> Any:
    """For one sort of pair, with each class's neighbours counted in a byte of one word."""
    starts, neighbours, byte = layout.starts, layout.neighbours, np.uint64(8)
    for site in layout.free:
        counts, kind, total, chosen = np.uint64(0), layout.kinds[site], 0.0, 0
        for entry in range(starts[site], starts[site + np.uint32(1)]):
            keep_rolled()
            counts += np.uint64(1) << byte * labels[neighbours[entry]]
        for label in range(len(sums)):
            total += tables.odds[kind, label] * tables.powers[counts & np.uint64(255)]
            sums[label], counts = total, counts >> byte
        random, bits = quick_bits(random)
        for label in range(len(sums) - 1):
            keep_rolled()
            chosen += sums[label] <= to_uniform(bits) * total
        labels[site] = chosen
    return random


@inline
def _scan(
    layout: CategoricalLayout,
    tables: Tables,
    in_logs: bool,
    labels: Array,
    scratch: Floats,
    random: Any,
) -> Any:
    """A Gibbs update of every free site."""
    starts, neighbours, sorts = layout.starts, layout.neighbours, layout.sorts
    own = tables.levels if in_logs else tables.odds
    for site in layout.free:
        for label in range(len(scratch)):
            scratch[label] = own[layout.kinds[site], label]
        random, bits = quick_bits(random)
        if in_logs:
            for entry in range(starts[site], starts[site + np.uint32(1)]):
                scratch[labels[neighbours[entry]]] += tables.couplings[sorts[entry]]
            labels[site] = pick_by_logs(scratch, bits)
        else:
            for entry in range(starts[site], starts[site + np.uint32(1)]):
                scratch[labels[neighbours[entry]]] *= tables.factors[sorts[entry], 1]
            labels[site] = pick(scratch, bits)
    return random


@inline
def find_clusters(
    layout: CategoricalLayout,
    tables: Tables,
    labels: Array,
    bonded: Array,
    clusters: Array,
    random: Any,
) -> tuple[Any, Any]:
    """Draw Swendsen and Wang's bonds, and number the clusters.

    A pair can be bonded if it agrees and its coupling is positive, or else disagrees.
    """
    first, second, count = layout.pairs[0], layout.pairs[1], np.uint64(0)
    for sort in range(len(tables.bonds)):
        limit, likes = np.uint64(tables.bonds[sort] * 2.0**62), tables.couplings[sort] > 0
        for pair in range(layout.sort_starts[sort], layout.sort_starts[sort + 1]):
            random, bits = quick_bits(random)
            one, two = first[pair], second[pair]
            bonded[count, 0], bonded[count, 1] = one, two
            is_content = (labels[one] == labels[two]) == likes
            count += np.uint64(is_content & (bits >> np.uint64(2) < limit))
    parents = clusters
    for site in range(len(parents)):
        parents[site] = site
    for index in range(count):
        one, two = bonded[index, 0], bonded[index, 1]
        # Most roots are within two steps, and always taking both spares a hard branch.
        root, other = parents[parents[one]], parents[parents[two]]
        while (parents[root] != root) | (parents[other] != other):
            parents[root], parents[other] = parents[parents[root]], parents[parents[other]]
            root, other = parents[root], parents[other]
        parents[max(root, other)] = parents[one] = parents[two] = min(root, other)
    # A parent comes before its children, so it already has its cluster's number.
    found = np.uint32(0)
    for site in range(np.uint32(len(parents))):
        parent = parents[site]
        clusters[site] = found
        clusters[site] = clusters[parent]
        found += np.uint32(parent == site)
    return found, random


@inline
def _turn_clusters(
    layout: CategoricalLayout,
    levels: Floats,
    labels: Array,
    clusters: Array,
    gains: Floats,
    random: Any,
) -> Any:
    """Add a number to each cluster's labels, modulo the classes, by a Gibbs update."""
    classes = np.uint64(layout.classes)
    gains[:] = 0.0
    for site in range(np.uint64(len(labels))):
        cluster, kind, label = clusters[site], layout.kinds[site], np.uint64(labels[site])
        here = levels[kind, label]
        for turn in range(np.uint64(1), classes):
            keep_rolled()
            other = label + turn
            gains[cluster, turn] += levels[kind, min(other, other - classes)] - here
    for site in layout.held:
        gains[clusters[site], 1:] = -math.inf
    for cluster in range(len(gains)):
        random, bits = quick_bits(random)
        if classes == 2:
            gains[cluster, 0] = to_uniform(bits) * (1 + math.exp(gains[cluster, 1])) >= 1
        else:
            gains[cluster, 0] = pick_by_logs(gains[cluster], bits)
    for site in range(np.uint64(len(labels))):
        other = np.uint64(labels[site]) + np.uint64(np.int64(gains[clusters[site], 0]))
        labels[site] = min(other, other - classes)
    return random


@inline
def _turn_freely(classes: int, labels: Array, clusters: Array, turns: Array, random: Any) -> Any:
    """As `_turn_clusters`, where no site favours a class."""
    for cluster in range(len(turns)):
        random, bits = quick_bits(random)
        turns[cluster] = np.int64(to_uniform(bits) * classes)
    for site in range(np.uint64(len(labels))):
        other = np.uint64(labels[site]) + np.uint64(turns[clusters[site]])
        labels[site] = min(other, other - np.uint64(classes))
    return random


@inline
def _sum_columns(columns: Floats, counts: Array, raw: Floats) -> None:
    width = columns.shape[1]
    for kind in range(len(columns)):
        for label in range(1, counts.shape[1]):
            if counts[kind, label]:
                for column in range(width):
                    raw[(label - 1) * width + column] += counts[kind, label] * columns[kind, column]


@inline
def measure_one(
    layout: CategoricalLayout, columns: Floats, labels: Array, counts: Array, raw: Floats
) -> None:
    width, first, second = columns.shape[1], layout.pairs[0], layout.pairs[1]
    raw[:] = 0.0
    if width:
        counts[:] = 0
        for site in range(np.uint64(len(labels))):
            counts[layout.kinds[site], labels[site]] += 1
        if layout.classes == 2:  # half of the counts may be 0, so a test would mispredict
            for column in range(width):
                total = 0.0
                for kind in range(len(columns)):
                    total += counts[kind, 1] * columns[kind, column]
                raw[column] = total
        else:
            _sum_columns(columns, counts, raw)
    for sort in range(len(layout.sort_weights)):
        agreeing = 0
        for pair in range(layout.sort_starts[sort], layout.sort_starts[sort + 1]):
            agreeing += labels[first[pair]] == labels[second[pair]]
        index = (layout.classes - 1) * width + layout.sort_graphs[sort]
        raw[index] += agreeing * layout.sort_weights[sort]


@inline
def _sum_residuals(
    layout: CategoricalLayout,
    columns: Floats,
    tables: Tables,
    labels: Array,
    chances: Floats,
    out: Floats,
) -> None:
    """Add each raw statistic less its mean given all but one site, summed over the free sites."""
    starts, neighbours, sorts = layout.starts, layout.neighbours, layout.sorts
    width, classes = columns.shape[1], len(chances)
    for site in layout.free:
        kind, entries, total = layout.kinds[site], (starts[site], starts[site + np.uint32(1)]), 0.0
        for label in range(classes):
            keep_rolled()
            chances[label] = tables.odds[kind, label]
        for entry in range(entries[0], entries[1]):
            keep_rolled()
            chances[labels[neighbours[entry]]] *= tables.factors[sorts[entry], 1]
        for label in range(classes):
            keep_rolled()
            total += chances[label]
        own, scale, agreeing = labels[site], 1 / total, 0.0
        for label in range(1, classes * (width > 0)):
            residual = (label == own) - scale * chances[label]
            for column in range(width):
                keep_rolled()
                out[np.uint64((label - 1) * width + column)] += residual * columns[kind, column]
        for entry in range(entries[0], entries[1]):
            keep_rolled()
            other, sort = labels[neighbours[entry]], sorts[entry]
            residual = layout.sort_weights[sort] * ((other == own) - scale * chances[other])
            if len(out) - (classes - 1) * width == 1:  # one graph, whose sum stays in a register
                agreeing += residual
            else:
                out[(classes - 1) * width + layout.sort_graphs[sort]] += residual
        out[np.uint64(len(out) - 1)] += agreeing


@kernel
def measure(layout: CategoricalLayout, columns: Floats, fields: Array, raw: Floats) -> None:
    """Fills a row of `raw` for each of the `fields`."""
    counts = np.empty((len(columns), layout.classes), np.int32)
    for replica in range(len(fields)):
        measure_one(layout, columns, fields[replica], counts, raw[replica])


@kernel
def advance(
    layout: CategoricalLayout,
    columns: Floats,
    naturals: Floats,
    fields: Array,
    in_clusters: bool,
    seeds: Array,
    raw: Floats,
    target: Floats,
    controls: Floats,
) -> None:
    """Scans, each after a Swendsen-Wang move if `in_clusters`. `raw` gets the statistics.

    It and `naturals` have the shape (replicas, steps, raw statistics), but in `naturals` either of
    the first two may be 1. Unless `target` is empty, `controls` has that shape too, and gets the
    score of the pseudo-likelihood at those natural parameters, or nothing if their odds overflow.
    """
    classes, sorts, sites = layout.classes, len(layout.sort_weights), fields.shape[1]
    shape = len(columns), classes
    is_few = sorts == 1 and classes <= 8 and layout.greatest_degree < 256
    tables = empty_tables(layout, columns, is_few * layout.greatest_degree)
    counts, scratch, in_logs = np.empty(shape, np.int32), np.empty(classes), False
    bonded = np.empty((in_clusters * layout.pairs.shape[1] + 1, 2), np.uint32)
    clusters, gains = np.empty(sites, np.uint32), np.empty((in_clusters * sites, classes))
    turns, is_even = np.empty(sites, np.uint8), columns.shape[1] == len(layout.held) == 0
    at_target = empty_tables(layout, columns[: len(columns) * (len(target) > 0)], np.int64(0))
    is_controlled = len(target) > 0 and not tabulate(layout, columns, target, at_target)
    for replica in range(len(fields)):
        labels, random = fields[replica], seeds[replica]
        own = naturals[min(replica, len(naturals) - 1)]
        for step in range(raw.shape[1]):
            if len(own) > 1 or (step == 0 and replica < len(naturals)):
                in_logs = tabulate(layout, columns, own[step], tables)
            if in_clusters:
                count, random = find_clusters(layout, tables, labels, bonded, clusters, random)
                if is_even:
                    random = _turn_freely(classes, labels, clusters, turns[:count], random)
                else:
                    levels = tables.levels
                    random = _turn_clusters(layout, levels, labels, clusters, gains[:count], random)
            if classes == 2 and not in_logs:
                random = _scan_two(layout, tables, labels, random)
            elif is_few and not in_logs:
                random = _scan_few(layout, tables, labels, scratch, random)
            else:
                random = _scan(layout, tables, in_logs, labels, scratch, random)
            measure_one(layout, columns, labels, counts, raw[replica, step])
            if is_controlled:
                _sum_residuals(layout, columns, at_target, labels, scratch, controls[replica, step])
