"""The exact likelihood of a collection of small networks, each summed over all its graphs.

A network's dyads are split in two halves, so that the graphs form a matrix in which the
dyad-independent statistics are a row's part plus a column's. Only the others are stored.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.models.conditionals import LastValue
from distmcml.models.ergm.general.formula import GeneralFormula
from distmcml.models.ergm.general.graphs import Terms
from distmcml.models.ergm.parameters import Parameters
from distmcml.models.hessian import Moments

# The numbers that may be stored: the graphs of all the networks, times the dependent columns.
MOST_STORED, _PIECE_DYADS = 2**25, 16


class _Alike(NamedTuple):
    """The networks with one number of free dyads, each less its observed statistics.

    Attributes
    ----------
    high, low : ndarray, shapes (networks, H, columns) and (networks, L, columns)
        The dyad-independent columns of each half's graphs.
    dependent : ndarray, shape (dependent columns, networks, H, L)
    """

    high: Floats
    low: Floats
    dependent: Floats


def _bits(count: int) -> Floats:
    return np.asarray(np.arange(1 << count)[:, None] >> np.arange(count) & 1, float)


def free_dyads(compiled: GeneralFormula, is_free: Array) -> list[Integers]:
    """Of each network that has any. `is_free` is by class."""
    pairs = compiled.dyads[is_free[compiled.classes]]
    cuts = 1 + np.flatnonzero(np.diff(compiled.network.network_of[pairs[:, 0]]))
    return np.split(pairs, cuts) if len(pairs) else []


class NetworkSums:
    """`GraphFactors` for a collection with no nonlinear part, whose networks are independent."""

    def __init__(self, compiled: GeneralFormula, parameters: Parameters) -> None:
        self._compiled, self._parameters = compiled, parameters
        self._dependent = np.flatnonzero(parameters.is_dependent)
        self._stored = LastValue(self._store)

    def _graphs(self, tables: Terms, pairs: Integers) -> tuple[Floats, Floats, Floats]:
        """For one network: the dyad-independent columns at each dyad, and of the data; and the
        others of each graph, less the data's. Bit k of a graph's number is dyad k."""
        compiled, network = self._compiled, self._compiled.network
        own = network.edges[
            network.network_of[network.edges[:, 0]] == network.network_of[pairs[0, 0]]
        ]
        is_tie = np.isin(network.keys(pairs), network.keys(own))
        fixed, inner = own[~np.isin(network.keys(own), network.keys(pairs))], pairs[:_PIECE_DYADS]
        counter, outer = np.arange(1 << len(inner)), pairs[len(inner) :]
        toggled = inner[np.bitwise_count((counter[1:] & -counter[1:]) - 1)]
        found = np.empty((len(self._dependent), 1 << len(outer), len(counter)))
        for piece, bits in enumerate(_bits(len(outer))):
            columns = compiled.trace(tables, np.vstack([fixed, outer[bits > 0]]), toggled)
            found[:, piece, counter ^ counter >> 1] = columns[:, self._dependent].T
        flat = found.reshape(len(found), -1)
        rows = compiled.changes(tables, fixed, pairs) * ~self._parameters.is_dependent
        return rows, is_tie * 1.0, flat - flat[:, [is_tie @ (1 << np.arange(len(pairs)))]]

    def _store(self, decays: Floats) -> list[list[_Alike]]:
        """Over all the free dyads, and over the unknown ones."""
        compiled, stored = self._compiled, []
        tables = compiled.tables(decays.tolist())
        for is_free in (~compiled.is_fixed, ~compiled.is_fixed & compiled.is_unknown):
            lists, groups = free_dyads(compiled, is_free), []
            for size in sorted(set(map(len, lists))):
                found = [self._graphs(tables, pairs) for pairs in lists if len(pairs) == size]
                rows, ties, dependent = map(np.array, zip(*found, strict=True))
                halves = slice(size // 2, size), slice(size // 2)
                high, low = (
                    (_bits(len(range(size)[k])) - ties[:, None, k]) @ rows[:, k] for k in halves
                )
                shape = len(self._dependent), len(rows), high.shape[1], low.shape[1]
                groups.append(_Alike(high, low, dependent.transpose(1, 0, 2).reshape(shape)))
            stored.append(groups)
        return stored

    def _sum(self, group: _Alike, eta: Floats) -> tuple[float, Floats, Floats]:
        """The sums over the networks of log Z̃, and of the mean and covariance of the columns."""
        (high, low, dependent), places = group, self._dependent
        weights = np.tensordot(eta[places], dependent, 1)
        weights += (high @ eta)[:, :, None]
        weights += (low @ eta)[:, None]
        weights -= (tops := weights.max(axis=(1, 2), keepdims=True))
        weights = np.exp(weights, out=weights)
        weights /= (totals := weights.sum(axis=(1, 2), keepdims=True))

        def totals_of(cells: Floats) -> tuple[Floats, Floats]:
            return high * cells.sum(axis=2)[..., None], low * cells.sum(axis=1)[..., None]

        by_high, by_low = totals_of(weights)
        means, both = by_high.sum(axis=1) + by_low.sum(axis=1), ((0, 1), (0, 1))
        crossed = np.tensordot(high, weights @ low, both)
        squares = np.tensordot(high, by_high, both) + np.tensordot(low, by_low, both)
        for place, column in zip(places, dependent, strict=True):
            weighted = weights * column
            means[:, place] = weighted.sum(axis=(1, 2))
            crossed[place] += sum(each.sum(axis=(0, 1)) for each in totals_of(weighted))
            squares[place, places] += np.tensordot(dependent, weighted, 3)
        covariance = squares + crossed + crossed.T - means.T @ means
        return float((tops + np.log(totals)).sum()), means.sum(axis=0), covariance

    def moments(
        self, theta: Floats, on_progress: Callable[[float], None]
    ) -> tuple[Moments, Moments]:
        parameters, width, found = self._parameters, self._compiled.width, []
        eta, loads = (
            parameters.etas(theta),
            np.column_stack(parameters.scores(theta, np.eye(width))),
        )
        for groups in self._stored(np.array(parameters.decays(theta))):
            sums: list[tuple[float, Floats, Floats]] = [
                (0.0, np.zeros(width), np.zeros((width, width)))
            ]
            sums += [self._sum(group, eta) for group in groups]
            log_constant, mean, covariance = map(sum, zip(*sums, strict=True))
            found.append(Moments(log_constant, mean @ loads, loads.T @ covariance @ loads))
        on_progress(1.0)
        return found[0], found[1]
