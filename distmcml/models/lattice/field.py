"""The autologistic and Ising models."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from distmcml.arrays import Array, Floats, Integers, digest, distinct_rows, frozen
from distmcml.errors import InputError, require_choice
from distmcml.files.table import Table
from distmcml.graphs.adjacency import Adjacency
from distmcml.models.base import Model, Moments, Toggles
from distmcml.models.design import Formula, orthogonalise
from distmcml.models.lattice import neighbourhood, sites, transfer
from distmcml.models.lattice.coding import PLUS_MINUS, ZERO_ONE, Coding
from distmcml.models.lattice.sampler import FieldSampler

DEPENDENCE = "dependence"
NEIGHBOURS = (4, 8)
BOUNDARIES = ("free", "torus")
SCANS = ("auto", "gibbs", "metropolis")
# Where neighbours are more correlated than this, Metropolis scans need about half as many draws.
# Where they are less, its flips alternate, and that slows the estimate of the information.
_CORRELATION_FOR_METROPOLIS = 0.25


class BinaryField(Model):
    """P(y) ∝ exp(Σ_i y_i x_i·β + dependence · Σ_{i~j} w_ij y_i y_j), each pair counted once.

    Parameters
    ----------
    data : a file name or "example:NAME"; a 2-D array with NaN outside the region; or a table (a
        mapping of columns, or a data frame) with `row` and `col` columns. Values are 0/1 or -1/1.
    formula : the response and the covariates, such as "y ~ altitude". A grid offers the columns
        y, row and col. "y ~ 0" leaves out the intercept.
    shape : rows and columns, in place of `data`, for a model that is only simulated.
    neighbours : 4 or 8.
    boundary : "free" or "torus".
    edges : any neighbourhood graph in place of the lattice's: a file, a table or rows of two site
        names and perhaps a weight. Sites are named by the column `id` of `data`; if it has none,
        by their positions from 0.
    weights : the same as a symmetric matrix, dense or sparse, in the order of `data`.
    scan : "gibbs", "metropolis", or "auto": Metropolis if the data are strongly dependent.
    swap : follow each scan with Geyer's symmetry swap.
    """

    _title: ClassVar[str]
    _coding: ClassVar[Coding]

    def __init__(
        self,
        data: Any = None,
        formula: str = "y ~ 1",
        *,
        shape: tuple[int, int] | None = None,
        neighbours: int = 4,
        boundary: str = "free",
        edges: Any = None,
        weights: Any = None,
        scan: str = "auto",
        swap: bool = True,
    ) -> None:
        require_choice("neighbours", neighbours, NEIGHBOURS)
        require_choice("boundary", boundary, BOUNDARIES)
        require_choice("scan", scan, SCANS)
        require_choice("swap", swap, (True, False))
        if (data is None) == (shape is None):
            raise InputError("Give the data or, only to simulate, a shape: exactly one of the two.")
        own_graph = edges is not None or weights is not None
        if own_graph and (
            (neighbours, boundary) != (4, "free") or (edges is not None and weights is not None)
        ):
            raise InputError(
                "Give the neighbourhood one way: edges, weights, or neighbours and boundary."
            )
        self._scan, self._swap = scan, bool(swap)

        parsed = Formula(formula)
        table = sites.blank_table(shape) if data is None else sites.load_table(data, own_graph)
        inside, is_one = sites.read_response(table, parsed.response)
        self._is_one = None if data is None else is_one
        self._cells: sites.Positions | None = None
        if own_graph:
            self._graph = self._own_graph(table, inside, edges, weights)
            layout = "a weighted graph" if self._graph.weights is not None else "a graph"
        else:
            self._cells, self._graph = sites.lay_out(table, inside, neighbours, boundary == "torus")
            height, width = self._cells.shape
            edge = "torus" if boundary == "torus" else "lattice, free boundary"
            layout = f"a {height} x {width} {edge}, {neighbours} neighbours"
        if not self._graph.pairs:
            raise InputError(
                f"{table.source}: no two sites are neighbours, so there is no dependence to model. "
                "Check that neighbouring cells differ by 1 in row or col, or check the edges."
            )

        design = parsed.design(table, np.flatnonzero(inside))
        if DEPENDENCE in design.names:
            raise InputError(f"A covariate cannot be called {DEPENDENCE!r}. Rename the column.")
        self._design, covariate_basis = orthogonalise(design)
        self._names = (*design.names, DEPENDENCE)
        self._basis = np.eye(len(self._names))
        self._basis[:-1, :-1] = covariate_basis
        self._statistics = None if data is None else self._measure(design.matrix)
        if (given := self._graph.weights) is not None:
            # Like a covariate's, the units of the weights are to change nothing.
            unit = np.abs(given).max()
            self._basis[-1, -1] = 1 / unit
            self._graph = replace(
                self._graph, weights=None if (given == unit).all() else given / unit
            )
        self._notes = tuple(table.notes)
        self._description = (
            f"{self._title} model, {self._coding.label} coding: {self._graph.nodes:,} sites and "
            f"{self._graph.pairs:,} pairs on {layout}"
        )

    def _own_graph(self, table: Table, inside: Array, edges: Any, weights: Any) -> Adjacency:
        names = sites.site_names(table, from_file=isinstance(edges, str | os.PathLike))
        if edges is not None:
            pairs = neighbourhood.pairs_from_edges(edges, names)
        else:
            pairs = neighbourhood.pairs_from_matrix(weights, len(names))
        graph = neighbourhood.to_graph(pairs, names, inside)
        table.notes += pairs.notes
        self._site_names = [name for name, kept in zip(names, inside, strict=True) if kept]
        return graph

    def __repr__(self) -> str:
        return f"<{self._description}>"

    @property
    def names(self) -> tuple[str, ...]:
        return self._names

    @property
    def description(self) -> str:
        return self._description

    @property
    def notes(self) -> tuple[str, ...]:
        return self._notes

    @property
    def size(self) -> int:
        return self._graph.nodes

    @property
    def basis(self) -> Floats:
        return frozen(self._basis)

    @property
    def dependence(self) -> Array:
        return np.arange(len(self._names)) == len(self._names) - 1

    @property
    def has_data(self) -> bool:
        return self._is_one is not None

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self._data().tobytes()).hexdigest()[:16]

    @property
    def layout_fingerprint(self) -> str:
        graph, design = self._graph, self._design @ np.linalg.inv(self._basis[:-1, :-1])
        weights = np.ones(0) if graph.weights is None else graph.weights
        parts = (
            graph.starts,
            graph.neighbours,
            weights,
            design,
            [self._coding.low, self._basis[-1, -1]],
        )
        return digest(*parts)

    def explain_unsettled(self, steps: int, theta: Floats, rows: Floats) -> tuple[str, str]:
        return "slow-mixing", (
            f"The chains have not settled after {steps:,} steps each, so the estimate cannot be "
            "trusted. The dependence is so strong that the field is near or past a phase "
            "transition. Add covariates that explain the large patches, try the other coding, or "
            "set a time limit to run for longer."
        )

    def _data(self) -> Array:
        if self._is_one is None:
            raise InputError("This model has a shape but no data, so it can only be simulated.")
        return self._is_one

    def _measure(self, design: Floats) -> Floats:
        values = self._coding.values(self._data()).astype(float)
        pairs = (values * self._graph.neighbour_sums(values)).sum() / 2
        return np.array([*((values * column).sum() for column in design.T), pairs])

    def statistics(self) -> Floats:
        self._data()
        return np.array(self._statistics)

    def toggles(self, thorough: bool = False) -> Toggles:
        is_one = self._data()
        pull = self._graph.neighbour_sums(self._coding.values(is_one))
        direction = np.where(is_one, -self._coding.gap, self._coding.gap)
        changes, which = distinct_rows(np.column_stack([self._design, pull]) * direction[:, None])
        return Toggles(changes, np.bincount(which).astype(float))

    def _prefers_metropolis(self) -> bool:
        if self._scan != "auto" or self._is_one is None:
            return self._scan == "metropolis"
        centred = self._is_one - self._is_one.mean()
        shared = abs((centred * self._graph.neighbour_sums(centred)).sum()) / (
            2 * self._graph.pairs
        )
        return bool(shared > _CORRELATION_FOR_METROPOLIS * centred.var())

    def sampler(self) -> FieldSampler:
        centre = self._measure(self._design) if self.has_data else np.zeros(len(self._names))
        return FieldSampler(
            self._graph,
            self._design,
            self._coding,
            self._is_one,
            centre,
            metropolis=self._prefers_metropolis(),
            swap=self._swap,
        )

    @cached_property
    def _exact_order(self) -> Integers:
        candidates = [np.arange(self.size)]
        if cells := self._cells:
            candidates = [
                np.lexsort((cells.rows, cells.cols)),
                np.lexsort((cells.cols, cells.rows)),
            ]
        return transfer.narrowest_order(self._graph, list(candidates), len(self._names))

    def exact_moments(
        self, theta: Floats, tell: Callable[[float], None] = lambda _: None
    ) -> Moments:
        order = self._exact_order
        graph = self._graph.renumbered(order)
        return transfer.exact_moments(
            graph, self._design[order], self._coding, self._data()[order], theta, tell
        )

    def unpack(self, rows: Array) -> Array:
        """Shape (draws, rows, columns) with NaN outside the region; (draws, sites) on a graph."""
        values = self._coding.values(np.unpackbits(rows, axis=1, count=self.size))
        if self._cells is None:
            return values.astype(np.float32)
        grids = np.full((len(rows), *self._cells.shape), np.nan, np.float32)
        grids[:, self._cells.rows, self._cells.cols] = values
        return grids

    def by_site(self, draws: Array) -> tuple[dict[str, Array], Array]:
        """The columns that say which site is which, and `unpack`ed draws as (sites, draws)."""
        if cells := self._cells:
            labels = {"row": cells.rows + cells.origin[0], "col": cells.cols + cells.origin[1]}
            return labels, draws[:, cells.rows, cells.cols].T
        return {"id": np.array(self._site_names, dtype=object)}, draws.T


class Autologistic(BinaryField):
    """A binary field with values 0 and 1."""

    __doc__ += "\n\n" + str(BinaryField.__doc__)
    _title, _coding = "Autologistic", ZERO_ONE


class Ising(BinaryField):
    """A binary field with values -1 and +1. A 0 in the data is read as -1."""

    __doc__ += "\n\n" + str(BinaryField.__doc__)
    _title, _coding = "Ising", PLUS_MINUS
