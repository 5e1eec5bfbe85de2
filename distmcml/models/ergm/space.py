"""The sample space of a network model, with what a fit needs to know of the data's place in it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats, Integers, is_among
from distmcml.errors import InputError
from distmcml.models.ergm import dyads
from distmcml.models.ergm.census import RECIPROCATED, Census
from distmcml.models.ergm.compiled_formula import CompiledFormula
from distmcml.models.ergm.constraints import Constraints
from distmcml.models.ergm.factors import GraphFactors, find_factors
from distmcml.models.ergm.network import Network
from distmcml.models.ergm.network_sampler import NetworkSampler
from distmcml.models.ergm.parameters import INFINITE, Parameters
from distmcml.models.ergm.parts import DyadicTerm, HistogramTerm, IncrementalTerm, Statistic
from distmcml.models.ergm.sampler import GraphSampler
from distmcml.models.ergm.subgraphs import has_long_cycles
from distmcml.models.protocols import ChangeStatistics, ExtremeState

# A log-odds beyond this comes from an infinite coefficient.
BARRED = INFINITE / 1e3


class Changes(NamedTuple):
    """What the smallest moves away from the data do.

    Attributes
    ----------
    rows : ndarray, shape (moves, combinations)
        Their changes in some combinations of the columns, of which the last is the offsets'.
    counts, weights : ndarray, shape (moves,)
        The moves that each stands for; and its share of a typical one, for the choice of units.
    """

    rows: Floats
    counts: Floats
    weights: Floats
    is_sample: bool = False


def balanced(
    network: Network, pairs: Integers | None, rows: Floats, counts: Floats, is_edge: Array
) -> Changes:
    """The distinct moves that are allowed, weighted so that the edges count as much as the rest."""
    if (is_barred := (rows[:, -1] > BARRED) & (not len(network.unknown))).any():
        ends = [] if pairs is None else map(network.label, pairs[np.argmax(is_barred)])
        raise InputError(
            "An infinite offset rules the data out: changing the dyad of "
            f"{' and '.join(ends) or 'a tie'} would undo something that it forbids."
        )
    counts = counts * (np.abs(rows[:, -1]) < BARRED)
    rows, counts = dyads.merged(np.column_stack([rows, is_edge]), counts)
    kinds = rows[:, -1].astype(int)
    return Changes(rows[:, :-1], counts, counts / np.bincount(kinds, counts)[kinds] / 2)


class SampleSpace(ABC):
    """The networks that a model allows.

    Attributes
    ----------
    statistics : list of Statistic
        The formula's, and then any that the constraints hold at 0.
    independent : list of int
        Those of them whose model is summed exactly, one dyad at a time.
    alternatives : int
        The other values that a dyad can take.
    log_count : tuple of float
        If no dyad can change by itself, the log of the number of networks, and its error.
    """

    network: Network
    constraints: Constraints
    statistics: list[Statistic]
    independent: list[int]
    alternatives = 1
    log_count = 0.0, 0.0

    @property
    @abstractmethod
    def compiled(self) -> Any: ...

    @property
    def size(self) -> int:
        """The dyads that were observed, and are free."""
        return self.network.dyad_count - len(self.network.unknown)

    @abstractmethod
    def observed_changes(self, etas: Floats, most: int, decays: Sequence[float]) -> Changes:
        """In the combinations `etas`. Past about `most` moves, they are a sample."""

    @abstractmethod
    def probe_changes(self, etas: Floats) -> Iterator[Floats]:
        """The same of moves from some random networks."""

    @abstractmethod
    def independent_pieces(self) -> Iterator[ChangeStatistics]:
        """Of every change to one dyad of the data, in the `independent` statistics."""

    @abstractmethod
    def added_edges(self, eta: Floats) -> float:
        """About how many edges the `independent` statistics alone would add to the data's."""

    @abstractmethod
    def complete_columns(self) -> Floats | None:
        """Those of the complete graph less the data's, if they can be had."""

    @abstractmethod
    def sampler(
        self,
        parameters: Parameters,
        edges: float,
        extreme_state: ExtremeState | None,
        imputes: bool,
        shift: Floats | float = 0.0,
    ) -> NetworkSampler: ...

    @abstractmethod
    def factors(self, parameters: Parameters) -> GraphFactors | None:
        """None unless the model falls into parts that are quick to sum."""

    def enumerated(self) -> tuple[Integers, Integers, Integers]:
        """For the exact sum: the edges that are fixed, the free dyads, and the unknown ones."""
        network = self.network
        return network.edges[:0], network.all_dyads(), network.unknown


