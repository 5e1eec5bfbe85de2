"""The autonormal model, whose likelihood is exact."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Array, Floats, Integers, digest, frozen
from distmcml.errors import InputError
from distmcml.files.calls import records_arguments
from distmcml.models.conditionals import ClosedForm
from distmcml.models.design import Formula
from distmcml.models.hessian import Moments
from distmcml.models.lattice import responses
from distmcml.models.lattice.determinant import Interaction
from distmcml.models.lattice.gof_statistics import FieldMeasures
from distmcml.models.lattice.region import NeighbourhoodSpec, Region
from distmcml.models.lattice.study import NewSites, Study
from distmcml.models.protocols import (
    ReferencePoint,
    Simulator,
    linear_simulator,
)
from distmcml.models.sampler import (
    DEFAULT_WARMUP,
    ChainSize,
    ModelSampler,
)
from distmcml.models.transform import LinearTransform

VARIANCE = "variance"


def _digest_of(values: Floats) -> str:
    return digest(values / np.abs(values).max(), np.log(np.abs(values).max()))


class Autonormal:
    """Besag's autonormal model: a Gaussian field, or conditional autoregression.

    Parameters
    ----------
    data : str, path, array_like or table, optional
        A file or `"example:NAME"`; a 2-D or 3-D array of NumPy or xarray, with NaN outside the
        region; a table with the columns `row` and `col`; or a GeoDataFrame.
        The values are any numbers.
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

    Attributes
    ----------
    names : tuple of str
        The names of the parameters: the covariates, `variance`, and then the dependence.
    description : str
        The model's kind and size, as in the first line of a summary.
    reading : str
        What was read, in a line to check against the data.
    notes : tuple of str
        What the user should know about how the data were read.

    Notes
    -----
    With m_i = x_i·β + offset_i, each site given the rest is

        y_i | rest ~ N(m_i + dependence·Σ_(j~i) w_ij·(y_j - m_j), variance),

    where w_ij is 1 unless weights are given. So y is normal with the mean m and the precision
    (I - dependence·W)/variance, which must be positive definite. The likelihood is exact.
    """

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
    ) -> None:
        neighbourhood = NeighbourhoodSpec(
            neighbours, boundary, directions, edges, weights, site_id, independent
        )
        parsed = Formula(formula)
        table, parsed.response = neighbourhood.table(data, shape, parsed, covariates)
        inside, is_unobserved = responses.find_sites(table, parsed.response)
        if is_unobserved.any():
            raise InputError(
                f"{table.where(parsed.response)(int(np.argmax(is_unobserved)))}: the autonormal "
                "model has no unobserved sites. Leave the cell empty, to put it outside the region."
            )
        values = responses.read_numbers(table, parsed.response, inside)
        self.region = region = Region(table, inside, neighbourhood, parsed.columns)
        self._covariates, self._design, basis = region.design(table, parsed)
        if VARIANCE in self._covariates.names:
            raise InputError(f"A covariate cannot be called {VARIANCE!r}. Rename the column.")
        offset = region.offset(table, parsed, is_log=False)
        # The model is that of the data less the offset, which draws get back.
        self._offset: Floats | float = 0.0 if offset is None else offset
        values = values - self._offset * (data is not None)
        self._values, self._notes = None if data is None else values, tuple(table.notes)
        self._reading = region.account(table, parsed.response)
        self.study = Study.of(parsed, neighbourhood, region, table)
        self._interaction, self._width = Interaction(region), len(basis)

        # Working parameters are 0 at the least-squares fit, in the units of its residuals.
        fitted = self._design.T @ values / len(values)
        residuals = values - self._design @ fitted
        scale = 1.0 if data is None else float(np.sqrt(np.mean(residuals**2)))
        if scale <= 1e-10 * np.abs(values).max():
            raise InputError(f"{table.source}: the formula leaves no variation to model.")
        count = len(region.dependences)
        self._origin = np.concatenate([basis @ fitted, [scale**2], np.zeros(count)])
        self._basis = np.diag([0] * self._width + [scale**2] + [1 / region.unit] * count)
        self._basis[: self._width, : self._width] = scale * basis
        both = np.column_stack([self._design, residuals / scale])
        self._grams = np.array(
            [both.T @ both, *(both.T @ (w @ both) for w in self._interaction.matrices)]
        )

    def __repr__(self) -> str:
        return f"<{self.description}>"

    @property
    def names(self) -> tuple[str, ...]:
        return *self._covariates.names, VARIANCE, *self.region.dependences

    @property
    def description(self) -> str:
        null = "" if self.region.dependences else ", without dependence"
        return f"Autonormal model{null}: {self.region.description}"

    @property
    def formula(self) -> str:
        return self.study.formula.text

    @property
    def reading(self) -> str:
        return self._reading

    @property
    def notes(self) -> tuple[str, ...]:
        return self._notes

    @property
    def size(self) -> int:
        return self.region.size

    @property
    def draw_bytes(self) -> int:
        return 8 * self.region.size

    @property
    def transform(self) -> LinearTransform:
        return LinearTransform(self.names, frozen(self._basis), frozen(self._origin))

    @property
    def has_data(self) -> bool:
        return self._values is not None

    @property
    def fingerprint(self) -> str:
        return _digest_of(self._data() + self._offset)

    @property
    def layout_fingerprint(self) -> str:
        return self.region.digest(self._covariates.matrix)

    def _data(self) -> Floats:
        return responses.require_data(self._values)

    def _measure(self, fields: Floats) -> Floats:
        pairs = [(fields.T * (w @ fields.T)).sum(axis=0) / 2 for w in self._interaction.matrices]
        own = fields @ self._covariates.matrix, (fields**2).sum(axis=1)
        return np.column_stack([*own, *np.multiply(pairs, self.region.unit)])

    def statistics(self) -> Floats:
        """Σ x·y for each covariate, Σ y², and Σ w·y·y over the pairs; y less any offset."""
        return self._measure(self._data()[None])[0]

    def _parts(self, thetas: Floats) -> tuple[Floats, Floats, Floats]:
        """What turns the columns of the `_grams` into residuals; the variance; and ρ."""
        width = self._width
        contrasts = np.concatenate([-thetas[..., :width], np.ones((*thetas.shape[:-1], 1))], -1)
        return contrasts, 1 + thetas[..., width], thetas[..., width + 1 :]

    def _log_density(self, variance: Any, log_determinant: Any, square: Any) -> Any:
        spread = 2 * math.pi * self._origin[self._width] * variance
        return (log_determinant - self.size * np.log(spread) - square / variance) / 2

    def log_likelihoods(self, thetas: Floats) -> Floats:
        contrasts, variances, rhos = self._parts(thetas)
        sums = np.einsum("ni,dij,nj->nd", contrasts, self._grams, contrasts)
        squares, is_valid = sums[:, 0] - (sums[:, 1:] * rhos).sum(axis=1), variances > 0
        found, logs = np.full(len(thetas), -math.inf), self._interaction.log_determinants(rhos)
        found[is_valid] = self._log_density(variances[is_valid], logs[is_valid], squares[is_valid])
        return found

    def exact_moments(
        self, theta: Floats, on_progress: Callable[[float], None] = lambda _: None
    ) -> Moments:
        """The covariance is the expected information, and the Hessian the observed one."""
        self._data()
        on_progress(1.0)
        (contrast, variance, rho), width = self._parts(theta), self._width
        log_determinant, slopes, second_derivatives = self._interaction.expansion(rho)
        if variance <= 0 or log_determinant == -math.inf:
            return Moments(math.inf, np.zeros(len(theta)), np.eye(len(theta)))
        gram = self._grams[0] - np.tensordot(rho, self._grams[1:], 1)
        neighbour_terms, square = self._grams[1:] @ contrast, contrast @ gram @ contrast
        mean_score, pairs = (gram @ contrast)[:width], neighbour_terms @ contrast
        gradient = np.concatenate(
            [mean_score, [(square / variance - self.size) / 2], (pairs + slopes * variance) / 2]
        )

        def information(
            mean_score: Floats, neighbour_terms: Floats, square: Any, pairs: Floats
        ) -> Floats:
            found, rest = np.zeros((len(theta),) * 2), slice(width + 1, None)
            found[:width, :width], found[rest, rest] = (
                gram[:width, :width] / variance,
                -second_derivatives / 2,
            )
            found[width, :width], found[rest, :width] = (
                mean_score / variance**2,
                neighbour_terms / variance,
            )
            found[width, width] = (square / variance - self.size / 2) / variance**2
            found[rest, width] = pairs / (2 * variance**2)
            return np.tril(found) + np.tril(found, -1).T

        expected = information(
            0 * mean_score, 0 * neighbour_terms[:, :width], self.size * variance, -slopes * variance
        )
        observed = information(mean_score, neighbour_terms[:, :width], square, pairs)
        return Moments(
            -self._log_density(variance, log_determinant, square),
            -gradient / variance,
            expected,
            observed if np.linalg.eigvalsh(observed)[0] > 0 else expected,
        )

    def reference_point(self) -> ReferencePoint:
        theta = np.zeros(len(self._basis))
        moments = self.exact_moments(theta)
        information = moments.covariance
        return ReferencePoint(
            theta, -moments.log_constant, -moments.mean, information, information / self.size
        )

    def sampler(self) -> ModelSampler:
        return _ExactDraws(self)

    def simulator(self, params: ArrayLike) -> Simulator:
        source = linear_simulator(self, params)
        _, variance, rho = self._parts(source.theta)
        if variance <= 0 or self._interaction.factors(rho) is None:
            most = abs(self.region.graph.matrix()).sum(axis=1).max()
            raise InputError(
                "There is no field with these parameters. The variance must be above 0, and the "
                f"dependence not much beyond ±{1 / (most * self.region.unit):.3g}."
            )
        return source._replace(is_independent=True)

    def own_sites(self) -> NewSites:
        offset = np.broadcast_to(self._offset, self.size)
        variables = self.study.formula.memory.variables
        return NewSites(
            self.region, self.study.geography, self._covariates.matrix, offset, variables
        )

    def at_sites(self, new: NewSites) -> "Autonormal":
        """The model without data, on other sites or with other covariates."""
        other = copy.copy(self)
        other.region, other._interaction, other._values = new.region, Interaction(new.region), None
        other._covariates, other._offset = self._covariates._replace(matrix=new.matrix), new.offset
        other._basis = self._basis.copy()
        other._basis[self._width + 1 :] *= self.region.unit / new.region.unit
        other.study = self.study._replace(geography=new.geography)
        other._notes, other._reading = new.notes, new.reading
        return other

    def observed(self) -> Floats:
        """The response at each site."""
        return self._data() + self._offset

    def marginals(self) -> ClosedForm:
        """The means m, at the sites."""
        matrix, transform = self._covariates.matrix, self.transform
        return ClosedForm(
            lambda theta: matrix @ transform.to_user(theta)[: self._width] + self._offset,
            lambda theta: matrix @ self._basis[: self._width],
        )

    def given_rest(self) -> ClosedForm:
        """The mean of each site given its neighbours."""
        means, matrices = self.marginals(), self._interaction.matrices

        def pull(theta: Floats, values: Floats) -> Floats:
            pairs = zip(theta[self._width + 1 :], matrices, strict=True)
            return sum((rho * (w @ values) for rho, w in pairs), 0 * values)

        def slopes(theta: Floats) -> Floats:
            own, residuals = means.slopes(theta), self.observed() - means.values(theta)
            found = own - pull(theta, own)
            for column, matrix in enumerate(matrices, self._width + 1):
                found[:, column] = matrix @ residuals
            return found

        def values(theta: Floats) -> Floats:
            return (own := means.values(theta)) + pull(theta, self.observed() - own)

        return ClosedForm(values, slopes)

    def measures(self, theta: Floats) -> tuple[FieldMeasures, Array]:
        """For a check; and the data, as they take them."""
        given = self.region, self._design, np.ones(self.size, bool)
        return FieldMeasures(*given, None, False), self._data()

    def pearson_residuals(self, theta: Floats) -> Floats:
        """Given the neighbours."""
        variance = self.transform.to_user(theta)[self._width]
        return (self.observed() - self.given_rest().values(theta)) / variance**0.5

    def unpack(self, rows: Array) -> Array:
        return self.region.to_grids(rows + self._offset, float)

    def observed_map(self) -> Array:
        return self.unpack(self._data()[None])[0]

    def spell(self, values: Array) -> Any:
        return values.astype(str)


class _ExactDraws:
    """The autonormal model's sampler, whose every step is an independent draw."""

    replicas, warmup = 16, DEFAULT_WARMUP

    def __init__(self, model: Autonormal) -> None:
        self._model, self.cost = model, 200 * model.size
        self.replicas = max(self.replicas, len(model.names))
        self.per_replica = ChainSize(self.replicas, self.cost * self.replicas)

    def _draw(self, fields: Floats, theta: Floats, rng: np.random.Generator) -> Floats:
        model, width = self._model, self._model._width
        params = model.transform.to_user(theta)
        noise = model._interaction.draw(theta[width + 1 :], len(fields), rng)
        fields[:] = model._covariates.matrix @ params[:width] + params[width] ** 0.5 * noise
        own = model.statistics() if model.has_data else 0
        return (model._measure(fields) - own) @ model.transform.basis

    def prepare(self, parameters: int) -> None:
        pass

    def start(self, inits: Integers, theta: Floats) -> Array:
        return np.zeros((len(inits), self._model.size))

    def advance(self, state: Array, thetas: Floats, steps: int, rng: np.random.Generator) -> Floats:
        each = np.broadcast_to(thetas, (steps, thetas.shape[1]))
        return np.array([self._draw(state, theta, rng).T for theta in each])

    def advance_per_replica(
        self, state: Array, thetas: Floats, steps: int, rng: np.random.Generator
    ) -> Floats:
        pairs = zip(state[:, None], thetas, strict=True)
        return np.concatenate([self._draw(field, theta, rng) for field, theta in pairs])

    def draw_exactly(self, theta: Floats, rng: np.random.Generator) -> tuple[Array, Floats]:
        state = np.empty((self.replicas, self._model.size))
        return state, self._draw(state, theta, rng).T

    def export(self, state: Array, replicas: int) -> Array:
        return state[:replicas].copy()
