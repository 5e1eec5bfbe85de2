"""The sampler of any field of classes: lays it out for the general kernels and drives them."""

import copy
from collections.abc import Sequence
from itertools import cycle

import numpy as np

from distmcml.arrays import Array, Floats, Integers, distinct_rows, frozen, with_frozen_parts
from distmcml.graphs.adjacency import Adjacency
from distmcml.models.bias import BiasTable
from distmcml.models.lanes import GENERATORS
from distmcml.models.lattice import biased_kernels, categorical_kernels, lane_kernels
from distmcml.models.lattice.categorical_kernels import CategoricalLayout
from distmcml.models.lattice.potentials import PotentialFamily, Potentials
from distmcml.models.lattice.region import Region
from distmcml.models.lattice.rivals import FieldRivals
from distmcml.models.sampler import (
    DATA,
    DEFAULT_WARMUP,
    EMPTY,
    FULL,
    RIVAL,
    THRESHOLDED,
    THRESHOLDS,
    Bias,
    ChainSize,
    ConditionalSampler,
    PathNode,
    PathSegment,
    compile_by_running,
)

_SITES_PER_CHAIN, _REPLICAS = 2**12, (8, 64)
# Fewer replicas are quicker one at a time; and a full set of lanes is about so many times as quick.
_FEWEST_LANES, _LANE_GAIN = 4, 6


def _indices(values: Array) -> Array:
    return frozen(np.ascontiguousarray(values, np.uint32))


def lay_out(region: Region, potentials: Potentials) -> CategoricalLayout:
    graphs: Sequence[Adjacency] = region.graphs
    sources = np.concatenate([graph.sources() for graph in graphs])
    targets = np.concatenate([graph.neighbours for graph in graphs])
    numbers = np.repeat(np.arange(len(graphs)), [len(graph.neighbours) for graph in graphs])
    weights = np.ones(len(numbers)) if region.graph.weights is None else region.graph.weights
    sorts, which = distinct_rows(np.column_stack([numbers, weights]))
    by_site = np.argsort(sources, kind="stable")
    once = np.flatnonzero(targets < sources)
    once = once[np.argsort(which[once], kind="stable")]
    return CategoricalLayout(
        starts=_indices(region.graph.starts),
        neighbours=_indices(targets[by_site]),
        sorts=_indices(which[by_site]),
        pairs=_indices(np.array([targets[once], sources[once]])),
        sort_starts=_indices(np.searchsorted(which[once], np.arange(len(sorts) + 1))),
        sort_graphs=_indices(sorts[:, 0]),
        sort_weights=frozen(sorts[:, 1].copy()),
        kinds=_indices(potentials.kinds),
        free=_indices(np.argsort(region.graph.colours(), kind="stable")),
        held=_indices(np.zeros(0)),
        classes=potentials.classes,
        greatest_degree=int(np.diff(region.graph.starts).max()),
    )


def _columns(potentials: Potentials) -> Floats:
    return frozen(np.ascontiguousarray(potentials.columns))


def has_lanes(layout: CategoricalLayout, in_clusters: bool) -> bool:
    """Whether its steps can be taken by `lane_kernels`."""
    is_plain = len(layout.sort_weights) == 1 and not in_clusters
    return is_plain and layout.greatest_degree <= lane_kernels.MOST_NEIGHBOURS


