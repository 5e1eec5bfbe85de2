"""The terms that count degrees, stars and trails. Arguments are named as in ergm."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from distmcml.arrays import Floats
from distmcml.models.ergm.census import IN, OUT, TOTAL
from distmcml.models.ergm.counts import DegreeProducts, MarkedDegrees, NeighbourValues
from distmcml.models.ergm.derived import POWER, RATIO, nonlinear
from distmcml.models.ergm.language.arguments import ABSENT, Context, newer
from distmcml.models.ergm.language.expressions import as_tuple
from distmcml.models.ergm.language.formula import as_r_text
from distmcml.models.ergm.network import BIPARTITE, DIRECTED
from distmcml.models.ergm.parts import (
    HistogramTerm,
    MutualPairs,
    Part,
    Statistic,
    combination,
    geometric,
)
from distmcml.models.ergm.terms.structural import binomial, each_edge, matching, on, weighted

# For a trail whose middle arc points right: the degrees, at its two ends, that extend it.
_TRAILS = {"RRR": (IN, OUT), "RRL": (IN, IN), "LRR": (OUT, OUT), "LRL": (OUT, IN)}
Tables = list[tuple[str, Any]]


def _degrees(count: str, table: Floats) -> tuple[Part, ...]:
    return (HistogramTerm(count, table),)


def _whole(count: str, tables: Tables) -> list[Statistic]:
    return [Statistic(name, _degrees(count, table * 1.0)) for name, table in tables]


def _by_level(
    context: Context, count: str, tables: Tables, by: Any, levels: Any, joint: str = "."
) -> list[Statistic]:
    """Each table, summed over the nodes of each level in turn."""
    found = context.factor(by, context.among(count))
    chosen = context.indicators(found, levels)
    context.require_few(len(chosen) * len(tables))
    return [
        Statistic(
            f"{name}.{found.name}{joint}{level}",
            (MarkedDegrees.of(HistogramTerm(count, table * 1.0), marks),),
        )
        for level, marks in chosen
        for name, table in tables
    ]


def _among_alike(
    context: Context, count: str, tables: Tables, attr: Any, levels: Any, joint: str = "."
) -> list[Statistic]:
    """Only the ties between nodes of one level count."""
    ending, codes = context.merged(attr, levels)
    alike = matching(context.network, codes)
    return [Statistic(x.name + joint + ending, on(alike, x.parts)) for x in _whole(count, tables)]


def _split(
    context: Context, count: str, tables: Tables, by: Any, homophily: Any, levels: Any, joint: str
) -> list[Statistic]:
    if by is None:
        return _whole(count, tables)
    if context.flag("homophily", homophily):
        return _among_alike(context, count, tables, by, levels, ".homophily.")
    return _by_level(context, count, tables, by, levels, joint)


def degree(
    label: str,
    count: str,
    context: Context,
    /,
    d: Any,
    by: Any = None,
    homophily: Any = False,
    levels: Any = None,
) -> list[Statistic]:
    stem = label if by is None else label.removesuffix("ree")
    tables = [(f"{stem}{k}", context.counts == k) for k in context.wholes("d", d)]
    return _split(context, count, tables, by, homophily, levels, ".")


def degree_range(
    label: str,
    count: str,
    context: Context,
    /,
    from_: Any,
    to: Any = np.inf,
    by: Any = None,
    homophily: Any = False,
    levels: Any = None,
) -> list[Statistic]:
    lows, k, stem = context.wholes("from", from_), context.counts, label.removesuffix("range")
    highs = [x if x == np.inf else context.wholes("to", x)[0] for x in as_tuple(to)]
    if len({len(lows), len(highs)} - {1}) > 1 or (np.array(lows) >= highs).any():
        raise context.fail("each number of from must be below its number of to.")
    tables = [
        (f"{stem}{low:.0f}" + ("+" if high == np.inf else f"to{high:.0f}"), (low <= k) & (k < high))
        for low, high in np.broadcast(lows, highs)
    ]
    return _split(context, count, tables, by, homophily, levels, "")


def least_degree(label: str, count: str, context: Context, /, d: Any) -> list[Statistic]:
    stem = label.removesuffix("ree")
    return _whole(count, [(f"{stem}{k}", context.counts >= k) for k in context.wholes("d", d)])


def star(
    label: str, count: str, context: Context, /, k: Any, attr: Any = None, levels: Any = None
) -> list[Statistic]:
    tables = [
        (f"{label}{size}", binomial(context, size)) for size in context.wholes("k", k, least=1)
    ]
    return (
        _whole(count, tables)
        if attr is None
        else _among_alike(context, count, tables, attr, levels)
    )


def of_degree(
    function: Callable[[Floats], Any], label: str, count: str, context: Context, /
) -> list[Statistic]:
    return _whole(count, [(label, function(context.counts))])


def of_degree_by(
    function: Callable[[Floats], Any],
    label: str,
    count: str,
    context: Context,
    /,
    by: Any = None,
    levels: Any = None,
) -> list[Statistic]:
    return _split(context, count, [(label, function(context.counts))], by, False, levels, "")


def altkstar(context: Context, /, lambda_: Any, fixed: Any = False) -> list[Statistic]:
    if not context.flag("fixed", fixed):
        raise context.fail("lambda cannot be estimated. Write fixed=TRUE, or use gwdegree.")
    weight, k = context.number("lambda", lambda_, 0.5), context.counts
    table = weight**2 * ((1 - 1 / weight) ** k - 1 + k / weight)
    return _whole(TOTAL, [(f"altkstar.{as_r_text(weight)}", table)])


def weighted_degree(
    label: str,
    count: str,
    context: Context,
    /,
    decay: Any = None,
    fixed: Any = False,
    attr: Any = None,
    cutoff: Any = 30.0,
    levels: Any = None,
) -> list[Statistic]:
    stem = label.removesuffix("ree")
    if attr is None:
        counter = partial(_degrees, count)
        return weighted(context, (stem, label, label), counter, 1, decay, fixed, cutoff)
    if not context.flag("fixed", fixed):
        raise context.fail("with attr, the decay must be fixed. Write fixed=TRUE.")
    table = geometric(len(context.counts), context.number("decay", decay, 0))
    return _by_level(context, count, [(stem + as_r_text(decay), table)], attr, levels)


def twopath(label: str, context: Context, /) -> list[Statistic]:
    if context.network.kind != DIRECTED:
        return _whole(TOTAL, [(label, binomial(context, 2))])
    # in × out is half of (in + out)² - in² - out², and each mutual pair makes two that lead back.
    halves = context.counts**2 / 2
    back = MutualPairs(np.zeros(context.network.size), factor=-2)
    squares = HistogramTerm(TOTAL, halves), HistogramTerm(IN, -halves), HistogramTerm(OUT, -halves)
    return [Statistic(label, (*squares, back))]


def isolated_edges(context: Context, /) -> list[Statistic]:
    return [Statistic("isolatededges", (DegreeProducts.of((TOTAL, TOTAL)),))]


def threetrail(context: Context, /, keep: Any = None, levels: Any = ABSENT) -> list[Statistic]:
    if context.network.kind != DIRECTED:
        return [Statistic("threetrail", (DegreeProducts.of((TOTAL, TOTAL), (1, 1)),))]
    found = []
    for name, (one, two) in _TRAILS.items():
        # No arc is used twice: neither the middle one, nor one that leads back.
        own: list[Part] = [DegreeProducts.of((one, two), (int(one == OUT), int(two == IN)))]
        own += [MutualPairs(np.zeros(context.network.size), factor=-2)] * (name == "RRR")
        found.append(Statistic(f"threetrail.{name}", tuple(own)))
    return [found[k] for k in context.choose(list(_TRAILS), newer(levels, None, keep))]


def _edge_means(context: Context) -> tuple[Statistic, Statistic, Statistic]:
    """Over the edges: of the product of the ends' degrees, of a degree, and of its square."""
    count = Statistic("", (each_edge(context.network),))
    sums = [DegreeProducts.of((TOTAL, TOTAL), (0, 0))]
    sums += [HistogramTerm(TOTAL, context.counts**power / 2) for power in (2, 3)]  # type: ignore[misc]
    products, first, second = (nonlinear(RATIO, Statistic("", (x,)), count) for x in sums)
    return products, first, second


