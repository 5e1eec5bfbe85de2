"""The autologistic and Ising models."""

from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from distmcml.arrays import Array, Floats, merged_rows
from distmcml.compile_ahead import compile_ahead
from distmcml.errors import InputError, require_choice
from distmcml.files.calls import records_arguments
from distmcml.models.design import Formula
from distmcml.models.hessian import Curvature
from distmcml.models.lattice import kernels, responses
from distmcml.models.lattice.categorical_sampler import CategoricalSampler, step_cost
from distmcml.models.lattice.coding import PLUS_MINUS, ZERO_ONE, Coding
from distmcml.models.lattice.field import GIBBS, METROPOLIS, Field
from distmcml.models.lattice.potentials import (
    Centred,
    PotentialFamily,
    Potentials,
    binary_potentials,
)
from distmcml.models.lattice.region import NeighbourhoodSpec
from distmcml.models.lattice.rivals import FieldRivals
from distmcml.models.lattice.sampler import BinarySampler, GeneralSampler, scan_a_pair
from distmcml.models.protocols import (
    ChangeStatistics,
)
from distmcml.models.sampler import (
    ModelSampler,
)

_MANY_SITES, _FEW_CHAINS = 250_000, 2


class BinaryField(Field):
    """What the autologistic and Ising models share. They differ in their coding."""

    _title: ClassVar[str]
    _coding: ClassVar[Coding]
    is_binary = True

    @records_arguments
    def __init__(
        self,
        data: Any = None,
        formula: str = "y ~ 1",
        *,
        covariates: Any = None,
        shape: tuple[int, ...] | None = None,
        neighbours: int | str | None = None,
        boundary: str = "free",
        directions: bool = False,
        independent: bool = False,
        edges: Any = None,
        weights: Any = None,
        site_id: str | None = None,
        unobserved: Any = False,
        centred: bool = False,
        sampler: str = "auto",
        swap: bool = True,
    ) -> None:
        require_choice("swap", swap, (True, False))
        require_choice("centred", centred, (True, False))
        if centred and self._coding is not ZERO_ONE:
            raise InputError("Only the autologistic model can be centred.")
        if centred and independent:
            raise InputError("An independent model has no dependence to centre. Choose one.")
        neighbourhood = NeighbourhoodSpec(
            neighbours, boundary, directions, edges, weights, site_id, independent
        )
        parsed = Formula(formula)
        table, parsed.response = neighbourhood.table(data, shape, parsed, covariates)
        mask = responses.find_sites(table, parsed.response, unobserved)
        is_one = responses.read_binary(table, parsed.response)
        self._swap, self._is_centred = bool(swap), bool(centred)
        self._set_up(table, parsed, neighbourhood, mask, None if data is None else is_one, sampler)
        self._has_fast_scans = len(self.region.dependences) == 1 and self._is_plain
        self._choose_sampler()
        if self._is_packed and self._moves == GIBBS and weights is None:
            compile_ahead(kernels.advance, scan_a_pair)

    @property
    def classes(self) -> tuple[str, ...]:
        return str(self._coding.low), "1"

    @property
    def ratios(self) -> tuple[str, Floats]:
        return "odds ratio", np.full(len(self._names), float(self._coding.span))

    def _covariate_names(self) -> list[str]:
        return list(self._covariates.names)

    @property
    def description(self) -> str:
        title = f"Centred {self._title.lower()}" if self._is_centred else self._title
        return self._described(f"{title} model, {self._coding.label} coding")

    def _with_dependence(self) -> Potentials:
        return binary_potentials(self._design, self.region.graphs, self._coding, self._offset)

    @cached_property
    def _family(self) -> PotentialFamily:
        if self._is_centred:
            return Centred(self._design, self.region.graphs, self._offset)
        return self._linear_potentials()

    def curvature(self) -> Curvature | None:
        if self._is_centred and isinstance(family := self._family, Centred):
            return family.curvature()
        return None

    @property
    def layout_fingerprint(self) -> str:
        form = [self._coding.low, 1] if self._is_centred else [self._coding.low]
        if self._offset is None:
            return self.region.digest(self._covariates.matrix, *form)
        # Constants are relative to the data's own Σ offset·y.
        own = float(self._offset @ self._labels) if self._labels is not None else 0
        return self.region.digest(
            np.column_stack([self._covariates.matrix, self._offset]), *form, own
        )

    def _measure(self, design: Floats) -> Floats:
        values = self._coding.values(self._data()).astype(float) * self._is_observed
        graphs = self.region.dependent_graphs
        pairs = [(values * graph.neighbour_sums(values)).sum() / 2 for graph in graphs]
        return np.array([*((values * column).sum() for column in design.T), *pairs])

    def statistics(self) -> Floats:
        scales = np.where(self.dependence, np.diag(self._basis), 1)
        return self._measure(self._covariates.matrix) / scales

    def change_statistics(self, thorough: bool = False) -> ChangeStatistics:
        """An unobserved neighbour counts as the mean, and centring is by least squares."""
        seen, is_one = self._is_observed, self._data().astype(bool)
        values = self._coding.values(is_one)
        values = np.where(seen, values, values[seen].mean())
        if self._is_centred:
            fitted = self._design @ (self._design[seen].T @ values[seen]) / seen.sum()
            values = (values - np.clip(fitted, 0, 1)) * seen
        neighbour_sums = [graph.neighbour_sums(values) for graph in self.region.dependent_graphs]
        direction = np.where(is_one, -self._coding.span, self._coding.span)
        offsets = [] if self._offset is None else [self._offset]
        changes = np.column_stack([self._design, *neighbour_sums, *offsets]) * direction[:, None]
        changes, which = merged_rows(changes[seen])
        counts = np.bincount(which).astype(float)
        return (
            ChangeStatistics(changes[:, :-1], counts, changes[:, -1])
            if offsets
            else ChangeStatistics(changes, counts)
        )

    @property
    def _is_packed(self) -> bool:
        return self._has_fast_scans and self._moves in (GIBBS, METROPOLIS)

    @property
    def default_chains(self) -> int | None:
        """Every replica pays its own warm-up, which is most of a very large field's fit."""
        return _FEW_CHAINS if self._is_packed and self.region.size >= _MANY_SITES else None

    def sampler(self) -> ModelSampler:
        return self._packed_sampler(has_rivals=True) if self._is_packed else super().sampler()

    def complete_sampler(self) -> ModelSampler:
        return self._packed_sampler() if self._is_packed else super().complete_sampler()

    def _packed_sampler(self, *, has_rivals: bool = False) -> BinarySampler:
        labels = self._labels if has_rivals else None
        return BinarySampler(
            self.region.graph,
            self._design,
            self._coding,
            None if self._labels is None else self._labels.astype(bool),
            self._measure(self._design) if self.has_data else np.zeros(len(self._names)),
            metropolis=self._moves == METROPOLIS,
            swap=self._swap,
            offset=self._offset,
            general=None if labels is None else self._general_sampler(labels),
        )

    def _general_sampler(self, labels: Array) -> GeneralSampler:
        region = self.region
        rivals = FieldRivals(region.graph, labels, region.cells is not None, has_whole=True)
        given = region, self._family, len(self._names), labels
        make = partial(CategoricalSampler, *given, in_clusters=True, rivals=rivals)
        return GeneralSampler(
            rivals, make, step_cost(region, self._family.at(np.zeros(len(self._names))), True)
        )

    def unpack(self, rows: Array) -> Array:
        """Shape (draws, rows, columns) with NaN outside the region; (draws, sites) on a graph."""
        if self._is_packed:
            rows = np.unpackbits(rows, axis=1, count=self.region.size)
        return self.region.to_grids(self._values_of(rows))

    def _values_of(self, labels: Array) -> Array:
        return self._coding.values(labels)

    def _other_models(self) -> list[str]:
        return ["the -1/+1 coding (the ising model)"] * (self._coding is ZERO_ONE)

    def other_starts(self, guess: Floats) -> list[Floats]:
        """In a centred model, a higher μ can lower the log-odds once the dependence times the
        degree passes 4. Then a low, a middling and a high μ can all give much the same field."""
        if not self._is_centred:
            return []
        degrees = np.abs(
            [graph.neighbour_sums(np.ones(graph.nodes)) for graph in self.region.graphs]
        )
        is_strong = (np.abs(guess[self.dependence]) @ degrees).max() > 4
        if not (is_strong and self._design.size):
            return []
        level = np.append(self._design.mean(axis=0), np.zeros(len(degrees)))
        slopes = guess * ~self.dependence - level * (level @ guess)
        return [
            guess * self.dependence + height * level + factor * slopes
            for factor in ((0, -1, 1) if slopes.any() else (0,))
            for height in (0.0, -2.0, 2.0)
        ]


