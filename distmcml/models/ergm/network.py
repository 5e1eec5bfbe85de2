"""The observed network, with its nodes numbered in the user's order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from distmcml.arrays import Array, Integers, sorted_distinct
from distmcml.files.account import account
from distmcml.graphs.attributes import Attribute

UNDIRECTED, DIRECTED, BIPARTITE = "undirected", "directed", "bipartite"


@dataclass(frozen=True, eq=False, kw_only=True)
class Network:
    """The nodes and the observed dyads. A bipartite one has arcs from its first mode to its second.

    Attributes
    ----------
    edges, unknown : ndarray, shape (dyads, 2)
        As `dyads_of` gives them. No unknown dyad is an edge.
    is_second : ndarray of bool
        Which nodes are of the second mode; none unless the network is bipartite.
    """

    source: str
    kind: str
    names: Sequence[str]
    is_second: Array
    edges: Integers = field(default_factory=lambda: np.zeros((0, 2), np.int32))
    unknown: Integers = field(default_factory=lambda: np.zeros((0, 2), np.int32))
    attributes: Mapping[str, Attribute] = field(default_factory=dict)
    has_data: bool = True
    # The files of unknown dyads and covariates add to these.
    notes: list[str] = field(default_factory=list)
    facts: list[str] = field(default_factory=list)
    # Those of each factor that a term has used, so that new nodes can keep them.
    levels: dict[str, list[str]] = field(default_factory=dict)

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
    def dyad_count(self) -> int:
        if self.kind == BIPARTITE:
            return int(self.tails.sum()) * int(self.heads.sum())
        return self.size * (self.size - 1) // (1 if self.has_arcs else 2)

    def is_dyad(self, first: Integers, second: Integers) -> Array:
        """Whether each pair is a dyad, in the one order in which that is listed."""
        if self.kind == BIPARTITE:
            return self.tails[first] & self.is_second[second]
        return first != second if self.has_arcs else first < second

    def keys(self, pairs: Integers) -> Integers:
        """A number for each pair, the same for both orders where those are one dyad."""
        first, second = np.asarray(pairs, np.int64).T
        if self.kind != DIRECTED:
            keep = self.is_dyad(first, second)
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
        return nodes[np.argwhere(self.is_dyad(nodes[:, None], nodes))].astype(np.int32)

    def account(self) -> str:
        ties = f" and {len(self.edges):,} ties" if self.has_data else ""
        return account([f"{self.size:,} nodes{ties}, {self.kind}", *self.facts])

    def describe(self) -> str:
        nodes = f"{self.size:,} nodes"
        if self.kind == BIPARTITE:
            nodes = f"{self.tails.sum():,} + {self.heads.sum():,} nodes"
        edges = f" and {len(self.edges):,} edges" if self.has_data else ""
        unknown = f", with {len(self.unknown):,} unknown dyads" if len(self.unknown) else ""
        return f"{self.kind}: {nodes}{edges}{unknown}"
