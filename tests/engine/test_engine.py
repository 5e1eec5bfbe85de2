"""Two engines, one answer."""

import gc
import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import types
from contextlib import suppress
from pathlib import Path

import numba
import numpy as np
import pyarrow as pa
import pytest
from conftest import require
from ergm_cases import model_of
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from jobs import answer, job
from machines import HAS_TOKENS, wait_for
from scipy import stats
from systems import L3

from distmcml import (
    ERGM,
    Autologistic,
    CustomModel,
    InputError,
    ISReMC,
    Potts,
    bayes,
    fit,
    gof,
    importance,
    run_chain,
    segment,
    simulate,
    walk,
)
from distmcml.engine import batches
from distmcml.engine.chains import RoundRequest, advance_chain
from distmcml.engine.ray_connection import connect
from distmcml.engine.routine import Coordinator, Planned
from distmcml.engine.scheduler import Scheduler
from distmcml.engine.threads import _Threads
from distmcml.mcmc.burn_in import TraceTask
from distmcml.mcmc.chain import ModelChain
from distmcml.models.sampler import OVERDISPERSED

HOPKINS = ["-m", "distmcml", "fit", "autologistic", "example:hopkins", "--seed", "1", "--json"]


def jobs(**where):
    trend = Autologistic("example:hopkins", "y ~ row + col")
    results = [
        fit(trend, seed=1, chains=3, **where),
        simulate(trend, [-1, 0, 0, 0.5], 99, seed=1, **where),
    ]
    results += [fit(Autologistic(L3), method, seed=1, **where) for method in ("isremc", "younes")]
    assert {(r.run.engine, r.run.workers) for r in results} == {(where["engine"], where["workers"])}
    return [*map(answer, results), results[1].draws.tobytes()]


def other_jobs(**where):
    step = numba.njit(lambda x, theta, rng: x.fill(theta[0] + rng.standard_normal()))
    classes = np.arange(12).reshape(3, 4) // 3 % 3
    ties = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (3, 4), (4, 5), (5, 6)]
    gappy = ERGM(ties, "edges + gwesp(0.5, TRUE)", unknown=[(0, 6), (2, 5)])
    results = [
        fit(Potts(classes, unobserved=classes * np.eye(3, 4) > 1), eps=0.2, seed=1, **where),
        simulate(Potts(classes, sampler="coupled"), [0, 0, 1], 99, seed=1, **where),
        segment(np.kron(np.eye(2), np.ones((3, 3))) + np.arange(6) / 30, eps=0.3, seed=1, **where),
        run_chain(lambda x, rng: x.fill(x[0] / 2 + rng.random()), [0, 9], seed=1, **where),
        fit(CustomModel(1.0, numba.njit(lambda x: x), step), seed=1, **where),
        fit(gappy, eps=0.2, seed=1, **where),
        bayes(gappy, prior="normal(0,1)", eps=0.3, seed=1, **where),
        fit(
            ERGM(ties, "edges + triangle + cycle(5)", constraints="edges"), eps=0.3, seed=1, **where
        ),
        fit(model_of("valued directed", "sum + mutual + atleast(2)"), eps=0.3, seed=1, **where),
        simulate(
            model_of("waves", "Form(~edges + mutual) + Diss(~edges)"),
            [-2, 1, 0],
            2,
            steps=2,
            seed=1,
            **where,
        ),
        gof(
            model_of("networks", "N(~edges, ~n) + N(~F(~kstar(2), ~nodematch('t')))"),
            [0, 0, 0.1],
            32,
            monitor="nodemix('g')",
            seed=1,
            **where,
        ),
        fit(Autologistic(L3), ISReMC(bridge=True), eps=0.2, seed=1, **where),
        *(job(name)(**where) for name in ("fit glmm", "bayes amcmh", "bayes wang-landau")),
        bayes(Autologistic(L3), prior=lambda theta: -(theta @ theta), eps=0.2, seed=1, **where),
        importance.expectation(lambda x: x**2, lambda x: -(x**4), stats.t(3), seed=1, **where),
    ]
    return list(map(answer, results))


@pytest.fixture(scope="module")
def on_one_thread():
    return jobs(engine="threads", workers=1)


def test_threads_agree_bit_for_bit(on_one_thread):
    assert jobs(engine="threads", workers=2) == on_one_thread


def test_ray_agrees_bit_for_bit_and_leaves_the_callers_ray_running(isolated, on_one_thread):
    import ray

    with connect(None, 2):
        assert jobs(engine="ray", workers=2) == on_one_thread
        assert other_jobs(engine="ray", workers=1) == other_jobs(engine="threads", workers=1)
        long = {"features": "degree", "eps": 0.00005, "seed": 1}
        on_ray, on_threads = (walk("example:karate", **long, engine=e) for e in ("ray", "threads"))
        assert answer(on_ray) == answer(on_threads)
        assert on_ray.run.chains > 8
        # More workers than cores would wait for ever.
        result = fit(Autologistic(L3), workers=5)
        assert (result.run.engine, result.run.workers) == ("ray", 2)
        assert ray.is_initialized()


