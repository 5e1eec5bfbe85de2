"""A projection to clusters of a thousand workers, and the memory and checkpoints of long runs."""

import math
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from unittest.mock import patch

import numpy as np
from studies import row, table
from benchmarks.harness import finish, judged, launch, peak_megabytes
from networks import town
from virtual_cluster import VirtualWorkers, main_steps, recording, replay

import distmcml
from distmcml import thresholds
from distmcml.engine.batches import from_bytes, to_bytes
from distmcml.engine.options import RunOptions
from distmcml.engine.routine import Round
from distmcml.engine.run import run
from distmcml.likelihood import score_runs
from distmcml.mcmc import chain as model_chain
from distmcml.mcmc.tempering import TemperingTask
from distmcml.posterior import controlled_run, surface_run
from distmcml.posterior import setup as posterior_setup
from distmcml.posterior.wang_landau.placement import ParticleTask
from distmcml.walks import stored_run

SHORTENING, REPLAYED_CALLS = 8192, 256


@contextmanager
def scaled(*constants):
    """Each is a module, a name in it, and whether to divide it by `SHORTENING` or to multiply."""
    with ExitStack() as stack:
        for module, name, divides in constants:
            value = getattr(module, name)
            stack.enter_context(
                patch.object(module, name, value // SHORTENING if divides else value * SHORTENING)
            )
        yield


def shortened(method):
    """`method`, which plans a main run's rounds, with those cut short."""

    def call(*given):
        with scaled((model_chain, "_WORK_PER_ROUND", True)):
            return method(*given)

    return call


@contextmanager
def as_a_long_run():
    """Only the main run's rounds are cut short. They stand for those of a far smaller ε."""
    extend = score_runs._DrawsAtPsi.extend

    def extending(self, length):
        routine = extend(self, length)
        with suppress(StopIteration):
            routine.send((yield shortened(next)(routine)))

    run = controlled_run.ControlledRun
    with (
        scaled((stored_run, "_ROUND_COST", True), (controlled_run, "KEPT_ROWS", True)),
        scaled((thresholds, "MAX_KURTOSIS", False)),  # it falls in proportion to the length
        patch.object(model_chain, "_WINDOWS_PER_BRANCH", 0),
        patch.object(score_runs._DrawsAtPsi, "extend", extending),
        patch.object(run, "__init__", shortened(run.__init__)),
    ):
        yield


def as_a_costly_model():
    """All rounds are those of a model whose steps take so many times as long."""
    return scaled(
        (model_chain, "_WORK_PER_ROUND", True),
        (posterior_setup, "_MOVE_COST", True),
        (surface_run, "_POINTS_PER_COST", False),
    )


def jobs():
    """Each job, its workers, the chains that it is given, and the ε for its shortened rounds."""
    field = distmcml.Autologistic("example:hopkins")
    fit, bayes = partial(distmcml.fit, field), partial(distmcml.bayes, field)
    walk = partial(distmcml.walk, town(2000), "degree,clustering")
    return [
        ("`fit`", fit, 1000, None, 0.000023),
        ("`fit`", fit, 1000, 1000, 0.000023),
        ("`bayes`", bayes, 1000, 1000, 0.001),
        ("`walk`", walk, 1000, None, 0.00008),
        ("`walk`", walk, 1000, 1000, 0.00008),
        ("`wang-landau`", partial(bayes, "wang-landau"), 256, 256, 0.008),
    ]


def record(job, **options):
    with recording() as rounds:
        result = job(seed=1, engine="threads", **options)
    return rounds, result


def step_seconds(job, eps):
    """By the kind of task, from the longest round of a real run of two chains."""
    with patch.object(controlled_run, "KEPT_ROWS", 2**12):
        rounds, _ = record(job, chains=2, eps=eps, max_time=4)
    tasks = [each.requests[0].task for each in rounds]
    found = [
        (getattr(task, "steps", main_steps(task)), each)
        for task, each in zip(tasks, rounds, strict=True)
    ]
    found = sorted((pair for pair in found if pair[0]), key=lambda pair: pair[0])
    return {type(each.requests[0].task): each.chain_seconds / steps for steps, each in found}


class Player:
    """Answers at once, with a recorded state and batch."""

    def __init__(self, round_):
        self._state, self._stream = round_.state, to_bytes(round_.batch)

    def prepare(self):
        pass

    def advance(self, index, state, task, rng):
        return self._state, from_bytes(self._stream)


def dispatch_seconds(round_):
    """The CPU that a call takes on Ray apart from merging: the coordinator's and the driver's."""
    import ray

    task, driver = round_.requests[0].task, []

    def script():
        clocks = []
        for _ in range(4):
            yield Round(task, distmcml.Progress("replaying"))
            clocks.append(time.process_time())
        return np.diff(clocks).mean()

    def listen(progress):
        driver.extend([time.process_time()] * (progress.stage == "replaying"))

    ray.cloudpickle.register_pickle_by_value(sys.modules[__name__])
    options = RunOptions(chains=REPLAYED_CALLS, workers=2, engine="ray")
    return (
        run(Player(round_), script, options, listen)[0] + np.diff(driver).mean()
    ) / REPLAYED_CALLS


def project(job, workers, chains, eps):
    """The rounds, the seconds of a call's dispatch, and the ideal and the projected seconds."""
    each_step = step_seconds(job, eps)
    # So small an ε is out of Wang-Landau's reach. Its job is long because all its steps are costly.
    is_costly = "wang-landau" in job.args
    if is_costly:  # the same steps, without the sums that no model makes costlier
        each_step[TemperingTask] = each_step[ParticleTask]
    with as_a_costly_model() if is_costly else as_a_long_run():
        rounds, result = record(job, chains=chains, eps=eps, max_time=900)
    assert result.converged, result
    main = [each for each in rounds if main_steps(each.requests[0].task)]
    measured = {each.requests[0].round: each.chain_seconds for each in rounds}

    def cost(request):
        if is_costly:
            steps = getattr(request.task, "steps", 0) * (SHORTENING - 1)
            return measured.get(request.round, 0.0) + steps * each_step.get(type(request.task), 0)
        if (steps := main_steps(request.task)) is None:
            return measured.get(request.round, 0.0)
        return steps * SHORTENING * each_step[type(request.task)]

    # A call's dispatch grows with its batch. That of the usual one is paid as it is started.
    usual, largest = (
        sorted(main, key=lambda r: r.batch.nbytes)[len(main) // 2],
        max(rounds, key=lambda r: r.batch.nbytes),
    )
    dispatch, most = dispatch_seconds(usual), dispatch_seconds(largest)
    sizes, count = [usual.batch.nbytes, largest.batch.nbytes + 1], chains or 8

    def merging(each):
        more = np.interp(each.batch.nbytes, sizes, [0, max(most - dispatch, 0)])
        return each.merging_seconds + count * more

    pool, began = VirtualWorkers([1.0] * workers, cost, dispatch=dispatch), time.process_time()
    seconds = replay(rounds, count, pool, merging) + time.process_time() - began
    # The true run is longer, so it has more of the short rounds in which it quadruples.
    seconds += math.log(SHORTENING, 4) * (count * most + max(each.merging_seconds for each in main))
    return (
        len(rounds),
        dispatch,
        count * sum(cost(each.requests[0]) for each in rounds) / workers,
        seconds,
    )


def projection(_folder, _given):
    """A job's rounds are recorded with those of its main run cut short, which leaves the
    coordinator's work much the same. The real scheduler then deals them, at their true lengths, to
    workers on a virtual clock, and pays the measured costs of dispatch and merging."""
    from distmcml.engine.ray_connection import connect

    headings = "Workers", "`--chains`", "Rounds", "Dispatch, ms", "Seconds", "Ideal", "Efficiency"
    table("A projection, warm-up included", "Job", *headings)
    with connect(None, 2):
        for name, job, workers, chains, eps in jobs():
            rounds, dispatch, ideal, seconds = project(job, workers, chains, eps)
            figures = rounds, f"{1e3 * dispatch:.1f}", f"{seconds:.0f}", f"{ideal:.0f}"
            share = judged(f"{ideal / seconds:.0%}", ideal >= 0.8 * seconds)
            row(name, workers, chains or "", *figures, share)


def long_runs(folder, _given):
    lines = {
        "fit": "fit autologistic example:hopkins",
        "bayes": "bayes autologistic example:hopkins",
        "walk": "walk example:karate --features degree,clustering,club",
    }
    headings = "Peak MB, short", "Peak MB, long", "Ratio", "Checkpoints, MB", "Time not sampling"
    table("Runs of 6 and 60 seconds with --out, on two threads", "Job", *headings)
    for name, line in lines.items():
        peaks = []
        for limit in (6, 60):
            run = folder / f"{name}-{limit}"
            words = f"-m distmcml {line} --seed 1 --eps 1e-7 --json --max-time {limit}".split()
            peaks.append(
                peak_megabytes(process := launch([sys.executable, *words, "--out", run]))[0]
            )
            spent = finish(process, code=3)["run"]
        stored = sum(path.stat().st_size for path in run.glob("checkpoints/*/*")) / 1e6
        idle = 1 - spent["worker_cpu_seconds"] / (2 * spent["sampling_seconds"])
        ratio = judged(f"{peaks[1] / peaks[0]:.2f}", peaks[1] < 1.1 * peaks[0])
        row(f"`{name}`", *(f"{peak:.0f}" for peak in peaks), ratio, f"{stored:.0f}", f"{idle:.0%}")


PARTS = projection, long_runs
