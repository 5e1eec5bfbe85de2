"""The general sampler: plans its moves, and drives its kernels."""

from functools import cached_property
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats, Integers, as_objects, is_among
from distmcml.models.ergm import constraints as held
from distmcml.models.ergm.census import EDGEWISE
from distmcml.models.ergm.compiled_formula import read_only
from distmcml.models.ergm.constraints import Constraints
from distmcml.models.ergm.general import kernels
from distmcml.models.ergm.general.formula import GeneralFormula, as_ties
from distmcml.models.ergm.general.moves import Moves
from distmcml.models.ergm.moves import alias_table
from distmcml.models.ergm.network import DIRECTED
from distmcml.models.ergm.network_sampler import NetworkSampler
from distmcml.models.ergm.parameters import INFINITE, Parameters
from distmcml.models.ergm.parts import MutualPairs
from distmcml.models.ergm.subgraphs import Triads
from distmcml.models.ergm.valued import ValuedTerm
from distmcml.models.protocols import ExtremeState
from distmcml.models.sampler import DATA, EMPTY, FULL

# A class of dyads is proposed by its density in the data, shrunk as by so many ties at the mean.
_SHRINKAGE, _LEVELS_PER_DOUBLING = 2.0, 2
# The shares of those moves in a sparse network; and a density at which they no longer help.
_TRIAD_SHARE, _REVERSE_SHARE, _DENSE, _SIZE_POWER = 0.35, 0.12, 0.5, 4
# Under a constraint there are no exact draws. A chain at θ = 0 stands in, once it has made so many
# moves for each tie, and for each factor of e in their number.
_SHUFFLES, _SHUFFLES_PER_LOG, _LONGEST_SHUFFLE = 10, 2, 8000
_DYADS_PER_SWAP = 2
_CELLS_AT_ONCE = 1 << 21


def value_laws(compiled: GeneralFormula, eta: Floats, classes: Integers) -> Floats:
    """P(y = k) in these classes, by the dyad-independent columns alone: (classes, values)."""
    tables = compiled.tables()
    slots, views = tables.measures[:, :2].T
    loads = np.append(eta, 0)[np.minimum(slots, len(eta))] * (views == 0)
    logs = (tables.rows[classes] * loads) @ tables.transforms[: len(loads)] + tables.reference
    chances = np.exp(logs - logs.max(axis=1, keepdims=True))
    return np.asarray(chances / chances.sum(axis=1, keepdims=True))


