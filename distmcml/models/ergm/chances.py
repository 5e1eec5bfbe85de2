"""The probability of a tie at each dyad, given the rest of the network."""

from collections.abc import Iterator, Sequence

import numpy as np

from distmcml.arrays import Array, Floats, Integers, distinct_rows
from distmcml.models.conditionals import ClosedForm, Conditionals, logistic
from distmcml.models.ergm import degeneracy
from distmcml.models.ergm.compiled_formula import CompiledFormula, split_types
from distmcml.models.ergm.network import Network
from distmcml.models.ergm.parameters import Parameters
from distmcml.models.ergm.parts import DyadicTerm, IncrementalTerm, Statistic, UserTerm
from distmcml.models.ergm.sampler import GraphSampler
from distmcml.models.protocols import ExtremeState

# In a larger class of dyads, counting the ties is the quicker way to its probability.
_LARGEST_EVALUATED = 64


def exchangeable_types(network: Network, statistics: Sequence[Statistic]) -> Integers:
    """Nodes of one type can be swapped without changing the model."""
    types: Integers = network.is_second.astype(np.int64)
    for part in (part for each in statistics for part in each.parts):
        if isinstance(part, UserTerm):
            return np.arange(network.size)
        if isinstance(part, DyadicTerm):
            types = split_types(types, part)
        elif isinstance(part, IncrementalTerm) and len(part.codes) == network.size:
            types = distinct_rows(np.column_stack([np.nan_to_num(part.codes, nan=-1), types]))[1]
    return types


class DyadOdds:
    """The log-odds of ties, given the rest of a graph."""

    def __init__(self, compiled: CompiledFormula, parameters: Parameters) -> None:
        self.compiled, self.parameters = compiled, parameters

    def at(self, edges: Integers, pairs: Integers, theta: Floats) -> Floats:
        compiled, parameters, network = self.compiled, self.parameters, self.compiled.network
        tables, eta = compiled.tables(parameters.decays(theta)), parameters.etas(theta)
        if (taper := parameters.taper) is None:
            return compiled.log_odds(tables, eta[None], edges, pairs)[:, 0]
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

    def count(self, edges: Integers) -> Integers:
        """The ties in each class."""
        keys = self._key(edges)
        found = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.bincount(found[self._keys[found] == keys], minlength=len(self._keys))


class DyadChances(Conditionals):
    """The units are classes of dyads. With `part` 1, the chains keep to the observed dyads."""

    sampler: GraphSampler

    def __init__(
        self,
        odds: DyadOdds,
        classes: DyadClasses,
        sampler: GraphSampler,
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

    def patterns(self, means: Floats, theta: Floats, root: Floats) -> Iterator[list[Floats]]:
        network, spread = self._odds.compiled.network, means * (1 - means)
        edges = network.edges[: len(network.edges) * self._part]
        common = [spread, spread * np.log(np.maximum(means, 1e-12))]
        for direct in root.T @ self._odds.slopes(edges, self._classes.examples, theta).T:
            yield [*common, spread * direct]

    def extent(self, state: Array) -> int:
        return max(map(len, state[self._part]))

    def doubt(self, theta: Floats, extent: int, log_ratio: float) -> str | None:
        network, complete = self._odds.compiled.network, self._complete
        bound = complete and complete.log_ratio(theta)
        return degeneracy.doubt_draws(
            network, self.sampler.most_edges, bound, extent, np.array([log_ratio])
        )
