"""`predict`: checks the request, and hands it to the model's kind."""

import os
from typing import Any

from distmcml.blas import one_blas_thread
from distmcml.errors import InputError
from distmcml.files.atomic import require_writable
from distmcml.files.export import require_format
from distmcml.files.geography import Geography
from distmcml.mcmc.fitted import predicting_pair
from distmcml.models.ergm.model import ERGM
from distmcml.models.glmm.model import GLMM
from distmcml.prediction import fields, mixed, networks
from distmcml.prediction.request import Request
from distmcml.prediction.result import Prediction
from distmcml.progress import ProgressCallback
from distmcml.runs.recorded import warn_if_unconverged


def require_predictable(model: Any) -> None:
    if not isinstance(model, fields.AnyField | ERGM | GLMM):
        raise InputError("Predictions are for fields, ERGMs and GLMMs. For your own, use simulate.")


def predict(
    result: Any,
    data: Any = None,
    *,
    covariates: Any = None,
    dyads: Any = None,
    save: str | os.PathLike[str] | None = None,
    eps: float | None = None,
    alpha: float = 0.05,
    model: Any = None,
    trust: bool = False,
    seed: int | None = None,
    chains: int | None = None,
    workers: int | None = None,
    engine: str = "auto",
    address: str | None = None,
    max_time: float | None = None,
    progress: ProgressCallback | None = None,
) -> Prediction:
    """Predict each site, dyad or row, with intervals that carry the parameters' uncertainty.

    Parameters
    ----------
    result : FitResult, BayesResult or path
        A converged fit or posterior of a field, an ERGM or a GLMM; or its run folder.
    data : str, path or table, optional
        New sites, nodes or rows. They need no response, and are coded with the fit's centres,
        scales, knots and levels. By default, the fit's own.
    covariates : mapping, str, path or list, optional
        For a field on a grid, rasters that replace the fit's or add to `data`, as for the model.
        For an ERGM, the matrices of its `edgecov` terms.
    dyads : str, path or array_like, optional
        For an ERGM, the pairs of nodes to predict. By default, all.
    save : path, optional
        A new file; see `Prediction.save`. Its name is checked before the work is done.
    eps : float, optional
        Sample until a typical log-odds is known to ±ε, whatever that costs; for a GLMM, until the
        Monte Carlo interval is ε standard errors across. By default it is 0.05, if that takes no
        more than about half a CPU-minute.
    alpha : float
        One less the level of the intervals.
    model : model, optional
        The one that was fitted, if the result or its folder could not keep it.
    trust : bool
        As for `resume`.
    seed : int, optional
        By default, that of the fit.
    chains, workers, engine, address, max_time, progress
        As for `fit`. A GLMM is predicted in the calling process.

    Returns
    -------
    Prediction
        With a row for each site, dyad or row.

    Raises
    ------
    InputError
        If the fit has not converged, or the new data lack a covariate or have a new level of one.

    Warns
    -----
    ConvergenceWarning
        If the result cannot be trusted. Its `converged` is then false, and its `stop` says why.

    Notes
    -----
    The marginal probability of site or dyad i is p_i = E P(y_i = 1 | rest), over the model at the
    estimate. Its standard error is √(gᵀΣg), where Σ is the estimate's covariance and g = ∂p_i/∂θ =
    Cov(y_i, t(Y)). From a posterior, p_i is averaged over the parameters too. A GLMM's prediction
    is E[μ_i | y], over the random effects given the data.
    """
    result, model = predicting_pair(result, model, trust)
    require_predictable(model)
    placement: Any = {
        "workers": workers,
        "engine": engine,
        "address": address,
        "max_time": max_time,
    }
    request = Request.of(result, model, eps, alpha, progress, seed=seed, chains=chains, **placement)
    if dyads is not None and not isinstance(model, ERGM):
        raise InputError("Only a network has dyads.")
    if save is not None:
        require_writable(save)
    new = on_new_data(model, data, covariates)
    if save is not None:
        require_format(
            save, new.study.geography if isinstance(new, fields.AnyField) else Geography()
        )
    found: Prediction = request.job.timed(_predict(request, model, new, dyads))
    if save is not None:
        found.save(save)
    return warn_if_unconverged(found)


def on_new_data(model: Any, data: Any, covariates: Any) -> Any:
    """The model on other data; for a GLMM, its rows."""
    kind: Any = (
        mixed if isinstance(model, GLMM) else networks if isinstance(model, ERGM) else fields
    )
    return kind.on_new_data(model, data, covariates)


def _predict(request: Request, model: Any, new: Any, dyads: Any) -> Prediction:
    with one_blas_thread():
        if isinstance(model, GLMM):
            return mixed.predict_mixed(request, model, new)
        if isinstance(model, ERGM):
            return networks.predict_network(request, new, dyads)
        return fields.predict_field(request, new)
