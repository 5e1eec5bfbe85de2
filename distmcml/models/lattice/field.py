"""What fields of classes share: their data, their choice of sampler, and their exact likelihood."""

import copy
import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Array, Floats, Integers, frozen
from distmcml.errors import InputError, require_choice
from distmcml.files.table import Table
from distmcml.models.conditionals import ClosedForm, Conditionals
from distmcml.models.design import Formula
from distmcml.models.hessian import Moments, observed_moments
from distmcml.models.lattice import transfer
from distmcml.models.lattice.categorical_sampler import CategoricalSampler
from distmcml.models.lattice.chances import FieldChances
from distmcml.models.lattice.conditionals import pseudo_scores
from distmcml.models.lattice.factors import Factors, may_be_quick
from distmcml.models.lattice.gof_statistics import FieldMeasures
from distmcml.models.lattice.potentials import PotentialFamily, Potentials
from distmcml.models.lattice.region import NeighbourhoodSpec, Region
from distmcml.models.lattice.responses import SiteMask, require_data
from distmcml.models.lattice.study import NewSites, Study
from distmcml.models.parallel_tempering import ParallelTempering
from distmcml.models.protocols import (
    ChangeStatistics,
    ExtremeState,
    Fallback,
    FrozenEnd,
    MissingSites,
    PseudoScores,
    Simulator,
    hessian_of,
    linear_simulator,
)
from distmcml.models.sampler import (
    DEFAULT_WARMUP,
    FULL,
    ModelSampler,
    Sampler,
)
from distmcml.models.transform import LinearTransform
from distmcml.reasons import StopReason

GIBBS, METROPOLIS, CLUSTERS, COUPLED = "gibbs", "metropolis", "swendsen-wang", "coupled"
SAMPLERS = ("auto", GIBBS, METROPOLIS, CLUSTERS, COUPLED)
# Where neighbours are more correlated than this, Gibbs scans are not the quickest.
_STRONG_CORRELATION = 0.25
# A ladder for more sites would not reach far enough to help.
_MAX_TO_COUPLE = 2**12
_MIN_FOR_PHASES = 1000
# Scans are given up after about the work of a whole fit with clusters; see `WarmupBudget`.
_WARMUP_OF_SCANS = DEFAULT_WARMUP._replace(work=2**28)


