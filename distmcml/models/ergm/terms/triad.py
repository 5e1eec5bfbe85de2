"""The terms that count mutual pairs, triads and cycles. Arguments are named as in ergm."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.models.ergm.census import DYADWISE, EDGEWISE, OUT, TOTAL
from distmcml.models.ergm.derived import RATIO, dyads_where, filtered, nonlinear
from distmcml.models.ergm.language.arguments import ABSENT, Context, newer
from distmcml.models.ergm.language.expressions import AsIs, as_tuple
from distmcml.models.ergm.network import BIPARTITE, DIRECTED, UNDIRECTED
from distmcml.models.ergm.parts import (
    SAME,
    DyadicTerm,
    HistogramTerm,
    MutualPairs,
    Part,
    Statistic,
    combination,
)
from distmcml.models.ergm.subgraphs import LONGEST_CYCLE, TRIADS, Cycles, Triads
from distmcml.models.ergm.terms import attribute as attribute_terms
from distmcml.models.ergm.terms.degree import twopath
from distmcml.models.ergm.terms.structural import (
    binomial,
    each_edge,
    matching,
    mode_partner_parts,
    on,
    symmetrised,
)

Parts = tuple[Part, ...]


def _matched(
    context: Context, label: str, make: Callable[[Floats], Parts], attr: Any, diff: Any, levels: Any
) -> list[Statistic]:
    """`make` takes codes that are equal where nodes match, or NaN where they do not count."""
    found = context.matches(context.factor(attr, context.among(TOTAL)), diff, levels)
    return [Statistic(f"{label}.{name}", make(codes)) for name, codes in found]


def _all_alike(
    context: Context, label: str, own: Parts, attr: Any, diff: Any, levels: Any
) -> list[Statistic]:
    """The count of a connected configuration; with `attr`, of those whose nodes all match."""
    if attr is None:
        return [Statistic(label, own)]
    network = context.network
    if label != "triangle" and not context.flag("diff", diff):
        name, codes = context.merged(attr, levels)
        return [Statistic(f"{label}.{name}", on(matching(network, codes), own))]
    return _matched(
        context, label, lambda codes: on(matching(network, codes), own), attr, diff, levels
    )


def mutual(
    context: Context,
    /,
    same: Any = None,
    by: Any = None,
    diff: Any = False,
    keep: Any = None,
    levels: Any = ABSENT,
) -> list[Statistic]:
    levels, whole = newer(levels, None, keep), MutualPairs(np.zeros(context.network.size))
    if same is not None:
        label = "mutual.same" if context.flag("diff", diff) else "mutual"
        return _matched(context, label, lambda codes: (MutualPairs(codes),), same, diff, levels)
    if by is None:
        return [Statistic("mutual", (whole,))]
    found, statistics = context.factor(by, context.among(TOTAL)), []
    for level, marks in context.indicators(found, levels):
        # A pair has one end of the level, or one more if both are, or one fewer if neither is.
        both, neither = (MutualPairs(np.where(marks == k, 0, np.nan), 2 * k - 1) for k in (1, 0))
        statistics.append(Statistic(f"mutual.by.{found.name}.{level}", (whole, both, neither)))
    return statistics


def asymmetric(
    context: Context, /, attr: Any = None, diff: Any = False, keep: Any = None, levels: Any = ABSENT
) -> list[Statistic]:
    def make(codes: Floats) -> Parts:
        return DyadicTerm(SAME, codes, codes), MutualPairs(codes, factor=-2)

    if attr is not None:
        return _matched(context, "asymmetric", make, attr, diff, newer(levels, None, keep))
    pairs = MutualPairs(np.zeros(context.network.size), factor=-2)
    return [Statistic("asymmetric", (each_edge(context.network), pairs))]


def _one_way(part: DyadicTerm, sign: int, tails: Integers, heads: Integers) -> Floats:
    values = part.at(np.minimum(tails, heads), np.maximum(tails, heads))
    return np.asarray(values * (sign * (heads - tails) >= 0))


def dyadcov(context: Context, /, x: Any, attrname: Any = None) -> list[Statistic]:
    network, name = context.network, f"dyadcov.{attrname or x}"
    values = attribute_terms.dyad_values(context, x)
    if network.kind != DIRECTED:
        return [Statistic(name, (values,))]
    nodes = np.arange(float(network.size))
    either, upper, lower = (DyadicTerm.of(partial(_one_way, values, k), nodes) for k in (0, 1, -1))
    (pairs,) = on(symmetrised(network, True), (either,))
    halves = (("utri", lower), ("ltri", upper))
    lone = [Statistic(f"{name}.{half}", (part, pairs.times(-1))) for half, part in halves]
    return [Statistic(f"{name}.mutual", (pairs,)), *lone]


def _triples(context: Context, path: str) -> HistogramTerm:
    """A triangle or a cycle is seen from each of its edges, and a transitive triple from one."""
    is_transitive = context.network.has_arcs and path == "OTP"
    return HistogramTerm(EDGEWISE, context.counts / (1 if is_transitive else 3), path)


def _triangles(context: Context) -> Statistic:
    paths = ("OTP", "ITP") if context.network.has_arcs else ("OTP",)
    return Statistic("", tuple(_triples(context, path) for path in paths))


def triangle(
    context: Context, /, attr: Any = None, diff: Any = False, levels: Any = None
) -> list[Statistic]:
    return _all_alike(context, "triangle", _triangles(context).parts, attr, diff, levels)


def triple(
    label: str,
    path: str,
    context: Context,
    /,
    attr: Any = None,
    diff: Any = False,
    levels: Any = None,
) -> list[Statistic]:
    return _all_alike(context, label, (_triples(context, path),), attr, diff, levels)


def closed_ties(
    label: str,
    path: str,
    context: Context,
    /,
    attr: Any = None,
    diff: Any = False,
    levels: Any = None,
) -> list[Statistic]:
    path = path if context.network.has_arcs else "OTP"
    own = (HistogramTerm(EDGEWISE, np.minimum(context.counts, 1), path),)
    return _all_alike(context, label, own, attr, diff, levels)


def local_triangle(context: Context, /, x: Any) -> list[Statistic]:
    near = dyads_where(partial(np.not_equal, 0), attribute_terms.dyad_values(context, x))
    own = on(filtered(context.network, near), _triangles(context).parts)
    return [Statistic(f"localtriangle.{x}", own)]


def _two_paths(context: Context) -> Statistic:
    return twopath("", context)[0]


def intransitive(context: Context, /) -> list[Statistic]:
    """As in R, two-paths that no arc closes, though its help speaks of triads."""
    closed = _triples(context, "OTP").times(-1)
    return [Statistic("intransitive", (*_two_paths(context).parts, closed))]


def open_triads(context: Context, /) -> list[Statistic]:
    return [
        Statistic("opentriad", combination((1, _two_paths(context)), (-3, _triangles(context))))
    ]


def tripercent(
    context: Context, /, attr: Any = None, diff: Any = False, levels: Any = None
) -> list[Statistic]:
    closed = _triangles(context)
    whole = Statistic("", combination((1, _two_paths(context)), (-2, closed)))
    own = combination((100, nonlinear(RATIO, closed, whole)))
    return _all_alike(context, "tripercent", own, attr, diff, levels)


def _undirected_triads(context: Context, weights: Floats) -> Parts:
    """The sum over triads of a weight for their number of ties, by its finite differences."""
    network, sizes = context.network, context.network.by_network()
    none, one, two, three = (np.diff(weights, k)[0] for k in range(4))
    constant = none * sizes * (sizes - 1) * (sizes - 2) / 6
    edges = replace(each_edge(network, one * (sizes - 2)), constant=constant)
    rest = combination((two, _two_paths(context)), (three, _triangles(context)))
    return (edges, *rest) if none or one else rest


def triad_census(context: Context, /, levels: Any = ABSENT) -> list[Statistic]:
    is_directed = context.network.kind == DIRECTED
    names = list(TRIADS) if is_directed else list("0123")
    numbers = [x for x in as_tuple(levels) if isinstance(x, float)]
    if numbers and not isinstance(levels, AsIs):  # here places count from 0
        levels = tuple(x + 1 for x in numbers)
    levels = newer(levels, -1.0, None)
    return [
        Statistic(
            f"triadcensus.{names[k]}",
            (Triads.of(context.network, names[k]),)
            if is_directed
            else _undirected_triads(context, np.eye(4)[k]),
        )
        for k in context.choose(names, levels)
    ]


def triads_of(label: str, names: str, context: Context, /) -> list[Statistic]:
    return [Statistic(label, (Triads.of(context.network, *names.split()),))]


def balance(context: Context, /) -> list[Statistic]:
    if context.network.kind == DIRECTED:
        return triads_of("balance", "102 300", context)
    return [Statistic("balance", _undirected_triads(context, np.array([0.0, 1, 0, 1])))]


def simmelian_ties(context: Context, /) -> list[Statistic]:
    closed = HistogramTerm(EDGEWISE, 2 * np.minimum(context.counts, 1))
    return [Statistic("simmelianties", on(symmetrised(context.network, True), (closed,)))]


def _cycles(context: Context, length: int) -> Parts:
    kind, squares = context.network.kind, binomial(context, 2)
    if kind == DIRECTED and length == 2:
        return (MutualPairs(np.zeros(context.network.size)),)
    if kind != BIPARTITE and length == 3:
        return (_triples(context, "ITP" if kind == DIRECTED else "OTP"),)
    if kind != DIRECTED and length == 4:
        is_one_mode = kind == UNDIRECTED
        return (
            (HistogramTerm(DYADWISE, squares / 2),)
            if is_one_mode
            else mode_partner_parts(OUT, squares)
        )
    return (Cycles(np.array([length, kind == BIPARTITE], float)),)


def cycle(context: Context, /, k: Any, semi: Any = False) -> list[Statistic]:
    network = context.network
    if context.flag("semi", semi) and network.kind == DIRECTED:
        weak = symmetrised(network, False)
        found = cycle(replace(context, network=weak.network), k)
        return [Statistic(f"semi{each.name}", on(weak, each.parts)) for each in found]
    lengths = context.wholes("k", k, least=2 if network.kind == DIRECTED else 3)
    if max(lengths) > LONGEST_CYCLE:
        raise context.fail(f"k must be at most {LONGEST_CYCLE}.")
    return [Statistic(f"cycle{length}", _cycles(context, length)) for length in lengths]
