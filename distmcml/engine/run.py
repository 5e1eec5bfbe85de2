"""Running a job to its end on the chosen engine."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

from threadpoolctl import threadpool_limits

from distmcml.engine.chains import Chain
from distmcml.engine.desk import Desk
from distmcml.engine.options import RunOptions
from distmcml.engine.rounds import Coordinator
from distmcml.errors import require_function
from distmcml.progress import Listener, Progress
from distmcml.version import __version__


@dataclass(frozen=True, kw_only=True)
class RunInfo:
    """How a result was computed. `engine` is "none" where nothing was sampled."""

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

    def joined(self, later: "RunInfo") -> "RunInfo":
        """Of a job that took two runs."""
        names = "rounds", "sampling_seconds", "worker_cpu_seconds", "coordinator_cpu_seconds"
        totals = {name: getattr(self, name) + getattr(later, name) for name in names}
        return replace(later, seed=later.seed if self.seed is None else self.seed, **totals)


def run(
    chain: Chain,
    coordinator: Coordinator,
    options: RunOptions,
    listener: Listener | None = None,
    desk: Desk | None = None,
) -> tuple[Any, RunInfo]:
    """The coordinator's answer. The time limit counts from the first round.

    `desk` is the one that `chain` asks, if it asks any.
    """
    began = time.perf_counter()
    tell = listener or (lambda _: None)
    require_function("progress", tell)
    chain.prepare()
    engine = "ray" if options.uses_ray else "threads"
    if engine == "ray":
        tell(Progress("starting Ray"))
        from distmcml.engine.ray_actors import open_session
    else:
        from distmcml.engine.threads import open_session

    # A threaded BLAS would compete with the workers, and sum in an order that varies with cores.
    with threadpool_limits(1), open_session(chain, coordinator, options, desk) as session:
        first_round = time.perf_counter()
        deadline = first_round + (options.max_time or math.inf)
        while (progress := session.step()) is not None and time.perf_counter() < deadline:
            tell(progress)
        outcome = session.finish(out_of_time=progress is not None)
        ended = time.perf_counter()
    return outcome.answer, RunInfo(
        seed=int(options.seed),
        chains=int(options.chains),
        workers=int(session.workers),
        engine=engine,
        seconds=time.perf_counter() - began,
        rounds=outcome.rounds,
        sampling_seconds=ended - first_round,
        worker_cpu_seconds=outcome.worker_cpu_seconds,
        coordinator_cpu_seconds=outcome.coordinator_cpu_seconds,
    )
