"""Groups of closely tied sites, which may have a phase of their own that chains never enter."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.graphs.adjacency import Adjacency
from distmcml.models.sampler import RIVAL_UNITS

# Smaller groups change class too often to hide, and their change is small.
_SMALLEST_GROUP = 8
_MAX_NEIGHBOURHOODS, _MAX_RIVALS = 256, 24


class FieldRival(NamedTuple):
    """The data, with `sites` given the classes `labels` in place of their commonest, `usual`.

    It stands for exp(`log_copies`) states of its kind, of which it seems the likeliest.
    """

    sites: Integers
    labels: Array
    usual: Array
    log_copies: float

    def mirrored(self, field: Array) -> Array:
        """`field`, with the two classes exchanged at these sites."""
        found, now = field.copy(), field[self.sites]
        swapped = np.where(now == self.usual, self.labels, now)
        found[self.sites] = np.where(now == self.labels, self.usual, swapped)
        return found


class FieldRivals:
    """The groups of a field: its components and, off a lattice, its sites' neighbourhoods.

    Parameters
    ----------
    has_whole : bool
        Whether a component with most of the sites is one. Cluster moves on a lattice turn that by
        themselves, while single changes are too slow there to tell a phase from a slow decay.
    """

    def __init__(self, graph: Adjacency, data: Array, is_lattice: bool, has_whole: bool) -> None:
        self._graph, self._data = graph, data.astype(np.uint8)
        self._is_lattice, self._has_whole = is_lattice, has_whole
        self._last: tuple[bytes, list[FieldRival]] = b"", []

    def _neighbourhoods(self, component_sizes: Integers) -> list[Integers]:
        """Disjoint ones, from the best connected site down, that are not whole components."""
        graph, groups = self._graph, list[Integers]()
        degrees, is_taken = np.diff(graph.starts), np.zeros(graph.nodes, bool)
        hubs = np.flatnonzero((degrees >= _SMALLEST_GROUP) & (degrees + 1 < component_sizes))
        for site in hubs[np.argsort(-degrees[hubs], kind="stable")]:
            if not is_taken[site] and len(groups) < _MAX_NEIGHBOURHOODS:
                around = np.append(site, graph.neighbours[slice(*graph.starts[site : site + 2])])
                groups.append(around[~is_taken[around]])
                is_taken[around] = True
        return groups

    @cached_property
    def _partitions(self) -> list[Integers]:
        """Each gives every site the number of its group. Those of group 0 are in none."""
        components = self._graph.components()
        sizes = np.bincount(components)[components]
        found = [(1 + components) * (self._has_whole | (2 * sizes <= len(sizes)))]
        if not self._is_lattice:
            found.append(np.zeros(len(sizes), np.int64))
            for number, sites in enumerate(self._neighbourhoods(sizes), 1):
                found[-1][sites] = number
        return found

    def _of_partition(self, groups: Integers, levels: Floats) -> list[FieldRival]:
        def totals(columns: Any) -> Floats:
            return np.column_stack([np.bincount(groups, column) for column in columns])

        sizes, classes = np.bincount(groups), range(levels.shape[1])
        usual = totals(self._data == label for label in classes).argmax(axis=1)
        gains, numbers = totals(levels.T), np.arange(len(sizes))
        gains -= gains[numbers, usual, None]
        gains[numbers, usual] = -math.inf
        # A small group may be likely and harmless, so each octave of size has its own rivals.
        octaves = np.frexp(sizes)[1] * (sizes >= _SMALLEST_GROUP) * (numbers > 0)
        rivals = []
        for octave in np.unique(octaves[octaves > 0])[::-1]:
            alike = np.flatnonzero(octaves == octave)
            alike = alike[np.argsort(-gains[alike].max(axis=1), kind="stable")]
            for units in (units for units in RIVAL_UNITS if units <= len(alike)):
                sites = np.flatnonzero(np.isin(groups, alike[:units]))
                labels = gains.argmax(axis=1)[groups[sites]]
                copies = math.comb(len(alike), units) * (len(classes) - 1) ** units
                rivals.append(FieldRival(sites, labels, usual[groups[sites]], math.log(copies)))
        return rivals

    def at(self, levels: Floats) -> list[FieldRival]:
        """`levels`, of shape (sites, classes), sum over a group to the log-odds of its phases."""
        key, rivals = self._last
        if key != levels.tobytes():
            rivals = [r for groups in self._partitions for r in self._of_partition(groups, levels)]
            self._last = levels.tobytes(), rivals
        return rivals[:_MAX_RIVALS]
