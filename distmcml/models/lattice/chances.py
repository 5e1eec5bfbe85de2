"""The probability of each class at each site of a field, given its neighbours."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.graphs.adjacency import Adjacency
from distmcml.models.conditionals import ClosedForm, Conditionals, LastValue, logistic
from distmcml.models.lattice.potentials import PotentialFamily
from distmcml.models.lattice.sampler import BinarySampler
from distmcml.models.sampler import Sampler

# How many times a change is passed on to the neighbours, in `patterns`.
_RINGS = 3


class _Terms(NamedTuple):
    """Log-odds at one θ, and their derivatives in it.

    Attributes
    ----------
    levels, level_slopes : ndarray, shapes (sites, k) and (sites, k, p)
        Of each class, if no neighbour is in it. A binary field has only its second class.
    couplings, coupling_slopes : ndarray, shapes (graphs,) and (graphs, p)
        What a neighbour in the class adds.
    """

    levels: Array
    level_slopes: Array
    couplings: Array
    coupling_slopes: Array


def _terms(family: PotentialFamily, matrices: list[Any], is_binary: bool, theta: Floats) -> _Terms:
    potentials = family.at(theta)
    loads = np.vstack([potentials.natural(theta), potentials.readout[: len(theta)]])
    ties = potentials.by_graph(loads).T
    if is_binary:  # a neighbour that leaves the first class also stops agreeing with it
        own = (potentials.columns @ loads[:, : potentials.columns.shape[1]].T)[potentials.kinds]
        own = (own - np.column_stack([w.sum(axis=1) for w in matrices]) @ ties)[:, None]
        ties = 2 * ties
    else:
        own = potentials.by_class(loads)[potentials.kinds]
    return _Terms(own[..., 0], own[..., 1:], ties[:, 0], ties[:, 1:])


class FieldChances(Conditionals):
    """The units are the second class of each site if `is_binary`, and else all, site by site."""

    def __init__(
        self, graphs: Sequence[Adjacency], family: PotentialFamily, classes: int, is_binary: bool
    ) -> None:
        self._matrices, self._is_binary = [graph.matrix() for graph in graphs], is_binary
        self._labels = np.arange(int(is_binary), classes)
        self._terms = LastValue(partial(_terms, family, self._matrices, is_binary))
        self.size = graphs[0].nodes * len(self._labels)

    def with_sampler(self, sampler: Sampler) -> "FieldChances":
        self.sampler = sampler
        work = self.size * sampler.replicas
        self.cost = work // 32 if isinstance(sampler, BinarySampler) else work
        return self

    def _sums(self, shares: Array) -> list[Array]:
        """Over each site's neighbours, of `shares` of shape (sites, k, replicas)."""
        flat = shares.reshape(len(shares), -1)
        return [(matrix @ flat).reshape(shares.shape) for matrix in self._matrices]

    def _chances(self, sums: list[Array], terms: _Terms) -> Array:
        logs = terms.levels[..., None] + sum(map(np.multiply, terms.couplings, sums))
        if self._is_binary:
            return logistic(logs)
        found = np.exp(logs - logs.max(axis=1, keepdims=True))
        return np.asarray(found / found.sum(axis=1, keepdims=True))

    def _response(self, chances: Array, changes: Array) -> Array:
        """What small `changes` in the log-odds do to the chances; axis 1 has the classes."""
        if self._is_binary:
            return np.asarray(chances * (1 - chances) * changes)
        return np.asarray(chances * (changes - (chances * changes).sum(axis=1, keepdims=True)))

    def _slopes(self, chances: Array, sums: list[Array], terms: _Terms, sites: slice) -> Floats:
        """Of shape (units, p), averaged over the replicas."""
        own = terms.level_slopes[sites]
        if self._is_binary:
            spread = chances * (1 - chances)
            found = spread.mean(axis=2, keepdims=True) * own
            moved = [np.einsum("nkr,nkr->nk", spread, each) / spread.shape[2] for each in sums]
        else:
            both = chances @ chances.transpose(0, 2, 1) / chances.shape[2]
            found = chances.mean(axis=2, keepdims=True) * own - both @ own
            moved = [self._response(chances, each).mean(axis=2) for each in sums]
        found = found.reshape(-1, own.shape[2])
        return np.asarray(
            found + np.column_stack([x.ravel() for x in moved]) @ terms.coupling_slopes
        )

    def _indicators(self, fields: Array) -> Array:
        return 1.0 * (fields.T[:, None] == self._labels[:, None])

    def chances(
        self, state: Array, theta: Floats, slopes: Floats | None = None
    ) -> Iterator[tuple[slice, Array]]:
        terms, sampler = self._terms(theta), self.sampler
        if isinstance(sampler, BinarySampler):
            for sites, chances, counts in sampler.chances(state, theta):
                if slopes is not None:
                    slopes[sites] = self._slopes(chances[:, None], [counts[:, None]], terms, sites)
                yield sites, chances
            return
        sums = self._sums(self._indicators(sampler.export(state, sampler.replicas)))
        chances = self._chances(sums, terms)
        if slopes is not None:
            slopes[:] = self._slopes(chances, sums, terms, slice(None))
        yield slice(None), chances.reshape(self.size, -1)

    def _given(self, sums: list[Array]) -> ClosedForm:
        def values(theta: Floats) -> Floats:
            return self._chances(sums, self._terms(theta)).ravel()

        def slopes(theta: Floats) -> Floats:
            terms = self._terms(theta)
            return self._slopes(self._chances(sums, terms), sums, terms, slice(None))

        return ClosedForm(values, slopes)

    def given(self, labels: Array) -> ClosedForm:
        """The chances in one field."""
        return self._given(self._sums(self._indicators(labels[None])))

    def patterns(self, means: Floats, theta: Floats, root: Floats) -> Iterator[list[Floats]]:
        """As in mean-field theory: the direct effect, and its echoes from the neighbours."""
        terms, shares = self._terms(theta), means.reshape(-1, len(self._labels), 1)
        sums = self._sums(shares)
        spread = means * (1 - means)
        common = [spread, spread * means, self._response(shares, sum(sums[1:], sums[0])).ravel()]
        weights = terms.couplings if terms.couplings.any() else 1 + terms.couplings
        for direct in root.T @ self._slopes(shares, sums, terms, slice(None)).T:
            found = [direct]
            for _ in range(_RINGS):
                pulls = map(np.multiply, weights, self._sums(found[-1].reshape(shares.shape)))
                found.append(self._response(shares, sum(pulls, 0 * shares)).ravel())
            yield [*common, *found]
