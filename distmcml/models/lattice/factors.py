"""The exact likelihood of a field whose graph falls into trees, cliques and small components.

Z is the product of the components' own sums. A tree is summed from its leaves to its root. In a
clique of equal weights the pairs depend only on how many sites each class has. Any other component
is left to `transfer`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.compiled import kernel
from distmcml.models import counts
from distmcml.models.counts import merge
from distmcml.models.hessian import Moments
from distmcml.models.lattice import transfer
from distmcml.models.lattice.potentials import Potentials
from distmcml.models.lattice.region import Region

# In numbers held, and in the merges times the length of a summary: some seconds for each pass.
_MAX_TABLE, _MAX_WORK = 2**26, 2**31


@kernel
def _sum_forest(own: Floats, ties: Floats, parents: Integers, p: int) -> Floats:
    """`own` has a summary for each site and class, and becomes that of the site's subtree.

    Parents come before their children. `ties` has what agreeing with its parent adds to a site.
    """
    sites, classes, width = own.shape
    found, nothing, part, gaps = np.zeros(width), np.zeros(width), np.empty(width), np.empty(width)
    for site in range(sites - 1, -1, -1):
        is_root = parents[site] < 0
        for above in range(1 if is_root else classes):
            part[:] = 0
            part[0] = -math.inf
            for label in range(classes):
                agrees = label == above and not is_root
                merge(part, own[site, label], ties[site] if agrees else nothing, p, gaps)
            into = found if is_root else own[parents[site], above]
            for entry in range(width):
                into[entry] += part[entry]
    return found


def _by_sizes(own: Floats, size: int, tie: Floats, p: int) -> Floats:
    """A clique of like sites: the sum over the classes' sizes, one class at a time."""
    numbers, factorials = np.arange(size + 1), counts.log_factorials(size)
    found = counts.points(np.zeros((1, len(tie))), p)
    for value in own:
        terms = np.outer(numbers, value) + np.outer(numbers * (numbers - 1) / 2, tie)
        terms[:, 0] -= factorials
        found = counts.convolve(found, counts.points(terms, p), numbers, size + 1, p)
    found[size, 0] += factorials[size]
    return np.asarray(found[size])


def _by_sites(own: Floats, sizes: Integers, held: Integers, tie: Floats, p: int) -> Floats:
    """A clique with `sizes[k]` free sites like `own[k]`, and `held[c]` that stay in class c."""
    classes, free = len(held), int(sizes.sum())
    strides = np.append(0, (free + 1) ** np.arange(classes - 1))
    if classes == 2:
        found = counts.by_count(own[:, 1] - own[:, 0], sizes, p)
        found[:, : len(tie)] += sizes @ own[:, 0]
    else:
        found = counts.points(np.zeros((1, len(tie))), p)
        for site in np.repeat(counts.points(own, p), sizes, axis=0):
            found = counts.convolve(found, site, strides, len(found) + strides[-1], p)
    numbers = np.arange(len(found))[:, None] // strides[1:] % (free + 1)
    numbers = np.column_stack([free - numbers.sum(axis=1), numbers]) + held
    found[:, : len(tie)] += np.outer((numbers * (numbers - 1) / 2).sum(axis=1), tie)
    return counts.total(found, p)


class _Clique(NamedTuple):
    sites: Integers
    weight: float


def _clique_work(kinds: Integers, classes: int, has_held: bool) -> float:
    sizes = np.unique(kinds, return_counts=True)[1]
    if classes == 2:
        return counts.counting_work(sizes)
    if len(sizes) == 1 and not has_held:
        return classes * (len(kinds) ** 2 / 2 + 1000)
    states = math.exp(min((classes - 1) * math.log(len(kinds) + 1), 100))
    return math.inf if states > _MAX_TABLE / 64 else len(kinds) * (states * classes / 2 + 1000)


def may_be_quick(region: Region) -> bool:
    """False for a large lattice that fills its box, without the work of finding its components."""
    cells = region.cells
    return (
        cells is None
        or region.size < max(math.prod(cells.shape), 1000)
        or max(cells.shape) == region.size
    )


