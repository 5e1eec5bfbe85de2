"""The embedded engine: chains on threads of this process."""

from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager

from distmcml.engine.chains import Chain, Order, Report, State, advance_chain
from distmcml.engine.desk import Desk, ThreadLine
from distmcml.engine.options import RunOptions, usable_cores
from distmcml.engine.pool import Pool
from distmcml.engine.rounds import Coordinator, Rounds, Session

Job = Future[tuple[State, Report]]


class _Threads:
    def __init__(self, chain: Chain, count: int, desk: Desk | None) -> None:
        # A job waits behind each one that runs, so no thread idles until it is dealt the next.
        self._chain, self.count, self.slots = chain, count, 2 * count if count > 1 else 1
        self.line = None if desk is None else ThreadLine(desk)
        self.executor = ThreadPoolExecutor(count, thread_name_prefix="distmcml")

    def start(self, slot: int, index: int, state: State, order: Order) -> Job:
        job = self.executor.submit(advance_chain, self._chain, index, state, order)
        if self.line:
            job.add_done_callback(self.line.wake)
        return job

    def wait(self, jobs: list[Job]) -> Job:
        while self.line and not any(job.done() for job in jobs):
            self.line.serve()
        return wait(jobs, return_when=FIRST_COMPLETED).done.pop()

    def cancel(self, job: Job) -> None:
        job.cancel()

    def state(self, job: Job) -> State:
        return job.result()[0]

    def report(self, job: Job) -> Report:
        return job.result()[1]


class _ThreadSession(Rounds):
    workers = 0


@contextmanager
def open_session(
    chain: Chain, coordinator: Coordinator, options: RunOptions, desk: Desk | None
) -> Iterator[Session]:
    threads = _Threads(chain, min(options.workers or usable_cores(), options.chains), desk)
    try:
        session = _ThreadSession(coordinator, Pool(threads, options.chains), options.seed)
        session.workers = threads.count
        yield session
        threads.executor.shutdown(cancel_futures=True)
    finally:
        if threads.line:
            threads.line.close()
        # Ctrl-C does not wait for the kernels.
        threads.executor.shutdown(wait=False, cancel_futures=True)
