"""Slow workers, and chains that split, on a virtual clock."""

import itertools
from contextlib import contextmanager
from functools import cache, partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jobs import answer, job
from networks import town
from virtual_cluster import VirtualWorkers, in_place_of_threads, main_steps, recording, replay

from distmcml import Autologistic, ISReMC, bayes, fit, resume, simulate, walk
from distmcml.engine.chains import RoundRequest
from distmcml.engine.pipeline import Pipeline
from distmcml.engine.scheduler import Scheduler
from distmcml.likelihood.glmm import monte_carlo_newton
from distmcml.mcmc import chain
from distmcml.progress import Progress
from distmcml.walks import stored_run

CHAINS = 128
MAP = [[1, 1, 0, 0], [1, 1, 0, 1], [1, 0, 0, 0], [0, 1, 0, 0]]
SHORTENING = 1024
# With their rounds cut short, these take seconds. Each has 20 to 80 full rounds on 128 chains.
JOBS = {
    "fit": partial(fit, Autologistic(MAP), eps=0.000004, loglik_error=0.1),
    "isremc": partial(fit, Autologistic(MAP), ISReMC(l=128, n=64, s=8, bridge=False), eps=0.0055),
    "bridged": partial(fit, Autologistic(MAP), ISReMC(bridge=True), eps=0.0004),
    "wang-landau": partial(bayes, Autologistic(MAP), "wang-landau", prior="normal(0,1)", eps=0.005),
    "walk": partial(walk, town(300), "degree,clustering", eps=0.0009),
}


@contextmanager
def short_rounds():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chain, "_WORK_PER_ROUND", chain._WORK_PER_ROUND // SHORTENING)
        patch.setattr(stored_run, "_ROUND_COST", stored_run._ROUND_COST / 16 / SHORTENING)
        yield


@cache
def recorded(name):
    """The job's rounds, and the seconds of a call: 1 for a full round of the main run.

    Warm-ups and checks are not cut short with the rounds, so their steps cost that much less.
    """
    with short_rounds(), recording() as rounds:
        assert JOBS[name](chains=CHAINS, seed=1).converged

    def size(task):
        steps = main_steps(task)
        return getattr(task, "steps", 1) / SHORTENING if steps is None else steps

    full = max(size(each.requests[0].task) for each in rounds)
    return rounds, lambda request: size(request.task) / full


def over_ideal(name, slowness, seed=0):
    rounds, cost = recorded(name)
    ideal = CHAINS * sum(cost(each.requests[0]) for each in rounds) / np.sum(1 / slowness)
    return replay(rounds, CHAINS, VirtualWorkers(slowness, cost, seed)) / ideal


def fleet(slow, factor):
    return np.where(np.arange(CHAINS) < slow, factor, 1.0)


@pytest.mark.xdist_group("uneven")
@pytest.mark.parametrize("name", JOBS)
def test_slow_workers_cost_little_more_than_the_ideal(name):
    cases = list(itertools.product((1, 16), (1.5, 2, 3, 5, 10)))
    found = {case: over_ideal(name, fleet(*case), seed) for seed, case in enumerate(cases)}
    assert max(found.values()) <= 1.15, found


@pytest.mark.xdist_group("uneven")
def test_that_measure_sees_a_barrier_after_every_round(monkeypatch):
    monkeypatch.setattr("distmcml.engine.scheduler.ROUNDS_AHEAD", 0)
    assert over_ideal("walk", fleet(1, 3)) > 1.7


def test_a_worker_that_is_slow_no_longer_gets_work_again():
    workers = VirtualWorkers([1.0, 1.0, 1.0, 10.0], lambda _: 1.0)
    scheduler, times = Scheduler(workers, 4, lambda: workers.clock), []
    for number in range(40):
        workers.slowness[3] = 10.0 if number < 10 else 1.0
        scheduler.advance([RoundRequest(1, number, None)])
        times.append(workers.clock)
    assert 1.8 < np.diff(times)[8] < 2.2
    assert np.diff(times)[-1] < 1.1


