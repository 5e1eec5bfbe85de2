"""The exact likelihood of a network whose rows, columns or pairs of nodes are independent.

If the dependent terms count only out-degrees, each sender's row is a model of its own, and is
summed by its degree. So are the columns, for in-degrees. If they count only mutual ties, each
pair of nodes has four states.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from distmcml.arrays import Floats, Integers, distinct_rows
from distmcml.models import counts
from distmcml.models.ergm import dyads
from distmcml.models.ergm.census import IN, OUT, Census
from distmcml.models.ergm.compiled_formula import CompiledFormula, split_types
from distmcml.models.ergm.network import Network
from distmcml.models.ergm.parameters import INFINITE, Parameters
from distmcml.models.ergm.parts import DyadicTerm, HistogramTerm, MutualPairs, Statistic
from distmcml.models.hessian import Moments

# In merges times the length of a summary: some seconds for each pass.
_MAX_WORK = 2**31
_PAIRS_AT_ONCE = 2**16
Progress = Callable[[float], None]


class GraphFactors(Protocol):
    def moments(self, theta: Floats, on_progress: Progress) -> tuple[Moments, Moments]:
        """Over every graph, and over those that agree with the observed dyads."""


def _dyadic_rows(columns: Sequence[Statistic], pairs: Integers) -> Floats:
    own = [Statistic("", tuple(p for p in c.parts if isinstance(p, DyadicTerm))) for c in columns]
    return dyads.independent_rows(own, pairs)


def _types(network: Network, columns: Sequence[Statistic]) -> Integers:
    """Nodes of one type are alike in every term."""
    types: Integers = network.is_second.astype(np.int64)
    for part in (part for each in columns for part in each.parts):
        if isinstance(part, DyadicTerm):
            types = split_types(types, part)
        elif isinstance(part, MutualPairs):
            types = distinct_rows(np.column_stack([types, np.nan_to_num(part.codes, nan=-1)]))[1]
    return types


class _Factors:
    """What both kinds share: the way from a formula's columns to the sampler's."""

    def __init__(self, compiled: CompiledFormula, parameters: Parameters) -> None:
        self._network, self._parameters, self._compiled = compiled.network, parameters, compiled
        self._columns = compiled.columns(parameters.starts.tolist())
        self._types = _types(self._network, self._columns)

    def _loads(self, theta: Floats) -> Floats:
        """Columns @ this is a log weight, and then the statistics."""
        scores = self._parameters.scores(theta, np.eye(len(self._columns)))
        return np.column_stack([self._parameters.etas(theta), *scores])


class _Rows(_Factors):
    """Independent rows if `end` is 0, or columns if it is 1."""

    def __init__(self, compiled: CompiledFormula, parameters: Parameters, end: int) -> None:
        super().__init__(compiled, parameters)
        network, self._end = self._network, end
        own, self._others = map(np.flatnonzero, (network.tails, network.heads)[:: 1 - 2 * end])
        _, firsts, self._copies = np.unique(self._types[own], return_index=True, return_counts=True)
        self._examples, self._own = own[firsts], own

    def _groups(self, node: int, others: Integers) -> tuple[Floats, Integers]:
        """The distinct dyadic columns of these dyads of a node, and how many have each."""
        pairs = np.column_stack([np.full(len(others), node), others])[others != node]
        rows = _dyadic_rows(self._columns, pairs[:, :: 1 - 2 * self._end])
        rows, sizes = dyads.merged(rows, np.ones(len(rows)))
        return rows, sizes.astype(int)

    def work(self) -> float:
        each = counts.counting_work(self._groups(self._examples[0], self._others)[1])
        unknown = np.bincount(self._network.unknown[:, self._end]) ** 2.0
        return len(self._examples) * (each + 20 * len(self._others)) + 500 * unknown.sum()

    def moments(self, theta: Floats, on_progress: Progress) -> tuple[Moments, Moments]:
        network, loads, p, end = self._network, self._loads(theta), len(theta), self._end
        tables = [
            sum(
                (part.table for part in each.parts if isinstance(part, HistogramTerm)),
                np.zeros(2 * network.size),
            )
            for each in self._compiled.columns(self._parameters.decays(theta))
        ]
        by_degree = counts.points(np.column_stack(tables) @ loads, p)
        degrees = np.bincount(network.edges[:, end], minlength=network.size)

        def row(node: int, others: Integers, degree: int) -> Floats:
            """With `degree` edges besides those to `others`."""
            rows, sizes = self._groups(node, others)
            found = counts.by_count(rows @ loads, sizes, p)
            return counts.total(found + by_degree[degree : degree + len(found)], p)

        free = -counts.points(_dyadic_rows(self._columns, network.edges).sum(axis=0) @ loads, p)
        free -= by_degree[degrees[self._own]].sum(axis=0)
        for done, (node, copies) in enumerate(zip(self._examples, self._copies, strict=True), 1):
            free += copies * row(node, self._others, 0)
            on_progress(done / len(self._examples))
        held, unknown = 0 * free, network.unknown
        for node in np.unique(unknown[:, end]):
            held += row(node, unknown[unknown[:, end] == node, 1 - end], degrees[node])
            held -= by_degree[degrees[node]]
        return counts.as_moments(free, p), counts.as_moments(held, p)


class _Pairs(_Factors):
    """Independent pairs of nodes, each with no tie, one either way, or both."""

    def work(self) -> float:
        return (self._types.max() + 1.0) ** 2 + len(self._network.unknown)

    def _of_types(self) -> Iterator[tuple[Integers, Floats]]:
        """In pieces, a pair of nodes for each pair of types, and how many pairs it stands for."""
        _, examples, sizes = np.unique(self._types, return_index=True, return_counts=True)
        numbers, height = np.arange(len(sizes)), max(1, _PAIRS_AT_ONCE // len(sizes))
        for first in range(0, len(sizes), height):
            one, two = np.nonzero(numbers[first : first + height, None] <= numbers)
            one, is_same = one + first, one + first == two
            copies = sizes[one] * (sizes[two] - is_same) / (1 + is_same)
            yield examples[np.column_stack([one, two])], copies

    def _states(self, pairs: Integers, loads: Floats) -> Floats:
        """The log weight and statistics of the four states: shape (4, pairs, 1 + m)."""
        out, back = (_dyadic_rows(self._columns, way) @ loads for way in (pairs, pairs[:, ::-1]))
        both = out + back
        for load, each in zip(loads, self._columns, strict=True):
            for part in (part for part in each.parts if isinstance(part, MutualPairs)):
                both += np.outer(np.equal(*part.codes[pairs.T]), part.factor * load)
        return np.array([0 * out, out, back, both])

    @staticmethod
    def _summed(states: Floats, copies: Floats, p: int) -> Floats:
        top = states[..., 0].max(axis=0)
        chances = np.exp(states[..., 0] - top)
        totals = chances.sum(axis=0)
        means = np.einsum("sn,snm->nm", chances / totals, states[..., 1:])
        spread = (states[..., 1:] - means) * np.sqrt(chances * (copies / totals))[..., None]
        spread = spread.reshape(-1, means.shape[1])[:, :p]
        log_total = copies @ (top + np.log(totals))
        return np.concatenate([[log_total], copies @ means, (spread.T @ spread).ravel()])

    def moments(self, theta: Floats, on_progress: Progress) -> tuple[Moments, Moments]:
        network, loads, p = self._network, self._loads(theta), len(theta)
        census, done = Census(network, network.edges), 0.0
        empty = Census(network, network.edges[:0])
        observed = np.array([each.measure(census) - each.measure(empty) for each in self._columns])
        free = -counts.points(observed @ loads, p)
        for pairs, copies in self._of_types():
            free += self._summed(self._states(pairs, loads), copies, p)
            on_progress(done := done + 2 * copies.sum() / network.dyad_count)
        pairs = np.unique(np.sort(network.unknown, axis=1), axis=0)
        keys = np.array([network.keys(pairs), network.keys(pairs[:, ::-1])])
        is_edge, is_free = (
            np.isin(keys, network.keys(x)) for x in (network.edges, network.unknown)
        )
        states = self._states(pairs, loads)
        states -= states[is_edge[0] + 2 * is_edge[1], np.arange(len(pairs))]
        for way, has_tie in enumerate(([0, 1, 0, 1], [0, 0, 1, 1])):
            states[(np.array(has_tie)[:, None] != is_edge[way]) & ~is_free[way], 0] = -np.inf
        held = self._summed(states, np.ones(len(pairs)), p)
        return counts.as_moments(free, p), counts.as_moments(held, p)


def find_factors(compiled: CompiledFormula, parameters: Parameters) -> GraphFactors | None:
    """None if the model does not factorise so, or its sum would take too long."""
    columns = compiled.columns(parameters.starts.tolist())
    dependent = [
        part for each in columns for part in each.parts if not isinstance(part, DyadicTerm)
    ]
    kinds = {getattr(part, "count", type(part)) for part in dependent}
    found: _Rows | _Pairs
    if INFINITE in parameters.fixed:  # the log weights would lose all their digits
        return None
    if kinds == {MutualPairs}:
        found = _Pairs(compiled, parameters)
    elif kinds in ({OUT}, {IN}) and compiled.network.has_arcs:
        found = _Rows(compiled, parameters, int(kinds == {IN}))
    else:
        return None
    return found if found.work() * (1 + len(parameters.loadings)) ** 2 <= _MAX_WORK else None
