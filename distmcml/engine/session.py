"""The loop that every method runs, whatever the engine."""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import pyarrow as pa

from distmcml.engine.batches import from_bytes, to_bytes
from distmcml.engine.chains import ChainOutput, RoundRequest, State
from distmcml.engine.digests import RequestDigest, digest_request
from distmcml.engine.options import RunOptions
from distmcml.engine.routine import Coordinator
from distmcml.engine.scheduler import Scheduler
from distmcml.progress import Progress

_MOST_REPLAYED_AHEAD = 512


class CoordinatorLostError(Exception):
    """The loss of the coordinator. The session has a new one, which has seen no round yet."""


class _Streams(Sequence[bytes]):
    """Batches that become bytes one at a time, since a round's can take a hundred megabytes."""

    def __init__(self, outputs: list[ChainOutput]) -> None:
        self._outputs = outputs

    def __len__(self) -> int:
        return len(self._outputs)

    def __getitem__(self, index: Any) -> Any:
        return to_bytes(self._outputs[index].batch)


class JournalRecord(NamedTuple):
    """One logged round: all that is needed to replay it to a coordinator."""

    digest: RequestDigest
    batches: Sequence[bytes]
    cpu_seconds: float


class WorkerStatus(NamedTuple):
    """The peak number of workers, the cores available, and notes of lost or mismatched workers."""

    workers: int
    cores: int
    notes: tuple[str, ...] = ()


class RoundStatus(NamedTuple):
    """The outcome of one round. `progress` is None after the last.

    `chains` is the most that the run has had, counting their branches.
    """

    progress: Progress | None
    record: JournalRecord | None
    worker_status: WorkerStatus
    chains: int


class SessionOutcome(NamedTuple):
    """A routine's answer, with the rounds and the CPU time that it took."""

    answer: Any
    rounds: int
    worker_cpu_seconds: float
    coordinator_cpu_seconds: float


class Session(ABC):
    """The round loop: it passes tasks from a coordinator to a scheduler, and batches back."""

    # In another process than the driver. The workers then go on while that writes the journal.
    is_apart = False

    def __init__(self, coordinator: Coordinator, scheduler: Scheduler, options: RunOptions) -> None:
        self._coordinator, self._scheduler, self._options = coordinator, scheduler, options
        self._rounds, self._widest = 0, options.chains
        self._worker_cpu = 0.0
        # Requests that were replayed, and that the chains' states have yet to go through.
        self._backlog: deque[RoundRequest] = deque()
        self._clock_at_start = self._cpu_clock()
        self._task = coordinator.next_task()

    def _cpu_clock(self) -> float:
        return time.thread_time()

    @abstractmethod
    def worker_status(self) -> WorkerStatus: ...

    def wait_for_workers(self) -> WorkerStatus:
        """Returns when the workers are ready, so that their start is not counted as sampling."""
        return self.worker_status()

    def _requests(self) -> list[RoundRequest]:
        """The one that is due, and its forecast."""
        plan = enumerate(self._coordinator.plan(), self._rounds)
        return [RoundRequest(self._options.seed, number, *each) for number, each in plan]

    def _digest(self, request: RoundRequest) -> RequestDigest:
        return digest_request((self._options.chains, request))

    def _absorb(self, batches: list[pa.RecordBatch], cpu_seconds: float) -> None:
        branches = self._coordinator.plan()[0].branches
        self._widest = max(self._widest, self._options.chains * branches)
        self._coordinator.absorb(batches)
        self._task = self._coordinator.next_task()
        self._rounds += 1
        self._worker_cpu += cpu_seconds

    def step(self, wants_record: bool) -> RoundStatus:
        """Run one round."""
        if self._task is None:
            return RoundStatus(None, None, self.worker_status(), self._widest)
        if self._backlog:
            self._scheduler.advance(list(islice(self._backlog, _MOST_REPLAYED_AHEAD)))
            self._backlog.popleft()
            return RoundStatus(Progress("catching up"), None, self.worker_status(), self._widest)
        request = (requests := self._requests())[0]
        digest = self._digest(request) if wants_record else None
        outputs = self._scheduler.advance(requests)
        cpu_seconds = sum(output.cpu_seconds for output in outputs)
        self._absorb([output.batch for output in outputs], cpu_seconds)
        if self._task is not None and self.is_apart:
            self._scheduler.begin(self._requests())
        streams = [output.stream for output in outputs if output.stream]
        record = digest and JournalRecord(digest, streams or _Streams(outputs), cpu_seconds)
        progress = None if self._task is None else self._coordinator.progress()
        return RoundStatus(progress, record, self.worker_status(), self._widest)

    def replay(self, records: list[JournalRecord], ends_at_snapshot: bool) -> int:
        """Replay records while they match the coordinator's requests, and return their number."""
        for count, record in enumerate(records):
            if self._task is None:
                return count
            request = self._requests()[0]
            if not record.digest.matches(self._digest(request)):
                return count
            self._backlog.append(request)
            self._absorb(list(map(from_bytes, record.batches)), record.cpu_seconds)
        if ends_at_snapshot:
            self._backlog.clear()
        return len(records)

    def repeats(self, first: JournalRecord) -> bool:
        """Before any replay: whether the chains still give what they gave in the first round."""
        if self._task is None:
            return True
        request = self._requests()[0]
        if not first.digest.matches(self._digest(request)):
            return True  # the round will not be used
        found = [output.batch for output in self._scheduler.advance([request])]
        self._scheduler.restore([{} for _ in found])
        return digest_request(found).matches(digest_request(list(map(from_bytes, first.batches))))

    def is_over(self) -> bool:
        return self._task is None

    def restore(self, states: list[State]) -> None:
        """Set the chains' states to those of the last snapshot that the replay reached."""
        self._scheduler.restore(states)

    def snapshot(self) -> list[State] | None:
        """The chains' states after the last round, if they are to be had."""
        return None if self._backlog else self._scheduler.snapshot()

    def finish(self, out_of_time: bool) -> SessionOutcome:
        answer = self._coordinator.finish(out_of_time)
        own_cpu = self._cpu_clock() - self._clock_at_start
        return SessionOutcome(answer, self._rounds, self._worker_cpu, own_cpu)