def test_workers_are_given_back_and_a_full_store_is_explained(isolated, monkeypatch):
    import ray

    from distmcml.engine import identity, ray_workers

    def has_free(cores):
        workers.wait(0.01)
        return ray.available_resources().get("CPU", 0) == cores

    with connect(None, 2):
        chain = ray.put(ModelChain(Autologistic(L3).sampler(), 2))
        (workers := ray_workers.RayWorkers(chain, 64, identity.versions(), 60)).want(5)
        workers.wait_for_workers(2)
        workers.want(1)
        assert len(workers.idle()) == 2
        monkeypatch.setattr(ray_workers, "_SPARE_SECONDS", 0)
        workers.want(1)
        wait_for(lambda: has_free(1))
        assert (len(workers.idle()), workers.worker_status(2).notes) == (1, ())

        def fills(x, rng):
            if ray.get_runtime_context().get_actor_id():
                raise ray.exceptions.ObjectStoreFullError("no room")
            x[0] = rng.random()

        with pytest.raises(InputError, match=r"object store, or the disk .* is full"):
            run_chain(fills, [0.0, 1.0], workers=1)


def test_a_private_ray_can_be_started_twice_and_leaves_nothing_behind(isolated):
    import ray

    environment, folders = dict(os.environ), set(Path(tempfile.gettempdir()).glob("dm*"))
    for _ in range(2):
        assert fit(Autologistic(L3), engine="ray", workers=1).converged
    assert not ray.is_initialized()
    assert {name: os.environ.get(name) for name in environment} == environment
    assert "RAY_AUTH_TOKEN_PATH" not in os.environ
    assert set(Path(tempfile.gettempdir()).glob("dm*")) <= folders


def test_a_users_exception_comes_back_from_ray_and_leaves_no_process(isolated, tmp_path):
    (script := tmp_path / "mine.py").write_text(
        "import distmcml\n"
        "def fragile(x, theta, rng):\n"
        "    x[0] = theta[0] + rng.standard_normal()\n"
        "    if theta[0] > 0.5:\n"
        "        raise ZeroDivisionError('my own fault')\n"
        "try:\n"
        "    distmcml.fit(distmcml.CustomModel(2.0, list, fragile), engine='ray', workers=2)\n"
        "except ZeroDivisionError:\n"
        "    import traceback; traceback.print_exc()\n"
    )
    marked = {**os.environ, "MARK_OF_THIS_TEST": str(tmp_path)}
    ended = subprocess.run([sys.executable, script], env=marked, capture_output=True, text=True)
    assert ended.returncode == 0
    assert re.search(r'mine.py", line 5, in fragile\n.*\nZeroDivisionError: my own', ended.stderr)

    def survivors():
        for path in Path("/proc").glob("[0-9]*/environ"):
            with suppress(OSError):
                if f"MARK_OF_THIS_TEST={tmp_path}".encode() in path.read_bytes():
                    yield path

    deadline = time.monotonic() + 20
    while list(survivors()) and time.monotonic() < deadline:
        time.sleep(0.2)
    assert not list(survivors())


def addresses_used(tmp_path, *arguments):
    """Every IP address that a Python command and its children bind, connect or send to."""
    require(shutil.which("strace"), "needs strace")
    home, log = tmp_path / "home", tmp_path / "calls"
    home.mkdir()
    tracer = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-qq",
        "-e",
        "trace=bind,connect,sendto,sendmsg,sendmmsg",
    ]
    subprocess.run(
        [*tracer, "-o", log, sys.executable, *arguments],
        env={**os.environ, "HOME": str(home), "PYTHONPATH": os.pathsep.join(sys.path)},
        check=True,
        capture_output=True,
        timeout=300,
    )
    found = re.findall(r'htons\((\d+)\)[^}]*?inet_(?:addr|pton)\([^"]*"([^"]+)"', log.read_text())
    return {(address.removeprefix("::ffff:"), int(port)) for port, address in found}, home


def test_a_local_run_contacts_nothing_outside(isolated, tmp_path):
    used, home = addresses_used(tmp_path, *HOPKINS, "--engine", "ray")
    assert len(used) > 3
    # So old a Ray binds that for a moment, to find a free port.
    used -= set() if HAS_TOKENS else {("0.0.0.0", 0)}
    assert {address for address, _ in used} <= {"127.0.0.1", "::1"}
    assert 53 not in {port for _, port in used}
    assert not list(home.iterdir())


def test_the_trace_sees_a_childs_connection(isolated, tmp_path):
    child = "import socket; socket.socket().connect_ex(('127.0.0.2', 9))"
    parent = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {child!r}])"
    assert ("127.0.0.2", 9) in addresses_used(tmp_path, "-c", parent)[0]


def test_the_order_in_which_chains_finish_changes_nothing(monkeypatch):
    expected = answer(fit(Autologistic(L3), seed=2, workers=1))
    advance = ModelChain.advance

    def slowly(self, index, *rest):
        time.sleep(0.002 * (8 - index))
        return advance(self, index, *rest)

    monkeypatch.setattr(ModelChain, "advance", slowly)
    assert answer(fit(Autologistic(L3), seed=2, workers=8)) == expected
    assert answer(fit(Autologistic(L3), seed=3, workers=8)) != expected


