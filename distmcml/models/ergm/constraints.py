"""Constraints: which networks a model allows. Their names and arguments are those of R's ergm."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distmcml.arrays import Integers
from distmcml.errors import InputError, join_names
from distmcml.models.ergm.census import IN, OUT, TOTAL, Census
from distmcml.models.ergm.derived import dyads_where
from distmcml.models.ergm.language.arguments import Context, suggest
from distmcml.models.ergm.language.formula import compact, parse
from distmcml.models.ergm.network import BIPARTITE, DIRECTED, Network
from distmcml.models.ergm.parts import SAME, SUM, DyadicTerm, HistogramTerm, Statistic
from distmcml.models.ergm.terms import mixing as mixing_terms
from distmcml.models.ergm.terms.building import build, call_builder

# What is held at its observed value, as bits. Either kind of degree holds the edges too.
EDGES, OUT_DEGREES, IN_DEGREES, DEGREES = 1, 3, 5, 7
_HELD = {
    **{"edges": (EDGES, None), "degrees": (DEGREES, None), "nodedegrees": (DEGREES, None)},
    **{"odegrees": (OUT_DEGREES, DIRECTED), "idegrees": (IN_DEGREES, DIRECTED)},
    **{"b1degrees": (OUT_DEGREES, BIPARTITE), "b2degrees": (IN_DEGREES, BIPARTITE)},
}
# These say how R is to sample, or are what we do anyway.
_IGNORED = ".", "observed", "sparse", "strat", "triadic", ".triadic"
_NOT_OFFERED = {
    **dict.fromkeys(("degreedist", "idegreedist", "odegreedist"), "degrees"),
    **dict.fromkeys(("fixedas", "fixallbut", "egocentric"), "Dyads(fix=~edgecov('name'))"),
    **dict.fromkeys(("hamming", "dyadnoise", "ChangeStats"), "an offset"),
}


@dataclass(frozen=True)
class Constraints:
    """What a model's networks have in common with the data.

    Attributes
    ----------
    bounds : tuple of Statistic
        Each must be 0.
    fixed : tuple of DyadicTerm
        A dyad at which one is not 0 keeps its observed value.
    held : int
        0, EDGES, OUT_DEGREES, IN_DEGREES or DEGREES.
    groups : ndarray, shape (nodes,), or None
        If all the fixed dyads are those between some groups of nodes, each node's group.
    """

    names: tuple[str, ...] = ()
    bounds: tuple[Statistic, ...] = ()
    fixed: tuple[DyadicTerm, ...] = ()
    held: int = 0
    groups: Integers | None = None

    def is_fixed(self, pairs: Integers) -> Any:
        return sum((part.at(*pairs.T) for part in self.fixed), np.zeros(len(pairs))) != 0


def _bounds(
    context: Context,
    /,
    *,
    maxout: Any = None,
    maxin: Any = None,
    minout: Any = None,
    minin: Any = None,
) -> Constraints:
    """A statistic that is 0 within the bounds, and counts the edges by which they are broken."""
    network, k, found = context.network, context.counts, []
    census = Census(network, network.edges)
    for end, most, least in ((OUT, maxout, minout), (IN, maxin, minin)):
        if most is None and least is None:
            continue
        high = len(k) if most is None else context.number(f"max{end}", most, 1)
        low = 0 if least is None else context.number(f"min{end}", least, 0)
        if low >= high:
            raise context.fail(f"min{end} must be below max{end}. To fix them, write degrees.")
        count = end if network.kind == DIRECTED else TOTAL
        degrees = census.degrees(count)
        is_broken = (degrees > high) | (degrees < low * (not len(network.unknown)))
        if network.has_data and is_broken.any():
            node = int(np.argmax(is_broken))
            raise context.fail(
                f"node {network.label(node)} is outside the bounds, with {degrees[node]} edges."
            )
        found.append(HistogramTerm(count, np.maximum(k - high, 0) + np.maximum(low - k, 0)))
    bound = Statistic(context.call.text, tuple(found), is_offset=True)
    return Constraints((bound.name,), (bound,)) if found else Constraints()


def _block_diagonal(context: Context, /, attr: Any) -> Constraints:
    network, codes = context.network, context.factor(attr, context.among(TOTAL)).codes
    apart = dyads_where(partial(np.equal, 0), DyadicTerm(SAME, codes, codes))
    if (is_across := apart.at(*network.edges.T) > 0).any():
        one, two = map(network.label, network.edges[np.argmax(is_across)])
        raise context.fail(
            f"{one} and {two} are tied, but are of different blocks. Remove such ties; or, to hold "
            "them as they are, write Dyads(vary=~nodematch(...))."
        )
    return Constraints(fixed=(apart,), groups=codes.astype(np.int64))


def _any_of(statistics: list[Statistic]) -> DyadicTerm:
    marked = [dyads_where(partial(np.not_equal, 0), *each.parts) for each in statistics]
    return dyads_where(partial(np.not_equal, 0), *marked)


def _blocks(
    context: Context,
    /,
    attr: Any,
    levels: Any = None,
    levels2: Any = False,
    b1levels: Any = None,
    b2levels: Any = None,
) -> Constraints:
    cells = mixing_terms.nodemix(context, attr, None, b1levels, b2levels, levels, levels2)
    if not cells:
        raise context.fail("levels2 must choose the cells that are to be fixed.")
    return Constraints(fixed=(_any_of(cells),))


def _dyads(context: Context, /, fix: Any = None, vary: Any = None) -> Constraints:
    """A dyad varies if a term of `vary` counts it, or if none of `fix` does."""
    sides = [None if each is None else context.inner(each) for each in (fix, vary)]
    if not any(sides) or not all(each.is_independent for side in sides for each in side or ()):
        raise context.fail("give fix or vary, as a formula of dyad-independent terms.")
    held, varied = (side and _any_of(side) for side in sides)
    votes = [x for x in (held, varied and dyads_where(partial(np.equal, 0), varied)) if x]
    return Constraints(fixed=(dyads_where(partial(np.equal, len(votes)), *votes),))


def _held(context: Context, /) -> Constraints:
    network, (held, kind) = context.network, _HELD[context.call.name]
    if kind not in (None, network.kind):
        raise context.fail(f"the network must be {kind}, and this one is {network.kind}.")
    if not network.has_data or len(network.unknown):
        raise context.fail("what is held is taken from the data, so every dyad must be observed.")
    return Constraints(held=held)


_BUILDERS = {"bd": _bounds, "blockdiag": _block_diagonal, "blocks": _blocks, "Dyads": _dyads}
_BUILDERS |= dict.fromkeys(_HELD, _held)


def _joined(one: Constraints, two: Constraints) -> Constraints:
    groups = one.groups if not two.fixed else two.groups if not one.fixed else None
    if one.groups is not None and two.groups is not None:
        groups = np.unique(one.groups * len(two.groups) + two.groups, return_inverse=True)[1]
    sums = one.names + two.names, one.bounds + two.bounds, one.fixed + two.fixed
    return Constraints(*sums, one.held | two.held, groups)


def constraints_of(
    text: str | None, network: Network, covariates: Mapping[str, Any]
) -> Constraints:
    """From a formula such as "edges + bd(maxout=5)", with or without a tilde."""
    found, whole = Constraints(), Context(replace(network, reference=None), covariates, build)
    for node in [] if text is None else parse(text):
        if (name := str(node.value)) in _NOT_OFFERED:
            raise InputError(
                f"The constraint {name} is not offered. The nearest is {_NOT_OFFERED[name]}."
            )
        if name not in (*_BUILDERS, *_IGNORED):
            raise InputError(
                f"There is no constraint {node.text[:50]!r}.{suggest(name, _BUILDERS)} There are "
                f"{', '.join(_BUILDERS)}."
            )
        if name not in _IGNORED:
            own = call_builder(_BUILDERS[name], whole.for_term(node))
            found = _joined(found, own if name == "bd" else replace(own, names=(compact(node),)))
    if network.reference and (found.held or found.bounds):
        raise InputError("With valued ties, only blockdiag, blocks and Dyads are offered.")
    if found.held == DEGREES and found.fixed and found.groups is None:
        raise InputError(
            "With all degrees held, blocks and Dyads are not offered, since the chains might not "
            "reach every network that is allowed. Use blockdiag, or an offset that is finite."
        )
    return found


def _is_constant(network: Network, part: Any, held: int) -> bool:
    """Whether its form shows that it cannot change."""
    is_held = {OUT: held & OUT_DEGREES == OUT_DEGREES, IN: held & IN_DEGREES == IN_DEGREES}
    if isinstance(part, DyadicTerm) and part.kind == SUM:
        ends = (part.first[network.tails], OUT), (part.second[network.heads], IN)
        return all(is_held[end] or not np.ptp(values) for values, end in ends)
    count = getattr(getattr(part, "whole", part), "count", None)
    return bool(is_held.get(str(count), count == TOTAL and held == DEGREES))


def with_constants_held(
    network: Network, statistics: list[Statistic], constraints: Constraints
) -> list[Statistic]:
    """A statistic that the constraints do not let change becomes an offset of 0, with a note."""
    found = [
        replace(each, is_offset=True, coefficient=0.0)
        if constraints.held
        and not (each.is_offset or each.curve)
        and all(_is_constant(network, x, constraints.held) for x in each.parts)
        else each
        for each in statistics
    ]
    if names := [each.name for each in found if each.coefficient == 0]:
        network.notes.append(
            f"The constraints do not let {join_names(names)} change, so that has no effect. The "
            "coefficient is held at 0."
        )
    return found
