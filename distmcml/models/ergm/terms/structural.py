"""The terms that count edges and shared partners. Arguments are named as in ergm."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from distmcml.arrays import Floats
from distmcml.models.ergm import parts
from distmcml.models.ergm.census import DYADWISE, EDGEWISE, IN, OUT, PATHS, RECIPROCATED
from distmcml.models.ergm.derived import BOTH, EITHER, Derivation, filtered, placed_on
from distmcml.models.ergm.language.arguments import Context
from distmcml.models.ergm.language.formula import as_r_text
from distmcml.models.ergm.network import BIPARTITE, DIRECTED, UNDIRECTED, Network
from distmcml.models.ergm.parts import Decay, DyadicTerm, HistogramTerm, Part, Statistic

NONEDGEWISE = "nsp"
_FIRST_DECAY = 0.5
# Far beyond any count that can be sampled, and safe to multiply.
_LARGEST = 1e150

# Makes the parts that sum a table over some count.
Counter = Callable[[Floats], tuple[Part, ...]]


def partner_parts(count: str, path: str, table: Floats) -> tuple[Part, ...]:
    if count == NONEDGEWISE:
        return HistogramTerm(DYADWISE, table, path), HistogramTerm(EDGEWISE, -table, path)
    return (HistogramTerm(count, table, path),)


def mode_partner_parts(end: str, table: Floats) -> tuple[Part, ...]:
    """Pairs of one mode have no order, but are counted in both."""
    return (HistogramTerm(DYADWISE, table / 2, "OSP" if end == OUT else "ISP"),)


def each_edge(network: Network, value: Floats | float = 1.0) -> DyadicTerm:
    """Each edge adds the `value`, of which each network of a collection may have its own."""
    halves = np.broadcast_to(value, network.network_count)[network.network_of] / 2
    return DyadicTerm(parts.SUM, halves, halves)


def binomial(context: Context, k: int) -> Floats:
    return np.minimum(special.comb(context.counts, k).round(), _LARGEST)


def on(derivation: Derivation, own: tuple[Part, ...]) -> tuple[Part, ...]:
    return tuple(placed_on(derivation, part) for part in own)


def matching(network: Network, codes: Floats) -> Derivation:
    """The graph of the ties whose ends have equal `codes` that are not NaN."""
    return filtered(network, DyadicTerm(parts.SAME, codes, codes))


def symmetrised(network: Network, is_strong: bool) -> Derivation:
    return Derivation(network, replace(network, kind=UNDIRECTED), BOTH if is_strong else EITHER)


def edges(context: Context, /) -> list[Statistic]:
    return [Statistic("edges", (each_edge(context.network),))]


def density(context: Context, /) -> list[Statistic]:
    network = context.network
    dyads = network.dyad_counts if context.is_per_network else network.dyad_count
    return [Statistic("density", (each_edge(network, 1 / np.maximum(dyads, 1)),))]


def meandeg(context: Context, /) -> list[Statistic]:
    network, ends = context.network, 1 if context.network.kind == DIRECTED else 2
    nodes = network.by_network() if context.is_per_network else network.size
    return [Statistic("meandeg", (each_edge(network, ends / np.maximum(nodes, 1)),))]


def exactly(label: str, counter: Counter, context: Context, counts: Any) -> list[Statistic]:
    return [
        Statistic(f"{label}{k}", counter((context.counts == k) * 1.0))
        for k in context.wholes("d", counts)
    ]


def _either_mode(network: Network, table: Floats) -> tuple[Part, ...]:
    """A pair from different modes has no partner, so it counts only in dsp(0)."""
    across = [replace(each_edge(network, 0), constant=network.dyad_counts)] * bool(
        table[0] > table[1]
    )
    return *mode_partner_parts(OUT, table), *mode_partner_parts(IN, table), *across


def _by_path(
    context: Context, count: str, path: Any, make: Callable[[Counter, str], list[Statistic]]
) -> list[Statistic]:
    """`make` takes the counter, and what its path adds to a name."""
    path = path.upper() if isinstance(path, str) else path
    path, network = context.choice("type", path, [*PATHS, RECIPROCATED]), context.network
    if network.kind == BIPARTITE:
        return make(partial(_either_mode, network), "")
    if network.kind != DIRECTED:
        return make(partial(partner_parts, count, "OTP"), "")
    counter = partial(partner_parts, count, path)
    found = make(counter, f".{path}")
    if path != "OTP" or context.is_nested or context.call.name[:2] in ("dg", "de", "dd", "dn"):
        return found
    named = zip(make(counter, ""), found, strict=True)
    return [replace(each, alias=other.name) for each, other in named]


def partners(count: str, context: Context, /, d: Any, type: Any = "OTP") -> list[Statistic]:
    return _by_path(
        context, count, type, lambda counter, suffix: exactly(count + suffix, counter, context, d)
    )


def mode_partners(label: str, end: str, context: Context, /, d: Any) -> list[Statistic]:
    return exactly(label, partial(mode_partner_parts, end), context, d)


def _shown(label: str, counter: Counter, length: int, most: int) -> list[Statistic]:
    counts = np.arange(length)
    return [Statistic(f"{label}{k}", counter((counts == k) * 1.0)) for k in range(1, most + 1)]


def weighted(
    context: Context, labels: tuple[str, str, str], counter: Counter, fewer: int, *given: Any
) -> list[Statistic]:
    """`labels` are for a fixed decay, an estimated one, and the counts behind that, which go
    up to so many `fewer` than the nodes."""
    decay, fixed, cutoff = given
    most = int(context.network.by_network().max()) - fewer
    plain = counter(np.ones(len(context.counts)))
    if context.flag("fixed", fixed):
        name = f"{labels[0]}.fixed.{as_r_text(context.number('decay', decay, 0))}"
        return [Statistic(name, plain).at_decay(decay)]
    start = _FIRST_DECAY if decay is None else context.number("decay", decay, 0)
    counts = int(max(1, min(most, context.number("cutoff", cutoff, 1))))
    shown = partial(_shown, f"{labels[2]}#", counter, len(context.counts), counts)
    return [Statistic(labels[1], plain, Decay(start, shown))]


def weighted_partners(
    count: str,
    context: Context,
    /,
    decay: Any = None,
    fixed: Any = False,
    cutoff: Any = 30.0,
    type: Any = "OTP",
) -> list[Statistic]:
    def make(counter: Counter, suffix: str) -> list[Statistic]:
        labels = f"gw{count}{suffix}", f"gw{count}{suffix}", count + suffix
        return weighted(context, labels, counter, 2, decay, fixed, cutoff)

    return _by_path(context, count, type, make)


def weighted_mode_partners(
    label: str,
    end: str,
    context: Context,
    /,
    decay: Any = None,
    fixed: Any = False,
    cutoff: Any = 30.0,
) -> list[Statistic]:
    labels, counter = (label, label, label.removeprefix("gw")), partial(mode_partner_parts, end)
    return weighted(context, labels, counter, 2, decay, fixed, cutoff)
