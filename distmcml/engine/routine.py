"""Routines: generators that yield each round's task, are sent its batches, and return an answer."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa

from distmcml.progress import Progress

# How many rounds a chain may run ahead of the slowest.
ROUNDS_AHEAD = 8


class Planned(NamedTuple):
    """A round that will probably follow. See `Round`."""

    task: Any
    branches: int = 1


class Round(NamedTuple):
    """One round of work, as a routine yields it.

    Attributes
    ----------
    task : object
        What every chain is to do.
    progress : Progress
        What the user is shown meanwhile.
    forecast : sequence of Planned
        The next rounds, as far as they are known. Idle workers begin them.
    branches : int
        So many of the latest rounds' states are kept after this one, which is at most one more than
        before. A round starts from the oldest. See `pipeline`.
    """

    task: Any
    progress: Progress
    forecast: Sequence[Planned] = ()
    branches: int = 1


class OutOfTimeError(Exception):
    """The time limit, thrown into a routine at its `yield`. It must return its answer so far."""


_T = TypeVar("_T")
Routine = Generator[Round, list[pa.RecordBatch], _T]


def with_successors(tasks: Iterable[_T]) -> Iterator[tuple[_T, list[Planned]]]:
    """Each task with the next few, which are its forecast."""
    coming = deque(islice(rest := iter(tasks), ROUNDS_AHEAD + 1))
    while coming:
        yield coming.popleft(), list(map(Planned, coming))
        coming.extend(islice(rest, 1))


class Coordinator:
    """The adapter that steps a routine through its rounds.

    What the routine does may depend on the batches and on nothing else, so that it can be replayed.
    `begin` is called where the coordinator runs, because a generator cannot be sent there.
    """

    def __init__(self, begin: Callable[[], Routine[Any]]) -> None:
        self._begin = begin
        self._routine: Routine[Any] | None = None
        self._round: Round | None = None
        self._answer: Any = None

    def _resume(self, step: Callable[[Any], Round], value: Any) -> None:
        try:
            self._round = step(value)
        except StopIteration as end:
            self._round, self._answer = None, end.value

    def next_task(self) -> Any | None:
        """The next round's task; None once the routine has returned."""
        if self._routine is None:
            self._routine = self._begin()
            self._resume(self._routine.send, None)
        return None if self._round is None else self._round.task

    def plan(self) -> list[Planned]:
        """The next round, and its forecast."""
        assert self._round is not None
        return [Planned(self._round.task, self._round.branches), *self._round.forecast]

    def absorb(self, batches: list[pa.RecordBatch]) -> None:
        assert self._routine is not None
        self._resume(self._routine.send, batches)

    def progress(self) -> Progress:
        assert self._round is not None
        return self._round.progress

    def finish(self, out_of_time: bool) -> Any:
        if out_of_time and self._routine is not None:
            self._resume(self._routine.throw, OutOfTimeError())
        return self._answer
