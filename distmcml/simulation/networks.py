"""What only a network's simulation has: statistics of the user's choice, and waves to come."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from distmcml.arrays import Floats, Integers, as_objects, frozen
from distmcml.errors import InputError, require_count
from distmcml.files.labels import distinct
from distmcml.mcmc.job import Job
from distmcml.models.ergm.census import Census
from distmcml.models.ergm.collection_files import last_wave
from distmcml.models.ergm.derived import Nonlinear, by_network, leaves
from distmcml.models.ergm.model import ERGM
from distmcml.models.ergm.parts import Statistic
from distmcml.models.protocols import Simulator
from distmcml.simulation.result import Simulation

# So many sequences of waves, with at most so many dyads, are drawn as the networks of one model.
_SEQUENCES_AT_ONCE, _DYADS_AT_ONCE = 32, 1 << 20


def monitored(model: Any, formula: str | None) -> list[Statistic]:
    if formula is not None and not isinstance(model, ERGM):
        raise InputError("monitor is a formula of network statistics, and is only for an ERGM.")
    return [] if formula is None else model.monitored(formula)


def with_monitored(model: ERGM, found: Simulation, watched: list[Statistic]) -> Simulation:
    """With a further column for each statistic that it lacks."""
    censuses = (Census(model.network, edges) for edges in found.draws)
    rows = np.reshape(
        [[x.measure(each) for x in watched] for each in censuses], (len(found.draws), len(watched))
    )
    own = dict(zip(found.names, found.statistics.T, strict=True))
    new = [
        k
        for k, each in enumerate(watched)
        if each.name not in own or not np.allclose(own[each.name], rows[:, k])
    ]
    names = distinct([*found.names, *(watched[k].name for k in new)])
    statistics = frozen(np.hstack([found.statistics, rows[:, new]]))
    return replace(found, names=names, statistics=statistics)


def _of_each_network(model: ERGM, statistics: list[Statistic], edges: Integers) -> Floats:
    """Shape (networks, statistics)."""
    network, census = model.network, Census(model.network, edges)
    return np.array(
        [
            [
                sum(by_network(network, own, x).statistic(census) for x in s.parts)
                for s in statistics
            ]
            for own in np.eye(network.network_count)
        ]
    )


def draw_waves(
    model: Any,
    params: Any,
    draws: int,
    steps: int,
    monitor: str | None,
    job: Job,
    draw: Callable[[Simulator, int, Job], Simulation],
) -> Simulation:
    """`draws` sequences of `steps` waves, each given the one before, from the last observed."""
    if not isinstance(model, ERGM) or model.network.previous is None:
        raise InputError("steps is for a network that was observed in waves. Give --waves.")
    if model.constraints.held:
        raise InputError("Waves to come cannot be drawn with their edges or degrees held.")
    require_count("steps", steps)
    size, dyads = (
        model.network.size // model.network.network_count,
        int(model.network.dyad_counts[0]),
    )
    counted = model.counted(params, monitor)
    is_local = not any(isinstance(part, Nonlinear) for each in counted for part in leaves(each))
    together = int(np.clip(_DYADS_AT_ONCE // dyads, 1, _SEQUENCES_AT_ONCE if is_local else 1))
    waves, rows, run, runs = list[Integers](), list[Floats](), None, 0
    for first in range(0, draws, together):
        currents, sequences, tables = (
            [last_wave(model.network)] * min(together, draws - first),
            [],
            [],
        )
        for step in range(1, steps + 1):
            own = model.next_waves(currents, step)
            found = draw(own.simulator(params), 1, job if run is None else job.following(run, runs))
            run, runs = found.run if run is None else run.joined(found.run), runs + 1
            if not found.converged:
                break
            edges = found.draws[0]
            currents = [
                frozen(edges[edges[:, 0] // size == k] % size) for k in range(len(currents))
            ]
            sequences.append(currents)
            tables.append(_of_each_network(own, own.counted(params, monitor), edges))
        if not found.converged:
            break
        waves += [wave for sequence in zip(*sequences, strict=True) for wave in sequence]
        rows += list(np.concatenate(np.swapaxes(tables, 0, 1)))
    assert run is not None
    message = (
        f"{draws:,} sequence(s) of {steps:,} wave(s)." if found.converged else found.stop.message
    )
    stop, names = (
        replace(found.stop, message=message, draws=len(waves)),
        tuple(x.name for x in counted),
    )
    statistics = frozen(np.reshape(rows, (len(waves), len(names))))
    return Simulation(
        names, frozen(as_objects(waves)), statistics, stop, model.notes, run, steps=steps
    )