def _run_in_lanes(
    layout: CategoricalLayout,
    potentials: Potentials,
    naturals: Floats,
    fields: Array,
    steps: int,
    rng: np.random.Generator,
    target: Floats,
) -> tuple[Floats, Floats]:
    """Fields that are the transpose of one whole set of lanes are not copied."""
    width, size = lane_kernels.WIDTH, naturals.shape[2]
    scales = np.append(np.ones(size - 1), layout.sort_weights)
    aim = np.repeat((target * scales[: len(target)])[:, None], width, axis=1)
    raw = np.zeros((-(-len(fields) // width), steps, size, width))
    controls = np.zeros(raw[:, :, : len(target)].shape)
    given = with_frozen_parts(layout), _columns(potentials)
    for group, first in enumerate(range(0, len(fields), width)):
        some = fields[first : first + width]
        lanes = first + np.arange(width) % len(some)
        own = np.ascontiguousarray((naturals[lanes % len(naturals)] * scales).transpose(1, 2, 0))
        labels = np.ascontiguousarray((some if len(some) == width else fields[lanes]).T)
        seeds = rng.bit_generator.random_raw((4, GENERATORS))
        lane_kernels.advance(*given, own, labels, seeds, raw[group], aim, controls[group])
        if not np.may_share_memory(labels, some):
            some[:] = labels.T[: len(some)]
    raw, controls = (
        np.concatenate(each.transpose(0, 3, 1, 2))[: len(fields)] for each in (raw, controls)
    )
    return raw * scales, controls * scales[: len(target)]


def run(
    layout: CategoricalLayout,
    potentials: Potentials,
    naturals: Floats,
    fields: Array,
    steps: int,
    in_clusters: bool,
    rng: np.random.Generator,
    target: Floats | None = None,
) -> tuple[Floats, Floats]:
    """The raw statistics after each step, of shape (replicas, steps, raw statistics); and likewise
    their control variates, if those have natural parameters for a `target`."""
    target = np.array([] if target is None else target)
    if has_lanes(layout, in_clusters) and len(fields) >= _FEWEST_LANES:
        return _run_in_lanes(layout, potentials, naturals, fields, steps, rng, target)
    raw = np.empty((len(fields), steps, naturals.shape[2]))
    seeds, naturals = rng.bit_generator.random_raw(len(fields)), np.array(naturals, order="C")
    rows = np.ascontiguousarray(fields)
    given = with_frozen_parts(layout), _columns(potentials), naturals, rows, in_clusters, seeds
    categorical_kernels.advance(
        *given, raw, target, controls := np.zeros(raw[..., : len(target)].shape)
    )
    if rows is not fields:
        fields[:] = rows
    return raw, controls


def measure(layout: CategoricalLayout, potentials: Potentials, fields: Array) -> Floats:
    raw = np.empty((len(fields), potentials.recode.shape[1]))
    categorical_kernels.measure(
        with_frozen_parts(layout), _columns(potentials), np.array(fields, order="C"), raw
    )
    return raw


def count_replicas(sites: int, parameters: int, in_lanes: bool) -> int:
    """Small fields have more, to share the cost of a call."""
    count = max(int(np.clip(_SITES_PER_CHAIN // sites, *_REPLICAS)), parameters)
    return count + -count % lane_kernels.WIDTH * in_lanes


def step_cost(
    region: Region, potentials: Potentials, in_clusters: bool, in_lanes: bool = False
) -> int:
    """For one replica; see `Sampler.cost`."""
    work = region.size * potentials.classes + region.graph.pairs
    if in_lanes:
        columns = region.size * (potentials.classes - 1) * potentials.columns.shape[1]
        return 4 + (work + columns // 4) // (8 * _LANE_GAIN)
    return (
        8 + (work * (3 if in_clusters else 1) + potentials.columns.size * potentials.classes) // 8
    )


class CategoricalSampler(ConditionalSampler):
    """The sampler of any field of classes.

    One step is a Gibbs scan, after a Swendsen-Wang move if `in_clusters`. A state has the shape
    (parts, replicas, sites). With `is_missing`, the second part is conditional on the observed
    sites; with `is_conditional`, that is the only one.
    """

    warmup = DEFAULT_WARMUP

    def __init__(
        self,
        region: Region,
        family: PotentialFamily,
        parameters: int,
        data: Array | None,
        is_missing: Array | None = None,
        *,
        in_clusters: bool,
        is_conditional: bool = False,
        rivals: FieldRivals | None = None,
    ) -> None:
        self._family, self._in_clusters, self._has_data = family, in_clusters, data is not None
        self._data = np.zeros(region.size, np.uint8) if data is None else data.astype(np.uint8)
        self._graphs, potentials = region.graphs, family.at(np.zeros(parameters))
        layout = lay_out(region, potentials)
        self._layouts = [] if is_conditional else [layout]
        if is_missing is not None:
            free, held = layout.free[is_missing[layout.free]], np.flatnonzero(~is_missing)
            self._layouts.append(layout._replace(free=_indices(free), held=_indices(held)))
        self.parts = len(self._layouts)
        self._in_lanes = has_lanes(layout, in_clusters)
        self.replicas = count_replicas(region.size, parameters, self._in_lanes)
        each = step_cost(region, potentials, in_clusters, self._in_lanes)
        self.cost = self.parts * self.replicas * each
        # Replicas that have their own potentials, or that go in pairs, fill no lanes.
        few = count_replicas(region.size, parameters, False)
        self._one_by_one = ChainSize(
            few, self.parts * few * step_cost(region, potentials, in_clusters)
        )
        self._observed = measure(layout, potentials, self._data[None])[0]
        self.biased_cost = step_cost(region, potentials, True) if self.is_linear else None
        is_lattice = region.cells is not None
        has_whole = not (is_lattice and in_clusters)
        self._rivals = rivals or FieldRivals(region.graph, self._data, is_lattice, has_whole)

    def _raw_of_data(self, potentials: Potentials) -> Floats:
        if self._family.is_fixed:
            return self._observed
        return measure(self._layouts[0], potentials, self._data[None])[0]

    def _read(self, potentials: Potentials, raw: Floats) -> Floats:
        if self._has_data:
            return (raw - self._raw_of_data(potentials)) @ potentials.readout.T
        return raw @ potentials.readout.T + potentials.constant

    def _run(
        self,
        fields: Array,
        part: int,
        potentials: Potentials,
        thetas: Floats,
        steps: int,
        rng: np.random.Generator,
    ) -> Floats:
        layout, naturals = self._layouts[part], potentials.natural(thetas)
        return run(layout, potentials, naturals, fields, steps, self._in_clusters, rng)[0]

    def _run_controlled(
        self,
        fields: Array,
        part: int,
        potentials: Potentials,
        thetas: tuple[Floats, Floats],
        steps: int,
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        """At the first of the `thetas`, with the pseudo-likelihood's score at the second."""
        natural, target = potentials.natural(np.array(thetas))
        given = self._layouts[part], potentials, natural[None, None], fields, steps
        raw, controls = run(*given, self._in_clusters, rng, target)
        return raw, (controls @ potentials.readout[: len(thetas[0])].T).transpose(1, 2, 0)

    def _hold(self, fields: Array, part: int) -> Array:
        held = self._layouts[part].held
        fields[:, held] = self._data[held]
        return fields

    def _levels(self, theta: Floats) -> Floats:
        """Each site's log-odds against the first class, without the agreeing pairs."""
        potentials = self._family.at(theta)
        return potentials.by_class(potentials.natural(theta[None]))[potentials.kinds, :, 0]

    def start(self, inits: Integers, theta: Floats) -> Array:
        """EMPTY is the first class or disorder, by turns, and FULL each of the others."""
        fields = np.tile(self._data, (len(inits), 1))
        if (inits != DATA).any():
            levels = self._levels(theta)
            for replica in np.flatnonzero(inits >= RIVAL):
                rival = self._rivals.at(levels)[inits[replica] - RIVAL]
                fields[replica, rival.sites] = rival.labels
            empty, rng = np.flatnonzero(inits == EMPTY), np.random.default_rng(0)
            fields[empty[::2]] = 0
            fields[empty[1::2]] = rng.integers(levels.shape[1], size=fields[empty[1::2]].shape)
            favoured = 1 + np.argsort(-levels[:, 1:].sum(axis=0), kind="stable")
            for replica, label in zip(np.flatnonzero(inits == FULL), cycle(favoured)):
                fields[replica] = label
            for replica, level in zip(np.flatnonzero(inits == THRESHOLDED), cycle(THRESHOLDS)):
                levels[:, 0] = level
                fields[replica] = levels.argmax(axis=1)
        return np.stack([self._hold(fields.copy(), part) for part in range(self.parts)])

    def advance(self, state: Array, thetas: Floats, steps: int, rng: np.random.Generator) -> Floats:
        potentials = self._family.at(thetas[0])
        raws = [
            self._run(fields, part, potentials, thetas[None], steps, rng)
            for part, fields in enumerate(state)
        ]
        return self._joined(potentials, raws)

    def _joined(self, potentials: Potentials, raws: Sequence[Floats]) -> Floats:
        """The sampler's columns, from each part's raw statistics."""
        found, *held = (self._read(potentials, raw) for raw in raws)
        if held:
            own = held[0][..., : len(potentials.recode)]
            found = np.concatenate([found - held[0], own], axis=2)
        return np.ascontiguousarray(found.transpose(1, 2, 0))

    @property
    def control_cost(self) -> float:
        return 1.6 if self._in_clusters else 2.0 if self._in_lanes else 2.8

    def advance_controlled(
        self, state: Array, psi: Floats, theta: Floats, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        potentials = self._family.at(psi)
        runs = [
            self._run_controlled(fields, part, potentials, (psi, theta), steps, rng)
            for part, fields in enumerate(state)
        ]
        raws, controls = zip(*runs, strict=True)
        return self._joined(potentials, raws), np.concatenate(controls, axis=1)

    def controlled_slopes(
        self, state: Array, node: PathNode, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        potentials, thetas = self._family.at(node.top), (node.theta, node.theta)
        raw, controls = self._run_controlled(state, node.part, potentials, thetas, steps, rng)
        direction = (node.top - node.bottom) @ potentials.recode
        return ((raw - self._raw_of_data(potentials)) @ direction).T, controls

    def _with_moves(self, *, in_clusters: bool) -> "CategoricalSampler":
        other = copy.copy(self)
        other._in_clusters = in_clusters
        return other

    def count_rivals(self, theta: Floats) -> int:
        return len(self._rivals.at(self._levels(theta)))

    def relax(self, state: Array, theta: Floats, steps: int, rng: np.random.Generator) -> Floats:
        return self._with_moves(in_clusters=False).advance(state, theta[None], steps, rng)

    def rival_bounds(self, state: Array, inits: Integers, theta: Floats) -> Floats:
        """Mirroring maps a rival's phase one to one into the data's, so Jensen's bound holds."""
        potentials, rivals = self._family.at(theta), self._rivals.at(self._levels(theta))
        own = [rivals[init - RIVAL] for init in inits]
        mirrored = np.array([r.mirrored(field) for r, field in zip(own, state[0], strict=True)])
        raw, other = (measure(self._layouts[0], potentials, x) for x in (state[0], mirrored))
        odds = (raw - other) @ potentials.natural(theta) + [rival.log_copies for rival in own]
        return np.column_stack([odds, np.full(len(odds), np.inf)])

    @property
    def biased(self) -> "CategoricalSampler":
        return self._with_moves(in_clusters=True)

    def advance_biased(
        self, state: Array, theta: Floats, bias: Bias, steps: int, rng: np.random.Generator
    ) -> Floats:
        potentials, fields = self._family.at(theta), state[0]
        direction = bias.direction @ potentials.readout
        raw = np.empty((len(fields), steps, len(direction)))
        biased_kernels.advance(
            with_frozen_parts(self._layouts[0]),
            _columns(potentials),
            potentials.natural(theta),
            direction,
            BiasTable.of(bias.knots + direction @ self._observed, bias.log_weights),
            fields,
            rng.bit_generator.random_raw(len(fields)),
            raw,
        )
        return self._read(potentials, raw).transpose(1, 2, 0)

    @property
    def per_replica(self) -> ChainSize:
        return ChainSize(self.replicas, self.cost) if self.is_linear else self._one_by_one

    def _groups(self, thetas: Floats) -> list[tuple[slice, Potentials]]:
        """The replicas that share their potentials."""
        if self._family.is_fixed:
            return [(slice(None), self._family.at(thetas[0]))]
        return [(slice(k, k + 1), self._family.at(theta)) for k, theta in enumerate(thetas)]

    def _advance_part(
        self, fields: Array, part: int, thetas: Floats, steps: int, rng: np.random.Generator
    ) -> Floats:
        rows = []
        for some, potentials in self._groups(thetas):
            raw = self._run(fields[some], part, potentials, thetas[some, None], steps, rng)
            rows.append(self._read(potentials, raw[:, -1])[:, : thetas.shape[1]])
        return np.concatenate(rows)

    @property
    def is_linear(self) -> bool:
        return self.parts == 1 and self._family.is_fixed

    def exchange_log_ratio(self, state: Array, data: Array, old: Floats, new: Floats) -> Floats:
        log_ratios = np.zeros(len(old))
        for sign, thetas in ((1, new), (-1, old)):
            for some, potentials in self._groups(thetas):
                drawn, own = (
                    measure(self._layouts[0], potentials, f[some]) for f in (state[0], data[-1])
                )
                log_ratios[some] += sign * ((drawn - own) * (thetas[some] @ potentials.recode)).sum(
                    axis=1
                )
        return log_ratios

    def _independent(self, theta: Floats, rng: np.random.Generator) -> tuple[Array, Floats]:
        """Independent sites, each given its observed neighbours; and their log density."""
        potentials = self._family.at(theta)
        natural, indicators = potentials.natural(theta), np.eye(potentials.classes)[self._data]
        logs = potentials.by_class(natural[None])[potentials.kinds, :, 0]
        for coupling, graph in zip(potentials.by_graph(natural), self._graphs, strict=True):
            logs += coupling * np.column_stack(
                [graph.neighbour_sums(each) for each in indicators.T]
            )
        logs -= np.logaddexp.reduce(logs, axis=1, keepdims=True)
        uniforms, fields = rng.random((self.replicas, len(logs))), np.uint8(0)
        for level in np.exp(logs).cumsum(axis=1).T[:-1]:
            fields = fields + (level <= uniforms)
        return np.asarray(fields), logs[np.arange(len(logs)), fields].sum(axis=1)

    def prepare(self, parameters: int) -> None:
        compile_by_running(self, parameters)

    def draw_exactly(self, theta: Floats, rng: np.random.Generator) -> tuple[Array, Floats]:
        state, statistics, _ = self.propose(theta, rng)
        return state, statistics

    def propose(self, theta: Floats, rng: np.random.Generator) -> tuple[Array, Floats, Floats]:
        potentials, (fields, log_density) = self._family.at(theta), self._independent(theta, rng)
        raw = measure(self._layouts[0], potentials, fields)
        # An offset is part of the measure against which the density is taken.
        log_density = log_density - ((raw - self._raw_of_data(potentials)) * potentials.pinned).sum(
            axis=1
        )
        return fields[None], self._read(potentials, raw).T, log_density

    def ais_init(
        self, state: Array, bottom: Floats, part: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        return self._hold(self._independent(bottom, rng)[0], part), state[part].copy()

    def ais_log_weights(
        self, state: Array, segment: PathSegment, rng: np.random.Generator
    ) -> Floats:
        potentials, thetas = self._family.at(segment.top), segment.thetas
        raw = self._run(state, segment.part, potentials, thetas[None, :-1], len(thetas) - 1, rng)
        return (raw - self._raw_of_data(potentials)).sum(axis=1) @ (
            (thetas[1] - thetas[0]) @ potentials.recode
        )

    def export(self, state: Array, replicas: int) -> Array:
        return state[0, :replicas].copy()
