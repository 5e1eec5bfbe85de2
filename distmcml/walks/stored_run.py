"""A walk on a stored graph, whose walkers start in equilibrium."""

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distmcml.arrays import Array
from distmcml.engine.batches import column
from distmcml.engine.options import round_length_factor
from distmcml.engine.pipeline import Pipeline, Span
from distmcml.engine.routine import Routine
from distmcml.mcmc.monitor import Estimate, Monitor
from distmcml.mcmc.stopping import Assessed, expected_length, sample_until_precise
from distmcml.walks.accumulator import RarityGuard, report_walk
from distmcml.walks.estimate import WalkEstimate, WalkSetup
from distmcml.walks.sums import WalkerSums

# After this many steps a walker starts afresh, so that no graph is too slow to get an answer from.
RESTART_STEPS = 2**14 - 1
_FIRST_LENGTH = 3
# Rough nanoseconds: for a chain's round, and for a step apart from new nodes' features.
_ROUND_COST, _STEP_COST = 4e8, 25
_RARE_FACTOR, _FREE_DRAWS = 64, 2**25
# Chains report the nodes that they visit as words of 64 bits. On a huge graph that is nearly a word
# for each step, which would swamp the coordinator and the checkpoints of a long run.
_MAX_WORDS = 2**22
_UNCOUNTED = "Distinct nodes were counted only in the first part of this long walk."


class WalkTask(NamedTuple):
    """A round of `length` steps, for walkers that have each taken `age`."""

    age: int
    length: int
    counts_nodes: bool = True


class StoredGraphSize(NamedTuple):
    """What the length of a walk's rounds is planned from.

    Attributes
    ----------
    walkers : int
        In each chain.
    nodes, ranks : int
        The number of nodes in the component that is walked, and in the graph.
    node_cost : float
        The rough nanoseconds that a new node's features take.
    """

    chains: int
    walkers: int
    nodes: int
    ranks: int
    node_cost: float
    most_branches: int = 1


def walk_stored(setup: WalkSetup, size: StoredGraphSize, monitor: Monitor) -> Routine[Estimate]:
    """Lengthen the walks until the estimates are precise. They need no burn-in."""
    limit = setup.max_draws // (size.walkers * size.chains) if setup.max_draws else math.inf
    run = _StoredRun(setup, size, monitor, limit)
    yield from sample_until_precise(run, monitor, _FIRST_LENGTH, limit)
    return monitor.estimate


class _StoredRun:
    """The `Accumulator` of `walk_stored`."""

    def __init__(
        self, setup: WalkSetup, size: StoredGraphSize, monitor: Monitor, limit: float
    ) -> None:
        self._setup, self._size, self._monitor, self._limit = setup, size, monitor, limit
        self._guard = RarityGuard(_RARE_FACTOR, math.inf if setup.max_draws else _FREE_DRAWS)
        self._seen, self._distinct, self._words = np.zeros(size.ranks // 64 + 1, np.uint64), 0, 0
        self._sums: WalkerSums | None = None
        self._pipeline = Pipeline(size.chains, size.most_branches)
        self._per_round, self._new_share, self.length = _FIRST_LENGTH + 1, 1.0, 0

    def _task(self, span: Span) -> WalkTask:
        counts_nodes = self._words < _MAX_WORDS and self._distinct < self._size.nodes
        return WalkTask(span.first, span.steps, counts_nodes)

    def extend(self, length: int) -> Routine[None]:
        monitor, size, goal = self._monitor, self._size, 0.0
        # A round at most doubles the walks. While they are short their error falls faster than
        # 1/√n, so the length that is forecast is too great.
        steps = range(self.length, min(length, self.length + max(self.length, _FIRST_LENGTH)))
        if self.length >= self._per_round:
            goal = expected_length(monitor, self.length)
        _, due = self._pipeline.next_round(
            steps, self._per_round, self._task, monitor.progress("walking"), goal, self._limit
        )
        task, batches = due.task, (yield due)
        end = self.length + task.length
        latest, new = WalkerSums.of(batches, task.length), _mark_seen(self._seen, batches)
        self._sums = sums = latest if self._sums is None else self._sums + latest
        self._words += sum(len(column(batch, "words")[0]) for batch in batches)
        del batches  # on a huge graph they are large
        self.length, self._distinct = end, self._distinct + new
        has_seen_all = self._distinct == size.nodes
        report_walk(monitor, WalkEstimate(self._setup, sums), self._distinct, has_seen_all)
        if task.counts_nodes or has_seen_all:
            self._new_share = new / latest.draws
        else:
            self._new_share = min(self._new_share, size.nodes / sums.draws)
            monitor.warn(_UNCOUNTED)
        cost = (_STEP_COST + size.node_cost * self._new_share) * size.walkers
        self._per_round = max(1, int(_ROUND_COST * round_length_factor(size.chains) / cost))

    def assess(self) -> Assessed:
        return self._guard.assess(self._monitor)


def _mark_seen(seen: Array, batches: list[pa.RecordBatch]) -> int:
    """Set the bits of the nodes that were visited, and count those that are new."""
    new = 0
    for batch in batches:
        words, bits = column(batch, "words")[0], column(batch, "bits")[0].view(np.uint64)
        old = seen[words]
        new += int(np.bitwise_count(bits & ~old).sum())
        seen[words] = old | bits
    return new
