"""The observed network, with its nodes numbered in the user's order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats, Integers, sorted_distinct
from distmcml.files.account import account
from distmcml.graphs.attributes import Attribute
from distmcml.models.ergm.references import Reference

UNDIRECTED, DIRECTED, BIPARTITE = "undirected", "directed", "bipartite"


class Collection(NamedTuple):
    """Several networks, or the waves of one, whose nodes are numbered one network after another.

    Attributes
    ----------
    column : str
        The heading under which the data name them.
    labels : list of str
    of_nodes : ndarray, shape (nodes,)
        The network of each node.
    covariates : dict
        An attribute, with a value for each network, for each name that `N` can use.
    previous : ndarray, shape (edges, 2), or None
        For waves, the ties of the wave before each. The first wave is only there.
    """

    column: str
    labels: list[str]
    of_nodes: Integers
    covariates: dict[str, Attribute]
    previous: Integers | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Network:
    """The nodes and the observed dyads. A bipartite one has arcs from its first mode to its second.

    Attributes
    ----------
    edges, unknown : ndarray, shape (dyads, 2)
        As `dyads_of` gives them. No unknown dyad is an edge.
    is_second : ndarray of bool
        Which nodes are of the second mode; none unless the network is bipartite.
    values : ndarray, shape (edges,), or None
        Those of the edges, which are above 0, if there is a `reference` measure.
    collection : Collection or None
        If there is one, no dyad joins two of its networks.
    """

    source: str
    kind: str
    names: Sequence[str]
    is_second: Array
    edges: Integers = field(default_factory=lambda: np.zeros((0, 2), np.int32))
    unknown: Integers = field(default_factory=lambda: np.zeros((0, 2), np.int32))
    attributes: Mapping[str, Attribute] = field(default_factory=dict)
    has_data: bool = True
    values: Integers | None = None
    reference: Reference | None = None
    collection: Collection | None = None
    # The files of unknown dyads and covariates add to these.
    notes: list[str] = field(default_factory=list)
    facts: list[str] = field(default_factory=list)
    # Those of each factor that a term has used, so that new nodes can keep them.
    levels: dict[str, list[str]] = field(default_factory=dict)
    # Likewise, what expressions have learnt from the attributes, such as a mean.
    memory: dict[str, Any] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(self.is_second)

    @property
    def has_arcs(self) -> bool:
        return self.kind != UNDIRECTED

    @property
    def tails(self) -> Array:
        """Which nodes an edge can begin at."""
        return ~self.is_second

    @property
    def heads(self) -> Array:
        return self.is_second if self.kind == BIPARTITE else ~self.is_second

    @property
    def ties(self) -> Integers:
        """The edges, with their values in a third column if they have any."""
        if self.values is None:
            return self.edges
        return np.column_stack([self.edges, self.values]).astype(np.int32)

    @property
    def previous(self) -> Integers | None:
        return self.collection and self.collection.previous

    def without_past(self) -> "Network":
        """For the graphs that operators derive, to which the wave before means nothing."""
        return replace(self, collection=self.collection and self.collection._replace(previous=None))

    @property
    def network_count(self) -> int:
        return len(self.collection.labels) if self.collection else 1

    @cached_property
    def network_of(self) -> Integers:
        """For each node."""
        return self.collection.of_nodes if self.collection else np.zeros(self.size, np.int64)

    def by_network(self, values: Array | float = 1.0) -> Floats:
        """The sums of values at the nodes."""
        values = np.broadcast_to(values, self.size)
        return np.asarray(np.bincount(self.network_of, values, self.network_count), float)

    @property
    def dyad_counts(self) -> Floats:
        """Of each network."""
        if self.kind == BIPARTITE:
            return self.by_network(self.tails) * self.by_network(self.heads)
        sizes = self.by_network()
        return sizes * (sizes - 1) / (1 if self.has_arcs else 2)

    @cached_property
    def dyad_count(self) -> int:
        return int(self.dyad_counts.sum())

    def is_dyad(self, first: Integers, second: Integers) -> Array:
        """Whether each pair is a dyad, in the one order in which that is listed."""
        found = self._is_in_order(first, second)
        if self.collection:
            return found & (self.network_of[first] == self.network_of[second])
        return found

    def _is_in_order(self, first: Integers, second: Integers) -> Array:
        if self.kind == BIPARTITE:
            return self.tails[first] & self.is_second[second]
        return first != second if self.has_arcs else first < second

    def keys(self, pairs: Integers) -> Integers:
        """A number for each pair, the same for both orders where those are one dyad."""
        first, second = np.asarray(pairs, np.int64).T
        if self.kind != DIRECTED:
            keep = self._is_in_order(first, second)
            first, second = np.where(keep, first, second), np.where(keep, second, first)
        return first * self.size + second

    def pairs(self, keys: Integers) -> Integers:
        return np.column_stack(np.divmod(keys, self.size)).astype(np.int32)

    def dyads_of(self, pairs: Integers) -> Integers:
        """The distinct dyads among `pairs`, sorted."""
        found = self.pairs(sorted_distinct(self.keys(pairs)))
        return found[self.is_dyad(*found.T)]

    def all_dyads(self, nodes: Integers | None = None) -> Integers:
        nodes = np.arange(self.size) if nodes is None else np.sort(nodes)
        groups = np.split(nodes, 1 + np.flatnonzero(np.diff(self.network_of[nodes])))
        pairs = [own[np.argwhere(self._is_in_order(own[:, None], own))] for own in groups]
        return np.concatenate(pairs).astype(np.int32)

    def label(self, node: int) -> str:
        """For a message."""
        if not self.collection:
            return repr(self.names[node])
        within = self.collection.labels[self.network_of[node]]
        return f"{self.names[node]!r} of {self.collection.column} {within}"

    def _nodes_text(self) -> str:
        shared = self.network_count if self.previous is not None else 1
        if self.kind == BIPARTITE:
            return f"{self.tails.sum() // shared:,} + {self.heads.sum() // shared:,} nodes"
        return f"{self.size // shared:,} nodes"

    def account(self) -> str:
        ties = f" and {len(self.edges):,} ties" if self.has_data else ""
        first = f"{self.size:,} nodes{ties}, {self.kind}"
        return account([self.describe() if self.collection else first, *self.facts])

    def describe(self) -> str:
        edges = f" and {len(self.edges):,} edges" if self.has_data else ""
        unknown = f", with {len(self.unknown):,} unknown dyads" if len(self.unknown) else ""
        valued = f", valued ({self.reference.name})" if self.reference else ""
        several = f"{self.network_count:,} networks with " if self.collection else ""
        if self.previous is not None:
            several, edges = f"{self.network_count + self.has_data:,} waves of ", ""
        return f"{self.kind}{valued}: {several}{self._nodes_text()}{edges}{unknown}"
