"""The real scheduler on mock workers and a virtual clock, with the rounds that a real job asked
for."""

import heapq
import random
import time
from contextlib import contextmanager
from itertools import count
from typing import NamedTuple
from unittest import mock

from distmcml.engine import session, threads
from distmcml.engine.chains import advance_chain
from distmcml.engine.scheduler import Scheduler


class Recorded(NamedTuple):
    """A round with its forecast; one chain's new state and batch; and the CPU-seconds of a chain,
    and then of the coordinator."""

    requests: list
    state: dict
    batch: object
    chain_seconds: float
    merging_seconds: float = 0.0


@contextmanager
def recording():
    """Yields a list that gets a `Recorded` for each round of the jobs within."""
    rounds, advance, absorb = [], Scheduler.advance, session.Session._absorb

    def advancing(self, requests):
        outputs = advance(self, requests)
        seconds = sum(each.cpu_seconds for each in outputs) / len(outputs)
        rounds.append(Recorded(requests, self.snapshot()[-1], outputs[0].batch, seconds))
        return outputs

    def absorbing(self, *given):
        began = time.thread_time()
        absorb(self, *given)
        rounds[-1] = rounds[-1]._replace(merging_seconds=time.thread_time() - began)

    with (
        mock.patch.object(Scheduler, "advance", advancing),
        mock.patch.object(session.Session, "_absorb", absorbing),
    ):
        yield rounds


class VirtualWorkers:
    """Each has its `slowness`, and a call takes that times `cost(request)`, give or take 5%.

    Starting a call takes the coordinator `dispatch` seconds. With a `chain`, calls really run.
    """

    may_fail = True

    def __init__(self, slowness, cost, seed=0, dispatch=0.0, chain=None):
        self.slowness, self._cost, self._dispatch, self._chain = slowness, cost, dispatch, chain
        self._rng, self._numbers = random.Random(seed), count()
        self._idle, self._ends, self._calls = list(range(len(slowness))), [], {}
        self._rng.shuffle(self._idle)
        self.clock, self.wanted, self.most_busy = 0.0, [], 0

    def want(self, count):
        self.wanted.append(count)

    def idle(self):
        return self._idle[::-1]

    def send(self, request):
        return request

    def start(self, worker, index, state, sent):
        self._idle.remove(worker)
        self.clock += self._dispatch
        seconds = self.slowness[worker] * self._cost(sent[-1]) * self._rng.uniform(0.95, 1.05)
        found = advance_chain(self._chain, index, state, sent[-1]) if self._chain else (None, None)
        self._calls[call := next(self._numbers)] = *found, seconds
        heapq.heappush(self._ends, (self.clock + seconds, call, worker))
        self.most_busy = max(self.most_busy, len(self._ends))
        return call

    def wait(self, seconds):
        assert self._ends, "no worker has anything to do"
        if self._ends[0][0] > self.clock + seconds:
            self.clock += seconds + 1e-9
            return None
        end, call, worker = heapq.heappop(self._ends)
        self.clock = max(self.clock, end)
        self._idle.append(worker)
        return call

    def cancel(self, call):
        pass

    def failure(self, call):
        return None

    def state(self, call):
        return self._calls[call][0]

    def output(self, call):
        return self._calls[call][1]

    def seconds(self, call):
        return self._calls[call][2]


def replay(rounds, chains, workers, merging=lambda _: 0.0):
    """The virtual seconds that these rounds take. `merging` gives the coordinator's after each."""
    scheduler = Scheduler(workers, chains, lambda: workers.clock)
    for each in rounds:
        scheduler.advance(each.requests)
        workers.clock += merging(each)
    return workers.clock


def main_steps(task):
    """The length of a round of a main run. None for one of a warm-up or a check."""
    kind = type(task).__name__
    if kind in ("ScoreSumsTask", "MeansTask", "BridgedTask") or getattr(task, "grid", None):
        return task.steps
    return {
        "IncrementsTask": getattr(task, "times", 0),
        "WalkTask": getattr(task, "length", 0),
    }.get(kind)


@contextmanager
def in_place_of_threads(make_workers):
    """Jobs within run on `make_workers(chain)`. Yields the list of those that were made."""
    made = []

    class VirtualSession(session.Session):
        def worker_status(self):
            return session.WorkerStatus(made[-1].most_busy, len(made[-1].slowness))

    @contextmanager
    def open_session(chain, coordinator, options, _):
        made.append(workers := make_workers(chain))
        scheduler = Scheduler(workers, options.chains, lambda: workers.clock)
        yield VirtualSession(coordinator, scheduler, options)

    with mock.patch.object(threads, "open_session", open_session):
        yield made