def degcrossprod(context: Context, /) -> list[Statistic]:
    """As in R, half of the mean product."""
    return [Statistic("degcrossprod", combination((0.5, _edge_means(context)[0])))]


def degcor(context: Context, /) -> list[Statistic]:
    products, mean, squares = _edge_means(context)
    square = nonlinear(POWER, mean, 2.0)
    moments = (Statistic("", combination((1, x), (-1, square))) for x in (products, squares))
    return [Statistic("degcor", nonlinear(RATIO, *moments).parts)]


def _neighbours(context: Context, end: str) -> Any:
    """Which nodes can be the neighbours of those at that end."""
    is_two_mode = context.network.kind == BIPARTITE
    return context.among({OUT: IN, IN: OUT}.get(end, end) if is_two_mode else TOTAL)


def value_range(label: str, end: str, context: Context, /, attr: Any) -> list[Statistic]:
    """With arcs, a node's two kinds of neighbour each have their range."""
    ends = (OUT, IN) if end == TOTAL and context.network.has_arcs else (end,)
    return [
        Statistic(f"{label}.{name}", tuple(NeighbourValues.of(x, values, True) for x in ends))
        for name, values in context.quantities(attr, _neighbours(context, end))
    ]


def distinct_levels(
    label: str, end: str, context: Context, /, attr: Any, levels: Any = True
) -> list[Statistic]:
    ((name, codes),) = context.matches(
        context.factor(attr, _neighbours(context, end)), False, levels
    )
    return [Statistic(f"{label}.{name}", (NeighbourValues.of(end, codes, False),))]
