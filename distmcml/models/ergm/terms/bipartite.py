"""The terms that count a bipartite network's stars by attribute. Arguments are named as in ergm."""

import itertools
from typing import Any

import numpy as np

from distmcml.arrays import Floats
from distmcml.models.ergm.census import IN, OUT, Census
from distmcml.models.ergm.derived import filtered
from distmcml.models.ergm.language.arguments import ABSENT, Context, excluding, newer
from distmcml.models.ergm.parts import (
    PRODUCT,
    DyadicTerm,
    HistogramTerm,
    MatchedStars,
    Part,
    Statistic,
)
from distmcml.models.ergm.terms.structural import binomial, mode_partner_parts, on

_OTHER = {OUT: IN, IN: OUT}
Parts = tuple[Part, ...]


def _between(context: Context, end: str, own: Floats, others: Floats, parts: Parts) -> Parts:
    """On the ties of the marked nodes at that end, to the marked ones at the other."""
    tails, heads = (own, others) if end == OUT else (others, own)
    return on(filtered(context.network, DyadicTerm(PRODUCT, tails, heads)), parts)


def _stars(context: Context, end: str, centres: Floats, leaves: Floats, size: int = 2) -> Parts:
    return _between(context, end, centres, leaves, (HistogramTerm(end, binomial(context, size)),))


def matched_stars(
    label: str,
    end: str,
    context: Context,
    /,
    attr: Any,
    diff: Any = False,
    keep: Any = None,
    alpha: Any = 1.0,
    beta: Any = 1.0,
    byb2attr: Any = None,
    levels: Any = ABSENT,
    *,
    byb1attr: Any = None,
) -> list[Statistic]:
    other, k = _OTHER[end], context.counts
    found = context.factor(attr, context.among(end))
    matches = context.matches(found, diff, newer(levels, None, keep))
    powers = [context.number(name, x, 0) for name, x in (("alpha", alpha), ("beta", beta))]
    if max(powers) > 1 or max(powers) < 1:
        raise context.fail("only one of alpha and beta may be given, and it must be from 0 to 1.")
    by = byb1attr if byb2attr is None else byb2attr
    if by is None and min(powers) == 1:
        return [
            Statistic(f"{label}.{name}", (MatchedStars(codes, of_tails=end == OUT),))
            for name, codes in matches
        ]
    centres: list[tuple[str, Floats]] = [("", context.among(other) * 1.0)]
    if by is not None:
        chosen = context.indicators(context.factor(by, context.among(other)), None)
        centres = [(f".{level}", marks) for level, marks in chosen]
    own: Parts = (HistogramTerm(other, (k > 1) * k * np.maximum(k - 1, 0) ** powers[1] / 2),)
    if powers[0] < 1:
        own = mode_partner_parts(end, (k > 0) * k ** powers[0])
    return [
        Statistic(
            f"{label}.{name}{ending}",
            tuple(
                part
                for code in np.unique(codes[~np.isnan(codes)])
                for part in _between(context, end, (codes == code) * 1.0, marks, own)
            ),
        )
        for name, codes in matches
        for ending, marks in centres
    ]


def star_mix(
    label: str, end: str, context: Context, /, k: Any, attr: Any, base: Any = None, diff: Any = True
) -> list[Statistic]:
    size = context.wholes("k", context.number("k", k), least=1)[0]
    found = [context.factor(attr, context.among(each)) for each in (end, _OTHER[end])]
    centres, leaves = (context.indicators(each, None) for each in found)
    # Each statistic's name, and the centres and leaves of its stars.
    cells = [(name, [(own, x) for _, x in leaves]) for name, own in centres]
    if context.flag("diff", diff):
        # The first mode's levels vary fastest.
        pairs = (
            [(a, b) for b in leaves for a in centres]
            if end == OUT
            else itertools.product(centres, leaves)
        )
        cells = [(f"{name}.{other}", [(own, x)]) for (name, own), (other, x) in pairs]
    wanted = context.choose([name for name, _ in cells], excluding(context, ABSENT, base, None))
    return [
        Statistic(
            f"{label}.{size}.{found[0].name}.{cells[index][0]}",
            tuple(part for marks in cells[index][1] for part in _stars(context, end, *marks, size)),
        )
        for index in wanted
    ]


def two_stars(
    label: str,
    end: str,
    context: Context,
    /,
    b1attr: Any,
    b2attr: Any = None,
    base: Any = None,
    b1levels: Any = None,
    b2levels: Any = None,
    levels2: Any = ABSENT,
) -> list[Statistic]:
    given = {OUT: (b1attr, b1levels), IN: (b1attr if b2attr is None else b2attr, b2levels)}
    found = {each: context.factor(given[each][0], context.among(each)) for each in given}
    centres, leaves = (context.indicators(found[x], given[x][1]) for x in (end, _OTHER[end]))
    cells = [
        (f"{found[end].name}.{name}.{found[_OTHER[end]].name}.{first}.{second}", own, one, two)
        for index, (second, two) in enumerate(leaves)
        for first, one in leaves[: index + 1]
        for name, own in centres
    ]
    wanted = context.choose([cell[0] for cell in cells], excluding(context, levels2, base, None))
    context.require_few(len(wanted))
    statistics = []
    for name, own, one, two in (cells[index] for index in wanted):
        parts = _stars(context, end, own, np.maximum(one, two))
        if one is not two:
            parts += tuple(p.times(-1) for x in (one, two) for p in _stars(context, end, own, x))
        statistics.append(Statistic(f"{label}.{name}", parts))
    return statistics


def coincidence(context: Context, /, levels: Any = None, active: Any = 0.0) -> list[Statistic]:
    network = context.network
    events = np.flatnonzero(network.heads)
    context.require_few(len(events))
    pairs = list(itertools.combinations(range(len(events)), 2))
    if levels is None:
        ties = Census(network, network.edges).ties[:, events]
        shared, least = (ties.T @ ties).toarray(), context.number("active", active, 0)
        pairs = [pair for pair in pairs if shared[pair] >= least]
    names = [f"{one + 1}.{two + 1}" for one, two in pairs]
    context.require_few(len(wanted := context.choose(names, levels)))
    nodes, actors = np.arange(network.size), network.tails * 1.0
    marks = [np.isin(nodes, events[list(pairs[index])]) * 1.0 for index in wanted]
    return [
        Statistic(f"coincidence.{names[index]}", _stars(context, OUT, actors, own))
        for index, own in zip(wanted, marks, strict=True)
    ]
