"""The rounds that a scheduler holds: those whose states are kept, the one due, and the forecast."""

import io
import pickle
from collections import Counter, deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from distmcml.engine.chains import RoundRequest, State


class _Comparer(pickle.Pickler):
    """A pickler whose output serves only to compare two tasks."""

    def persistent_id(self, value: Any) -> int | None:
        """A user's function may not pickle, and within one process its identity will do."""
        return id(value) if isinstance(value, partial) else None


def _as_bytes(task: Any) -> bytes:
    """Tasks hold arrays, so == cannot compare them."""
    stream = io.BytesIO()
    _Comparer(stream).dump(task)
    return stream.getvalue()


def _is_same(one: RoundRequest, other: RoundRequest) -> bool:
    if (one.seed, one.round, one.branches) != (other.seed, other.round, other.branches):
        return False
    return one.task is other.task or _as_bytes(one.task) == _as_bytes(other.task)


@dataclass(eq=False)
class OpenRound:
    """One round's calls. The mappings are by chain.

    Attributes
    ----------
    parent, children
        The round whose states it starts from, and those that start from its own.
    ready : deque
        The chains that could begin it now.
    due : dict
        When the latest call began, and how many times the usual seconds it may take.
    ended, states : dict
        The call that ended first, and the state that it left.
    rebuilt : set
        The chains whose states in `parent` were lost.
    saved : list of State, or None
        The states themselves, if a snapshot has fetched them.
    waited, timings, usual
        The seconds that the ended calls took on the coordinator's clock; those of each on its
        worker's, until half have ended; and then the median of those.
    """

    request: RoundRequest
    parent: "OpenRound | None" = None
    children: list["OpenRound"] = field(default_factory=list)
    sent: Any = None
    ready: deque[int] = field(default_factory=deque)
    due: dict[int, tuple[float, float]] = field(default_factory=dict)
    tries: Counter[int] = field(default_factory=Counter)
    ended: dict[int, Any] = field(default_factory=dict)
    states: dict[int, Any] = field(default_factory=dict)
    rebuilt: set[int] = field(default_factory=set)
    saved: list[State] | None = None
    is_open: bool = True
    waited: float = 0.0
    timings: list[tuple[Hashable, float]] = field(default_factory=list)
    usual: float | None = None

    def ancestry(self) -> tuple[list[State], list[RoundRequest]]:
        """The last saved states from which this round descends, and the requests in between."""
        requests, round_ = [], self.parent
        while round_ and round_.saved is None:
            requests.append(round_.request)
            round_ = round_.parent
        assert round_ is not None
        assert round_.saved is not None
        return round_.saved, requests[::-1]


class OpenRounds:
    """`kept` are the last rounds that have ended, one for each branch. `ahead` are those to come.

    With `remembers`, every round can be made again from the last snapshot.
    """

    def __init__(self, states: list[State], chains: int, remembers: bool) -> None:
        """`states` are those of every chain, for one branch after another."""
        self._remembers, self.ahead = remembers, list[OpenRound]()
        request = RoundRequest(0, -1, None, len(states) // chains)
        self.kept = [
            OpenRound(request, states=dict(enumerate(states[first : first + chains])))
            for first in range(0, len(states), chains)
        ]
        self.save(states)

    def save(self, states: list[State]) -> None:
        """Take the states of the `kept` rounds."""
        chains = len(states) // len(self.kept)
        for number, round_ in enumerate(self.kept if self._remembers else ()):
            round_.parent, round_.saved = None, states[number * chains : (number + 1) * chains]

    def follow(self, requests: Sequence[RoundRequest]) -> None:
        """Make these the rounds `ahead`. What was forecast otherwise is closed."""
        same = 0
        for round_, request in zip(self.ahead, requests, strict=False):
            if not _is_same(round_.request, request):
                break
            same += 1
        for round_ in self.ahead[same:]:
            assert round_.parent is not None
            round_.parent.children.remove(round_)
            round_.is_open = False
        line = self.kept + self.ahead[:same]
        for request in requests[same:]:
            assert request.branches <= line[-1].request.branches + 1
            parent = line[-line[-1].request.branches]
            line.append(OpenRound(request, parent, ready=deque(parent.states)))
            parent.children.append(line[-1])
        self.ahead = line[len(self.kept) :]

    def close_first(self) -> dict[int, Any]:
        """End the round that was due, and return its calls."""
        round_ = self.ahead.pop(0)
        assert round_.parent is not None
        round_.parent.children.remove(round_)
        calls, round_.ended, round_.sent, round_.is_open = round_.ended, {}, None, False
        round_.parent = round_.parent if self._remembers else None
        self.kept.append(round_)
        while len(self.kept) > round_.request.branches:
            self.kept.pop(0).states = {}
        return calls
