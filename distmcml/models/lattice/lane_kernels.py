"""Gibbs scans of a field of classes with one sort of pair, for sixteen replicas at a time.

Each replica has a lane of the vectors, and may have its own parameters. Log-odds and sums are in
double precision. Only the chances are in single precision, and are right to about 10⁻⁷.
"""

import math
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.compiled import inline, kernel
from distmcml.intrinsics import keep_rolled
from distmcml.models.lanes import (
    as_type,
    as_words,
    choose,
    draw,
    exp_of_negative,
    load_random,
    load_words,
    maximum,
    splat_words,
    store,
)
from distmcml.models.lattice.categorical_kernels import CategoricalLayout

WIDTH = 16
# Four classes' neighbours are counted in the bytes of one word.
MOST_NEIGHBOURS = 255


@inline
def _count_four(layout: CategoricalLayout, labels: Array, site: Any, group: int) -> Any:
    one, word = splat_words(np.uint32(1)), splat_words(np.uint32(0))
    for entry in range(layout.starts[site], layout.starts[site + np.uint32(1)]):
        keep_rolled()
        other = as_type(load_words(labels[layout.neighbours[entry]]), np.uint32(0))
        word = choose(other >> 2 == group, word + (one << ((other & 3) << 3)), word)
    return word


@inline
def _weigh(
    layout: CategoricalLayout,
    columns: Floats,
    naturals: Floats,
    labels: Array,
    site: Any,
    scratch: tuple[Floats, Floats, Array],
) -> Any:
    """Fills each class's number of neighbours, its log-odds, and the sum of the odds up to it.

    Returns the sum of all.
    """
    (counts, logs, sums), row, width = scratch, columns[layout.kinds[site]], columns.shape[1]
    coupling, top = load_words(naturals[len(naturals) - 1]), splat_words(-math.inf)
    word, total = splat_words(np.uint32(0)), splat_words(np.float32(0))
    for label in range(layout.classes):
        keep_rolled()
        word = word >> 8 if label & 3 else _count_four(layout, labels, site, label >> 2)
        count = as_type(word & 255, 0.0)
        value = count * coupling
        for column in range(width * (label > 0)):
            keep_rolled()
            own = load_words(naturals[np.uint64((label - 1) * width + column)])
            value = value + own * row[column]
        store(counts[label], count)
        store(logs[label], value)
        top = maximum(top, value)
    for label in range(layout.classes):
        keep_rolled()
        total = total + exp_of_negative(as_type(load_words(logs[label]) - top, np.float32(0)))
        store(sums[label], total)
    return total


@inline
def _add_columns(out: Floats, label: int, amounts: Any, row: Floats) -> None:
    for column in range(len(row)):
        keep_rolled()
        sums = out[np.uint64((label - 1) * len(row) + column)]
        store(sums, load_words(sums) + amounts * row[column])


@inline
def _scan(
    layout: CategoricalLayout,
    columns: Floats,
    naturals: Floats,
    labels: Array,
    scratch: tuple[Floats, Floats, Array],
    random: Any,
) -> Any:
    for site in layout.free:
        total, (bits, random) = (
            _weigh(layout, columns, naturals, labels, site, scratch),
            draw(random),
        )
        # Strictly between 0 and 1, so that a class without any chance is never chosen.
        uniform = (as_type(as_words(bits) >> 9, np.float32(0)) + 0.5) * 2.0**-23
        cut, chosen = uniform * total, splat_words(np.uint8(0))
        for label in range(layout.classes - 1):
            keep_rolled()
            chosen = choose(load_words(scratch[2][label]) < cut, chosen + 1, chosen)
        store(labels[site], chosen)
    return random


@inline
def _measure(layout: CategoricalLayout, columns: Floats, labels: Array, out: Floats) -> None:
    agreeing, zero = splat_words(np.uint32(0)), splat_words(0.0)
    for site in range(len(labels) * (columns.shape[1] > 0)):
        own, row = load_words(labels[site]), columns[layout.kinds[site]]
        for label in range(1, layout.classes):
            keep_rolled()
            _add_columns(out, label, choose(own == label, 1.0, zero), row)
    for pair in range(layout.pairs.shape[1]):
        one, two = labels[layout.pairs[0, pair]], labels[layout.pairs[1, pair]]
        agreeing = choose(load_words(one) == load_words(two), agreeing + 1, agreeing)
    store(out[len(out) - 1], as_type(agreeing, 0.0))


@inline
def _sum_residuals(
    layout: CategoricalLayout,
    columns: Floats,
    target: Floats,
    labels: Array,
    scratch: tuple[Floats, Floats, Array],
    out: Floats,
) -> None:
    """Each raw statistic less its mean given all but one site, summed over the free sites."""
    agreeing = zero = splat_words(0.0)
    for site in layout.free:
        scale = splat_words(1.0) / as_type(
            _weigh(layout, columns, target, labels, site, scratch), 0.0
        )
        own, row, below = load_words(labels[site]), columns[layout.kinds[site]], zero
        for label in range(layout.classes):
            keep_rolled()
            upto = as_type(load_words(scratch[2][label]), 0.0)
            residual, below = choose(own == label, 1.0, zero) - (upto - below) * scale, upto
            agreeing = agreeing + residual * load_words(scratch[0][label])
            if label:
                _add_columns(out, label, residual, row)
    store(out[len(out) - 1], agreeing)


@kernel
def advance(
    layout: CategoricalLayout,
    columns: Floats,
    naturals: Floats,
    labels: Array,
    seeds: Array,
    raw: Floats,
    target: Floats,
    controls: Floats,
) -> None:
    """Scans of `labels`, whose shape is (sites, WIDTH). Every pair counts as 1.

    `raw` has zeros in the shape (steps, raw statistics, WIDTH), and gets the statistics. `naturals`
    has that shape too, or one step for all. Unless `target` is empty, it has natural parameters in
    the shape of one step, and `controls` gets the score of the pseudo-likelihood there.
    """
    shape, random = (layout.classes, WIDTH), load_random(seeds)
    scratch = np.empty(shape), np.empty(shape), np.empty(shape, np.float32)
    for step in range(len(raw)):
        own = naturals[min(step, len(naturals) - 1)]
        random = _scan(layout, columns, own, labels, scratch, random)
        _measure(layout, columns, labels, raw[step])
        if len(target):
            _sum_residuals(layout, columns, target, labels, scratch, controls[step])
