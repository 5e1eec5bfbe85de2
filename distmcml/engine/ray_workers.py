"""The elastic pool of worker actors of a job on Ray."""

import pickle
import socket
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import ray
from ray import exceptions

from distmcml.blas import limit_for_good, one_blas_thread
from distmcml.engine import identity
from distmcml.engine.batches import from_bytes, to_bytes
from distmcml.engine.chains import Chain, ChainOutput, RoundRequest, State, advance_chain
from distmcml.engine.ray_waiting import Patience
from distmcml.engine.session import WorkerStatus
from distmcml.engine.workers import TaskFailure
from distmcml.errors import InputError

DEATHS = exceptions.RayActorError, exceptions.OutOfMemoryError, exceptions.NodeDiedError
_PAUSE_SECONDS = 0.05
# Workers that the job has had no use for in this time are given back.
_SPARE_SECONDS = 10
# Once one worker is ready, the first round waits this long for the others that have a core.
_STARTUP_SECONDS = 20
# A job that kills each worker that it is given must not go round for ever.
_DEATHS_PER_WORKER = 3
_MAX_INLINE_REQUEST_BYTES = 1 << 16


class Worker:
    """The actor that advances chains."""

    def identify(self) -> tuple[str, str, dict[str, str]]:
        return ray.get_runtime_context().get_node_id(), socket.gethostname(), identity.versions()

    def prepare(self, chain: Chain) -> None:
        self._chain = chain
        with one_blas_thread():
            chain.prepare()
        limit_for_good()  # also for a library that has only now been loaded

    @ray.method(num_returns=2)
    def advance(self, index: int, state: State, *requests: bytes) -> tuple[State, Any]:
        for request in requests:
            began = time.perf_counter()
            state, output = advance_chain(self._chain, index, state, pickle.loads(request))
        return state, (to_bytes(output.batch), output.cpu_seconds, time.perf_counter() - began)


@dataclass(eq=False)
class _WorkerHandle:
    """A worker actor and, once it has started, its node."""

    actor: Any
    node: str = ""
    host: str = "a node"


@dataclass(eq=False)
class _PendingCall:
    """A call to a worker. Its state stays in the object store, and only its output is fetched."""

    state: Any
    output: Future[Any]


def root_cause(error: BaseException | None) -> Any:
    while isinstance(error, exceptions.RayTaskError):  # its text is a traceback
        error = error.cause
    return error


def last_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[-1]


def share(value: Any) -> Any:
    """Put a value in the object store."""
    try:
        return ray.put(value)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"The job cannot be sent to Ray's workers ({error.__cause__ or error}). Open files and "
            "connections inside your function, or choose engine 'threads'."
        ) from None


