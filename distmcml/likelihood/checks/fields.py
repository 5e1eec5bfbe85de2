"""The check of a field."""

from typing import Any

import numpy as np

from distmcml.arrays import Floats, frozen
from distmcml.likelihood.checks.calibration import Figures, calibrated
from distmcml.likelihood.checks.result import Goodness
from distmcml.mcmc.job import Job
from distmcml.models.lattice.autonormal import Autonormal
from distmcml.models.lattice.field import Field
from distmcml.models.protocols import fallback_of
from distmcml.models.sampler import MeasuringSampler
from distmcml.simulation.result import Simulation
from distmcml.simulation.simulate import draw_from

# The largest sizes of patch are pooled until the simulations have so many on average.
_FEWEST_PATCHES = 3


def _patch_figures(counts: Floats) -> Figures:
    beyond = np.cumsum(counts[:, ::-1], axis=1)[:, ::-1]
    last = int((beyond[:, 1:].mean(axis=0) >= _FEWEST_PATCHES).sum())
    names = [f"{2 ** (k - 1) + 1}-{2**k}" if k > 1 else str(k + 1) for k in range(last)]
    rows = np.column_stack([counts[:, :last], beyond[:, last]])
    return Figures.counts([*names, f"{2**last // 2 + 1}+"], rows)


def check_field(
    model: Field | Autonormal, params: Floats, is_fitted: bool, draws: int, job: Job
) -> Goodness:
    measures, own = model.measures(theta := model.transform.to_working(params))

    def attempt(tried: Any, job: Job) -> Simulation:
        simulator = tried.simulator(params)
        sampler: Any = MeasuringSampler(simulator.sampler, measures.rows_of)
        measured = simulator._replace(sampler=sampler, unpack=np.asarray)
        return draw_from(measured, draws, job, fallback=fallback_of(tried))

    found = job.with_fallbacks(model, attempt)
    if not found.converged:
        return Goodness({}, found.stop, found.warnings, found.run, model=model.description)
    rows = measures.split(np.vstack([measures.measure(own), found.draws]))
    distances = [str(k + 1) for k in range(rows.moran.shape[1])]
    figures = {"joins": Figures.counts(distances, rows.joins)} if isinstance(model, Field) else {}
    figures["correlogram"] = Figures(distances, rows.moran)
    figures["patches"] = _patch_figures(rows.patches)
    figures["largest patch"] = Figures(["sites"], rows.largest, np.log1p, np.expm1)
    tables, tests = calibrated(figures, rows.sufficient[:, : None if is_fitted else 0])
    notes = [f"The pairs are those of a sample of {measures.sampled_sites:,} sites."] * bool(
        measures.sampled_sites
    )
    return Goodness(
        tables,
        found.stop,
        (*found.warnings, *notes),
        found.run,
        reading=model.reading,
        model=model.description,
        tests=tests,
        residuals=frozen(model.pearson_residuals(theta)),
    )
