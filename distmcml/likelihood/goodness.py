"""`gof`: whether networks simulated from a fit look like the one observed."""

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import as_objects
from distmcml.engine.options import RunOptions
from distmcml.errors import InputError, require_count
from distmcml.likelihood.fit import fit_quietly
from distmcml.likelihood.fit_tables import Goodness, distribution_tables, fit_table
from distmcml.likelihood.result import FitResult
from distmcml.mcmc.job import Job
from distmcml.models.ergm import gof_statistics
from distmcml.models.ergm.model import ERGM
from distmcml.progress import ProgressCallback
from distmcml.runs.recorded import Out, with_run_folder
from distmcml.simulation.simulate import draw_from, require_room


@with_run_folder
def gof(
    model: ERGM,
    params: FitResult | ArrayLike | None = None,
    draws: int = 256,
    *,
    seed: int | None = None,
    chains: int | None = None,
    workers: int | None = None,
    engine: str = "auto",
    address: str | None = None,
    max_time: float | None = None,
    out: Out = None,
    progress: ProgressCallback | None = None,
) -> Goodness:
    """Check an ERGM's goodness of fit, by comparing the data with simulated networks.

    Parameters
    ----------
    model : ERGM
        With data.
    params : FitResult or array_like, shape (p,), optional
        Where to simulate. By default the model is fitted first.
    draws : int
        The number of networks.
    seed, chains, workers, engine, address, max_time, out, progress
        As for `fit`.

    Returns
    -------
    Goodness
        Tables of the degrees, shared partners, distances and the model's own statistics.

    Raises
    ------
    InputError
        If `params` is a fit that has not converged, or is of another model or other data.

    Warns
    -----
    ConvergenceWarning
        If the result cannot be trusted. Its `converged` is then false, and its `stop` says why.
    """
    if not isinstance(model, ERGM) or not model.has_data:
        raise InputError("Goodness of fit needs an ERGM with data.")
    require_count("draws", draws, least=2)
    if max_time is None:
        require_room("draws", draws, model)
    job = Job(RunOptions.of(seed, chains, workers, engine, address, max_time), progress)
    if params is None:
        params = fit_quietly(model, job)
        if not params.converged:
            return Goodness({}, params.stop, params.warnings, params.run)
    if isinstance(params, FitResult):
        is_own = (params.names, params.fingerprint) == (model.names, model.fingerprint)
        if not params.converged or not is_own:
            raise InputError(
                "Goodness of fit needs a converged fit of the same model and data. To check other "
                "data, give the parameters."
            )
        params = params.params
    simulator, network = model.simulator(params), model.network
    sampler = gof_statistics.GofSampler(simulator.sampler, network)
    measured = simulator._replace(
        sampler=sampler, unpack=as_objects, extent=lambda draw: draw[-1, 0]
    )
    found = draw_from(measured, draws, job)
    if not len(found.draws):
        return Goodness({}, found.stop, found.warnings, found.run)
    tables, notes = distribution_tables(network, found.draws)
    if not len(network.unknown):
        own = simulator.restore(np.zeros(len(simulator.names)))
        tables["model"] = fit_table(list(simulator.names), own, found.statistics)
    return Goodness(tables, found.stop, (*found.warnings, *notes), found.run, reading=model.reading)
