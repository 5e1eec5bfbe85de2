"""Parts that only the general sampler takes: those on derived graphs, and nonlinear ones.

An operator such as `F` or `Form` derives a graph from the network, in which each dyad follows one
or two of the network's. Any term can be placed on it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distmcml.arrays import Floats, Integers, is_among
from distmcml.models.ergm.census import Census
from distmcml.models.ergm.network import BIPARTITE, DIRECTED, Network
from distmcml.models.ergm.parts import DyadicTerm, Part, Statistic

# How a derived dyad follows: its one source; either or both of two arcs; or a test of a value.
SINGLE, EITHER, BOTH, THRESHOLD = range(4)
LOG, EXP, POWER, PRODUCT, RATIO = range(5)
# Sums that are kept up to date drift, so anything smaller counts as 0.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Derivation:
    """A graph on the nodes of `network`, made from one on those of `source`.

    Attributes
    ----------
    rule : int
        SINGLE, EITHER, BOTH or THRESHOLD.
    effect : DyadicTerm, optional
        At each dyad of the source: 1 if a tie there makes one here, -1 if it removes one, or 0. By
        default it is 1. For THRESHOLD, its `transform` says which values are ties.
    nodes : ndarray, optional
        The number here of each node of the source, or -1. By default they keep their numbers.
    initial : ndarray, shape (edges, 2), optional
        The ties here when the source has none.
    """

    source: Network
    network: Network
    rule: int = SINGLE
    effect: DyadicTerm | None = None
    nodes: Integers | None = None
    initial: Integers | None = None

    def follow(self, pairs: Integers) -> tuple[Integers, Floats]:
        """The dyad here that each of the source's bears on, and its effect. Where that is 0, the
        dyad means nothing."""
        effects = np.ones(len(pairs)) if self.effect is None else self.effect.at(*pairs.T)
        if self.nodes is None:
            return pairs, effects
        own = self.nodes[pairs]
        effects, own = effects * (own >= 0).all(axis=1), np.maximum(own, 0)
        if self.network.kind == BIPARTITE:
            if self.source.kind != DIRECTED:
                own = self.network.pairs(self.network.keys(own))
            effects = effects * self.network.is_dyad(*own.T)
        return own, effects

    def census(self, source: Census) -> Census:
        if self not in source.derived:
            pairs, effects = self.follow(source.edges)
            if self.rule == THRESHOLD and self.effect:
                effects = effects * self.effect.counts(source.values)
            keys, counts = np.unique(self.network.keys(pairs[effects > 0]), return_counts=True)
            keys = keys[counts > (self.rule == BOTH)]
            if self.initial is not None:
                lost = self.network.keys(pairs[effects < 0])
                keys = np.union1d(keys, np.setdiff1d(self.network.keys(self.initial), lost))
            source.derived[self] = Census(self.network, self.network.pairs(keys))
        return source.derived[self]


@dataclass(frozen=True, eq=False)
class Placed:
    """A part on the graph that some derivations make in turn, with a weight for each network."""

    part: Any
    derivations: tuple[Derivation, ...] = ()
    weights: Floats | None = None

    def statistic(self, census: Census) -> float:
        for derivation in self.derivations:
            census = derivation.census(census)
        if self.weights is None:
            return float(self.part.statistic(census))
        network, ties = census.network, np.column_stack([census.edges, census.values])
        empty = np.broadcast_to(self._on_empty_graphs(network), network.network_count)
        total, own = self.weights @ empty, self.weights[network.network_of[ties[:, 0]]]
        for weight in np.unique(own[own != 0]):
            chosen = Census(network, ties[own == weight])
            total += weight * (self.part.statistic(chosen) - empty.sum())
        return float(total)

    def _on_empty_graphs(self, network: Network) -> Any:
        is_dyadic = isinstance(self.part, DyadicTerm)
        return self.part.constant if is_dyadic else self.part.on_empty_graphs(network)

    def times(self, factor: float) -> "Placed":
        return replace(self, part=self.part.times(factor))

    def weighted(self, decay: float, derivative: int) -> "Placed":
        return replace(self, part=self.part.weighted(decay, derivative))

    def change_signs(self, nodes: int) -> set[int]:
        signs = set(self.part.change_signs(nodes))
        is_plain = self.weights is None or bool((self.weights >= 0).all())
        is_plain &= all(each.initial is None for each in self.derivations)
        return signs if is_plain else {-1, 1}


def apply(function: int, one: float, two: float) -> float:
    """Of the two arguments of a `Nonlinear` part. The kernels compile this too."""
    if function == LOG:
        return math.log(one) if one > ROUNDING else two
    if function == EXP:
        return math.exp(min(one, 600.0))
    if function == POWER:
        return float(one**two) if one > ROUNDING else 1.0 * (two == 0)
    if function == PRODUCT:
        return one * two
    return one / two if abs(two) > ROUNDING else 0.0


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """A function of one statistic and a number, or of two statistics.

    LOG is `second` at 0, and EXP ignores it. A RATIO is 0 where its denominator is.
    """

    function: int
    first: Statistic
    second: Statistic | float = 0.0
    factor: float = 1.0

    def statistic(self, census: Census) -> float:
        two = self.second.measure(census) if isinstance(self.second, Statistic) else self.second
        return self.factor * apply(self.function, self.first.measure(census), two)

    def times(self, factor: float) -> "Nonlinear":
        return replace(self, factor=self.factor * factor)

    def change_signs(self, nodes: int) -> set[int]:
        return {-1, 1}

    def mapped(self, change: Callable[[Part], Part]) -> "Nonlinear":
        one, two = self.first, self.second
        two = two.mapped(str, change) if isinstance(two, Statistic) else two
        return replace(self, first=one.mapped(str, change), second=two)


def nonlinear(function: int, first: Statistic, second: Statistic | float = 0.0) -> Statistic:
    return Statistic("", (Nonlinear(function, first, second),))


def leaves(statistic: Statistic) -> list[Any]:
    """Its parts and those of its arguments, wherever they are placed."""
    found: list[Any] = []
    for part in statistic.parts:
        if isinstance(part, Nonlinear):
            inner = [each for each in (part.first, part.second) if isinstance(each, Statistic)]
            found += [part, *(leaf for each in inner for leaf in leaves(each))]
        else:
            found.append(part.part if isinstance(part, Placed) else part)
    return found


def _through(derivation: Derivation, part: DyadicTerm, tails: Integers, heads: Integers) -> Floats:
    pairs, effects = derivation.follow(np.column_stack([tails, heads]))
    return np.asarray(effects * part.at(*pairs.T))


def _dyadic_on(derivation: Derivation, part: DyadicTerm) -> DyadicTerm:
    """A dyad-independent part stays so, if each derived dyad has a single source."""
    network, effect = derivation.network, derivation.effect
    marks = np.column_stack([part.first, part.second, network.is_second])
    if derivation.nodes is not None:
        marks = np.where((derivation.nodes >= 0)[:, None], marks[derivation.nodes], np.nan)
    constant, own = part.constant, [effect.first, effect.second] if effect else []
    if (initial := derivation.initial) is not None:
        within = network.network_of[initial[:, 0]]
        constant = constant + np.bincount(within, part.at(*initial.T), network.network_count)
    found = DyadicTerm.of(partial(_through, derivation, part), marks, *own)
    transform = effect.transform if effect and derivation.rule == THRESHOLD else part.transform
    return replace(found, constant=constant, transform=transform)


def placed_on(derivation: Derivation, part: Part) -> Part:
    """A part of the derived graph, as one of the source."""
    if isinstance(part, Nonlinear):
        return part.mapped(partial(placed_on, derivation))
    if isinstance(part, DyadicTerm) and derivation.rule in (SINGLE, THRESHOLD):
        return _dyadic_on(derivation, part)
    placed = part if isinstance(part, Placed) else Placed(part)
    return replace(placed, derivations=(derivation, *placed.derivations))


def _weighed(weights: Floats, part: DyadicTerm, tails: Integers, heads: Integers) -> Floats:
    return np.asarray(weights[tails] * part.at(tails, heads))


def by_network(network: Network, weights: Floats, part: Part) -> Part:
    """A part of which each network's share has its own weight. It must not be `Nonlinear`."""
    if (weights == weights[0]).all():
        return part.times(weights[0])
    if isinstance(part, DyadicTerm):
        own = weights[network.network_of]
        found = DyadicTerm.of(partial(_weighed, own, part), part.first, part.second, own)
        return replace(found, constant=weights * part.constant, transform=part.transform)
    placed = part if isinstance(part, Placed) else Placed(part)
    return replace(placed, weights=weights * (1 if placed.weights is None else placed.weights))


def _where(test: Callable[..., Any], parts: tuple[Any, ...], *ends: Integers) -> Floats:
    return np.asarray(test(sum(part.at(*ends) for part in parts)), np.float64)


def dyads_where(test: Callable[[Floats], Any], *parts: Any) -> DyadicTerm:
    """1 at the dyads where the sum of these dyadic parts passes the `test`, which must pickle."""
    marks = [end for part in parts for end in (part.first, part.second)]
    return DyadicTerm.of(partial(_where, test, parts), *marks)


def filtered(network: Network, effect: DyadicTerm) -> Derivation:
    """The graph of those ties at which `effect` is 1."""
    return Derivation(network, network, effect=effect)


def _in_set(network: Network, keys: Integers, levels: Floats, *ends: Integers) -> Floats:
    return np.asarray(levels[is_among(network.keys(np.column_stack(ends)), keys) * 1])


def by_membership(network: Network, pairs: Integers, outside: float, inside: float) -> DyadicTerm:
    """One value at the dyads that are among `pairs`, and another elsewhere."""
    function = partial(_in_set, network, network.keys(pairs), np.array([outside, inside], float))
    return DyadicTerm.of(function, np.arange(float(network.size)))
