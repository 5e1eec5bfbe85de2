"""The calling program's side of a run: it steps the session, and writes the journal."""

import math
import time
from collections.abc import Iterator

import pyarrow as pa

from distmcml.engine.chains import State
from distmcml.engine.checkpoints import CheckpointStore
from distmcml.engine.journal import Journal, JournalPosition
from distmcml.engine.options import DEFAULT_CHAINS, RunOptions
from distmcml.engine.session import (
    CoordinatorLostError,
    JournalRecord,
    Session,
    SessionOutcome,
    WorkerStatus,
)
from distmcml.engine.signals import deferring_signals
from distmcml.errors import InputError, notice
from distmcml.progress import Progress, ProgressCallback

# The time between snapshots is _SNAPSHOT_SHARE of the run so far, clipped to _SNAPSHOT_SECONDS. It
# is longer if snapshots would otherwise take more than _SNAPSHOT_COST of the time.
_SNAPSHOT_SHARE, _SNAPSHOT_SECONDS, _SNAPSHOT_COST = 0.05, (1.0, 30.0), 0.02
_REPLAYED_AT_ONCE = 1 << 24
_RELEASE_SECONDS = 0.5
_MAX_RESTARTS = 3
# With the default chains, idle cores on this machine are worth a note only in a run this long.
_LONG_RUN_SECONDS = 10


def release_free_memory() -> None:
    """The C heap keeps what one thread has freed, where no other can use it."""
    pa.system_memory_pool().release_unused()


def _segments(
    journal: Journal,
) -> Iterator[tuple[list[JournalRecord], list[JournalPosition], list[State] | None]]:
    """The journal in pieces that end at each snapshot, with its states."""
    records, positions = [], []
    for record, position in journal.records():
        records.append(record)
        positions.append(position)
        states = journal.states_at(position)
        if states is not None or position.offset - positions[0].offset > _REPLAYED_AT_ONCE:
            yield records, positions, states
            records, positions = [], []
    yield records, positions, None


class Driver:
    """The loop in the calling program: progress, checkpoints, signals and the time limit.

    `store` is given if the journal is in a run folder.
    """

    def __init__(
        self,
        session: Session,
        options: RunOptions,
        on_progress: ProgressCallback,
        journal: Journal | None,
        store: CheckpointStore | None,
    ) -> None:
        self._session, self._options, self._on_progress = session, options, on_progress
        self._journal, self._store = journal, store
        self.workers = self.reused_rounds = 0
        self.chains = options.chains
        self.notes: list[str] = []
        self._began = self._snapshot_due = math.inf
        self._release_due = time.perf_counter() + _RELEASE_SECONDS

    @property
    def seconds(self) -> float:
        """Since the first round that was sampled."""
        return max(0.0, time.perf_counter() - self._began)

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            notice(text)

    def _observe(self, worker_status: WorkerStatus) -> None:
        options = self._options
        self.workers = max(self.workers, worker_status.workers)
        for text in worker_status.notes:
            self._note(text)
        cores = options.workers or worker_status.cores
        is_chosen = options.chains < DEFAULT_CHAINS or options.workers or options.cluster_address
        is_due = (is_chosen and not options.may_split) or self.seconds > _LONG_RUN_SECONDS
        # Chains that have split have as many branches as the job's length repays.
        if cores > options.chains == self.chains and is_due:
            self._note(
                f"There are more cores than chains, so only {options.chains} of {cores} are used. "
                f"A long run would gain from --chains {cores}."
            )

    def _verify(self, journal: Journal) -> None:
        first = next(journal.records(), None)
        if first and not self._session.repeats(first[0]):
            raise InputError(
                "The run's first round now gives other numbers, so the data or functions are not "
                "those that it began with. Give the same ones, or start a new run."
            )

    def _recover(self, journal: Journal) -> bool:
        """Replay the journal to a new coordinator, and return whether every record was accepted."""
        reached, states, is_complete = JournalPosition(), None, True
        for records, positions, found in _segments(journal):
            count = self._session.replay(records, found is not None) if records else 0
            if count:
                reached = positions[count - 1]
                self._on_progress(Progress("reading the checkpoint"))
            if not (is_complete := count == len(records)):
                break
            states = found or states
        journal.move_to(reached)
        if states:
            self._session.restore(states)
        return is_complete

    def _reopen(self, journal: Journal, store: CheckpointStore) -> None:
        if store.is_unverified:
            self._verify(journal)
        if not self._recover(journal) and not store.is_revised:
            if store.is_unverified:
                raise InputError(
                    "The run takes another course than before, so the arguments given are not "
                    "those that it began with. Give the same ones, or start a new run."
                )
            self._note(
                f"This machine's arithmetic parts from the checkpoint's after round "
                f"{journal.end.rounds}, so later rounds are run again."
            )
        self.reused_rounds = journal.end.rounds
        for path in journal.damaged:
            self._note(f"{path} is truncated or damaged, so that part of the work is done again.")

    def _snapshot(self, journal: Journal) -> None:
        began = time.perf_counter()
        journal.save(states := self._session.snapshot())
        if states is not None:
            least, most = _SNAPSHOT_SECONDS
            pause = min(max(_SNAPSHOT_SHARE * self.seconds, least), most)
            self._snapshot_due = began + max(pause, (time.perf_counter() - began) / _SNAPSHOT_COST)

    def _step(self) -> Progress | None:
        progress, record, worker_status, self.chains = self._session.step(self._journal is not None)
        self._observe(worker_status)
        if self._journal and record:
            self._journal.append(record)
        del record
        if time.perf_counter() >= self._release_due:
            release_free_memory()
            self._release_due = time.perf_counter() + _RELEASE_SECONDS
        return progress

    def _sample(self) -> bool:
        """Run rounds until the routine returns (True) or the time runs out (False)."""
        session, journal = self._session, self._journal
        if not session.is_over():
            self._observe(session.wait_for_workers())
        self._began = min(self._began, time.perf_counter())
        self._snapshot_due = time.perf_counter() + _SNAPSHOT_SECONDS[0]
        while True:
            with deferring_signals(self._store is not None) as signals:
                while True:
                    progress = self._step()
                    is_late = self.seconds >= (self._options.max_time or math.inf)
                    if progress is None or is_late or signals:
                        break
                    if journal and time.perf_counter() >= self._snapshot_due:
                        self._snapshot(journal)
                    self._on_progress(progress)
                if journal and self._store:
                    journal.save(session.snapshot() if progress else None)
            # The program may have a handler of its own that lets the job go on.
            if progress is None or is_late:
                return progress is None

    def drive(self) -> SessionOutcome:
        """Run to the end. A coordinator that is lost is replaced, and the journal is replayed."""
        journal, losses = self._journal, list[int]()
        while True:
            try:
                if journal and self._store and self._began == math.inf:
                    self._reopen(journal, self._store)
                elif journal and losses:
                    self._recover(journal)
                out_of_time = not self._sample()
                if self._store and out_of_time:
                    self._store.ran_out_of_time = True
                return self._session.finish(out_of_time)
            except CoordinatorLostError as error:
                assert journal is not None
                losses.append(journal.end.rounds)
                if losses.count(journal.end.rounds) > _MAX_RESTARTS:
                    raise InputError(
                        f"The coordinator was lost again and again: {error}\nSee that its node has "
                        "memory enough, and run 'distmcml doctor'."
                    ) from error
                self._note(f"The coordinator was lost after round {losses[-1]}, and is replaced.")
