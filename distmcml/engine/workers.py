"""What the scheduler asks of an engine's pool of workers.

A *call* is one chain's round on one worker.
"""

from collections.abc import Hashable, Sequence
from enum import Enum
from typing import Any, Protocol

from distmcml.engine.chains import ChainOutput, RoundRequest, State


class TaskFailure(Enum):
    """The reason that a call failed: its worker died, or its input state was lost."""

    WORKER = "worker"
    STATE = "state"


class Workers(Protocol):
    """Workers, calls, states and sent requests are opaque handles that the pool makes."""

    # Whether calls can be lost, and whether a worker is one machine's core, with a speed of its
    # own.
    may_fail: bool

    def want(self, count: int) -> None:
        """So many calls could now run at once."""

    def idle(self) -> Sequence[Hashable]:
        """The workers that can begin a call."""

    def send(self, request: RoundRequest) -> Any:
        """Make a request ready for all its calls."""

    def start(self, worker: Any, index: int, state: Any, sent: Sequence[Any]) -> Hashable:
        """Begin a call that runs the requests in turn. Its output is that of the last."""

    def wait(self, seconds: float) -> Any | None:
        """A call that has ended. A pool that `may_fail` gives None if none ends in that time, or if
        its workers have changed."""

    def cancel(self, call: Any) -> None:
        """Skip the work, if it has not begun. The call must still be waited for."""

    def failure(self, call: Any) -> TaskFailure | None: ...

    def state(self, call: Any) -> Any: ...

    def output(self, call: Any) -> ChainOutput: ...

    def seconds(self, call: Any) -> float | None:
        """On the worker's own clock. None if the call raised an error."""

    def fetch(self, states: list[Any]) -> list[State] | None:
        """What the handles stand for; None if any is lost."""
