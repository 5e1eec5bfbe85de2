"""The loop that every method runs, whatever the engine."""

import time
from typing import Any, NamedTuple, Protocol

import pyarrow as pa

from distmcml.engine.chains import Order
from distmcml.engine.pool import Pool
from distmcml.progress import Progress


class Coordinator(Protocol):
    def control(self) -> Any | None:
        """What every chain is to do next, or None at the end."""

    def forecast(self) -> Any | None:
        """The control that will probably follow the last one given, if that can be foreseen."""

    def absorb(self, batches: list[pa.RecordBatch]) -> None:
        """Merge a round's batches, which come in chain order."""

    def progress(self) -> Progress: ...

    def finish(self, out_of_time: bool) -> Any:
        """The answer so far."""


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
        order = Order(self._seed, self._rounds, self._control)
        forecast = self._coordinator.forecast()
        following = None if forecast is None else Order(self._seed, self._rounds + 1, forecast)
        reports = self._pool.advance(order, following)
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
