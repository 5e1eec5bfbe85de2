"""Dealing chains to workers, the same way on every engine."""

import io
import pickle
from collections.abc import Hashable
from functools import partial
from typing import Any, Protocol

from distmcml.engine.chains import Order, Report


class Workers(Protocol):
    """An engine's workers. Jobs (one chain's round) and states are handles of its own making."""

    @property
    def slots(self) -> int:
        """How many jobs may be dealt and not ended."""

    def start(self, slot: int, index: int, state: Any, order: Order) -> Hashable: ...

    def wait(self, jobs: list[Any]) -> Any:
        """One of `jobs` that has ended."""

    def cancel(self, job: Any) -> None:
        """Spares the work, if it has not begun. The job must still be waited for."""

    def state(self, job: Any) -> Any: ...

    def report(self, job: Any) -> Report: ...


class _Comparer(pickle.Pickler):
    def persistent_id(self, value: Any) -> int | None:
        """A user's function may not pickle, and within one process its identity will do."""
        return id(value) if isinstance(value, partial) else None


def _as_bytes(order: Order | None) -> bytes:
    """Controls hold arrays, so == cannot compare them."""
    stream = io.BytesIO()
    _Comparer(stream).dump(order)
    return stream.getvalue()


class Pool:
    """Gives each chain to whichever worker is free, and holds the chains' states between rounds.

    A worker that would wait for the end of a round starts on the forecast of the next. That work is
    used only if the forecast comes true, so it changes nothing but the time.
    """

    def __init__(self, workers: Workers, chains: int) -> None:
        self._workers, self._chains = workers, range(chains)
        self._states: list[Any] = [{} for _ in range(chains)]
        self._idle = list(range(workers.slots))
        self._running: dict[Hashable, int] = {}
        self._forecast: Order | None = None
        self._early: dict[int, Hashable] = {}

    def _start(self, index: int, state: Any, order: Order) -> Hashable:
        slot = self._idle.pop()
        job = self._workers.start(slot, index, state, order)
        self._running[job] = slot
        return job

    def advance(self, order: Order, forecast: Order | None) -> list[Report]:
        """Every chain's report, in chain order."""
        came_true = self._early and _as_bytes(order) == _as_bytes(self._forecast)
        jobs = self._early if came_true else {}
        for job in () if came_true else self._early.values():
            self._workers.cancel(job)
        self._forecast, self._early = forecast, {}
        chains = self._chains
        # A state is let go once its job has it: a large lattice's states are most of the memory.
        waiting = {index: self._states[index] for index in reversed(chains) if index not in jobs}
        self._states = []
        while True:
            while self._idle and waiting:
                index, state = waiting.popitem()
                jobs[index] = self._start(index, state, order)
            if not waiting:
                ended = [index for index in chains if jobs[index] not in self._running]
                if len(ended) == len(chains):
                    break
                for index in ended:
                    if forecast and self._idle and index not in self._early:
                        state = self._workers.state(jobs[index])
                        self._early[index] = self._start(index, state, forecast)
            self._idle.append(self._running.pop(self._workers.wait(list(self._running))))
        self._states = [self._workers.state(jobs[index]) for index in chains]
        return [self._workers.report(jobs[index]) for index in chains]