class RayWorkers:
    """An elastic pool of Ray actors, with the interface of `Workers`.

    It asks for all the workers that the job can now use, whether or not there are cores for them.
    Those that wait are the demand that an autoscaler sees, and start on nodes that join. They end
    when the job has no more use for them, or with the coordinator, which owns them.
    """

    may_fail = True

    def __init__(self, chain: Any, most: int, versions: dict[str, str], wait: float) -> None:
        """`chain` is in the object store, and `versions` are the driver's."""
        self._chain, self._most, self._versions = chain, most, versions
        self._patience, self._size, self._all_wanted = Patience(wait), 0, time.monotonic()
        self._worker_class = ray.remote(num_cpus=1)(Worker)
        self._events: SimpleQueue[Callable[[], _PendingCall | None]] = SimpleQueue()
        self._requested: set[_WorkerHandle] = set()
        self._ready: set[_WorkerHandle] = set()
        self._idle: list[_WorkerHandle] = []
        self._calls: dict[_WorkerHandle, _PendingCall] = {}
        # By node: the workers that wait for the first one there to prepare. None once it has.
        self._queues: dict[str, list[_WorkerHandle] | None] = {}
        self._notes: list[str] = []
        self._peak_workers, self._deaths = 0, 0.0

    def _when(
        self, future: Future[Any], handle: Callable[[Future[Any]], _PendingCall | None]
    ) -> None:
        future.add_done_callback(lambda done: self._events.put(partial(handle, done)))

    def _request_actors(self) -> None:
        while len(self._requested) < self._size:
            self._requested.add(worker := _WorkerHandle(self._worker_class.remote()))
            self._when(
                worker.actor.identify.remote().future(), partial(self._on_identified, worker)
            )

    def want(self, count: int) -> None:
        self._size, clock = min(count, self._most), time.monotonic()
        if self._size >= len(self._requested):
            self._all_wanted = clock
        elif clock - self._all_wanted > _SPARE_SECONDS:
            # Those that have no node go first. Some that are at work go in a later round.
            spare = [worker for worker in self._requested if not worker.node] + self._idle
            for worker in spare[: len(self._requested) - self._size]:
                self._remove(worker)
        self._request_actors()

    def _remove(self, worker: _WorkerHandle) -> None:
        ray.kill(worker.actor)
        self._requested.discard(worker)
        self._ready.discard(worker)
        if worker in self._idle:
            self._idle.remove(worker)

    def _has_died(self, worker: _WorkerHandle, future: Future[Any]) -> bool:
        if worker not in self._requested:  # it was given back
            return True
        if not isinstance(error := future.exception(), DEATHS):
            return False
        self._remove(worker)
        # All those that wait for a core can go with one node, so together they count as one.
        self._deaths += 1 if worker.node else 1 / self._size
        if self._deaths > _DEATHS_PER_WORKER * (self._peak_workers + 1):
            raise InputError(
                f"Ray's workers were lost again and again: {last_line(error)}\nSee that the nodes "
                "have memory enough, and run 'distmcml doctor'."
            )
        if worker.node:
            self._notes.append(
                f"A worker on {worker.host} was lost. Its work is done again elsewhere."
            )
        return True

    def _on_identified(self, worker: _WorkerHandle, future: Future[Any]) -> None:
        if self._has_died(worker, future):
            return
        if error := future.exception():
            raise InputError(
                f"A Ray worker could not start: {last_line(error)}\nInstall distmcml on every "
                "node; 'distmcml doctor' shows which lack it."
            )
        worker.node, worker.host, versions = future.result()
        if found := identity.differences(versions, self._versions):
            text = f"The node {worker.host} has {'; '.join(found.values())}."
            if identity.CODE in found:
                raise InputError(f"{text} Install the same on every node.")
            self._notes.append(f"{text} The result may differ from this machine's in its draws.")
        self._prepare(worker)

    def _prepare(self, worker: _WorkerHandle) -> None:
        """Numba's cache has no lock, so one worker on each node fills it before others read it."""
        if (queue := self._queues.get(worker.node)) is not None:
            queue.append(worker)
            return
        self._queues.setdefault(worker.node, [])
        self._when(
            worker.actor.prepare.remote(self._chain).future(), partial(self._on_prepared, worker)
        )

    def _on_prepared(self, worker: _WorkerHandle, future: Future[Any]) -> None:
        queue = self._queues.pop(worker.node, None)
        if not self._has_died(worker, future):
            future.result()
            self._queues[worker.node] = None
            self._ready.add(worker)
            self._idle.insert(0, worker)
            self._peak_workers = max(self._peak_workers, len(self._ready))
        for other in queue or ():
            self._prepare(other)

    def _on_finished(self, worker: _WorkerHandle, output: Future[Any]) -> _PendingCall:
        if not self._has_died(worker, output):
            self._idle.append(worker)
        return self._calls.pop(worker)

    def wait_for_workers(self, free_cores: int) -> None:
        while not self._ready:
            self.wait(_PAUSE_SECONDS)
        deadline = time.monotonic() + _STARTUP_SECONDS
        while len(self._ready) < min(free_cores, self._size) and time.monotonic() < deadline:
            self.wait(_PAUSE_SECONDS)

    def worker_status(self, cores: int) -> WorkerStatus:
        """The status at the end of a round. It resets the notes and the count of deaths."""
        notes, self._notes, self._deaths = tuple(self._notes), [], 0
        return WorkerStatus(self._peak_workers, cores, notes)

    def idle(self) -> list[_WorkerHandle]:
        """The one that worked last comes first, so that spare ones stay idle."""
        return self._idle[::-1]

    def send(self, request: RoundRequest) -> Any:
        sent = ray.cloudpickle.dumps(request)
        return share(sent) if len(sent) > _MAX_INLINE_REQUEST_BYTES else sent

    def start(
        self, worker: _WorkerHandle, index: int, state: Any, sent: Sequence[Any]
    ) -> _PendingCall:
        self._idle.remove(worker)
        state, output = worker.actor.advance.remote(index, state, *sent)
        call = self._calls[worker] = _PendingCall(state, output.future())
        self._when(call.output, partial(self._on_finished, worker))
        return call

    def wait(self, seconds: float) -> _PendingCall | None:
        self._request_actors()
        self._patience.check(has_worker=any(worker.node for worker in self._requested))
        try:
            event = self._events.get(timeout=seconds)
        except Empty:
            return None
        return event()

    def cancel(self, call: _PendingCall) -> None:
        """Do nothing, since an actor begins a call at once."""

    def failure(self, call: _PendingCall) -> TaskFailure | None:
        if isinstance(error := call.output.exception(), DEATHS):
            return TaskFailure.WORKER
        return (
            TaskFailure.STATE if isinstance(root_cause(error), exceptions.ObjectLostError) else None
        )

    def state(self, call: _PendingCall) -> Any:
        return call.state

    def output(self, call: _PendingCall) -> ChainOutput:
        stream, cpu_seconds, _ = call.output.result()
        return ChainOutput(from_bytes(stream), cpu_seconds, stream)

    def seconds(self, call: _PendingCall) -> float | None:
        return None if call.output.exception() else float(call.output.result()[2])

    def fetch(self, states: list[Any]) -> list[State] | None:
        if not isinstance(states[0], ray.ObjectRef):
            return list(states)
        try:
            return ray.get(states)
        except exceptions.ObjectLostError:
            return None
