"""`gof`: checks the request, and hands it to the model's kind."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Floats
from distmcml.blas import one_blas_thread
from distmcml.engine.options import RunOptions
from distmcml.errors import InputError, require_count
from distmcml.files.labels import same_names
from distmcml.likelihood.checks.fields import check_field
from distmcml.likelihood.checks.mixed import check_mixed
from distmcml.likelihood.checks.networks import check_network
from distmcml.likelihood.checks.result import Goodness, fit_table
from distmcml.likelihood.fit import fit_quietly
from distmcml.mcmc.fitted import accepting_results
from distmcml.mcmc.job import Job, kind_of, with_sampler_of
from distmcml.models.ergm.model import ERGM
from distmcml.models.ergm.parts import Statistic
from distmcml.models.glmm.model import GLMM
from distmcml.prediction.fields import AnyField
from distmcml.prediction.fitted import Predicting
from distmcml.progress import ProgressCallback
from distmcml.runs.recorded import Out, with_run_folder
from distmcml.simulation.networks import monitored
from distmcml.simulation.simulate import draw_from, require_room

_USUAL_DRAWS, _DRAWS_PER_PARAMETER = 256, 8
# The responses that a GLMM's check may hold: by default, and at most.
_USUAL_CELLS, _MOST_CELLS, _FEWEST_DRAWS = 1 << 28, 1 << 33, 99


def _draws_for(model: Any, draws: int | None, has_time_limit: bool) -> int:
    is_adjusted = isinstance(model, AnyField | GLMM)
    if draws is None:
        draws = max(_USUAL_DRAWS, _DRAWS_PER_PARAMETER * len(model.names) * is_adjusted)
        if isinstance(model, GLMM):
            draws = min(draws, max(_USUAL_CELLS // model.size, _FEWEST_DRAWS + len(model.names)))
    require_count("draws", draws, least=2 + (len(model.names) + 17) * is_adjusted)
    if isinstance(model, GLMM):
        require_count("draws", draws, most=_MOST_CELLS // model.size)
    elif not has_time_limit:
        require_room("draws", draws, model)
    return draws


def _check_statistics(model: Any, params: Floats, draws: int, job: Job) -> Goodness:
    """Of a user's model, nothing else is known."""
    simulator = model.simulator(params)
    found = draw_from(simulator, draws, job)
    tables = (
        {"model": fit_table(list(found.names), model.statistics(), found.statistics)}
        if found.converged
        else {}
    )
    note = (
        "A fit matches its own statistics. For a check that can fail, measure simulations yourself."
    )
    return Goodness(tables, found.stop, (*found.warnings, note), found.run, model=model.description)


@accepting_results
@with_run_folder
def gof(
    model: Any,
    params: Predicting | ArrayLike | None = None,
    draws: int | None = None,
    *,
    monitor: str | None = None,
    seed: int | None = None,
    chains: int | None = None,
    workers: int | None = None,
    engine: str = "auto",
    address: str | None = None,
    max_time: float | None = None,
    out: Out = None,
    progress: ProgressCallback | None = None,
) -> Goodness:
    """Check a model's goodness of fit, by comparing the data with simulations.

    Parameters
    ----------
    model : model, FitResult, BayesResult or path
        Any model with data; or a result or its run folder, which then gives the parameters too.
    params : FitResult, BayesResult or array_like, shape (p,), optional
        Where to simulate. By default the model is fitted first.
    draws : int, optional
        The number of data sets. It is 256, unless there are many parameters or a million rows.
    monitor : str, optional
        For a network, a formula of further statistics to compare, such as "triangle + isolates".
    seed, chains, workers, engine, address, max_time, out, progress
        As for `fit`.

    Returns
    -------
    Goodness
        For a network, tables of the degrees, shared partners and distances. For a field, of join
        counts, a correlogram and patch sizes. For a GLMM, of quantile residuals, the dispersion and
        the zeros. The last two have an overall test.

    Raises
    ------
    InputError
        If `params` is a fit that has not converged, or is of another model or other data.

    Warns
    -----
    ConvergenceWarning
        If the result cannot be trusted. Its `converged` is then false, and its `stop` says why.

    Notes
    -----
    Unless `params` are given as numbers, they were fitted to these data. The simulations of a field
    or a GLMM are then adjusted, by regression, to have the data's own sufficient statistics.
    """
    kind_of(model)
    if not getattr(model, "has_data", True):
        raise InputError("Goodness of fit needs a model with data.")
    draws, watched = _draws_for(model, draws, max_time is not None), monitored(model, monitor)
    job = Job(RunOptions.of(seed, chains, workers, engine, address, max_time), progress)
    given: Any = fit_quietly(model, job) if params is None else params
    if is_fitted := isinstance(given, Predicting):
        fitted: Any = given
        if params is None and not fitted.converged:
            return Goodness({}, fitted.stop, fitted.warnings, fitted.run, model=model.description)
        is_own = same_names(fitted.names, model.names)
        if not (fitted.converged and is_own and fitted.fingerprint == model.fingerprint):
            raise InputError(
                "Goodness of fit needs a converged fit of the same model and data. To check other "
                "data, give the parameters."
            )
        model, given = with_sampler_of(fitted, model), fitted.params
    found = _check(model, given, is_fitted, draws, job, watched)
    return job.timed(replace(found, run=fitted.run.joined(found.run)) if params is None else found)


def _check(
    model: Any, given: Any, is_fitted: bool, draws: int, job: Job, watched: list[Statistic]
) -> Goodness:
    with one_blas_thread():
        if isinstance(model, GLMM):
            return check_mixed(model, model.parameters.checked(given), is_fitted, draws, job)
        model.simulator(given)  # refuses parameters that cannot be used
        given = np.array(given, float, ndmin=1)
        if isinstance(model, AnyField):
            return check_field(model, given, is_fitted, draws, job)
    if isinstance(model, ERGM):
        return check_network(model, given, draws, job, watched)
    return _check_statistics(model, given, draws, job)
