"""The embedded engine: chains on threads of this process."""

import ctypes
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress

from distmcml.blas import limit_this_thread
from distmcml.cores import usable_cores
from distmcml.engine.callback import DriverCallback, ThreadChannel
from distmcml.engine.chains import Chain, ChainOutput, RoundRequest, State, advance_chain
from distmcml.engine.options import RunOptions
from distmcml.engine.routine import Coordinator
from distmcml.engine.scheduler import Scheduler
from distmcml.engine.session import Session, WorkerStatus

Call = Future[tuple[State, ChainOutput]]


def _release_free_memory() -> None:
    """glibc keeps what the main thread has freed, and gives other threads heaps of their own."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


class _Threads:
    """A pool of threads, with the interface of `Workers`."""

    may_fail = False

    def __init__(self, chain: Chain, most: int, callback: DriverCallback | None) -> None:
        self._chain, self._most, self.count = chain, most, 0
        self._calls: set[Call] = set()
        self.channel = None if callback is None else ThreadChannel(callback)
        _release_free_memory()
        self.executor = ThreadPoolExecutor(most, "distmcml", limit_this_thread)

    def want(self, count: int) -> None:
        self.count = max(self.count, min(count, self._most))

    def idle(self) -> range:
        """A call is queued behind each running one, so no thread idles while it awaits the next."""
        slots = 2 * self.count if 1 < self.count == self._most else self.count
        return range(slots - len(self._calls))

    def send(self, request: RoundRequest) -> RoundRequest:
        return request

    def start(self, worker: int, index: int, state: State, sent: Sequence[RoundRequest]) -> Call:
        (request,) = sent
        self._calls.add(
            call := self.executor.submit(advance_chain, self._chain, index, state, request)
        )
        if self.channel:
            call.add_done_callback(self.channel.wake)
        return call

    def wait(self, seconds: float) -> Call:
        while self.channel and not any(call.done() for call in self._calls):
            self.channel.serve()
        self._calls.remove(call := wait(self._calls, return_when=FIRST_COMPLETED).done.pop())
        return call

    def cancel(self, call: Call) -> None:
        call.cancel()

    def failure(self, call: Call) -> None:
        return None

    def state(self, call: Call) -> State | None:
        """A call's error is raised with its output, since a forecast's must not end the run."""
        return None if call.exception() else call.result()[0]

    def seconds(self, call: Call) -> None:
        return None

    def output(self, call: Call) -> ChainOutput:
        return call.result()[1]

    def fetch(self, states: list[State]) -> list[State]:
        return list(states)


class _ThreadSession(Session):
    """A session that runs in the calling thread."""

    def __init__(self, coordinator: Coordinator, threads: _Threads, options: RunOptions) -> None:
        super().__init__(coordinator, Scheduler(threads, options.chains), options)
        self._threads = threads

    def worker_status(self) -> WorkerStatus:
        return WorkerStatus(self._threads.count, usable_cores())


@contextmanager
def open_session(
    chain: Chain, coordinator: Coordinator, options: RunOptions, callback: DriverCallback | None
) -> Iterator[Session]:
    threads = _Threads(
        chain, min(options.workers or usable_cores(), options.most_workers), callback
    )
    try:
        yield _ThreadSession(coordinator, threads, options)
        threads.executor.shutdown(cancel_futures=True)
    finally:
        if threads.channel:
            threads.channel.close()
        # Ctrl-C does not wait for the kernels.
        threads.executor.shutdown(wait=False, cancel_futures=True)
