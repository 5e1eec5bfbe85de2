"""The Ray engine: the round loop in a coordinator actor, which is replaced if it is lost."""

import asyncio
import copy
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, cast

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distmcml.blas import limit_for_good
from distmcml.cores import usable_cores
from distmcml.engine import identity
from distmcml.engine.callback import DriverCallback
from distmcml.engine.chains import Chain
from distmcml.engine.options import RunOptions
from distmcml.engine.ray_connection import connect
from distmcml.engine.ray_waiting import WaitNotices, seconds_to_wait
from distmcml.engine.ray_workers import DEATHS, RayWorkers, last_line, root_cause, share
from distmcml.engine.routine import Coordinator
from distmcml.engine.scheduler import Scheduler
from distmcml.engine.session import CoordinatorLostError, Session, WorkerStatus
from distmcml.errors import InputError

# While a round lasts, the driver looks this often to see if the cluster has any cores.
_LOOK_SECONDS = 2
_FULL = ray.exceptions.ObjectStoreFullError, ray.exceptions.OutOfDiskError


class CoordinatorActor(Session):
    """A session that runs in a Ray actor, and owns the worker actors."""

    is_apart = True

    def __init__(
        self,
        coordinator: Coordinator,
        make_workers: Callable[[], RayWorkers],
        options: RunOptions,
        cores: int,
    ) -> None:
        limit_for_good()
        self._workers, self._cores = make_workers(), cores
        self._free_cores = _cores(ray.available_resources())
        # Its arrays come from the object store read-only.
        super().__init__(
            copy.deepcopy(coordinator), Scheduler(self._workers, options.chains), options
        )

    def _cpu_clock(self) -> float:
        return time.process_time()  # Ray's own threads work for the coordinator too

    def worker_status(self) -> WorkerStatus:
        return self._workers.worker_status(self._cores)

    def wait_for_workers(self) -> WorkerStatus:
        self._workers.wait_for_workers(self._free_cores)
        return self.worker_status()


class Mailbox:
    """An actor that queues the workers' questions for the driver, which no actor can call."""

    def __init__(self) -> None:
        self._questions: asyncio.Queue[tuple[Any, asyncio.Future[Any]]] = asyncio.Queue()
        self._reply: asyncio.Future[Any] | None = None

    async def ask(self, question: Any) -> Any:
        reply = asyncio.get_running_loop().create_future()
        self._questions.put_nowait((question, reply))
        return await reply

    async def next_question(self, last_answer: Any) -> Any:
        if self._reply is not None and not self._reply.done():
            self._reply.set_result(last_answer)
        question, self._reply = await self._questions.get()
        return question


def _cores(resources: dict[str, float]) -> int:
    return int(resources.get("CPU", 0))


def _on_driver_node(kind: type) -> Any:
    """The job cannot outlive the driver's node, so no other is safer."""
    # With a soft affinity, Ray sometimes chooses another node.
    here: Any = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    return ray.remote(num_cpus=0, scheduling_strategy=here)(kind)


class _RayChannel:
    """The driver's end of a `Mailbox`."""

    def __init__(self, callback: DriverCallback) -> None:
        self.mailbox = mailbox = _on_driver_node(Mailbox).remote()
        callback.channel = lambda question: ray.get(mailbox.ask.remote(question))
        self._callback, self._question = callback, mailbox.next_question.remote(None)

    def serve_until(self, call: Any) -> bool:
        """As `_has_ended`."""
        while True:
            ready = ray.wait([call, self._question], timeout=_LOOK_SECONDS)[0]
            if ready != [self._question]:
                return bool(ready)
            answer = self._callback.answer(ray.get(self._question))
            self._question = self.mailbox.next_question.remote(answer)


def _has_ended(call: Any) -> bool:
    return bool(ray.wait([call], timeout=_LOOK_SECONDS)[0])


class _RemoteSession:
    """A proxy for the `Session` in the coordinator actor, which it restarts if that dies."""

    def __init__(self, start: Callable[[], Any], channel: _RayChannel | None) -> None:
        self._start, self._channel, self.actor = start, channel, start()
        self._notices = WaitNotices()

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(self._call, method)

    def _call(self, method: str, *args: Any, **kwargs: Any) -> Any:
        call = getattr(self.actor, method).remote(*args, **kwargs)
        wait = self._channel.serve_until if self._channel else _has_ended
        while not wait(call):
            self._notices.check()
        try:
            return ray.get(call)
        except DEATHS as error:
            ray.kill(self.actor)
            self.actor = self._start()
            raise CoordinatorLostError(last_line(error)) from error


@contextmanager
def open_session(
    chain: Chain, coordinator: Coordinator, options: RunOptions, callback: DriverCallback | None
) -> Iterator[Session]:
    size, wait = options.most_workers, seconds_to_wait()
    with connect(options.cluster_address, min(size, usable_cores())) as is_private:
        cores = usable_cores() if is_private else _cores(ray.cluster_resources())
        size = min(size, cores) if is_private else size
        channel, session = None if callback is None else _RayChannel(callback), None
        try:
            make_workers = partial(RayWorkers, share(chain), size, identity.versions(), wait)
            actor_class = _on_driver_node(CoordinatorActor)
            session = _RemoteSession(
                partial(actor_class.remote, share(coordinator), make_workers, options, cores),
                channel,
            )
            yield cast(Session, session)
        except InputError as error:
            raise root_cause(error) from None
        except _FULL as error:
            raise InputError(
                "A node's object store, or the disk to which Ray spills it, is full. Free some "
                "space in Ray's temporary folder, give 'ray start' a larger --object-store-memory, "
                f"or use fewer --chains. ({type(root_cause(error)).__name__})"
            ) from None
        except (*DEATHS, ray.exceptions.ObjectLostError) as error:
            raise InputError(f"A part of the job on Ray was lost: {last_line(error)}") from error
        finally:
            if session:
                ray.kill(session.actor)
            if channel:
                ray.kill(channel.mailbox)
