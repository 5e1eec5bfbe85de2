"""The Potts model."""

from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats, distinct_rows
from distmcml.errors import InputError
from distmcml.files import values
from distmcml.files.calls import records_arguments
from distmcml.formulas.terms import MAX_COLUMNS
from distmcml.models.design import Formula
from distmcml.models.lattice import responses
from distmcml.models.lattice.field import Field
from distmcml.models.lattice.potentials import Potentials, potts_potentials
from distmcml.models.lattice.region import NeighbourhoodSpec
from distmcml.models.protocols import (
    ChangeStatistics,
)


class Potts(Field):
    """The Potts model: a Markov random field of 2 to 32 unordered classes.

    Parameters
    ----------
    data : str, path, array_like or table, optional
        A file or `"example:NAME"`; a 2-D or 3-D array of NumPy or xarray, with NaN outside the
        region; a table with the columns `row` and `col`; or a GeoDataFrame.
        The classes are
        numbers or text.
    formula : str, default "y ~ 1"
        The response and the covariates, such as `"y ~ altitude"`. A grid offers the columns `y`,
        `row` and `col`. `"y ~ 0"` leaves out the intercept. There can be no offset.
    classes : int or sequence, optional
        The labels in order, or their number. By default they are those in the data, sorted. It is
        required without data.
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
    sampler : {"auto", "gibbs", "swendsen-wang", "coupled"}, default "auto"
        The Markov chain. `"auto"` turns to the last two if chains mix slowly.

    Attributes
    ----------
    names : tuple of str
        The names of the parameters: the covariates for each class but the first, and then the
        dependence.
    description : str
        The model's kind and size, as in the first line of a summary.
    reading : str
        What was read, in a line to check against the data.
    notes : tuple of str
        What the user should know about how the data were read.
    classes : tuple of str
        The labels. The first is the reference class.

    Notes
    -----
    With β = 0 for the first class, the probability of a field is

        P(y) ∝ exp(Σ_i x_i·β[y_i] + dependence·Σ_(i~j) w_ij·1(y_i = y_j)).

    Here i ~ j runs over each pair of neighbours once, and w_ij is 1 unless weights are given.
    """

    @records_arguments
    def __init__(
        self,
        data: Any = None,
        formula: str = "y ~ 1",
        *,
        classes: Any = None,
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
        sampler: str = "auto",
    ) -> None:
        neighbourhood = NeighbourhoodSpec(
            neighbours, boundary, directions, edges, weights, site_id, independent
        )
        parsed = Formula(formula)
        if parsed.terms.offsets:
            raise InputError(
                "A Potts model takes no offset, since it has a predictor for each class. With two "
                "classes, use the autologistic or Ising model."
            )
        table, parsed.response = neighbourhood.table(data, shape, parsed, covariates)
        mask = responses.find_sites(table, parsed.response, unobserved)
        if data is not None:
            self._classes, labels = responses.read_classes(table, parsed.response, classes)
        elif classes is None:
            raise InputError("Without data, give the number of classes.")
        else:
            self._classes, labels = responses.declared_classes(classes), None
        self._set_up(table, parsed, neighbourhood, mask, labels, sampler)
        if len(self.names) > MAX_COLUMNS:
            raise InputError(
                f"The classes and covariates make {len(self.names)} parameters, and the limit is "
                f"{MAX_COLUMNS}."
            )
        self._choose_sampler()

    @property
    def classes(self) -> tuple[str, ...]:
        return tuple(self._classes)

    def _covariate_names(self) -> list[str]:
        return [
            f"{name}[{label}]" for label in self._classes[1:] for name in self._covariates.names
        ]

    @property
    def description(self) -> str:
        against = f" (against {self._classes[0]!r})" if self._covariates.names else ""
        return self._described(f"Potts model, {len(self._classes)} classes{against}")

    def _with_dependence(self) -> Potentials:
        return potts_potentials(len(self._classes), self._design, len(self.region.graphs))

    @property
    def layout_fingerprint(self) -> str:
        return self.region.digest(self._covariates.matrix, len(self._classes))

    def _indicators(self) -> Floats:
        """A row for each site, with 1 for its class if it was observed."""
        return np.eye(len(self._classes))[self._data()] * self._is_observed[:, None]

    def statistics(self) -> Floats:
        indicators, region = self._indicators(), self.region
        pairs = [
            (indicators * (graph.matrix() @ indicators)).sum() / 2
            for graph in region.dependent_graphs
        ]
        return np.append(
            indicators.T[1:] @ self._covariates.matrix, np.multiply(pairs, region.unit)
        )

    def change_statistics(self, thorough: bool = False) -> ChangeStatistics:
        """An unobserved neighbour counts as the shares of the classes."""
        indicators, seen, count = self._indicators(), self._is_observed, len(self._classes)
        indicators[~seen] = indicators[seen].mean(axis=0)
        neighbour_sums = [graph.matrix() @ indicators for graph in self.region.dependent_graphs]
        sites, which = distinct_rows(
            np.column_stack([self._data(), self._design, *neighbour_sums])[seen]
        )
        labels, design, by_neighbours = np.split(sites, [1, 1 + self._design.shape[1]], axis=1)
        own = (np.eye(count)[None, :, 1:, None] * design[:, None, None]).reshape(
            len(sites), count, (count - 1) * design.shape[1]
        )
        sums = np.concatenate(
            [own, by_neighbours.reshape(len(sites), len(neighbour_sums), count).transpose(0, 2, 1)],
            2,
        )
        turned = sums[
            np.arange(len(sites))[:, None], (labels.astype(int) + np.arange(count)) % count
        ]
        changes = (turned[:, 1:] - turned[:, :1]).reshape(-1, len(self.names))
        return ChangeStatistics(
            changes, np.bincount(which).repeat(count - 1) * 1.0, alternatives=count - 1
        )

    @property
    def _codes(self) -> Floats:
        """Labels that are numbers stand for themselves, and others for their indices."""
        numbers = [values.to_number(label) for label in self._classes]
        is_numeric = None not in numbers and len(set(numbers)) == len(numbers)
        return np.array(numbers if is_numeric else range(len(numbers)), float)

    def unpack(self, rows: Array) -> Array:
        """As for `Autologistic`. Where the labels are text, a value is an index into `classes`."""
        is_small = (self._codes.astype(np.float32) == self._codes).all()
        return self.region.to_grids(self._values_of(rows), np.float32 if is_small else float)

    def _values_of(self, labels: Array) -> Array:
        return self._codes[labels]

    def spell(self, values: Array) -> Any:
        return np.array(self._classes, object)[(values[..., None] == self._codes).argmax(axis=-1)]
