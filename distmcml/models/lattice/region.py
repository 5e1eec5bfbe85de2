"""The sites of a field, their neighbours and their covariates."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats, Integers, digest
from distmcml.errors import InputError, require_choice
from distmcml.files.account import some
from distmcml.files.geography import Geography, Georeference
from distmcml.files.keys import is_like_an_id
from distmcml.files.paths import is_path
from distmcml.files.polygons import contiguous_pairs
from distmcml.files.table import Table
from distmcml.graphs.adjacency import Adjacency
from distmcml.models.design import Design, Formula, orthogonalise
from distmcml.models.lattice import layers, neighbourhood, site_names, sites
from distmcml.models.lattice.cells import NEIGHBOURS, SiteCells, find_cells

DEPENDENCE = "dependence"
BOUNDARIES = ("free", "torus")
ROOK, QUEEN = "rook", "queen"


@dataclass(frozen=True)
class NeighbourhoodSpec:
    """What a user says of the neighbours."""

    neighbours: int | str | None = None
    boundary: str = "free"
    directions: bool = False
    edges: Any = None
    weights: Any = None
    site_id: str | None = None
    independent: bool = False

    def __post_init__(self) -> None:
        if self.neighbours is not None:
            require_choice("neighbours", self.neighbours, (*NEIGHBOURS, ROOK, QUEEN))
        require_choice("boundary", self.boundary, BOUNDARIES)
        require_choice("directions", self.directions, (True, False))
        require_choice("independent", self.independent, (True, False))
        if self.independent and self.directions:
            raise InputError("An independent model has no dependence to give directions to.")
        is_lattice = self.neighbours is not None or self.boundary != "free" or self.directions
        if is_lattice + (self.edges is not None) + (self.weights is not None) > 1:
            raise InputError(
                "Give the neighbourhood one way: edges, weights, or neighbours, boundary and "
                "directions."
            )

    @property
    def is_own(self) -> bool:
        return self.edges is not None or self.weights is not None

    def table(
        self, data: Any, shape: Any = None, formula: Formula | None = None, covariates: Any = None
    ) -> tuple[Table, str]:
        """Also gives the heading of the response."""
        response, wanted = (formula.response, formula.columns) if formula else ("y", set())
        if (data is None) == (shape is None):
            raise InputError("Give the data or, only to simulate, a shape: exactly one of the two.")
        if data is not None:
            return layers.load_with_layers(data, covariates, self.is_own, response, wanted)
        table = sites.blank_table(shape)
        if covariates is not None:
            layers.attach(table, layers.read_layers(covariates), wanted)
        return table, response


class Region:
    """The sites of a field, and their neighbourhood graph.

    Attributes
    ----------
    graph : Adjacency
        All pairs of neighbours. Their weights are divided by `unit`, the largest in size, so that
        their scale does not affect a run.
    graphs, dependences : tuple
        The pairs and the name of each dependence parameter.
    cells : SiteCells or None
        None unless the sites are on a lattice.
    """

    def __init__(
        self,
        table: Table,
        inside: Array,
        given: NeighbourhoodSpec,
        covariates: Collection[str] = (),
        *,
        is_new: bool = False,
    ) -> None:
        self.cells: SiteCells | None = None
        self.unit, self._directions = 1.0, ["all"]
        self.rows, self._id = np.flatnonzero(inside), "id"
        if given.is_own:
            self.graph = self._own_graph(table, inside, given, covariates)
            self.graphs: tuple[Adjacency, ...] = (self.graph,)
            layout = "a weighted graph" if self.unit != 1 or self._is_weighted else "a graph"
        elif table.polygons:
            layout = self._join_polygons(table, given, covariates)
        elif given.site_id is not None:
            raise InputError("site_id names the sites of a neighbourhood graph. Give its --edges.")
        else:
            layout = self._lay_out(table, inside, given)
        if not (self.graph.pairs or is_new):
            advice = "neighbouring cells differ by 1 in row or col, or check the edges"
            raise InputError(
                f"{table.source}: no two sites are neighbours, so there is no dependence to model. "
                f"Check that {'the borders meet, or give --edges' if table.polygons else advice}."
            )
        named = [f"{DEPENDENCE}[{direction}]" for direction in self._directions]
        self.dependences = tuple(named if given.directions else [DEPENDENCE])
        self.dependences = () if given.independent else self.dependences
        self.description = f"{self.size:,} sites and {self.graph.pairs:,} pairs on {layout}"

    @property
    def _is_weighted(self) -> bool:
        return self.graph.weights is not None

    def _lay_out(self, table: Table, inside: Array, given: NeighbourhoodSpec) -> str:
        torus = given.boundary == "torus"
        self.cells = cells = find_cells(table, inside, torus)
        named: dict[Any, int] = {None: cells.default_neighbours, ROOK: cells.default_neighbours}
        named[QUEEN] = 3 ** len(cells.shape) - 1
        self._lattice = named.get(given.neighbours) or int(given.neighbours or 0), torus
        pairs, size = cells.pairs(*self._lattice), len(self.rows)
        everything = np.hstack([np.zeros((2, 0), np.int32), *pairs.values()])
        self.graph = Adjacency.from_pairs(size, *everything)
        self.graphs = (self.graph,)
        if given.directions:
            self._directions = list(pairs)
            self.graphs = tuple(Adjacency.from_pairs(size, *each) for each in pairs.values())
        edge = "torus" if torus else "lattice, free boundary"
        return f"a {' x '.join(map(str, cells.shape))} {edge}, {self._lattice[0]} neighbours"

    def _join_polygons(
        self, table: Table, given: NeighbourhoodSpec, covariates: Collection[str]
    ) -> str:
        assert table.polygons
        kind = given.neighbours or QUEEN
        if kind not in (ROOK, QUEEN) or given.boundary != "free" or given.directions:
            raise InputError(
                f"{table.source} has polygons, whose neighbours are rook or queen, with no torus "
                "and no directions."
            )
        pairs = contiguous_pairs(table.polygons.shapes[self.rows], is_rook=kind == ROOK)
        self.graph = Adjacency.from_pairs(len(self.rows), *pairs)
        self.graphs = (self.graph,)
        columns = site_names.key_columns(table, given.site_id, covariates)
        named = [name for name in columns if given.site_id or is_like_an_id(name) or not name]
        named += [name for name in columns if name.lower().endswith(("id", "fips"))]
        names = table.texts(named[0]) if named else [str(row + 1) for row in range(len(table))]
        self._site_names = np.array(names, object)[self.rows]
        self._id = next(iter(named), "") or self._id
        if len(alone := np.flatnonzero(np.diff(self.graph.starts) == 0)):
            table.note(
                f"{table.source}: {len(alone):,} polygon(s) touch no other, and so have no "
                f"neighbours: {some(self._site_names[alone])}."
            )
        return f"a map of polygons, {kind} neighbours"

    def _own_graph(
        self, table: Table, inside: Array, given: NeighbourhoodSpec, covariates: Collection[str]
    ) -> Adjacency:
        columns = site_names.key_columns(table, given.site_id, covariates)
        is_named = any(map(is_like_an_id, columns))
        known = dict.fromkeys(name for each in columns for name in table.cells(each))
        known |= dict.fromkeys(map(str, range(len(table) + 1)) if not is_named else ())
        read: Any = neighbourhood.pairs_from_edges
        if (source := given.edges) is None:
            read, source = neighbourhood.pairs_from_matrix, given.weights
        pairs, names = site_names.on_rows(
            table,
            read(source, len(table), known),
            columns,
            is_chosen=given.site_id is not None,
            is_file=is_path(source),
        )
        graph = neighbourhood.to_graph(pairs, names, inside)
        table.notes += pairs.notes
        table.facts += pairs.facts
        self._site_names = np.array(names, dtype=object)[inside]
        if (weights := graph.weights) is None:
            return graph
        self.unit = float(np.abs(weights).max())
        return replace(graph, weights=None if (weights == self.unit).all() else weights / self.unit)

    @property
    def size(self) -> int:
        return self.graph.nodes

    @property
    def dependent_graphs(self) -> tuple[Adjacency, ...]:
        """Those of `graphs` that have a parameter: all or, in an independent model, none."""
        return self.graphs[: len(self.dependences)]

    def design(
        self, table: Table, formula: Formula, is_observed: Array | None = None
    ) -> tuple[Design, Floats, Floats]:
        """The covariates, the same made orthogonal where they were observed, and the basis."""
        design = formula.design(table, self.rows)
        if taken := {DEPENDENCE, *self.dependences} & set(design.names):
            raise InputError(f"A covariate cannot be called {taken.pop()!r}. Rename the column.")
        if is_observed is None or is_observed.all():
            return design, *orthogonalise(design)
        seen = design._replace(matrix=design.matrix[is_observed])
        basis = orthogonalise(seen, "is 0 at every observed site")[1]
        return design, np.einsum("ij,jk->ik", design.matrix, basis), basis

    def offset(self, table: Table, formula: Formula, *, is_log: bool = True) -> Floats | None:
        return formula.offset(table, self.rows, is_log=is_log)

    def account(self, table: Table, response: str, unobserved: int = 0) -> str:
        """What was read, in a line."""
        kind, outside = "cell" if table.is_grid else "row", len(table) - self.size
        facts = [f"{self.size:,} sites and {self.graph.pairs:,} pairs of neighbours"]
        if unobserved:
            facts.append(f"{unobserved:,} of the sites unobserved")
        facts.append(f"{outside:,} {kind}(s) left out" if outside else f"no {kind} left out")
        if not table.is_grid:
            facts.append(f"the response is {response!r}")
        return table.account(*facts)

    def digest(self, design: Floats, *more: float) -> str:
        parts = [part for graph in self.graphs for part in (graph.starts, graph.neighbours)]
        weights = np.ones(0) if self.graph.weights is None else self.graph.weights
        return digest(*parts, weights, design, [*more, 1 / self.unit])

    def spectra(self) -> Floats | None:
        """A row of eigenvalues for each of `graphs`, where they are known in closed form."""
        if not self.dependences:
            return np.zeros((0, self.size))
        if self.cells is None or (found := self.cells.spectra(*self._lattice)) is None:
            return None
        if self._directions == ["all"]:
            return np.sum(list(found.values()), axis=0)[None]
        return np.array([found[direction] for direction in self._directions])

    def sweeps(self) -> list[Integers]:
        """Orders of the sites that may keep the front of an exact sum narrow."""
        if self.cells is None:
            return [np.arange(self.size)]
        indices = self.cells.places
        return [np.lexsort(np.roll(indices, turn + 1, axis=0)) for turn in range(len(indices))]

    def to_grids(self, values: Array, dtype: Any = np.float32) -> Array:
        """From a row for each draw to a grid for each, with NaN outside; unchanged on a graph."""
        if self.cells is None:
            return values.astype(dtype)
        grids = np.full((len(values), *self.cells.shape), np.nan, dtype)
        grids[:, *self.cells.places] = values
        return grids

    def by_site(self, grids: Array) -> Array:
        """The inverse of `to_grids`."""
        return grids if self.cells is None else grids[:, *self.cells.places]

    def site_columns(self) -> dict[str, Array]:
        """The columns that say which site is which."""
        return {self._id: self._site_names} if self.cells is None else self.cells.labels

    def geography(self, table: Table) -> Geography:
        """It is kept apart from the region, which travels to the workers."""
        shapes = table.polygons and table.polygons._replace(shapes=table.polygons.shapes[self.rows])
        if (cells := self.cells) is None:
            return Geography(polygons=shapes)
        place = table.georeference
        if table.axes[0].lower() != "row":
            ys, xs = (cells.labels[name].astype(float) for name in table.axes)
            place = Georeference.of_centres(cells.places[-2], ys, cells.places[-1], xs, table.crs)
        return Geography(cells.shape, cells.places, place)