def class_pieces(compiled: GeneralFormula, classes: Integers) -> list[Integers]:
    return np.array_split(classes, 1 + len(classes) * compiled.largest // _CELLS_AT_ONCE)


def _fresh_law(values: Integers, largest: int) -> Floats:
    """Near the `values`, with long tails."""
    k = np.arange(largest + 1.0)
    law = 0.1 * (1 + k / (1 + values.max(initial=1))) ** -3 / (1 + values.max(initial=1))
    for value, count in zip(*np.unique(values, return_counts=True), strict=True):
        spread = 0.5 + value / 4
        law += (
            count
            / len(values)
            * np.exp(-((k - value) ** 2) / (2 * spread))
            / (2 * np.pi * spread) ** 0.5
        )
    law[0] = 0
    return np.asarray(law / law.sum())


def _candidates(compiled: GeneralFormula, constraints: Constraints) -> tuple[Integers, Integers]:
    """The `members` and `ranges` of `Moves`."""
    network, groups = compiled.network, compiled.network.network_of
    if constraints.groups is not None:
        groups = np.unique(groups * network.size + constraints.groups, return_inverse=True)[1]
    tails = network.tails
    if constraints.held == held.DEGREES:
        tails = np.isin(np.arange(network.size), network.edges[:, : 2 - network.has_arcs])
    members, ranges, used = [], [], 0
    for nodes in map(np.flatnonzero, (tails, network.heads)):
        members.append(nodes[np.argsort(groups[nodes], kind="stable")])
        sizes = np.bincount(groups[nodes], minlength=groups.max() + 1)
        ranges.append(np.column_stack([used + np.cumsum(sizes) - sizes, sizes])[groups])
        used += len(nodes)
    return np.concatenate(members), np.array(ranges)


class GeneralSampler(NetworkSampler):
    """The Metropolis-Hastings sampler of any ERGM. A valued network's edges have a third column."""

    _compiled: GeneralFormula

    def __init__(
        self,
        compiled: GeneralFormula,
        constraints: Constraints,
        parameters: Parameters,
        edges: float,
        extreme_state: ExtremeState | None,
        imputes: bool,
        shift: Floats | float = 0.0,
    ) -> None:
        super().__init__(compiled, parameters, edges, extreme_state, imputes, shift)
        self._constraints, network = constraints, compiled.network
        self._is_valued, self._has_rivals = (
            bool(network.reference),
            not (network.reference or constraints.held),
        )
        if constraints.held:  # a swap changes two dyads or more
            self.proposals = [self.proposals[0] // _DYADS_PER_SWAP]
        degree = 2 * edges / network.size
        each = (
            5
            + compiled.width / 4
            + sum(2 + degree / 2 + getattr(x, "cost", degree) for x in compiled.parts)
        )
        self.cost = int(self.replicas * sum(self.proposals) * each * (2 if constraints.held else 1))

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in super().__getstate__().items() if name != "_moves"}

    def _free_classes(self, part: int) -> Array:
        return ~self._compiled.is_fixed & (self._compiled.is_unknown | (part == 0))

    def _shares(self, density: float) -> tuple[float, float, float]:
        """Those of `Moves`. In a dense network, any dyad is as good as one near an edge."""
        parts, sparsity = self._compiled.parts, max(1 - density / _DENSE, 0.0)
        has_triads = any(
            getattr(x, "count", None) == EDGEWISE or isinstance(x, Triads) for x in parts
        )
        is_mutual = self._compiled.network.kind == DIRECTED and any(
            isinstance(x, MutualPairs | ValuedTerm) for x in parts
        )
        triads, reverses = (
            sparsity * _TRIAD_SHARE * has_triads,
            sparsity * _REVERSE_SHARE * is_mutual,
        )
        return triads, reverses, (1 - triads - reverses) * (1 - sparsity / 2)

    def _plan(self, part: int) -> Moves:
        compiled, network = self._compiled, self._compiled.network
        is_free, count = self._free_classes(part), len(compiled.examples)
        sizes = np.bincount(compiled.classes, minlength=count) * is_free
        filled = np.bincount(compiled.classes_of(network.edges), minlength=count) * is_free
        mean = (filled.sum() + 1) / (sizes.sum() + 1)
        densities = (filled + _SHRINKAGE) / (sizes + _SHRINKAGE / mean)
        # The larger networks of a collection mix the more slowly.
        nodes = network.by_network()[network.network_of[compiled.examples[:, 0]]]
        rates = (densities / mean + 0.1) * (nodes / nodes.max()) ** (_SIZE_POWER * (mean > _DENSE))
        levels = np.round(_LEVELS_PER_DOUBLING * np.log2(np.maximum(rates, 2.0**-30)))
        chances = 2 ** (levels / _LEVELS_PER_DOUBLING) * is_free
        chances /= chances @ sizes
        rows = np.flatnonzero(is_free[compiled.classes])
        rows = rows[np.argsort(levels.astype(np.int8)[compiled.classes[rows]], kind="stable")]
        own = chances[compiled.classes[rows]]
        bounds = np.concatenate([[0], 1 + np.flatnonzero(np.diff(own)), [len(rows)]])
        strata = alias_table(own[bounds[:-1]] * np.diff(bounds) * (len(bounds) - 1))
        fresh = _fresh_law(as_ties(network.ties)[:, 2], compiled.largest)
        sized = self.proposals[part], self.most_edges, self._constraints.held, *self._shares(mean)
        lists: Any = (
            compiled.dyads[rows],
            bounds,
            *strata,
            chances,
            *_candidates(compiled, self._constraints),
        )
        return read_only(Moves._make((*sized, *lists, fresh, np.cumsum(fresh))))

    @cached_property
    def _moves(self) -> list[Moves]:
        return [self._plan(part) for part in range(self.parts)]

    def _kernel(
        self,
        graphs: Array,
        moves: Moves,
        tables: Any,
        etas: Floats,
        steps: int,
        rng: np.random.Generator,
        is_per_replica: bool = False,
        penalty: kernels.Penalty | None = None,
        trials: Floats | None = None,
    ) -> Floats:
        width, nothing = self._compiled.width, np.zeros((0, 0))
        ties, bounds = as_ties(np.concatenate(list(graphs))), np.cumsum([0, *map(len, graphs)])
        if self._compiled.is_fixed.any() or self.parts > 1:
            is_free = moves.chances[self._compiled.classes_of(ties)] > 0
            ties = ties[np.lexsort((is_free, np.repeat(np.arange(len(graphs)), np.diff(bounds))))]
        out, seeds = (
            np.empty((len(graphs), steps, width)),
            rng.bit_generator.random_raw(len(graphs)),
        )
        moved = kernels.advance(
            tables,
            moves,
            np.array(etas, float, order="C"),
            read_only(penalty or kernels.Penalty(nothing, np.zeros(0), np.ones(1))),
            ties,
            bounds,
            seeds,
            is_per_replica,
            out,
            nothing.copy() if trials is None else trials,
        )
        graphs[:] = as_objects([each[:, : 2 + self._is_valued] for each in moved])
        return out

    def _move(
        self,
        graphs: Array,
        part: int,
        theta: Floats,
        etas: Floats,
        steps: int,
        is_per_replica: bool,
        rng: np.random.Generator,
        rows: Floats | None = None,
        scales: Floats | None = None,
    ) -> Floats:
        tables, observed = self.tables_at(theta)
        penalty = (
            None
            if rows is None or scales is None
            else kernels.Penalty(rows.copy(), rows @ observed, scales.copy())
        )
        return self._kernel(
            graphs, self._moves[part], tables, etas, steps, rng, is_per_replica, penalty
        )

    def trial_moves(self, tables: Any, edges: Integers, count: int) -> tuple[Floats, Floats]:
        """The change statistics of those of `count` proposals that are moves, and their ratios."""
        width, moves = self._compiled.width, self._moves[0]._replace(proposals=count)
        trials, rng = np.zeros((count, width + 1)), np.random.default_rng(0)
        self._kernel(
            as_objects([edges]), moves, tables, np.zeros((1, width)), 1, rng, trials=trials
        )
        trials = trials[trials[:, -1] > 0]
        return trials[:, :-1], trials[:, -1]

    @cached_property
    def _shuffling_steps(self) -> int:
        compiled, edges = self._compiled, self._compiled.network.edges
        moved = len(self.trial_moves(compiled.tables(), edges, 1000)[1]) / 1000
        moves = (_SHUFFLES + _SHUFFLES_PER_LOG * np.log1p(len(edges))) * len(edges)
        steps = moves / self.proposals[0] / max(moved, 1e-3)
        return int(min(steps, _LONGEST_SHUFFLE)) + 1

    def shuffled(self, count: int, eta: Floats, rng: np.random.Generator) -> Array:
        """Networks that a chain at η has carried far from the data."""
        graphs = as_objects([self._compiled.network.edges] * count)
        tables = self._compiled.tables()
        self._kernel(graphs, self._moves[0], tables, eta[None], self._shuffling_steps, rng)
        return graphs

    def _independent(self, theta: Floats, part: int, rng: np.random.Generator) -> Array:
        compiled, parameters = self._compiled, self._parameters
        eta = parameters.etas(theta) * ~parameters.is_dependent
        if self._constraints.held:
            return self.shuffled(self.replicas, eta, rng)
        ties, is_free = compiled.network.ties, self._free_classes(part)
        found = [[ties[~is_free[compiled.classes_of(ties)]]] for _ in range(self.replicas)]
        for classes in class_pieces(compiled, np.arange(len(is_free))):
            totals = value_laws(compiled, eta, classes).cumsum(axis=1)
            is_own = (classes[0] <= compiled.classes) & (compiled.classes <= classes[-1])
            rows = np.flatnonzero(is_own & is_free[compiled.classes])
            places = compiled.classes[rows] - classes[0]
            zero, ladder = totals[places, 0], (totals + 2 * np.arange(len(totals))[:, None]).ravel()
            for pieces in found:
                tied = np.flatnonzero((drawn := rng.random(len(rows))) > zero)
                values = (
                    np.searchsorted(ladder, drawn[tied] + 2 * places[tied])
                    - places[tied] * totals.shape[1]
                )
                own = np.column_stack(
                    [compiled.dyads[rows[tied]], np.clip(values, 1, compiled.largest)]
                )
                pieces.append(own[:, : ties.shape[1]].astype(np.int32))
        return as_objects(list(map(np.concatenate, found)))

    def _is_free(self, pairs: Integers) -> Array:
        return ~self._compiled.is_fixed[self._compiled.classes_of(pairs)] & super()._is_free(pairs)

    def _valued_start(self, init: int, rng: np.random.Generator) -> Integers:
        """No ties, larger values than the data's, or theirs at other dyads as well."""
        compiled, ties = self._compiled, self._compiled.network.ties
        network, most = compiled.network, compiled.largest
        if init in (DATA, EMPTY):
            own = ties[: len(ties) * (init == DATA)]
        elif init == FULL:
            own = np.column_stack([ties[:, :2], np.minimum(2 * ties[:, 2], most)])
        else:
            others = rng.permutation(compiled.dyads)[: len(ties) + network.size]
            others = others[~is_among(network.keys(others), network.keys(ties[:, :2]))]
            own = np.vstack(
                [ties, np.column_stack([others, rng.choice(np.append(ties[:, 2], 1), len(others))])]
            )
        return self._allowed(own.astype(np.int32))

    def _start_of(self, init: int, theta: Floats, rng: np.random.Generator) -> Integers:
        if self._is_valued:
            return self._valued_start(init, rng)
        if not self._constraints.held or init == DATA:
            return super()._start_of(init, theta, rng)
        # Either with none of the model's structure, or with more than it has.
        barriers = self._parameters.fixed * (np.abs(self._parameters.fixed) == INFINITE)
        eta = self._parameters.etas(2 * theta) if init == FULL else barriers
        return np.asarray(self.shuffled(1, eta, rng)[0])

    @property
    def can_propose(self) -> bool:
        return super().can_propose and self._has_rivals

    def prepare(self, parameters: int) -> None:
        theta, rng = np.zeros(parameters), np.random.default_rng(0)
        graphs, etas = as_objects([self._compiled.network.ties]), self._parameters.etas(theta)[None]
        self._move(graphs, 0, theta, etas, 0, False, rng)
