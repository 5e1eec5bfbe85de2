"""The dyad-independent terms of attributes and edge covariates. Arguments are named as in ergm."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.files import labels
from distmcml.models.ergm import parts
from distmcml.models.ergm.census import IN, OUT, TOTAL
from distmcml.models.ergm.language.arguments import (
    ABSENT,
    Context,
    Factor,
    excluding,
    newer,
    suggest,
)
from distmcml.models.ergm.language.formula import as_r_text
from distmcml.models.ergm.network import UNDIRECTED
from distmcml.models.ergm.parts import DyadicTerm, Statistic
from distmcml.models.ergm.terms.structural import matching, on

_DIRECTIONS = {"t-h": 1, "tail-head": 1, "b1-b2": 1, "h-t": -1, "head-tail": -1, "b2-b1": -1}
_SIGN_ACTIONS = {"identity": None, "abs": None, "posonly": (0, np.inf), "negonly": (-np.inf, 0)}
_MOST_VALUES = 1000


def _at_end(name: str, end: str, values: Floats) -> Statistic:
    return Statistic(name, (DyadicTerm(parts.SUM, values * (end != IN), values * (end != OUT)),))


def covariate(label: str, end: str, context: Context, /, attr: Any) -> list[Statistic]:
    columns = context.quantities(attr, context.among(end))
    return [_at_end(f"{label}.{name}", end, values) for name, values in columns]


def factor(
    label: str, end: str, context: Context, /, attr: Any, base: Any = None, levels: Any = ABSENT
) -> list[Statistic]:
    found = context.factor(attr, context.among(end))
    return [
        _at_end(f"{label}.{found.name}.{level}", end, values)
        for level, values in context.indicators(found, excluding(context, levels, base))
    ]


def _places(context: Context, label: str, end: str) -> Factor:
    """Each node as a level, which is named by its place in its network."""
    network, members = context.network, np.flatnonzero(context.among(end))
    codes = np.full(network.size, np.nan)
    if network.collection and context.is_per_network:
        firsts = np.searchsorted(network.network_of, network.network_of[members])
        places, codes[members] = np.unique(members - firsts, return_inverse=True)
        return Factor("", codes, [str(x + 1) for x in places])
    # New nodes are told by their names, since a place means one among the fit's nodes.
    names = [network.names[member] for member in members.tolist()]
    fitted = network.levels.setdefault(f"{label}()", names)
    texts = network.levels.setdefault(f"{label}(places)", [str(x + 1) for x in members])
    known = np.arange(len(names)) if fitted == names else labels.match(names, fitted)
    if (known < 0).any():
        network.notes.append(f"Nodes that the fit has not seen are given no {label} effect.")
    codes[members] = np.where(known < 0, np.nan, known)
    return Factor("", codes, texts)


def each_node(
    label: str, end: str, context: Context, /, base: Any = None, nodes: Any = ABSENT
) -> list[Statistic]:
    chosen = context.indicators(_places(context, label, end), excluding(context, nodes, base))
    return [_at_end(label + name, end, values) for name, values in chosen]


def sociality(
    context: Context, /, attr: Any = None, base: Any = None, levels: Any = None, nodes: Any = ABSENT
) -> list[Statistic]:
    found = each_node("sociality", TOTAL, context, base, nodes)
    if attr is None:
        return found
    name, codes = context.merged(attr, levels)
    alike = matching(context.network, codes)
    return [Statistic(f"{each.name}.{name}", on(alike, each.parts)) for each in found]


def nodematch(
    context: Context, /, attr: Any, diff: Any = False, keep: Any = None, levels: Any = ABSENT
) -> list[Statistic]:
    found = context.factor(attr, context.among(TOTAL))
    return [
        Statistic(f"nodematch.{name}", (DyadicTerm(parts.SAME, codes, codes),))
        for name, codes in context.matches(found, diff, newer(levels, None, keep))
    ]


def absdiff(context: Context, /, attr: Any, pow: Any = 1.0) -> list[Statistic]:
    (name, values), power = (
        context.quantity(attr, context.among(TOTAL)),
        context.number("pow", pow, 0),
    )
    name = f"absdiff{'' if power == 1 else as_r_text(power)}.{name}"
    return [Statistic(name, (DyadicTerm(parts.ABSDIFF, values, values, power),))]


def _gap_between(
    values: Floats, low: float, high: float, tails: Integers, heads: Integers
) -> Floats:
    gaps = np.abs(values[tails] - values[heads])
    return np.asarray((low <= gaps) & (gaps <= high), float)


def absdiffcat(
    context: Context, /, attr: Any, base: Any = None, levels: Any = ABSENT
) -> list[Statistic]:
    name, values = context.quantity(attr, context.among(TOTAL))
    if len(distinct := np.unique(values)) > _MOST_VALUES:
        raise context.fail(f"{name} has {len(distinct):,} values. Round it, or use absdiff.")
    # Gaps that differ only by rounding, as 0.3 - 0.2 and 0.2 - 0.1 do, are one.
    gaps = [f"{x:.12g}" for x in np.unique(np.abs(distinct[:, None] - distinct))[1:]]
    texts = context.network.levels.setdefault(f"gaps of {name}", list(dict.fromkeys(gaps)))
    chosen = [texts[k] for k in context.choose(texts, excluding(context, levels, base, None))]
    context.require_few(len(chosen))
    bounds = [float(text) * np.array([1 - 1e-11, 1 + 1e-11]) for text in chosen]
    return [
        Statistic(
            f"absdiff.{name}.{text}", (DyadicTerm.of(partial(_gap_between, values, *ends), values),)
        )
        for text, ends in zip(chosen, bounds, strict=True)
    ]


def smalldiff(context: Context, /, attr: Any, cutoff: Any) -> list[Statistic]:
    (name, values), limit = (
        context.quantity(attr, context.among(TOTAL)),
        context.number("cutoff", cutoff),
    )
    part = DyadicTerm.of(partial(_gap_between, values, 0, limit), values)
    return [Statistic(f"smalldiff.{name}{as_r_text(limit)}", (part,))]


def _difference(
    values: Floats, action: str, power: float, has_order: bool, tails: Integers, heads: Integers
) -> Floats:
    gaps = (values[tails] - values[heads]) * (1 if has_order else np.sign(heads - tails))
    gaps = (
        np.abs(gaps) if action == "abs" else np.clip(gaps, *_SIGN_ACTIONS[action] or (None, np.inf))
    )
    return np.asarray(gaps**power if power else np.sign(gaps))


def diff(
    context: Context, /, attr: Any, pow: Any = 1.0, dir: Any = "t-h", sign_action: Any = "identity"
) -> list[Statistic]:
    network, power = context.network, context.number("pow", pow, 0)
    name, values = context.quantity(attr, context.among(TOTAL))
    action = context.choice("sign.action", sign_action, _SIGN_ACTIONS)
    way = context.choice("dir", dir, _DIRECTIONS)
    if power % 1 and action not in ("abs", "posonly"):
        raise context.fail("a difference may be negative, so pow must be a whole number.")
    values, has_order = values * _DIRECTIONS[way], network.kind != UNDIRECTED or action == "abs"
    if action == "identity" and power == 1 and has_order:
        part = DyadicTerm(parts.SUM, values, -values)
    else:
        function = partial(_difference, values, action, power, has_order)
        part = DyadicTerm.of(function, values if has_order else np.arange(float(network.size)))
    if not has_order:
        network.notes.append(
            "Without direction, diff takes the earlier node of a tie for its tail."
        )
    words = [action] * (action != "identity") + [way] * (action != "abs")
    return [
        Statistic(
            ".".join([f"diff{'' if power == 1 else as_r_text(power)}", *words, name]), (part,)
        )
    ]


def from_matrix(matrix: Floats, places: Integers) -> DyadicTerm:
    """Each edge adds the entry at the `places` of its two ends."""
    return DyadicTerm.of(parts.Entries(matrix, places), places * 1.0)


def dyad_values(context: Context, name: Any) -> DyadicTerm:
    """An edge covariate, by its name."""
    if not isinstance(name, str) or name not in context.covariates:
        raise context.fail(
            f"there is no edge covariate {as_r_text(name)!r}."
            f"{suggest(str(name), context.covariates)} "
            "Give it with --edgecov NAME=FILE, or in Python with edgecov={name: matrix}."
        )
    return from_matrix(*context.covariates[name])


def edgecov(context: Context, /, x: Any, attrname: Any = None) -> list[Statistic]:
    return [Statistic(f"edgecov.{attrname or x}", (dyad_values(context, x),))]


def _product(one: Any, two: Any, tails: Integers, heads: Integers) -> Floats:
    first, second = (sum(part.at(tails, heads) for part in each) for each in (one, two))
    return np.asarray(first * second)


def product(one: Any, two: Any) -> DyadicTerm:
    """Of two sums of dyadic parts."""
    marks = [end for part in (*one, *two) for end in (part.first, part.second)]
    return DyadicTerm.of(partial(_product, one, two), *marks)


def _flips(old: DyadicTerm, tails: Integers, heads: Integers) -> Floats:
    return np.asarray(1 - 2.0 * (old.at(tails, heads) != 0))


def hamming(context: Context, /, x: Any, cov: Any = None, attrname: Any = None) -> list[Statistic]:
    network, old = context.network, dyad_values(context, x)
    part = flips = DyadicTerm.of(partial(_flips, old), old.first)
    if cov is not None:
        part = product([flips], [dyad_values(context, cov)])
    pairs = (dyads := network.all_dyads())[flips.at(*dyads.T) < 0]
    constant = -np.bincount(
        network.network_of[pairs[:, 0]], part.at(*pairs.T), network.network_count
    )
    name = f"hamming.{x}" + f".wt.{attrname or cov}" * (cov is not None)
    return [Statistic(name, (replace(part, constant=constant * 1.0),))]
