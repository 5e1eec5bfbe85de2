"""The embedded engine: chains on threads of this process."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from distmcml.engine.options import RunOptions, usable_cores
from distmcml.engine.rounds import (
    Chain,
    Coordinator,
    Order,
    Report,
    Rounds,
    Session,
    State,
    advance_chain,
)


class _ThreadPool:
    def __init__(self, executor: ThreadPoolExecutor, chain: Chain, chains: int) -> None:
        self._executor, self._chain = executor, chain
        self._states: list[State] = [{} for _ in range(chains)]

    def advance(self, order: Order) -> list[Report]:
        def advance_one(index: int) -> Report:
            self._states[index], report = advance_chain(
                self._chain, index, self._states[index], order
            )
            return report

        return list(self._executor.map(advance_one, range(len(self._states))))


class _ThreadSession(Rounds):
    workers = 0


@contextmanager
def open_session(chain: Chain, coordinator: Coordinator, options: RunOptions) -> Iterator[Session]:
    workers = min(options.workers or usable_cores(), options.chains)
    executor = ThreadPoolExecutor(workers, thread_name_prefix="distmcml")
    try:
        pool = _ThreadPool(executor, chain, options.chains)
        session = _ThreadSession(coordinator, pool, options.seed)
        session.workers = workers
        yield session
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
