"""Any field of classes, in the one form that the general kernels and the exact sum take.

Its *raw* statistics are the sum of each column over the sites of each class but the first, and then
for each of the region's graphs the weight of the pairs that agree.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from distmcml.arrays import Floats, Integers, merged_rows
from distmcml.graphs.adjacency import Adjacency
from distmcml.models.hessian import Curvature
from distmcml.models.lattice.coding import ZERO_ONE, Coding


class Potentials(NamedTuple):
    """The unary and pairwise potentials of a field, as linear maps of its raw statistics.

    Attributes
    ----------
    columns, kinds : ndarray, shapes (kinds, columns) and (sites,)
        The distinct rows of covariates, and which of them each site has.
    recode, pinned : ndarray, shapes (p, raw) and (raw,)
        θ @ recode + pinned has the coefficients of the raw statistics. `pinned` is for an offset.
    readout, constant : ndarray, shapes (m, raw) and (m,)
        A sampler reports readout @ raw + constant.
    """

    classes: int
    columns: Floats
    kinds: Integers
    recode: Floats
    readout: Floats
    constant: Floats
    pinned: Floats | float = 0.0

    def natural(self, thetas: Floats) -> Floats:
        """The coefficient of each raw statistic."""
        return thetas @ self.recode + self.pinned

    @property
    def is_fixed(self) -> bool:
        return True

    def at(self, theta: Floats) -> "Potentials":
        return self

    def by_class(self, loads: Floats) -> Floats:
        """What a site adds to `loads` @ raw: shape (kinds, classes, rows of `loads`)."""
        width = self.columns.shape[1]
        own = loads[:, : (self.classes - 1) * width].reshape(len(loads), self.classes - 1, width)
        return np.pad(np.einsum("nc,rkc->nkr", self.columns, own), ((0, 0), (1, 0), (0, 0)))

    def by_graph(self, loads: Floats) -> Floats:
        return loads[..., (self.classes - 1) * self.columns.shape[1] :]


class PotentialFamily(Protocol):
    """Potentials that may depend on θ, as those of a centred model do."""

    @property
    def is_fixed(self) -> bool:
        """Whether the potentials are the same at every θ."""

    def at(self, theta: Floats) -> Potentials:
        """Potentials that are right at this θ, and at any θ whose dependence is 0."""


def _grouped(columns: Floats) -> tuple[Floats, Integers]:
    if not columns.size:
        return columns[:1], np.zeros(len(columns), np.int64)
    return merged_rows(columns)


def potts_potentials(classes: int, design: Floats, graphs: int) -> Potentials:
    identity = np.eye((classes - 1) * design.shape[1] + graphs)
    return Potentials(classes, *_grouped(design), identity, identity, np.zeros(len(identity)))


def _binary_parts(
    design: Floats, graphs: Sequence[Adjacency], coding: Coding, offset: Floats | None
) -> tuple[Floats, Floats, Floats, Floats]:
    """The columns, recode, constant and pinned of a binary field's `Potentials`.

    For values 0 and 1, 2·y_i·y_j = 1(y_i = y_j) + y_i + y_j - 1, so products become agreements and
    a column of degrees. An offset is one more column, whose coefficient is pinned.
    """
    degrees = np.column_stack([graph.neighbour_sums(np.ones(len(design))) for graph in graphs])
    (low, span), width, count = (coding.low, coding.span), design.shape[1], len(graphs)
    columns = np.column_stack([design, degrees] if offset is None else [design, offset, degrees])
    first = columns.shape[1] - count
    recode, pinned = np.zeros((width + count, first + 2 * count)), np.zeros(first + 2 * count)
    recode[:width, :width], pinned[width:first] = span * np.eye(width), span
    recode[width:, first:] = np.kron([low * span + span**2 / 2, span**2 / 2], np.eye(count))
    constant = np.append(low * design.sum(axis=0), (low**2 - span**2 / 2) * degrees.sum(axis=0) / 2)
    return columns, recode, constant, pinned


def binary_potentials(
    design: Floats, graphs: Sequence[Adjacency], coding: Coding, offset: Floats | None = None
) -> Potentials:
    columns, recode, constant, pinned = _binary_parts(design, graphs, coding, offset)
    return Potentials(2, *_grouped(columns), recode, recode, constant, pinned)


class Centred:
    """The autologistic model in which a neighbour counts as y - μ, for μ = logistic(xβ + offset).

    That takes dependence · Σ_j w_ij μ_j from the log-odds of site i. The readout is the gradient of
    the log density in θ, and then those of its second derivatives that are not 0.
    """

    is_fixed = False

    def __init__(
        self, design: Floats, graphs: Sequence[Adjacency], offset: Floats | None = None
    ) -> None:
        self._design, self._matrices = design, [graph.matrix() for graph in graphs]
        parts = _binary_parts(design, graphs, ZERO_ONE, offset)
        self._columns, self._recode, self._constant, self._pinned = parts
        self._offset = 0.0 if offset is None else offset
        width, size = design.shape[1], len(self._recode)
        self._curved_pairs = [(i, j) for i in range(width) for j in range(i, size)]

    def curvature(self) -> Curvature:
        size = len(self._recode)
        basis = np.zeros((len(self._curved_pairs), size, size))
        for matrix, (i, j) in zip(basis, self._curved_pairs, strict=True):
            matrix[i, j] = matrix[j, i] = 1
        return Curvature(basis)

    def at(self, theta: Floats) -> Potentials:
        design, matrices, (size, _) = self._design, self._matrices, self._recode.shape
        width, known = design.shape[1], self._columns.shape[1]
        means = (1 + np.tanh((design @ theta[:width] + self._offset) / 2)) / 2
        slopes = design * (means * (1 - means))[:, None]

        def neighbour_effect(values: Floats) -> Floats:
            return np.sum(
                [e * (w @ values) for e, w in zip(theta[width:], matrices, strict=True)], 0
            )

        seconds = [
            neighbour_effect(slopes[:, i] * design[:, j] * (1 - 2 * means))
            if j < width
            else matrices[j - width] @ slopes[:, i]
            for i, j in self._curved_pairs
        ]
        added = np.column_stack(
            [neighbour_effect(slopes), *(w @ means for w in matrices), *seconds]
        )
        count = added.shape[1]
        own = np.pad(self._recode, ((0, count - size), (0, 0)))
        readout = np.hstack([own[:, :known], -np.eye(count), own[:, known:]])
        recode = readout[:size].copy()
        recode[:width, known : known + width] = 0
        columns = np.column_stack([self._columns, added])
        constant = np.pad(self._constant, (0, count - size))
        pinned = np.insert(self._pinned, [known] * count, 0)
        return Potentials(2, columns, np.arange(len(design)), recode, readout, constant, pinned)