class Field(ABC):
    """A Markov random field of classes. A subclass reads them, and defines the statistics."""

    _has_fast_scans = is_binary = False

    def __repr__(self) -> str:
        return f"<{self.description}>"

    def _set_up(
        self,
        table: Table,
        formula: Formula,
        neighbourhood: NeighbourhoodSpec,
        mask: SiteMask,
        labels: Array | None,
        sampler: str,
    ) -> None:
        """`labels` has the class of each row of the table."""
        require_choice("sampler", sampler, SAMPLERS)
        inside, self._asked = mask.inside, sampler
        self.region = region = Region(table, inside, neighbourhood, formula.columns)
        self._is_observed = mask.is_observed[inside]
        self._labels = None if labels is None else labels[inside].astype(np.uint8)
        if not (region.graph.neighbour_sums(self._is_observed)[self._is_observed]).any():
            raise InputError(
                f"{table.source}: no two observed sites are neighbours, so even the sign of the "
                "dependence cannot be told."
            )
        self._covariates, self._design, basis = region.design(table, formula, self._is_observed)
        self._names = (*self._covariate_names(), *region.dependences)
        if not self._names:
            raise InputError("With no covariate and no dependence, there is nothing to fit.")
        self._basis = np.eye(len(self._names)) / region.unit
        own = len(self._names) - len(region.dependences)
        self._basis[:own, :own] = np.kron(np.eye(len(self.classes) - 1), basis)
        self._offset = region.offset(table, formula)
        self.study = Study.of(formula, neighbourhood, region, table)
        self._notes = tuple(table.notes)
        self._reading = region.account(table, formula.response, int((~self._is_observed).sum()))

    def _choose_sampler(self) -> None:
        self._moves = self._asked
        if self._asked == "auto":
            is_strong = not self.is_independent and self._is_strongly_dependent()
            self._moves = (
                GIBBS if not is_strong else METROPOLIS if self._has_fast_scans else CLUSTERS
            )
        if self._moves == METROPOLIS and not self._has_fast_scans:
            raise InputError(
                "Metropolis scans are for binary fields without centring, directions or unobserved "
                "sites. Choose another sampler."
            )
        if self._moves == COUPLED and not self._is_plain:
            raise InputError("Coupled chains cannot take centring or unobserved sites.")

    def _is_strongly_dependent(self) -> bool:
        if self._labels is None:
            return not self._has_fast_scans
        graph, seen = self.region.graph, self._is_observed
        shared = spread = 0.0
        for label in range(len(self.classes)):
            centred = ((self._labels == label) - (self._labels[seen] == label).mean()) * seen
            shared += (centred * graph.neighbour_sums(centred)).sum()
            spread += centred[seen].var()
        pairs = (seen[graph.sources()] & seen[graph.neighbours]).sum()
        return bool(abs(shared) / pairs > _STRONG_CORRELATION * spread)

    @property
    @abstractmethod
    def classes(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def description(self) -> str: ...

    @property
    @abstractmethod
    def layout_fingerprint(self) -> str: ...

    @abstractmethod
    def statistics(self) -> Floats:
        """Over the observed sites, and the pairs of them."""

    @abstractmethod
    def unpack(self, rows: Array) -> Array: ...

    @abstractmethod
    def _covariate_names(self) -> list[str]: ...

    @abstractmethod
    def _with_dependence(self) -> Potentials:
        """The potentials of `statistics` in working units, with a parameter for every graph."""

    def _linear_potentials(self) -> Potentials:
        found, kept = self._with_dependence(), slice(len(self._names))
        return found._replace(
            recode=found.recode[kept], readout=found.readout[kept], constant=found.constant[kept]
        )

    @cached_property
    def _family(self) -> PotentialFamily:
        return self._linear_potentials()

    def _described(self, title: str) -> str:
        unseen = (
            f"; {self._is_missing.sum():,} sites unobserved" if self._is_missing is not None else ""
        )
        null = ", without dependence" * self.is_independent
        return f"{title}{null}: {self.region.description}{unseen}"

    @property
    def formula(self) -> str:
        return self.study.formula.text

    @property
    def ratios(self) -> tuple[str, Floats]:
        return "odds ratio", np.ones(len(self._names))

    @property
    def is_independent(self) -> bool:
        return not self.region.dependences

    @property
    def names(self) -> tuple[str, ...]:
        return self._names

    @property
    def reading(self) -> str:
        return self._reading

    @property
    def notes(self) -> tuple[str, ...]:
        return self._notes

    @property
    def size(self) -> int:
        return int(self._is_observed.sum())

    @property
    def draw_bytes(self) -> int:
        return 4 * self.region.size

    @property
    def transform(self) -> LinearTransform:
        return LinearTransform.scaling(self._names, frozen(self._basis))

    @property
    def dependence(self) -> Array:
        return np.arange(len(self._names), 0, -1) <= len(self.region.dependences)

    @property
    def has_data(self) -> bool:
        return self._labels is not None

    @property
    def _is_missing(self) -> Array | None:
        return None if self._is_observed.all() else ~self._is_observed

    def has_missing(self) -> bool:
        return self._is_missing is not None

    @property
    def _is_plain(self) -> bool:
        """Whether it is a linear family with complete data."""
        return hessian_of(self) is None

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self._data()[self._is_observed].tobytes()).hexdigest()[:16]

    def _data(self) -> Array:
        return require_data(self._labels)

    def independent_changes(self, design: ChangeStatistics) -> Iterable[ChangeStatistics]:
        return [design._replace(changes=design.changes[:, ~self.dependence])]

    def trust_metric(self, design: ChangeStatistics) -> Floats:
        changes, counts = design.changes, design.counts
        mean_square = changes.T @ (changes * counts[:, None]) / counts.sum()
        # The floor keeps it invertible for data so regular that a statistic never changes.
        return mean_square + 0.05 * np.eye(len(mean_square))

    def pseudo_scores(self, theta: Floats) -> PseudoScores:
        seen, labels = self._is_observed, self._data()
        labels = np.where(seen, labels, np.bincount(labels[seen]).argmax())
        return pseudo_scores(self.region, self._family.at(theta), labels, theta)

    def other_starts(self, guess: Floats) -> list[Floats]:
        return []

    def estimate_notes(self, params: Floats) -> list[str]:
        return []

    def explain_nonconvergence(
        self, steps: int, theta: Floats, rows: Floats
    ) -> tuple[StopReason, str]:
        remedies = [*self._other_models(), "covariates that explain the patches"]
        remedies += ["a coarser grid"] * (self.region.cells is not None)
        pseudo = (
            " With --method mple, the pseudo-likelihood gives an answer at once, with valid "
            "standard errors."
        )
        return StopReason.SLOW_MIXING, (
            f"The chains have not settled after {steps:,} steps each, so the estimate cannot be "
            "trusted. The map has large uniform patches. The model can explain them only by a "
            "dependence near or past a phase transition, where simulated maps keep their patches "
            f"for too long.{pseudo * (not self.has_missing())} For the likelihood itself, try "
            f"{', or '.join(remedies)}."
        )

    def _other_models(self) -> list[str]:
        """Those for the same map whose chains may mix better."""
        return ["fewer classes"] * (len(self.classes) > 2)

    def fallback(self) -> Fallback | None:
        is_scanned = self._moves in (GIBBS, METROPOLIS)
        may_couple = self._moves == CLUSTERS and self.region.size <= _MAX_TO_COUPLE
        if self._asked != "auto" or not (is_scanned or (may_couple and self._is_plain)):
            return None
        other = copy.copy(self)
        other._moves = CLUSTERS if is_scanned else COUPLED
        other._notes += (
            "Single-site scans mixed slowly, so Swendsen-Wang moves were added."
            if is_scanned
            else "Swendsen-Wang moves mixed slowly, so the chains were coupled.",
        )
        return Fallback(other, _WARMUP_OF_SCANS if is_scanned else None)

    def _sampler_of(
        self, family: PotentialFamily, data: Array | None, is_missing: Array | None
    ) -> ModelSampler:
        size, in_clusters = len(self._names), self._moves != GIBBS
        sampler = CategoricalSampler(
            self.region, family, size, data, is_missing, in_clusters=in_clusters
        )
        if self._moves == COUPLED:
            return ParallelTempering(sampler, np.zeros(size), self.region.size)
        return sampler

    def sampler(self) -> ModelSampler:
        return self._sampler_of(self._family, self._labels, self._is_missing)

    def plain_sampler(self) -> Sampler | None:
        """With single-site scans, which suffice for annealing. None if centred or incomplete."""
        if not self._is_plain:
            return None
        plain = copy.copy(self)
        plain._moves = self._moves if self._moves == METROPOLIS else GIBBS
        return plain.sampler()

    @property
    def may_change_sampler(self) -> bool:
        return self._asked in ("auto", CLUSTERS)

    def lattice_order(self) -> Floats | None:
        return None if self.region.cells is None else self._order

    @cached_property
    def _order(self) -> Floats:
        """θ·this is the mean coupling of a site, over the critical one of a square lattice."""
        potentials, region = self._family.at(np.zeros(len(self._names))), self.region
        pairs = [g.pairs if g.weights is None else g.weights.sum() / 2 for g in region.graphs]
        critical = math.log1p(potentials.classes**0.5)
        return potentials.by_graph(potentials.recode) @ pairs / (2 * region.size * critical)

    def frozen_end(self) -> FrozenEnd | None:
        """A ray that favours the commonest class or, with no covariates at all, agreement."""
        graph, width, labels = self.region.graph, self._design.shape[1], self._data()
        is_repulsive = graph.weights is not None and graph.weights.min() <= 0
        if not self._is_plain or is_repulsive or self.is_independent:
            return None
        potentials, classes = self._family.at(np.zeros(len(self._names))), len(self.classes)
        label, direction = np.bincount(labels).argmax(), np.zeros(len(self._names))
        if width and (self._design[:, 0] == 1).all():
            favoured = (np.arange(1, classes) == label) - 1.0 * (label == 0)
            direction[: (classes - 1) * width : width] = favoured / potentials.recode[0, 0]
            log_count, init = 0.0, None
        elif not potentials.by_class(potentials.natural(np.eye(len(direction)))).any():
            direction[:] = 1 / potentials.by_graph(potentials.recode).sum(axis=1)
            log_count, init = (graph.components().max() + 1) * math.log(classes), FULL
        else:
            return None
        loads = np.vstack([potentials.natural(0 * direction), potentials.readout])
        by_class, sizes = potentials.by_class(loads), (len(potentials.columns), classes)
        counts = np.bincount(potentials.kinds * classes + labels, minlength=math.prod(sizes))
        gains = np.einsum("kc,kcr->r", counts.reshape(sizes), by_class[:, [label]] - by_class)
        for each, tie in zip(self.region.graphs, potentials.by_graph(loads).T, strict=True):
            gains += tie * each.weight_between(labels)
        state = ExtremeState(gains[1:], float(gains[0]))
        return FrozenEnd(direction, state, log_count, init, self._order)

    def search_start(self, guess: Floats) -> Floats:
        """Past the critical point, the MLE of a large lattice is where its ordered phases are all
        but equally likely. A search that starts inside one of them cannot see the others."""
        region, is_dependence = self.region, self.dependence
        if region.cells is None or region.size < _MIN_FOR_PHASES or not self._is_plain:
            return guess
        potentials, order = self._family.at(guess), self._order @ guess
        if order < 1.1:
            return guess
        start = guess * is_dependence * 1.05 / order
        # The covariates cancel what they can of the bias of the dependence toward one class.
        levels = potentials.by_class(potentials.natural(start[None]))[potentials.kinds, 1:, 0]
        per_unit = potentials.recode[0, 0] if self._design.size else 1.0
        start[~is_dependence] = -(levels.T @ self._design).ravel() / region.size / per_unit
        return start

    def _conditional_sampler(self, family: PotentialFamily) -> CategoricalSampler:
        given = self.region, family, len(self._names), self._labels, self._is_missing
        return CategoricalSampler(*given, in_clusters=self._moves != GIBBS, is_conditional=True)

    def missing_sites(self, theta: Floats) -> MissingSites:
        is_missing, potentials = ~self._is_observed, self._family.at(theta)
        sampler = self._conditional_sampler(potentials._replace(readout=potentials.recode))
        columns = {name: column[is_missing] for name, column in self.region.site_columns().items()}
        return MissingSites(sampler, np.flatnonzero(is_missing), self.classes, columns)

    def own_sites(self) -> NewSites:
        offset = np.zeros(self.region.size) if self._offset is None else self._offset
        variables = self.study.formula.memory.variables
        return NewSites(
            self.region, self.study.geography, self._covariates.matrix, offset, variables
        )

    def at_sites(self, new: NewSites) -> Self:
        """The model without data, on other sites or with other covariates."""
        other, width = copy.copy(self), self._design.shape[1]
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(other, name)
        other.region, other._covariates = new.region, self._covariates._replace(matrix=new.matrix)
        other._design = np.einsum("ij,jk->ik", new.matrix, self._basis[:width, :width])
        other._offset = new.offset if new.offset.any() else None
        other._basis = self._basis.copy()
        other._basis[self.dependence] *= self.region.unit / new.region.unit
        other._labels, other._is_observed = None, np.ones(new.region.size, bool)
        other.study = self.study._replace(geography=new.geography)
        other._notes, other._reading = new.notes, new.reading
        return other

    def observed(self) -> Floats:
        """The number of each site's class, from 0; NaN where it is unobserved."""
        return np.where(self._is_observed, self._data(), np.nan)

    def _chances(self) -> FieldChances:
        return FieldChances(self.region.graphs, self._family, len(self.classes), self.is_binary)

    def complete_sampler(self) -> ModelSampler:
        """That of whole fields, whatever was observed."""
        return self._sampler_of(self._family, self._labels, None)

    def marginals(self) -> Conditionals | ClosedForm:
        if self.is_independent:
            return self._chances().given(np.zeros(self.region.size))
        return self._chances().with_sampler(self.complete_sampler())

    def given_rest(self) -> Conditionals | ClosedForm:
        """The chances given the neighbours, averaged over any that are unobserved."""
        if self.is_independent or not self.has_missing():
            return self._chances().given(self._data())
        return self._chances().with_sampler(self._conditional_sampler(self._family))

    def measures(self, theta: Floats) -> tuple[FieldMeasures, Array]:
        """For a check at θ; and the data, as they take them."""
        given = self.region, self._design, self._is_observed, self._family.at(theta)
        return FieldMeasures(*given, self.is_binary), self._data()

    def pearson_residuals(self, theta: Floats) -> Floats:
        """Given the neighbours, of which the unobserved count as the commonest class. Those of a
        Potts model are for the event that a site has the class that it has."""
        seen, labels = self._is_observed, self._data()
        labels = np.where(seen, labels, np.bincount(labels[seen]).argmax())
        chances = self._chances().given(labels).values(theta).reshape(len(labels), -1)
        chance = chances[:, 0] if self.is_binary else chances[np.arange(len(labels)), labels]
        found = ((labels if self.is_binary else 1) - chance) / np.sqrt(
            chance * (1 - chance) + 1e-12
        )
        return np.where(seen, found, np.nan)

    def simulator(self, params: ArrayLike) -> Simulator:
        if self._is_plain:
            return linear_simulator(self, params)
        theta, linear = self.transform.to_working(params), self._linear_potentials()
        potentials, width = self._family.at(theta), linear.columns.shape[1] * (linear.classes - 1)
        # Centring adds columns after those of the plain statistics.
        added = potentials.recode.shape[1] - linear.recode.shape[1]
        readout = np.insert(linear.readout, [width] * added, 0, axis=1)
        potentials = potentials._replace(readout=readout, constant=linear.constant)
        return Simulator(
            self._sampler_of(potentials, None, None),
            theta,
            self.names,
            self.notes,
            lambda working: np.linalg.solve(self._basis.T, working.T).T,
            self.unpack,
        )

    @cached_property
    def _exact_order(self) -> Integers:
        potentials, region = self._family.at(np.zeros(len(self._names))), self.region
        entry = transfer.entry_size(len(potentials.readout), len(self._names))
        return transfer.narrowest_order(region.graph, region.sweeps(), len(self.classes), entry)

    @cached_property
    def _factors(self) -> Factors:
        potentials = self._family.at(np.zeros(len(self._names)))
        return Factors(self.region, potentials, len(self._names), self.has_missing())

    @cached_property
    def factorises(self) -> bool:
        return self._asked == "auto" and may_be_quick(self.region) and self._factors.is_quick

    def _summed(
        self, theta: Floats, is_held: Array, on_progress: Callable[[float], None]
    ) -> Moments:
        potentials = self._family.at(theta)
        if self._factors.is_quick:
            return self._factors.moments(potentials, self._data(), theta, is_held, on_progress)
        order = self._exact_order
        graphs = [graph.renumbered(order) for graph in self.region.graphs]
        given = graphs, potentials._replace(kinds=potentials.kinds[order]), self._data()[order]
        return transfer.exact_moments(*given, theta, is_held[order], on_progress)

    def exact_moments(
        self, theta: Floats, on_progress: Callable[[float], None] = lambda _: None
    ) -> Moments:
        free = self._summed(theta, np.zeros(self.region.size, bool), on_progress)
        held = self._summed(theta, self._is_observed, on_progress) if self.has_missing() else None
        return observed_moments(free, held, hessian_of(self), len(theta))

    @abstractmethod
    def _values_of(self, labels: Array) -> Array:
        """The number that stands for each class in the draws."""

    def observed_map(self) -> Array:
        values = np.where(self._is_observed, self._values_of(self._data()), np.nan)
        return self.region.to_grids(values[None], float)[0]

    def spell(self, values: Array) -> Any:
        """The text of each of the `values` that `unpack` gives."""
        return values.astype(int).astype(str)
