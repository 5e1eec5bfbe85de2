"""Running a job to its end on the chosen engine."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TypeVar

from distmcml.blas import one_blas_thread
from distmcml.engine.callback import DriverCallback
from distmcml.engine.chains import Chain
from distmcml.engine.checkpoints import current_store, scratch_journal, use_store
from distmcml.engine.driver import Driver, release_free_memory
from distmcml.engine.options import RunOptions
from distmcml.engine.routine import Coordinator, Routine
from distmcml.errors import require_function
from distmcml.progress import Progress, ProgressCallback
from distmcml.version import __version__

_T = TypeVar("_T")


@dataclass(frozen=True, kw_only=True)
class RunInfo:
    """A record of how a result was computed: its `run` attribute.

    Attributes
    ----------
    seed : int or None
        The seed that was given or drawn. With the same arguments, it reproduces the result.
    chains : int
        The most chains that could run at once. Those of a long job split, unless it was given their
        number.
    workers : int
        The most threads or Ray actors that were at work at once.
    engine : {"threads", "ray", "none"}
        Where the chains ran; "none" if nothing was sampled.
    version : str
        That of distmcml.
    seconds : float
        The time on the clock, in all.
    rounds : int
        The number of rounds, in each of which every chain does one task.
    sampling_seconds : float
        The time on the clock from the first round on.
    worker_cpu_seconds : float
        The CPU time of the chains.
    coordinator_cpu_seconds : float
        The CPU time of merging their statistics and choosing their tasks.
    reused_rounds : int
        Those of `rounds` that were replayed from a run folder.
    notes : tuple of str
        Events that did not change the result, such as lost workers and idle cores.
    """

    seed: int | None = None
    chains: int = 0
    workers: int = 0
    engine: str = "none"
    version: str = __version__
    seconds: float = 0.0
    rounds: int = 0
    sampling_seconds: float = 0.0
    worker_cpu_seconds: float = 0.0
    coordinator_cpu_seconds: float = 0.0
    reused_rounds: int = 0
    notes: tuple[str, ...] = ()

    def joined(self, later: "RunInfo") -> "RunInfo":
        """Combine the records of two runs of one job.

        Parameters
        ----------
        later : RunInfo
            That of the run which followed this one.

        Returns
        -------
        RunInfo
            The sums of the rounds, the sampling time and the CPU times, both runs' notes, the most
            chains and workers, and the first seed. The rest, `seconds` included, is from `later`.
        """
        names = "rounds", "reused_rounds", "sampling_seconds", "worker_cpu_seconds"
        totals = {
            name: getattr(self, name) + getattr(later, name)
            for name in (*names, "coordinator_cpu_seconds")
        }
        totals |= {
            name: max(getattr(self, name), getattr(later, name)) for name in ("chains", "workers")
        }
        totals["notes"] = tuple(dict.fromkeys(self.notes + later.notes))
        return replace(later, seed=later.seed if self.seed is None else self.seed, **totals)


def run(
    chain: Chain,
    routine: Callable[[], Routine[_T]],
    options: RunOptions,
    on_progress: ProgressCallback | None = None,
    callback: DriverCallback | None = None,
) -> tuple[_T, RunInfo]:
    """Run a routine's rounds on the chosen engine, until it returns or the time runs out.

    Parameters
    ----------
    chain : Chain
        The code that workers run.
    routine : callable
        Returns the generator that yields each round's task. It is called again for a replay.
    options : RunOptions
        Its time limit counts from the first round.
    on_progress : callable, optional
        Called with a `Progress` between rounds.
    callback : DriverCallback, optional
        The one that `chain` calls, if it calls any.

    Returns
    -------
    answer : object
        What the routine returned.
    info : RunInfo
        How it was computed.
    """
    began = time.perf_counter()
    on_progress = on_progress or (lambda _: None)
    require_function("progress", on_progress)
    chain.prepare()
    release_free_memory()  # what reading the data took
    engine = "ray" if options.uses_ray else "threads"
    if engine == "ray":
        on_progress(Progress("starting Ray"))
        from distmcml.engine.ray_session import open_session
    else:
        from distmcml.engine.threads import open_session

    with ExitStack() as stack:
        store = current_store()
        journal = store.next_journal() if store else None
        if engine == "ray" and not journal:
            journal = stack.enter_context(scratch_journal())
        # A job that a user's function starts meanwhile is no part of this one.
        stack.enter_context(use_store(None))
        stack.enter_context(one_blas_thread())
        session = stack.enter_context(open_session(chain, Coordinator(routine), options, callback))
        driver = Driver(session, options, on_progress, journal, store)
        outcome, sampling_seconds = driver.drive(), driver.seconds
    return outcome.answer, RunInfo(
        seed=int(options.seed),
        chains=int(driver.chains),
        workers=int(driver.workers),
        engine=engine,
        seconds=time.perf_counter() - began,
        rounds=outcome.rounds,
        sampling_seconds=sampling_seconds,
        worker_cpu_seconds=outcome.worker_cpu_seconds,
        coordinator_cpu_seconds=outcome.coordinator_cpu_seconds,
        reused_rounds=driver.reused_rounds,
        notes=tuple(driver.notes),
    )
