"""The terms that use nodes' attributes or edge covariates. Arguments are named as in ergm."""

from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.files import labels
from distmcml.models.ergm import parts
from distmcml.models.ergm.arguments import Context, Factor, as_r_text, suggest
from distmcml.models.ergm.census import IN, OUT, TOTAL
from distmcml.models.ergm.formula import as_tuple
from distmcml.models.ergm.loading import dyad_covariate
from distmcml.models.ergm.network import BIPARTITE
from distmcml.models.ergm.parts import DyadicTerm, MatchedStars, MutualPairs, Statistic


def _among(context: Context, end: str) -> Array:
    network = context.network
    return {OUT: network.tails, IN: network.heads, TOTAL: np.ones(network.size, bool)}[end]


def _at_end(name: str, end: str, values: Floats) -> Statistic:
    return Statistic(name, (DyadicTerm(parts.SUM, values * (end != IN), values * (end != OUT)),))


def covariate(label: str, end: str, context: Context, /, attr: Any) -> list[Statistic]:
    among = _among(context, end)
    return [
        _at_end(f"{label}.{name}", end, context.numbers(name, among)) for name in as_tuple(attr)
    ]


def _chosen(context: Context, factor: Factor, levels: Any) -> list[tuple[str, Floats]]:
    indices = context.choose(factor.levels, levels)
    context.require_few(len(indices))
    return [(factor.levels[index], (factor.codes == index) * 1.0) for index in indices]


def factor(
    label: str, end: str, context: Context, /, attr: Any, base: Any = None, levels: Any = -1.0
) -> list[Statistic]:
    if base is not None:
        levels = tuple(-float(index) for index in context.wholes("base", base))
    found = context.factor(attr, _among(context, end))
    return [
        _at_end(f"{label}.{found.name}.{level}", end, values)
        for level, values in _chosen(context, found, levels)
    ]


def each_node(label: str, end: str, context: Context, /, *, nodes: Any = -1.0) -> list[Statistic]:
    members = np.flatnonzero(_among(context, end))
    network, codes = context.network, np.full(context.network.size, np.nan)
    # New nodes are told by their names, since a place means one among the fit's nodes.
    names = [network.names[member] for member in members.tolist()]
    fitted = network.levels.setdefault(f"{label}()", names)
    places = network.levels.setdefault(f"{label}(places)", [str(x + 1) for x in members])
    known = np.arange(len(names)) if fitted is names else labels.match(names, fitted)
    if (known < 0).any():
        network.notes.append(f"Nodes that the fit has not seen are given no {label} effect.")
    codes[members] = np.where(known < 0, np.nan, known)
    found = Factor("", codes, places)
    return [_at_end(label + name, end, values) for name, values in _chosen(context, found, nodes)]


def _matches(context: Context, found: Factor, diff: Any, levels: Any) -> list[tuple[str, Floats]]:
    """The ending of each statistic's name, and codes that are NaN where a match does not count."""
    if context.flag("diff", diff):
        chosen = _chosen(context, found, levels)
        return [(f"{found.name}.{level}", np.where(marks, 0, np.nan)) for level, marks in chosen]
    is_kept = np.isin(found.codes, context.choose(found.levels, levels))
    return [(found.name, np.where(is_kept, found.codes, np.nan))]


def nodematch(
    context: Context, /, attr: Any, diff: Any = False, keep: Any = None, levels: Any = None
) -> list[Statistic]:
    found = context.factor(attr, _among(context, TOTAL))
    return [
        Statistic(f"nodematch.{name}", (DyadicTerm(parts.SAME, codes, codes),))
        for name, codes in _matches(context, found, diff, levels if keep is None else keep)
    ]


def matched_stars(
    label: str, end: str, context: Context, /, attr: Any, diff: Any = False, *, levels: Any = None
) -> list[Statistic]:
    found = context.factor(attr, _among(context, end))
    return [
        Statistic(f"{label}.{name}", (MatchedStars(codes, of_tails=end == OUT),))
        for name, codes in _matches(context, found, diff, levels)
    ]


def mutual(
    context: Context, /, same: Any = None, *, diff: Any = False, levels: Any = None
) -> list[Statistic]:
    if same is None:
        return [Statistic("mutual", (MutualPairs(np.zeros(context.network.size)),))]
    found = context.factor(same, _among(context, TOTAL))
    prefix = "mutual.same" if diff else "mutual"
    return [
        Statistic(f"{prefix}.{name}", (MutualPairs(codes),))
        for name, codes in _matches(context, found, diff, levels)
    ]


def nodemix(
    context: Context, /, attr: Any, *, levels: Any = None, levels2: Any = -1.0
) -> list[Statistic]:
    network = context.network
    ends = (OUT, IN) if network.kind == BIPARTITE else (TOTAL, TOTAL)
    found = [context.factor(attr, _among(context, end)) for end in ends]
    rows, columns = (_chosen(context, each, levels) for each in found)
    cells = [
        (f"{row}.{column}", tails, heads, network.has_arcs or up == across)
        for across, (column, heads) in enumerate(columns)
        for up, (row, tails) in enumerate(rows)
        if network.has_arcs or up <= across
    ]
    chosen = [cells[index] for index in context.choose([cell[0] for cell in cells], levels2)]
    context.require_few(len(chosen))
    return [
        Statistic(
            f"mix.{found[0].name}.{name}",
            (DyadicTerm(parts.PRODUCT if is_one_way else parts.CROSS, tails, heads),),
        )
        for name, tails, heads, is_one_way in chosen
    ]


def absdiff(context: Context, /, attr: Any, pow: Any = 1.0) -> list[Statistic]:
    values, power = context.numbers(attr, _among(context, TOTAL)), context.number("pow", pow, 0)
    name = f"absdiff{'' if power == 1 else as_r_text(power)}.{attr}"
    return [Statistic(name, (DyadicTerm(parts.ABSDIFF, values, values, power),))]


def edgecov(context: Context, /, x: Any) -> list[Statistic]:
    if x not in context.covariates:
        raise context.fail(
            f"there is no edge covariate {as_r_text(x)!r}.{suggest(str(x), context.covariates)} "
            "Give it with --edgecov NAME=FILE, or in Python with edgecov={name: matrix}."
        )
    matrix = dyad_covariate(context.network, x, context.covariates[x])
    nodes = np.arange(float(len(matrix)))
    return [Statistic(f"edgecov.{x}", (DyadicTerm(parts.MATRIX, nodes, nodes, matrix=matrix),))]
