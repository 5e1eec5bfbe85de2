"""Processes that are killed, workers that are lost or late, and addresses that do not answer."""

import json
import os
import random
import signal
import socket
import subprocess
import sys
import time
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jobs import answer
from machines import PIPES, wait_for
from systems import L3

from distmcml import Autologistic, InputError, fit, load, resume
from distmcml.engine import address
from distmcml.engine.chains import RoundRequest, advance_chain
from distmcml.engine.scheduler import Scheduler
from distmcml.engine.workers import TaskFailure

SETTINGS = {"eps": 0.004, "seed": 1, "chains": 4}
LINE = ["fit", "autologistic", "example:hopkins", *(f"--{k}={v}" for k, v in SETTINGS.items())]

# It forks, since starting Python takes longer than the work between two kills. Snapshots come as
# often as rounds, so that kills fall in them too.
KILLER = """
import json, os, random, signal, sys, time
import distmcml
from distmcml.engine import driver

driver._SNAPSHOT_SECONDS, driver._SNAPSHOT_COST = (0, 0), 1e9
run, rng, model = sys.argv[1], random.Random(1), distmcml.Autologistic("example:hopkins")
settings = {"seed": 1, "chains": 4, "workers": 1}
import distmcml.mcmc.chain as chain
chain._WORK_PER_ROUND //= 64
distmcml.fit(model, eps=0.2, **settings)
began = time.perf_counter()
expected = distmcml.fit(model, "geyer", eps=0.01, out=run + "-undisturbed", **settings)
seconds, rounds = time.perf_counter() - began, expected.run.rounds

def size():
    folder = os.path.join(run, "checkpoints")
    return sum(os.path.getsize(os.path.join(f, "rounds.arrows")) for f, _, names in os.walk(folder)
               if "rounds.arrows" in names)

sizes = []
for kill in range(20):
    reading, writing = os.pipe()
    if not (child := os.fork()):
        # Every third kill is timed from the start, to fall in the replay. The others are timed
        # from the first new round, and the run stalls after a few, so as to last all twenty.
        new = []
        def listen(progress):
            if progress.stage not in ("reading the checkpoint", "catching up"):
                new.append(os.write(writing, b"."))
            if len(new) > rounds // 25:
                time.sleep(60)
        if os.path.exists(os.path.join(run, "run.json")):
            distmcml.resume(run, workers=1, progress=listen)
        else:
            distmcml.fit(model, "geyer", eps=0.01, out=run, progress=listen, **settings)
        os._exit(0)
    os.close(writing)
    if kill % 3:
        os.read(reading, 1)
    time.sleep(rng.uniform(0, seconds / 25))
    os.kill(child, signal.SIGKILL)
    assert os.waitpid(child, 0)[1] == signal.SIGKILL
    sizes.append(size())
print(json.dumps([sizes, expected.to_dict(), distmcml.resume(run).to_dict()]))
"""


def test_a_driver_is_killed_at_twenty_random_moments(tmp_path):
    printed = subprocess.check_output([sys.executable, "-c", KILLER, tmp_path / "run"])
    sizes, expected, resumed = json.loads(printed)
    assert len(set(sizes)) > 12
    assert 12 < resumed["run"]["reused_rounds"] < resumed["run"]["rounds"]
    assert resumed | {"run": None} == expected | {"run": None}


@pytest.fixture(scope="module")
def expected():
    return answer(fit(Autologistic("example:hopkins"), **SETTINGS))


def stopped(run, number, *arguments):
    """The end of a command that gets a signal once it has recorded something new."""

    def recorded():
        return sum(path.stat().st_size for path in run.glob("checkpoints/*/rounds.arrows"))

    before = recorded()
    command = [sys.executable, "-m", "distmcml", *map(str, arguments)]
    with subprocess.Popen(command, **PIPES, start_new_session=True) as process:
        wait_for(lambda: recorded() > before or process.poll() is not None)
        os.killpg(process.pid, number)  # as a terminal does
        out, err = process.communicate()
    assert (process.returncode, out) == (130, "")
    assert f"To carry on: distmcml resume {run}" in err
    assert "Traceback" not in err


def test_ctrl_c_and_sigterm_keep_what_is_done(tmp_path, expected):
    stopped(run := tmp_path / "run", signal.SIGINT, *LINE, "--out", run)
    assert list(run.glob("checkpoints/*/states-*"))
    stopped(run, signal.SIGTERM, "resume", run)
    result = resume(run)
    assert answer(result) == expected
    assert result.run.reused_rounds > 1