class Autologistic(BinaryField):
    """Besag's autologistic model: a Markov random field with the values 0 and 1.

    Parameters
    ----------
    data : str, path, array_like or table, optional
        A file or `"example:NAME"`; a 2-D or 3-D array of NumPy or xarray, with NaN outside the
        region; a table with the columns `row` and `col`; or a GeoDataFrame.
        The values are 0 and 1, or -1 and 1.
    formula : str, default "y ~ 1"
        The response and the covariates, such as `"y ~ altitude"`. A grid offers the columns `y`,
        `row` and `col`. `"y ~ 0"` leaves out the intercept.
    covariates : mapping, str, path or list, optional
        Rasters on the grid of `data`: a mapping from names to files or arrays, a file whose bands
        are named, or a list of those.
    shape : tuple of int, optional
        Rows and columns, or layers, rows and columns. It replaces `data` in a model that is only
        simulated.
    neighbours : int or {"rook", "queen"}, optional
        4 (the default, or rook) or 8 (queen); in 3-D, 6 (the default), 18 or 26. Polygons have
        queen neighbours by default.
    boundary : {"free", "torus"}, default "free"
        On a torus, opposite sides of the lattice are neighbours.
    directions : bool, default False
        Give each direction its own dependence parameter.
    independent : bool, default False
        Leave the dependence out, which gives the null model of an ordinary regression.
    edges : str, path, table or array_like, optional
        A neighbourhood graph to replace the lattice's: rows of two site names and perhaps a weight,
        or a GAL or GWT file. Sites are named by the column of `data` that has those names; in
        Python, if there is no column `id`, by their positions from 0.
    weights : str, path, array_like or sparse matrix, optional
        That graph as a symmetric matrix. Its labels, if it has any, are the sites' names. Otherwise
        it is in the order of `data`. libpysal's weights serve too.
    site_id : str, optional
        The column of `data` that names the sites, for `edges` or `weights`.
    unobserved : bool or array_like of bool, default False
        Sites that are in the region but were not seen, besides those marked `?`. True means every
        empty cell. An array must have the shape of the data.
    centred : bool, default False
        Centre each neighbour on its mean without dependence, so that β describes the large-scale
        trend (Caragea and Kaiser).
    sampler : {"auto", "gibbs", "metropolis", "swendsen-wang", "coupled"}, default "auto"
        The Markov chain. `"auto"` turns to the last two if chains mix slowly.
    swap : bool, default True
        Follow each scan of the fast binary sampler with Geyer's symmetry swap, which may exchange
        the two values at all sites.

    Attributes
    ----------
    names : tuple of str
        The names of the parameters: the covariates, and then the dependence.
    description : str
        The model's kind and size, as in the first line of a summary.
    reading : str
        What was read, in a line to check against the data.
    notes : tuple of str
        What the user should know about how the data were read.
    classes : tuple of str
        `("0", "1")`.

    Notes
    -----
    The probability of a field is

        P(y) ∝ exp(Σ_i y_i·(x_i·β + offset_i) + dependence·Σ_(i~j) w_ij·y_i·y_j).

    Here i ~ j runs over each pair of neighbours once, and w_ij is 1 unless weights are given.

    In the centred model, with μ_j = logistic(x_j·β + offset_j), the log-odds of a site given the
    rest are

        x_i·β + offset_i + dependence·Σ_(j~i) w_ij·(y_j - μ_j).
    """

    _title, _coding = "Autologistic", ZERO_ONE


