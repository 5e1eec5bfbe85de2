"""The figures by which a field's fit is judged: join counts, a correlogram and patch sizes."""

from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.models.lattice.potentials import Potentials
from distmcml.models.lattice.region import Region

_LONGEST_DISTANCE = 12
# In a larger field, the pairs are those of a sample of the sites.
_MOST_PAIRS, _PILOT_SITES = 4_000_000, 64
_FEWEST_PAIRS = 20


def _rings(links: Any, sources: Integers) -> list[Any]:
    """For each distance in steps, a matrix with a row for each source: the sites that far off."""
    from scipy import sparse

    shape, ones = (len(sources), links.shape[0]), np.ones(len(sources), bool)
    rings = [
        sparse.csr_array(shape, dtype=bool),
        sparse.csr_array((ones, (np.arange(len(sources)), sources)), shape),
    ]
    while len(rings) < _LONGEST_DISTANCE + 2 and rings[-1].nnz:
        rings.append((rings[-1] @ links) > (rings[-1] + rings[-2]))
    return rings[2:]


class Figures(NamedTuple):
    """Of some fields, with a row for each.

    Attributes
    ----------
    joins, moran : ndarray, shape (fields, distances)
    patches : ndarray, shape (fields, sizes)
        Column k counts the patches of more than 2^(k - 1) sites, and at most 2^k.
    largest : ndarray, shape (fields, 1)
    sufficient : ndarray, shape (fields, p)
        The model's own statistics or scores, over the observed sites.
    """

    joins: Floats
    moran: Floats
    patches: Floats
    largest: Floats
    sufficient: Floats


class FieldMeasures:
    """Measures fields at their observed sites.

    `design` has orthogonal columns of mean square 1 there. A Gaussian field has no `potentials`.
    """

    def __init__(
        self,
        region: Region,
        design: Floats,
        is_seen: Array,
        potentials: Potentials | None,
        is_binary: bool,
    ) -> None:
        from scipy import sparse

        self._is_seen, self._design, self._is_binary = is_seen, design[is_seen], is_binary
        self._potentials = potentials and potentials._replace(kinds=potentials.kinds[is_seen])
        seen, links = np.flatnonzero(is_seen), region.graph.matrix() != 0
        self._matrices = [graph.matrix()[seen][:, seen] for graph in region.graphs]
        self._pairs = np.array(sparse.triu(links[seen][:, seen]).nonzero())
        order = np.random.default_rng(0).permutation(len(seen))
        reach = sum(ring.nnz for ring in _rings(links, seen[order[:_PILOT_SITES]])) / len(
            order[:_PILOT_SITES]
        )
        columns = 1 if is_binary or potentials is None else potentials.classes
        self._sources = np.sort(
            order[: max(_PILOT_SITES, int(_MOST_PAIRS / columns / (1 + reach)))]
        )
        rings = [ring[:, seen] for ring in _rings(links, seen[self._sources])]
        rings = rings[: max(1, sum(ring.nnz >= 2 * _FEWEST_PAIRS for ring in rings))]
        self._ring_sizes = np.array([max(ring.nnz, 1) for ring in rings])
        self._rings = sparse.vstack(rings, "csr", np.float32)
        self._sizes = int(len(seen) - 1).bit_length() + 1

    @property
    def sampled_sites(self) -> int:
        """The sites whose pairs are counted, if those are not all; else 0."""
        return len(self._sources) * (len(self._sources) < len(self._design))

    def _products(self, values: Array) -> Floats:
        """Σ values_i·values_j over the ordered pairs at each distance."""
        values = values.astype(np.float32)
        sums = (self._rings @ values).reshape(-1, len(self._sources), values.shape[1])
        return np.einsum("dsk,sk->d", sums, values[self._sources], dtype=float)

    def _patch_sizes(self, classes: Array, is_counted: Array) -> Integers:
        from scipy.sparse import csgraph, csr_array

        one, two = self._pairs
        joined = self._pairs[:, (classes[one] == classes[two]) & is_counted[one]]
        graph = csr_array((np.ones(joined.shape[1], bool), tuple(joined)), (len(classes),) * 2)
        sizes = np.bincount(csgraph.connected_components(graph, directed=False)[1][is_counted])
        return sizes[sizes > 0]

    def _sufficient(self, field: Array) -> Floats:
        if (potentials := self._potentials) is None:
            pairs = [field @ (matrix @ field) for matrix in self._matrices]
            return np.array([*(field @ self._design), field @ field, *pairs])
        indicators = np.eye(potentials.classes)[field]
        own = indicators.T[1:] @ potentials.columns[potentials.kinds]
        pairs = [(indicators * (matrix @ indicators)).sum() / 2 for matrix in self._matrices]
        return potentials.readout[: len(potentials.recode)] @ np.append(own, pairs)

    def measure(self, field: Array) -> Floats:
        """One row of all the `Figures`. `field` has each site's class from 0, or its value."""
        field, potentials = field[self._is_seen], self._potentials
        is_single = self._is_binary or potentials is None
        values = (
            field[:, None] * 1.0
            if is_single or potentials is None
            else np.eye(potentials.classes)[field]
        )
        residuals = values - self._design @ (self._design.T @ values) / len(values)
        residuals -= residuals.mean(axis=0)
        moran = (
            self._products(residuals) / self._ring_sizes / ((residuals**2).sum(axis=1).mean() or 1)
        )
        if potentials is None:
            joins, sizes = 0 * moran, self._patch_sizes(*[residuals[:, 0] > 0] * 2)
        else:
            joins, sizes = self._products(values) / 2, self._patch_sizes(field, field >= is_single)
        patches = np.bincount(np.ceil(np.log2(sizes)).astype(int), minlength=self._sizes)
        return np.concatenate(
            [joins, moran, patches, [sizes.max(initial=0)], self._sufficient(field)]
        )

    def split(self, rows: Floats) -> Figures:
        sizes = [len(self._ring_sizes)] * 2 + [self._sizes, 1]
        return Figures(*np.split(rows, np.cumsum(sizes), axis=1))

    def rows_of(self, sampler: Any, state: Array, replicas: int) -> Array:
        fields = sampler.export(state, replicas)
        if getattr(sampler, "is_packed", False):
            fields = np.unpackbits(fields, axis=1, count=len(self._is_seen))
        return np.array([self.measure(field) for field in fields])