def test_a_run_passes_from_ray_to_threads_and_back(isolated, tmp_path, expected):
    stopped(run := tmp_path / "run", signal.SIGINT, *LINE, "--out", run, "--engine", "ray")
    stopped(run, signal.SIGTERM, "resume", run)
    result = resume(run, engine="ray")
    assert answer(result) == answer(load(run)) == expected
    assert result.run.reused_rounds > 1
    assert not result.run.notes


class Counting:
    def advance(self, index, state, task, rng):
        total = state.get("total", 0) + task * rng.random()
        return {"total": total}, total


class Unreliable:
    """Workers that end jobs in any order, and lose jobs and states."""

    may_fail = True

    def __init__(self, seed, slots, stuck=()):
        self._rng, self._slots, self._stuck = random.Random(seed), slots, set(stuck)
        self._running, self._ended, self.starts = {}, {}, Counter()

    def want(self, count):
        pass

    def idle(self):
        return range(self._slots - len(self._running))

    def send(self, request):
        return request

    def seconds(self, job):
        return 0.0

    def start(self, worker, index, state, requests):
        self.starts[index] += 1
        self._running[job := self.starts.total()] = index, state, requests
        return job

    def wait(self, seconds):
        if not (able := [job for job in self._running if job not in self._stuck]):
            time.sleep(0.01)
            return None
        index, state, requests = self._running.pop(job := self._rng.choice(able))
        if state == "lost" or self._rng.random() < 0.2:
            self._ended[job] = TaskFailure.STATE if state == "lost" else TaskFailure.WORKER
            return job
        for request in requests:
            state, output = advance_chain(Counting(), index, state, request)
        self._ended[job] = "lost" if self._rng.random() < 0.2 else state, output
        return job

    def cancel(self, job):
        pass

    def failure(self, job):
        return self._ended[job] if isinstance(self._ended[job], TaskFailure) else None

    def state(self, job):
        return self._ended[job][0]

    def output(self, job):
        return self._ended[job][1]

    def fetch(self, states):
        return None if "lost" in states else list(states)


def undisturbed(requests, chains):
    kept, outputs = [[{}] * chains], []
    for request in requests:
        ends = [advance_chain(Counting(), i, state, request) for i, state in enumerate(kept[0])]
        kept = [*kept, [state for state, _ in ends]][-request.branches :]
        outputs.append([output.batch for _, output in ends])
    return outputs


@given(
    st.integers(0, 999),
    st.integers(1, 9),
    st.lists(st.tuples(st.integers(1, 2), st.integers(1, 9)), min_size=2, max_size=12),
)
def test_lost_jobs_and_states_change_nothing(seed, slots, tasks):
    """Nor do forecasts that go wrong at some round, nor a snapshot that is restored."""
    scheduler, found, requests = Scheduler(Unreliable(seed, slots), chains=3), [], []
    for number, (task, branches) in enumerate(tasks):
        most = requests[-1].branches + 1 if requests else 2
        requests.append(RoundRequest(1, number, task, min(branches, most)))
    for number, request in enumerate(requests):
        forecast = [each._replace(task=request.task) for each in requests[number:]]
        found.append([output.batch for output in scheduler.advance(forecast)])
        if (seed + number) % 3 == 0 and (states := scheduler.snapshot()) and seed % 2:
            assert len(states) == 3 * request.branches
            scheduler.restore(states)
    assert found == undisturbed(requests, 3)


def test_a_job_that_never_ends_is_scheduled_again():
    scheduler, requests = Scheduler(Unreliable(1, 3, stuck=[2]), chains=3), [RoundRequest(1, 0, 1)]
    assert [[output.batch for output in scheduler.advance(requests)]] == undisturbed(requests, 3)


@pytest.mark.parametrize(
    ("where", "message"),
    [("127.0.0.1:1", "No Ray cluster answers"), ("here", "not HOST:PORT"), ("ray://a:1", "submit")],
)
def test_a_wrong_address_is_refused(isolated, where, message):
    with pytest.raises(InputError, match=message):
        fit(Autologistic(L3), address=where)


def test_a_port_that_listens_but_is_silent_is_given_up(isolated, monkeypatch):
    monkeypatch.setattr(address, "_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as server:
        where = f"127.0.0.1:{server.getsockname()[1]}"
        with pytest.raises(InputError, match=r"timed out.*Check that its head is running"):
            fit(Autologistic(L3), address=where)


def test_doctor_describes_this_machine(command):
    result = command("doctor", "--json")
    assert (result.code, result.json["versions"]["numpy"]) == (0, np.__version__)
    assert result.json["cores"] == len(os.sched_getaffinity(0))
    assert "vector instructions" in command("doctor").out