class Factors:
    """The components of a field's graph, sorted by how each can be summed.

    Attributes
    ----------
    is_quick : bool
        Whether the graph is a tree or a clique or has several components, and a sum over all of
        them takes no more than some seconds.
    """

    def __init__(self, region: Region, potentials: Potentials, p: int, has_held: bool) -> None:
        graph, self._graphs, classes = region.graph, region.graphs, potentials.classes
        order, parents, components = graph.search()
        sizes, owners = np.bincount(components), components[graph.sources()]
        arcs, width = np.bincount(owners, minlength=len(sizes)), 1 + len(potentials.readout) + p * p
        is_tree = arcs == 2 * (sizes - 1)
        self._forest = order[is_tree[components[order]]]
        numbers = np.full(graph.nodes + 1, -1)
        numbers[self._forest] = np.arange(len(self._forest))
        self._above, self._parents = parents[self._forest], numbers[parents[self._forest]]
        work = len(self._forest) * width * classes * max(classes, _MAX_WORK / _MAX_TABLE)

        self._cliques, is_rest, ends = [], ~is_tree, np.cumsum(sizes)
        weights = np.ones(len(owners)) if graph.weights is None else graph.weights
        first = weights[np.minimum(graph.starts[order[ends - 1]], len(weights) - 1)]
        is_even = np.bincount(owners, weights != first[owners], len(sizes)) + len(self._graphs) == 1
        for number in np.flatnonzero(~is_tree & is_even & (arcs == sizes * (sizes - 1))):
            sites = order[ends[number] - sizes[number] : ends[number]]
            more = _clique_work(potentials.kinds[sites], classes, has_held) * width
            if more <= _MAX_WORK:
                self._cliques.append(_Clique(sites, first[number]))
                is_rest[number], work = False, work + more
        self._rest = order[is_rest[components[order]]]
        work += transfer.WORK_PER_SITE * len(self._rest)
        if len(self._rest) and len(sizes) > 1 and work <= _MAX_WORK:
            work += transfer.work(graph.renumbered(self._rest), classes, width)
        self.is_quick = work <= _MAX_WORK and (len(sizes) > 1 or not len(self._rest))

    def _sum_cliques(
        self, own: Floats, tie: Floats, kinds: Integers, held: Integers, p: int
    ) -> Floats:
        """`own` is by kind. `held` has each site's class, or -1 if it is free."""
        found, known = 0 * counts.points(tie, p), dict[bytes, Floats]()
        for sites, weight in self._cliques:
            fixed, free = sites[held[sites] >= 0], sites[held[sites] < 0]
            present, sizes = np.unique(kinds[free], return_counts=True)
            numbers = np.bincount(held[fixed], minlength=own.shape[1])
            key = np.concatenate([present, sizes, numbers, [weight]]).tobytes()
            if key not in known and len(present) == 1 and len(numbers) > 2 and not len(fixed):
                known[key] = _by_sizes(own[present[0]], len(sites), weight * tie, p)
            elif key not in known:
                known[key] = _by_sites(own[present], sizes, numbers, weight * tie, p)
            found += known[key] + counts.points(own[kinds[fixed], held[fixed]].sum(axis=0), p)
        return found

    def moments(
        self,
        potentials: Potentials,
        labels: Array,
        theta: Floats,
        is_held: Array,
        on_progress: Callable[[float], None],
    ) -> Moments:
        """As `transfer.exact_moments`."""
        loads, p = np.vstack([potentials.natural(theta), potentials.readout]), len(theta)
        own, ties, kinds = (
            potentials.by_class(loads),
            potentials.by_graph(loads).T,
            potentials.kinds,
        )
        held, forest = np.where(is_held, labels.astype(int), -1), self._forest
        graphs = self._graphs
        found = self._sum_cliques(own, ties[0], kinds, held, p)
        if len(forest):
            sites = counts.points(own[kinds[forest]], p)
            is_barred = is_held[forest, None] & (held[forest, None] != np.arange(own.shape[1]))
            sites[is_barred, 0] = -math.inf
            weights = np.column_stack([g.matrix()[forest, self._above] for g in graphs])
            found += _sum_forest(sites, counts.points(weights @ ties, p), self._parents, p)
        is_summed = np.isin(np.arange(len(labels)), self._rest, invert=True)
        found[: len(loads)] -= own[kinds, labels][is_summed].sum(axis=0)
        for graph, tie in zip(graphs, ties, strict=True):
            agrees = labels[graph.sources()] == labels[graph.neighbours]
            agrees = (
                agrees
                * is_summed[graph.neighbours]
                * (1 if graph.weights is None else graph.weights)
            )
            found[: len(loads)] -= agrees.sum() / 2 * tie
        moments = counts.as_moments(found, p)
        if not len(rest := self._rest):
            on_progress(1.0)
            return moments
        among = [graph.renumbered(rest) for graph in graphs]
        given = among, potentials._replace(kinds=kinds[rest]), labels[rest], theta, is_held[rest]
        more = transfer.exact_moments(*given, on_progress)
        return Moments(
            moments.log_constant + more.log_constant,
            moments.mean + more.mean,
            moments.covariance + more.covariance,
        )
