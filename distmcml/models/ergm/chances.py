"""The probability of a tie at each dyad, given the rest of the network."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats, Integers, distinct_rows
from distmcml.models.conditionals import ClosedForm, Conditionals, logistic
from distmcml.models.ergm import degeneracy
from distmcml.models.ergm.compiled_formula import split_types
from distmcml.models.ergm.general.formula import GeneralFormula
from distmcml.models.ergm.general.sampler import class_pieces, value_laws
from distmcml.models.ergm.network import Network
from distmcml.models.ergm.network_sampler import NetworkSampler
from distmcml.models.ergm.parameters import INFINITE, Parameters
from distmcml.models.ergm.parts import DyadicTerm, IncrementalTerm, Statistic
from distmcml.models.protocols import ExtremeState

# In a larger class of dyads, counting the ties is the quicker way to its probability.
_LARGEST_EVALUATED = 64


def exchangeable_types(network: Network, statistics: Sequence[Statistic]) -> Integers:
    """Nodes of one type can be swapped without changing the model."""
    types: Integers = network.is_second.astype(np.int64)
    for part in (part for each in statistics for part in each.parts):
        if isinstance(part, DyadicTerm):
            types = split_types(types, part)
        marks = part.node_marks(network.size) if isinstance(part, IncrementalTerm) else None
        if marks is not None:
            types = distinct_rows(np.column_stack([np.nan_to_num(marks, nan=-np.pi), types]))[1]
    return types


class DyadOdds:
    """The log-odds of ties, given the rest of a graph."""

    def __init__(self, compiled: Any, parameters: Parameters) -> None:
        self.compiled, self.parameters = compiled, parameters

    def at(self, edges: Integers, pairs: Integers, theta: Floats) -> Floats:
        found, compiled, network = (
            self._if_free(edges, pairs, theta),
            self.compiled,
            self.compiled.network,
        )
        if isinstance(compiled, GeneralFormula) and compiled.is_fixed.any():
            signs = np.where(np.isin(network.keys(pairs), network.keys(network.edges)), 1, -1)
            return np.where(compiled.is_fixed[compiled.classes_of(pairs)], INFINITE * signs, found)
        return found

    def _if_free(self, edges: Integers, pairs: Integers, theta: Floats) -> Floats:
        compiled, parameters, network = self.compiled, self.parameters, self.compiled.network
        tables, eta = compiled.tables(parameters.decays(theta)), parameters.etas(theta)
        if (taper := parameters.taper) is None:
            return np.asarray(compiled.log_odds(tables, eta[None], edges, pairs)[:, 0])
        found = compiled.log_odds(tables, np.vstack([eta, taper]), edges, pairs)
        now = taper @ (compiled.trace(tables, edges) - compiled.trace(tables, network.edges))[0]
        steps, is_tie = found[:, 1:], np.isin(network.keys(pairs), network.keys(edges))
        without = now - steps * is_tie[:, None]
        return np.asarray(found[:, 0] - (steps * (2 * without + steps)).sum(axis=1))

    def slopes(self, edges: Integers, pairs: Integers, theta: Floats) -> Floats:
        """Their derivatives in θ, of shape (pairs, p)."""
        compiled, parameters = self.compiled, self.parameters
        etas = parameters.scores(theta, np.eye(compiled.width))[0].T
        return compiled.log_odds(compiled.tables(parameters.decays(theta)), etas, edges, pairs)

    def given(self, edges: Integers, pairs: Integers) -> ClosedForm:
        def values(theta: Floats) -> Floats:
            return logistic(self.at(edges, pairs, theta))

        def slopes(theta: Floats) -> Floats:
            chances = values(theta)
            return (chances * (1 - chances))[:, None] * self.slopes(edges, pairs, theta)

        return ClosedForm(values, slopes)

    def mean_values(self, pairs: Integers) -> ClosedForm:
        """Of free and independent dyads, as shares of the largest value."""
        compiled, parameters = self.compiled, self.parameters
        classes, places = np.unique(compiled.classes_of(pairs), return_inverse=True)
        tables, shares = compiled.tables(), np.linspace(0, 1, compiled.largest + 1)
        loads = (tables.measures[:, :1] == range(compiled.width)) @ parameters.loadings.T

        def moments(theta: Floats) -> Floats:
            """The mean, and its covariances with the statistics."""
            found = []
            for piece in class_pieces(compiled, classes):
                laws = value_laws(compiled, parameters.etas(theta), piece)
                means = (laws @ shares)[:, None]
                crossed = (laws * (shares - means)) @ tables.transforms[: len(loads)].T
                found.append(np.hstack([means, crossed * tables.rows[piece] @ loads]))
            return np.vstack(found)[places]

        return ClosedForm(lambda theta: moments(theta)[:, 0], lambda theta: moments(theta)[:, 1:])


class DyadClasses:
    """Some dyads, grouped by the types of their nodes. Those of a class have one probability.

    Attributes
    ----------
    of_pairs : ndarray, shape (pairs,)
        The class of each dyad.
    examples : ndarray, shape (classes, 2)
    sizes : ndarray, shape (classes,)
        The dyads of the whole network that are in each class.
    """

    def __init__(self, network: Network, types: Integers, pairs: Integers) -> None:
        self._types, self._is_ordered, self.pairs = types, network.has_arcs, pairs
        self._keys, firsts, self.of_pairs = np.unique(self._key(pairs), True, True)
        self.examples = pairs[firsts]
        (one, two), counts = types[self.examples].T, np.bincount(types)
        self.sizes = (
            counts[one] * (counts[two] - (one == two)) / (1 + (one == two) * (not network.has_arcs))
        )

    def _key(self, pairs: Integers) -> Integers:
        ends = self._types[pairs] if self._is_ordered else np.sort(self._types[pairs], axis=1)
        return np.asarray(ends[:, 0] * len(self._types) + ends[:, 1])

    def count(self, edges: Integers) -> Array:
        """The ties in each class, or the sum of their values."""
        keys, values = self._key(edges[:, :2]), edges[:, 2:].prod(axis=1)
        found = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.bincount(found, values * (self._keys[found] == keys), len(self._keys))


class DyadChances(Conditionals):
    """The units are classes of dyads. With `part` 1, the chains keep to the observed dyads."""

    sampler: NetworkSampler

    def __init__(
        self,
        odds: DyadOdds,
        classes: DyadClasses,
        sampler: NetworkSampler,
        complete: ExtremeState | None,
        part: int = 0,
    ) -> None:
        self._odds, self._classes, self._complete, self._part = odds, classes, complete, part
        self.sampler, self.size = sampler, len(classes.sizes)
        self.resolution = (classes.sizes > _LARGEST_EVALUATED) / classes.sizes
        is_evaluated = self.resolution[classes.of_pairs] == 0
        self._pairs, self._owners = classes.pairs[is_evaluated], classes.of_pairs[is_evaluated]
        self._shares = 1 / np.bincount(self._owners, minlength=self.size)[self._owners]
        self.cost = sampler.replicas * (4000 + 4 * len(self._pairs) + sampler.proposals[0])

    def _by_class(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self._owners, values * self._shares, self.size), float)

    def chances(
        self, state: Array, theta: Floats, slopes: Floats | None = None
    ) -> Iterator[tuple[slice, Array]]:
        graphs, is_counted = state[self._part], np.any(self.resolution)
        found = np.zeros((len(graphs), self.size))
        moved = np.zeros((len(self._pairs), len(theta))) if slopes is not None else None
        for row, edges in zip(found, graphs, strict=True):
            if is_counted:
                row += self._classes.count(edges) * self.resolution
            if len(self._pairs):
                chances = logistic(self._odds.at(edges, self._pairs, theta))
                row += self._by_class(chances)
                if moved is not None:
                    spread = chances * (1 - chances) / len(graphs)
                    moved += spread[:, None] * self._odds.slopes(edges, self._pairs, theta)
        if slopes is not None and moved is not None:
            slopes[:] = np.column_stack([self._by_class(each) for each in moved.T])
        yield slice(None), found.T

    def score_rows(self, parameters: int) -> slice:
        return slice(-parameters, None) if self._part else slice(parameters)

    def patterns(self, means: Floats, theta: Floats, root: Floats) -> Iterator[list[Floats]] | None:
        network, spread = self._odds.compiled.network, means * (1 - means)
        edges = network.edges[: len(network.edges) * self._part]
        common = [spread, spread * np.log(np.maximum(means, 1e-12))]
        slopes = root.T @ self._odds.slopes(edges, self._classes.examples, theta).T
        return ([*common, spread * direct] for direct in slopes)

    def extent(self, state: Array) -> int:
        return max(map(self.sampler.extent, state[self._part]))

    def doubt(self, theta: Floats, extent: int, log_ratio: float) -> str | None:
        network, complete = self._odds.compiled.network, self._complete
        bound = complete and complete.log_ratio(theta)
        return degeneracy.doubt_draws(
            network, self.sampler.most_edges, bound, extent, np.array([log_ratio])
        )


class DyadMeans(DyadChances):
    """Where a dyad has no chance of its own: its mean value, as a share of the largest."""

    def __init__(self, odds: DyadOdds, *given: Any) -> None:
        super().__init__(odds, *given)
        self._pairs, self.resolution = (
            self._pairs[:0],
            1 / (odds.compiled.largest * self._classes.sizes),
        )

    def chances(
        self, state: Array, theta: Floats, slopes: Floats | None = None
    ) -> Iterator[tuple[slice, Array]]:
        if slopes is not None:
            slopes[:] = 0
        yield slice(None), np.array([self._classes.count(x) * self.resolution for x in state[0]]).T

    def patterns(self, means: Floats, theta: Floats, root: Floats) -> None:
        return None