def fits_tables(
    network: Network, statistics: Sequence[Statistic], constraints: Constraints
) -> bool:
    """Whether `AllGraphs` serves. Its sampler is the faster, and needs no list of the dyads."""
    if network.collection or network.reference or constraints.held:
        return False
    parts = [part for each in statistics for part in each.parts]
    return not constraints.is_fixed(np.vstack([network.edges, network.unknown])).any() and all(
        isinstance(part, DyadicTerm | HistogramTerm | IncrementalTerm)
        and getattr(part, "path", None) != RECIPROCATED
        for part in parts
    )


class AllGraphs(SampleSpace):
    """Every graph on the nodes. What the constraints forbid has a coefficient of -inf."""

    def __init__(
        self, network: Network, statistics: Sequence[Statistic], constraints: Constraints
    ) -> None:
        self.network, self.constraints = network, constraints
        barred = [Statistic("", constraints.fixed, is_offset=True)] * bool(constraints.fixed)
        self.statistics = [*statistics, *barred, *constraints.bounds]
        self.independent = dyads.summable(network, [*statistics, *barred], not constraints.bounds)

    @cached_property
    def compiled(self) -> CompiledFormula:
        return CompiledFormula(self.network, self.statistics)

    @cached_property
    def size(self) -> int:
        if not self.constraints.fixed:
            return super().size
        pieces = dyads.absent_rows(self.network, [Statistic("", self.constraints.fixed)])
        return super().size - int(sum(counts @ (rows[:, 0] != 0) for rows, counts in pieces))

    def observed_changes(self, etas: Floats, most: int, decays: Sequence[float]) -> Changes:
        network, compiled = self.network, self.compiled
        pairs, counts = dyads.sample_dyads(network, compiled.types, most)
        is_edge = is_among(network.keys(pairs), network.keys(network.edges))
        rows = compiled.log_odds(compiled.tables(decays), etas, network.edges, pairs)
        found = balanced(network, pairs, rows * np.where(is_edge, -1, 1)[:, None], counts, is_edge)
        return found._replace(is_sample=network.dyad_count > most)

    def probe_changes(self, etas: Floats) -> Iterator[Floats]:
        for edges, pairs in dyads.probe_graphs(self.network, has_long_cycles(self.statistics)):
            yield self.compiled.log_odds(self.compiled.tables(), etas, edges, pairs)

    def _absent_rows(self) -> Iterator[tuple[Floats, Floats]]:
        return dyads.absent_rows(self.network, [self.statistics[k] for k in self.independent])

    def independent_pieces(self) -> Iterator[ChangeStatistics]:
        own = [self.statistics[index] for index in self.independent]
        present = -dyads.independent_rows(own, self.network.edges)
        yield ChangeStatistics(present, np.ones(len(present)))
        yield from (ChangeStatistics(rows, counts) for rows, counts in self._absent_rows())

    def added_edges(self, eta: Floats) -> float:
        return sum(
            float(counts @ np.exp(-np.logaddexp(0, -rows @ eta[self.independent])))
            for rows, counts in self._absent_rows()
        )

    def complete_columns(self) -> Floats | None:
        network, found = self.network, np.zeros(self.compiled.width)
        census = Census(network, network.edges)
        found[self.independent] = sum(counts @ rows for rows, counts in self._absent_rows())
        for index, each in enumerate(self.statistics):
            parts: Any = () if index in self.independent else each.parts
            for part in parts:
                if (value := part.on_complete_graph(network)) is None:
                    return None
                found[index] += value
                found[index] -= part.statistic(census)
        return found

    def sampler(
        self,
        parameters: Parameters,
        edges: float,
        extreme_state: ExtremeState | None,
        imputes: bool,
        shift: Floats | float = 0.0,
    ) -> GraphSampler:
        return GraphSampler(self.compiled, parameters, edges, extreme_state, imputes, shift)

    def factors(self, parameters: Parameters) -> GraphFactors | None:
        return find_factors(self.compiled, parameters)
