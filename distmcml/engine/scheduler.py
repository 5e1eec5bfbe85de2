"""Assigning chains to workers, the same way on every engine."""

import statistics
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from distmcml.engine.chains import ChainOutput, RoundRequest, State
from distmcml.engine.open_rounds import OpenRound, OpenRounds
from distmcml.engine.routine import ROUNDS_AHEAD
from distmcml.engine.speeds import Speeds
from distmcml.engine.workers import TaskFailure, Workers

# A call is late after this many times the seconds expected, and this many more.
_LATE_FACTOR, _LATE_SECONDS = 2, 0.25
# Until a call of the round has ended, the usual time is taken to be this many times the last one's.
_GROWTH = 8
# How often late calls are looked for.
_PAUSE_SECONDS = 0.05
# A slow worker that has had no work for so many rounds is timed again.
_ROUNDS_TO_TRIAL = 4


class _Call(NamedTuple):
    round: OpenRound
    chain: int
    worker: Hashable
    began: float


class Scheduler:
    """The assignment of chains to free workers, and the chains' states between rounds.

    A call is a pure function of a state and a request, so none of this changes the result:

    - A chain runs ahead of the others, through the tasks that will probably follow. That work is
      used only if the forecast comes true. The earliest round goes first.
    - A slow worker gets a call only if faster ones would not end that chain's work sooner.
    - A call that is lost is retried, and one that is late is duplicated.
    - A state that is lost is rebuilt from the last snapshot and the requests since.
    """

    def __init__(
        self, workers: Workers, chains: int, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._workers, self._chains, self._clock = workers, chains, clock
        self._running: dict[Hashable, _Call] = {}
        self._speeds, self._last_used = Speeds(), dict[Hashable, int]()
        self._usual_seconds, self._count = 1.0, 0
        # The workers whose calls are late, and that no other should wait for.
        self._held_up: set[Hashable] = set()
        self._rounds = OpenRounds([{} for _ in range(chains)], chains, workers.may_fail)
        workers.want(chains)

    def restore(self, states: list[State]) -> None:
        """`states` are as from `snapshot`."""
        self._rounds.follow([])
        self._rounds = OpenRounds(states, self._chains, self._workers.may_fail)

    def snapshot(self) -> list[State] | None:
        """Every chain's state, for one branch after another. None if any is lost."""
        handles = [each.states[i] for each in self._rounds.kept for i in range(self._chains)]
        if (states := self._workers.fetch(handles)) is not None:
            self._rounds.save(states)
        return states

    def _start(self, worker: Hashable, round_: OpenRound, index: int) -> None:
        workers, parent = self._workers, round_.parent
        assert parent is not None
        round_.sent = round_.sent or workers.send(round_.request)
        state, before = parent.states[index], []
        if index in round_.rebuilt:
            saved, requests = round_.ancestry()
            state, before = saved[index], list(map(workers.send, requests))
        call = workers.start(worker, index, state, [*before, round_.sent])
        self._running[call] = _Call(round_, index, worker, began := self._clock())
        self._last_used[worker] = self._count
        if index not in round_.due:  # else it is a trial
            allowed = (1 + len(before)) * self._speeds.slowness(worker) * 4 ** round_.tries[index]
            round_.due[index] = began, allowed
            round_.tries[index] += 1
        is_last_use = round_ is self._rounds.ahead[0] and round_.request.branches == 1
        if is_last_use and not workers.may_fail:  # a large lattice's states are most of the memory
            parent.states[index] = None

    def _first_worthwhile(self, worker: Hashable, idle: Sequence[Hashable]) -> int:
        """The first round ahead in which this worker would not hold its chain up.

        In the usual time of a call, faster workers would end all that is forecast after
        2 + waiting/capacity: their present calls, the queue, and its last call. On this worker the
        chain needs its slowness, and then one for each later round of the branch.
        """
        ahead = self._rounds.ahead
        if (slowness := self._speeds.slowness(worker)) == 1:
            return 0
        others = {*idle, *(call.worker for call in self._running.values())} - self._held_up
        if not (capacity := self._speeds.faster_capacity(worker, others)):
            return 0
        waiting = sum(self._chains - len(each.ended) - len(each.due) for each in ahead)
        if (spare := 2 + waiting / capacity - slowness) < 0:
            return len(ahead)
        return max(0, len(ahead) - (int(spare) + 1) * ahead[-1].request.branches)

    def _deal(self) -> None:
        ahead = self._rounds.ahead
        if not any(each.ready for each in ahead):
            return
        idle = sorted(self._workers.idle(), key=self._speeds.slowness)
        for worker in idle:
            later = ahead[self._first_worthwhile(worker, idle) :]
            if (round_ := next((each for each in later if each.ready), None)) is None:
                return
            self._start(worker, round_, round_.ready.popleft())

    def _try_slow_workers(self) -> None:
        """Each repeats another's call, in case it is slow no longer."""
        calls = [call for call in self._running.values() if call.chain in call.round.due]
        calls = [call for call in calls if call.round.is_open]
        for worker in list(self._workers.idle()):
            is_rested = self._count - self._last_used.get(worker, 0) >= _ROUNDS_TO_TRIAL
            if calls and is_rested and self._speeds.slowness(worker) > 1:
                self._start(worker, *calls.pop()[:2])

    def _find_late(self) -> None:
        """A chain that is slow wherever it runs must not fill the workers with copies."""
        clock, self._held_up = self._clock(), set()
        for round_, index, worker, began in self._running.values():
            ended = len(round_.states) if round_.is_open else 0
            usual = round_.waited / ended if ended else _GROWTH * self._usual_seconds
            limit = _LATE_FACTOR * usual + _LATE_SECONDS
            if clock - began > limit * self._speeds.slowness(worker):
                self._held_up.add(worker)
            latest, allowed = round_.due.get(index, (clock, 1))
            if round_.is_open and clock - latest > allowed * limit:
                del round_.due[index]
                round_.ready.appendleft(index)

    def _time(self, round_: OpenRound, worker: Hashable, seconds: float) -> None:
        round_.timings.append((worker, seconds))
        if round_.usual is None and 2 * len(round_.timings) >= self._chains:
            round_.usual = statistics.median_low(each for _, each in round_.timings)
        while round_.usual is not None and round_.timings:
            self._speeds.observe(*round_.timings.pop(), round_.usual)

    def _collect(self, call: Any) -> None:
        workers, (round_, index, worker, began) = self._workers, self._running.pop(call)
        is_wanted = round_.is_open and index not in round_.ended
        if workers.may_fail and (failure := workers.failure(call)):
            if is_wanted and index in round_.due:
                del round_.due[index]
                round_.tries[index] = 0
                round_.ready.appendleft(index)
            if failure is TaskFailure.STATE:
                round_.rebuilt.add(index)
            return
        if workers.may_fail and not getattr(round_.request.task, "is_uneven", False):
            seconds = workers.seconds(call)
            if seconds is not None:
                self._time(round_, worker, seconds)
        if is_wanted:
            if round_.due.pop(index, None) is None:  # it was late, and no copy has begun
                round_.ready.remove(index)
            round_.ended[index], round_.states[index] = call, workers.state(call)
            round_.waited += self._clock() - began
            for child in round_.children:
                child.ready.append(index)

    def begin(self, requests: Sequence[RoundRequest]) -> None:
        """Set the workers to the first of `requests`, and to the others, which are its forecast."""
        branches = max(each.branches for each in requests)
        self._rounds.follow(requests[: 1 + min(ROUNDS_AHEAD, self._chains) * branches])
        for call, running in list(self._running.items()):
            if not running.round.is_open:
                self._workers.cancel(call)
        self._workers.want(self._chains * branches)
        self._deal()

    def advance(self, requests: Sequence[RoundRequest]) -> list[ChainOutput]:
        """As `begin`; and return every chain's output in the first round, in chain order."""
        self.begin(requests)
        current, look = self._rounds.ahead[0], self._clock() + _PAUSE_SECONDS
        while len(current.ended) < self._chains:
            self._deal()
            if (call := self._workers.wait(max(0, look - self._clock()))) is not None:
                self._collect(call)
            elif self._clock() >= look:
                self._find_late()
                self._deal()
                self._try_slow_workers()
                look = self._clock() + _PAUSE_SECONDS
        self._usual_seconds, self._count = current.waited / self._chains, self._count + 1
        calls = self._rounds.close_first()
        return [self._workers.output(calls[index]) for index in range(self._chains)]
