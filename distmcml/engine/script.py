"""A coordinator written as a generator, which yields each round's control and gets its batches."""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa

from distmcml.progress import Progress


class Turn(NamedTuple):
    control: Any
    progress: Progress
    forecast: Any = None


class OutOfTimeError(Exception):
    """Raised where the generator waits. It must then return the answer so far."""


_T = TypeVar("_T")
Turns = Generator[Turn, list[pa.RecordBatch], _T]


class Script:
    """`begin` is called where the coordinator runs, because a generator cannot be sent there."""

    def __init__(self, begin: Callable[[], Turns[Any]]) -> None:
        self._begin = begin
        self._turns: Turns[Any] | None = None
        self._turn: Turn | None = None
        self._answer: Any = None

    def _resume(self, step: Callable[[Any], Turn], value: Any) -> None:
        try:
            self._turn = step(value)
        except StopIteration as end:
            self._turn, self._answer = None, end.value

    def control(self) -> Any | None:
        if self._turns is None:
            self._turns = self._begin()
            self._resume(self._turns.send, None)
        return None if self._turn is None else self._turn.control

    def forecast(self) -> Any | None:
        return None if self._turn is None else self._turn.forecast

    def absorb(self, batches: list[pa.RecordBatch]) -> None:
        assert self._turns is not None
        self._resume(self._turns.send, batches)

    def progress(self) -> Progress:
        assert self._turn is not None
        return self._turn.progress

    def finish(self, out_of_time: bool) -> Any:
        if out_of_time and self._turns is not None:
            self._resume(self._turns.throw, OutOfTimeError())
        return self._answer
