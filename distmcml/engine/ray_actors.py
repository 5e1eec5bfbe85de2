"""The Ray engine: chains in worker actors, and the round loop in a coordinator actor."""

import asyncio
import copy
import pickle
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import ray
from threadpoolctl import threadpool_limits

from distmcml.engine.chains import Chain, Order, Report, State, advance_chain
from distmcml.engine.desk import Desk
from distmcml.engine.options import RunOptions, usable_cores
from distmcml.engine.pool import Pool
from distmcml.engine.ray_session import connect
from distmcml.engine.rounds import Coordinator, Outcome, Rounds, Session
from distmcml.errors import InputError
from distmcml.progress import Progress

_SECONDS_TO_GET_CORES = 120


class Worker:
    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        threadpool_limits(1)

    def node(self) -> str:
        return str(ray.get_runtime_context().get_node_id())

    def prepare(self) -> None:
        self._chain.prepare()

    def advance(self, index: int, state: State, order: Order) -> tuple[State, Report]:
        return advance_chain(self._chain, index, state, order)


class _Job(NamedTuple):
    """References into the object store. States stay there: only reports are fetched."""

    state: Any
    report: Any


class _Actors:
    def __init__(self, workers: list[Any]) -> None:
        self._calls = [worker.advance.options(num_returns=2) for worker in workers]
        self.slots = len(workers)

    def start(self, slot: int, index: int, state: Any, order: Order) -> _Job:
        return _Job(*self._calls[slot].remote(index, state, order))

    def wait(self, jobs: list[_Job]) -> _Job:
        by_report = {job.report: job for job in jobs}
        (done,), _ = ray.wait(list(by_report))
        return by_report[done]

    def cancel(self, job: _Job) -> None:
        """An actor's job begins at once."""

    def state(self, job: _Job) -> Any:
        return job.state

    def report(self, job: _Job) -> Report:
        return ray.get(job.report)


class CoordinatorActor(Rounds):
    def __init__(
        self, coordinator: Coordinator, workers: list[Any], chains: int, seed: int
    ) -> None:
        threadpool_limits(1)
        # Its arrays come from the object store read-only.
        super().__init__(copy.deepcopy(coordinator), Pool(_Actors(workers), chains), seed)

    def _cpu_clock(self) -> float:
        return time.process_time()  # Ray's own threads work for the coordinator too


class Mailbox:
    """Holds the workers' questions for the driver, which no actor can call."""

    def __init__(self) -> None:
        self._questions: asyncio.Queue[tuple[Any, asyncio.Future[Any]]] = asyncio.Queue()
        self._reply: asyncio.Future[Any] | None = None

    async def ask(self, question: Any) -> Any:
        reply = asyncio.get_running_loop().create_future()
        self._questions.put_nowait((question, reply))
        return await reply

    async def next_question(self, last_answer: Any) -> Any:
        if self._reply is not None:
            self._reply.set_result(last_answer)
        question, self._reply = await self._questions.get()
        return question


class _RayLine:
    def __init__(self, desk: Desk) -> None:
        mailbox: Any = ray.remote(num_cpus=0)(Mailbox).remote()
        self.mailbox = mailbox
        desk.line = lambda question: ray.get(mailbox.ask.remote(question))
        self._desk, self._question = desk, mailbox.next_question.remote(None)

    def serve_until(self, job: Any) -> None:
        while ray.wait([job, self._question])[0] != [job]:
            answer = self._desk.answer(ray.get(self._question))
            self._question = self.mailbox.next_question.remote(answer)


class _RaySession:
    def __init__(self, coordinator: Any, workers: int, line: _RayLine | None) -> None:
        self._coordinator, self.workers, self._line = coordinator, workers, line

    def step(self) -> Progress | None:
        job = self._coordinator.step.remote()
        if self._line:
            self._line.serve_until(job)
        return ray.get(job)

    def finish(self, out_of_time: bool) -> Outcome:
        return ray.get(self._coordinator.finish.remote(out_of_time))


def _count_workers(options: RunOptions) -> int:
    """No more than there are free cores: a worker without one would never start."""
    cores = int(ray.available_resources().get("CPU", 0)) or int(
        ray.cluster_resources().get("CPU", 1)
    )
    if options.workers:
        cores = min(options.workers, int(ray.cluster_resources().get("CPU", options.workers)))
    return max(1, min(cores, options.chains))


def _prepare(workers: list[Any]) -> None:
    try:
        nodes = ray.get([worker.node.remote() for worker in workers], timeout=_SECONDS_TO_GET_CORES)
    except ray.exceptions.GetTimeoutError:
        raise InputError(
            f"The Ray cluster did not free {len(workers)} cores in {_SECONDS_TO_GET_CORES} "
            "seconds. Ask for fewer workers, or wait for its other jobs to end."
        ) from None
    # Numba's cache has no lock, so one worker on each node fills it before the others read it.
    ray.get([worker.prepare.remote() for worker in dict(zip(nodes, workers, strict=True)).values()])
    ray.get([worker.prepare.remote() for worker in workers])


def _share(chain: Chain) -> Any:
    try:
        return ray.put(chain)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"The job cannot be sent to Ray's workers ({error.__cause__ or error}). Open files and "
            "connections inside your function, or choose engine 'threads'."
        ) from None


@contextmanager
def open_session(
    chain: Chain, coordinator: Coordinator, options: RunOptions, desk: Desk | None
) -> Iterator[Session]:
    with connect(options.address, min(options.workers or options.chains, usable_cores())):
        workers: list[Any] = []
        leader: Any = None
        line = None if desk is None else _RayLine(desk)
        try:
            shared_chain = _share(chain)
            worker_class = ray.remote(num_cpus=1)(Worker)
            workers = [worker_class.remote(shared_chain) for _ in range(_count_workers(options))]
            leader = ray.remote(num_cpus=0)(CoordinatorActor).remote(
                coordinator, workers, options.chains, options.seed
            )
            _prepare(workers)
            ray.get(leader.__ray_ready__.remote())  # its start is not to count as sampling time
            yield _RaySession(leader, len(workers), line)
        except InputError as error:
            cause: Any = error
            while isinstance(cause, ray.exceptions.RayTaskError):  # its text is a traceback
                cause = cause.cause
            raise cause from None
        except (ray.exceptions.RayActorError, ray.exceptions.ObjectLostError) as error:
            last_line = str(error).strip().splitlines()[-1]
            raise InputError(
                f"A Ray actor was lost or could not start: {last_line}\nEvery node needs the same "
                "distmcml, Ray and Python as this machine, and enough memory."
            ) from error
        finally:
            for actor in filter(None, [leader, *workers, line.mailbox if line else None]):
                ray.kill(actor)