class Ising(BinaryField):
    """The Ising model: a Markov random field with the values -1 and +1.

    Parameters
    ----------
    data : str, path, array_like or table, optional
        A file or `"example:NAME"`; a 2-D or 3-D array of NumPy or xarray, with NaN outside the
        region; a table with the columns `row` and `col`; or a GeoDataFrame.
        The values are -1 and 1; a 0 is read as -1.
    formula : str, default "y ~ 1"
        The response and the covariates, such as `"y ~ altitude"`. A grid offers the columns `y`,
        `row` and `col`. `"y ~ 0"` leaves out the intercept.
    covariates : mapping, str, path or list, optional
        Rasters on the grid of `data`: a mapping from names to files or arrays, a file whose bands
        are named, or a list of those.
    shape : tuple of int, optional
        Rows and columns, or layers, rows and columns. It replaces `data` in a model that is only
        simulated.
    neighbours : int or {"rook", "queen"}, optional
        4 (the default, or rook) or 8 (queen); in 3-D, 6 (the default), 18 or 26. Polygons have
        queen neighbours by default.
    boundary : {"free", "torus"}, default "free"
        On a torus, opposite sides of the lattice are neighbours.
    directions : bool, default False
        Give each direction its own dependence parameter.
    independent : bool, default False
        Leave the dependence out, which gives the null model of an ordinary regression.
    edges : str, path, table or array_like, optional
        A neighbourhood graph to replace the lattice's: rows of two site names and perhaps a weight,
        or a GAL or GWT file. Sites are named by the column of `data` that has those names; in
        Python, if there is no column `id`, by their positions from 0.
    weights : str, path, array_like or sparse matrix, optional
        That graph as a symmetric matrix. Its labels, if it has any, are the sites' names. Otherwise
        it is in the order of `data`. libpysal's weights serve too.
    site_id : str, optional
        The column of `data` that names the sites, for `edges` or `weights`.
    unobserved : bool or array_like of bool, default False
        Sites that are in the region but were not seen, besides those marked `?`. True means every
        empty cell. An array must have the shape of the data.
    centred : bool, default False
        Must be False. Only `Autologistic` can be centred.
    sampler : {"auto", "gibbs", "metropolis", "swendsen-wang", "coupled"}, default "auto"
        The Markov chain. `"auto"` turns to the last two if chains mix slowly.
    swap : bool, default True
        Follow each scan of the fast binary sampler with Geyer's symmetry swap, which may exchange
        the two values at all sites.

    Attributes
    ----------
    names : tuple of str
        The names of the parameters: the covariates, and then the dependence.
    description : str
        The model's kind and size, as in the first line of a summary.
    reading : str
        What was read, in a line to check against the data.
    notes : tuple of str
        What the user should know about how the data were read.
    classes : tuple of str
        `("-1", "1")`.

    Notes
    -----
    The probability of a field is

        P(y) ∝ exp(Σ_i y_i·(x_i·β + offset_i) + dependence·Σ_(i~j) w_ij·y_i·y_j).

    Here i ~ j runs over each pair of neighbours once, and w_ij is 1 unless weights are given.
    """

    _title, _coding = "Ising", PLUS_MINUS
