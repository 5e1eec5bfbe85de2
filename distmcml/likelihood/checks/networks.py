"""The check of a random graph model."""

from functools import partial
from typing import Any

import numpy as np

from distmcml.arrays import Floats, as_objects, frozen
from distmcml.errors import InputError
from distmcml.likelihood.checks.result import FitTable, Goodness, fit_table
from distmcml.mcmc.job import Job
from distmcml.models.ergm import gof_statistics
from distmcml.models.ergm.model import ERGM
from distmcml.models.ergm.network import Network
from distmcml.models.ergm.parts import Statistic
from distmcml.models.sampler import MeasuringSampler
from distmcml.simulation.simulate import draw_from


def _distribution_table(name: str, observed: Floats, simulated: list[Floats]) -> FitTable:
    width = 1 + max(np.flatnonzero(each).max(initial=0) for each in [observed, *simulated])
    rows = [each[:width] for each in [observed, *simulated]]
    counts = np.array([np.pad(row, (0, width - len(row))) for row in rows])
    values = list(map(str, range(width)))
    if name == gof_statistics.DISTANCE:
        counts, values = np.roll(counts, -1, axis=1), [*values[1:], "Inf"]
    return fit_table(values, counts[0], counts[1:])


def distribution_tables(network: Network, simulated: Any) -> tuple[dict[str, FitTable], list[str]]:
    """A table for each distribution, and notes. `simulated` has the histograms of each draw."""
    observed = gof_statistics.histograms(network, network.ties)
    tables = {
        name: _distribution_table(name, observed[index], [each[index] for each in simulated])
        for index, name in enumerate(gof_statistics.names(network))
    }
    notes = []
    if len(network.unknown):
        notes.append("Unknown dyads count as absent, in the data and the simulations alike.")
    if network.size > gof_statistics.MAX_SOURCES:
        notes.append(f"Distances are scaled up from those of {gof_statistics.MAX_SOURCES:,} nodes.")
    return tables, notes


def check_network(
    model: ERGM, params: Floats, draws: int, job: Job, watched: list[Statistic]
) -> Goodness:
    simulator, network = model.simulator(params), model.network
    if watched and model.targets is not None:
        raise InputError("With targets there are no ties to compare. Monitor a simulation instead.")
    measure = partial(gof_statistics.measure_replicas, network, watched)
    sampler: Any = MeasuringSampler(simulator.sampler, measure)
    measured = simulator._replace(
        sampler=sampler, unpack=as_objects, extent=lambda draw: draw[-1, 0]
    )
    found = draw_from(measured, draws, job)
    if not len(found.draws):
        return Goodness({}, found.stop, found.warnings, found.run, model=model.description)
    tables, notes = distribution_tables(network, found.draws) if model.targets is None else ({}, [])
    if watched:
        rows = np.array([each[-1, 1 : 1 + len(watched)] for each in found.draws])
        own = gof_statistics.monitored_values(network, watched, network.ties)
        tables["monitor"] = fit_table([each.name for each in watched], own, rows)
    if not len(network.unknown):
        own = simulator.restore(np.zeros(len(simulator.names)))
        tables["model"] = fit_table(list(simulator.names), own, found.statistics)
    given = tables, found.stop, (*found.warnings, *notes), found.run
    return Goodness(*given, reading=model.reading, model=model.description, _params=frozen(params))
