"""The loop that every method runs, whatever the engine."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from distmcml.arrays import Array

State = Mapping[str, Array]


@dataclass(frozen=True)
class Progress:
    """Where a run stands after a round.

    `precision` is the ε reached so far, and `fraction` the share of the stage that is done; each
    is None while it is unknown.
    """

    stage: str
    draws: int = 0
    precision: float | None = None
    fraction: float | None = None


class Chain(Protocol):
    """What workers run. One object serves every chain, and keeps nothing between calls."""

    def prepare(self) -> None:
        """Compile or load the kernels."""

    def advance(
        self, index: int, state: State, control: Any, rng: np.random.Generator
    ) -> tuple[State, pa.RecordBatch]:
        """A chain's new state and statistics. `state` is empty at first, and is not changed."""


class Coordinator(Protocol):
    def control(self) -> Any | None:
        """What every chain is to do next, or None at the end."""

    def absorb(self, batches: list[pa.RecordBatch]) -> None:
        """Merge a round's batches, which come in chain order."""

    def progress(self) -> Progress: ...

    def finish(self, out_of_time: bool) -> Any:
        """The answer so far."""


class Order(NamedTuple):
    """One round's work, the same for every chain."""

    seed: int
    round: int
    control: Any


class Report(NamedTuple):
    batch: pa.RecordBatch
    cpu_seconds: float


def advance_chain(chain: Chain, index: int, state: State, order: Order) -> tuple[State, Report]:
    """A pure function of its arguments, so that it may run anywhere, and twice."""
    began = time.thread_time()
    stream = np.random.SeedSequence(order.seed, spawn_key=(index, order.round))
    state, batch = chain.advance(index, state, order.control, np.random.default_rng(stream))
    return state, Report(batch, time.thread_time() - began)


class Pool(Protocol):
    """Workers, and the states of the chains between rounds."""

    def advance(self, order: Order) -> list[Report]:
        """Every chain's report, in chain order."""


class Outcome(NamedTuple):
    answer: Any
    rounds: int
    worker_cpu_seconds: float
    coordinator_cpu_seconds: float


class Rounds:
    def __init__(self, coordinator: Coordinator, pool: Pool, seed: int) -> None:
        self._coordinator, self._pool, self._seed = coordinator, pool, seed
        self._rounds = 0
        self._worker_cpu = 0.0
        self._clock_at_start = self._cpu_clock()
        self._control = coordinator.control()

    def _cpu_clock(self) -> float:
        return time.thread_time()

    def step(self) -> Progress | None:
        """Run one round. None means that there is no other to run."""
        if self._control is None:
            return None
        reports = self._pool.advance(Order(self._seed, self._rounds, self._control))
        self._coordinator.absorb([report.batch for report in reports])
        self._control = self._coordinator.control()
        self._rounds += 1
        self._worker_cpu += sum(report.cpu_seconds for report in reports)
        return None if self._control is None else self._coordinator.progress()

    def finish(self, out_of_time: bool) -> Outcome:
        answer = self._coordinator.finish(out_of_time)
        own_cpu = self._cpu_clock() - self._clock_at_start
        return Outcome(answer, self._rounds, self._worker_cpu, own_cpu)


class Session(Protocol):
    """A running job, as the driver sees it."""

    @property
    def workers(self) -> int: ...

    def step(self) -> Progress | None: ...

    def finish(self, out_of_time: bool) -> Outcome: ...