@pytest.mark.parametrize("is_right", [True, False])
def test_work_on_a_forecast_changes_nothing_and_is_kept_if_it_comes_true(monkeypatch, is_right):
    monkeypatch.setattr("distmcml.mcmc.chain._WORK_PER_ROUND", 2**12)
    calls, advance, forecast = [], ModelChain.advance, Coordinator.plan

    def with_a_straggler(self, index, state, task, rng):
        calls.append((index, rng.bit_generator.seed_seq.spawn_key[1]))
        time.sleep(0.005 * (index == 2))
        return advance(self, index, state, task, rng)

    def wrong(self):
        due, *later = forecast(self)
        return [due, *(Planned(task._replace(first=task.first - 1)) for task, _ in later)]

    expected = fit(Autologistic(L3), seed=2, chains=3, eps=0.03, workers=1)
    monkeypatch.setattr(ModelChain, "advance", with_a_straggler)
    if not is_right:
        monkeypatch.setattr(Coordinator, "plan", wrong)
    assert answer(fit(Autologistic(L3), seed=2, chains=3, eps=0.03, workers=3)) == answer(expected)
    repeats = len(calls) - len(set(calls))
    assert repeats <= 2 if is_right else repeats > 4


def test_an_idle_worker_starts_on_the_next_round():
    started = threading.Event()

    class Waiting:
        def advance(self, index, state, task, rng):
            if task == "second":
                started.set()
            return {}, task == "second" or index == 0 or started.wait(30)

    scheduler = Scheduler(_Threads(Waiting(), 2, None), chains=2)
    outputs = scheduler.advance([RoundRequest(1, 0, "first"), RoundRequest(1, 1, "second")])
    assert [output.batch for output in outputs] == [True, True]


def test_a_call_that_is_run_twice_gives_the_same():
    chain, theta = ModelChain(Autologistic(L3).sampler(), 2), np.zeros(2)
    state, _ = advance_chain(
        chain, 0, {}, RoundRequest(1, 0, TraceTask(theta, OVERDISPERSED, 0, 4, 1))
    )
    request = RoundRequest(1, 1, TraceTask(theta + 0.5, (), 0, 4, 1))
    first, second, other = (
        advance_chain(chain, index, state, request)[1].batch for index in (0, 0, 1)
    )
    assert first.equals(second)
    assert not first.equals(other)


def held_bytes(root):
    """Of all that can be reached from `root`, its generators' variables included, but for code."""
    seen, waiting, total = set(), [root], 0
    while waiting:
        value = waiting.pop()
        if id(value) in seen or isinstance(value, type | types.ModuleType | types.FunctionType):
            continue
        seen.add(id(value))
        is_array = isinstance(value, np.ndarray | pa.RecordBatch)
        total += value.nbytes if is_array else sys.getsizeof(value)
        waiting += gc.get_referents(value)
    return total


def test_held_bytes_sees_into_generators():
    def inner():
        rows = np.zeros(10**6)
        yield len(rows)

    def outer():
        yield from inner()

    next(routine := outer())
    assert 8 * 10**6 < held_bytes(routine) < 9 * 10**6


def test_the_coordinator_does_not_grow_with_the_run(monkeypatch):
    sizes, absorb = [], Coordinator.absorb

    def measuring(self, batches):
        absorb(self, batches)
        sizes.append(held_bytes(self))

    monkeypatch.setattr(Coordinator, "absorb", measuring)
    short = fit(Autologistic(L3), "geyer", seed=4)
    limit = 1.05 * max(sizes)
    assert fit(Autologistic(L3), "geyer", eps=0.001, seed=4).stop.draws > 100 * short.stop.draws
    assert max(sizes) < limit
    # With control variates, and one way to the log-likelihood.
    short = fit(Autologistic(L3), eps=0.002, loglik_error=0.1, seed=4)
    limit = 1.05 * max(sizes)
    assert (
        fit(Autologistic(L3), eps=0.0003, loglik_error=0.1, seed=4).stop.draws
        > 20 * short.stop.draws
    )
    assert max(sizes) < limit


def test_threads_import_neither_ray_nor_pandas():
    script = (
        "import sys, distmcml; distmcml.fit(distmcml.Autologistic('example:hopkins'));"
        "print(sorted({'ray', 'pandas'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@given(
    arrays.arrays(
        st.sampled_from([np.float64, np.int64, np.uint8]),
        st.tuples(st.integers(0, 4), st.integers(1, 3), st.integers(1, 3)),
    )
)
def test_arrays_survive_arrow(values):
    batch = pickle.loads(pickle.dumps(batches.to_batch(a=values, b=values[:, 0, 0])))
    batch.validate(full=True)
    np.testing.assert_array_equal(batches.column(batch, "a"), values, strict=True)
    np.testing.assert_array_equal(batches.column(batch[1:], "b"), values[1:, 0, 0], strict=True)