def test_a_slow_worker_takes_over_when_the_fast_one_hangs():
    workers = VirtualWorkers([1.0, 10.0], lambda _: 1.0)
    scheduler = Scheduler(workers, 2, lambda: workers.clock)
    for number in range(6):
        workers.slowness[0] = 1.0 if number < 5 else 1e6
        scheduler.advance([RoundRequest(1, number, None)])
    assert workers.clock < 100


LONG_JOBS = {
    "fit": partial(fit, Autologistic(MAP), eps=0.00004, loglik_error=0.1),
    "isremc": partial(JOBS["isremc"], eps=0.025),
    "bayes": partial(bayes, Autologistic(MAP), prior="normal(0,1)", eps=0.02),
    "walk": partial(JOBS["walk"], eps=0.003),
    "simulate": partial(simulate, Autologistic(shape=(3, 3)), [0, 0.3], 30_000),
    "glmm": partial(job("fit glmm"), eps=0.00003),
}


@pytest.mark.parametrize("name", LONG_JOBS)
def test_a_long_job_keeps_32_workers_busy_and_gives_the_bits_of_two(name, monkeypatch):
    monkeypatch.setattr(chain, "_WINDOWS_PER_BRANCH", 0)  # too many for such short rounds
    monkeypatch.setattr(monte_carlo_newton, "_WORK_PER_ROUND", 1e6)
    with short_rounds():
        on_two = LONG_JOBS[name](seed=1, workers=2, chains=None)
        with in_place_of_threads(
            lambda own: VirtualWorkers([1] * 32, lambda _: 1, chain=own)
        ) as made:
            on_many = LONG_JOBS[name](seed=1, chains=None)
    assert on_two.converged
    assert answer(on_many) == answer(on_two)
    assert on_many.run.workers == 32 <= on_many.run.chains == on_two.run.chains
    assert made[0].wanted[0] == 8


def test_short_jobs_and_chains_that_were_asked_for_do_not_split():
    assert fit(Autologistic("example:hopkins"), seed=1).run.chains == 8
    with short_rounds():
        assert LONG_JOBS["walk"](seed=1, chains=8).run.chains == 8


def test_a_run_that_has_split_resumes_to_the_same_bits(tmp_path, monkeypatch):
    monkeypatch.setattr(chain, "_WINDOWS_PER_BRANCH", 0)  # too many for such short rounds
    monkeypatch.setattr("distmcml.engine.driver._SNAPSHOT_SECONDS", (0, 0))
    monkeypatch.setattr("distmcml.engine.driver._SNAPSHOT_COST", 0.5)
    seen = []

    def interrupt(progress):
        seen.append(progress)
        if len(seen) == expected.run.rounds * 2 // 3:
            raise KeyboardInterrupt

    with short_rounds():
        expected = LONG_JOBS["bayes"](seed=1)
        with pytest.raises(KeyboardInterrupt):
            LONG_JOBS["bayes"](seed=1, out=tmp_path / "run", progress=interrupt)
        found = resume(tmp_path / "run")
    assert answer(found) == answer(expected)
    assert found.run.reused_rounds == len(seen)
    assert found.run.chains > 8


@given(st.integers(1, 400), st.integers(1, 7), st.integers(1, 20), st.integers(1, 3))
def test_every_step_is_counted_once_however_the_chains_branch(length, usual, most, stages):
    """A state here is the list of steps whose sums it holds. They are sent at each stage's end."""
    pipeline, kept, sent = Pipeline(8, most), [[]], []
    for first in range(0, stages * length, length):
        end, progress = first + length, Progress("")
        rounds = pipeline.rounds(range(first, end), usual, lambda span: span, partial(Progress, ""))
        for due in itertools.chain(
            rounds, pipeline.other_branches(end, lambda span: span, progress)
        ):
            span, parent = due.task, kept[0]
            own = [*([] if span.is_copy else parent), *range(span.first, span.first + span.steps)]
            if span.first + span.steps == end:
                sent, own = sent + own, []
            assert due.branches <= min(most, len(kept) + 1)
            kept = [*kept, own][-due.branches :]
        assert sorted(sent) == list(range(end))
