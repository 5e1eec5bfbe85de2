"""From a method's outcome, in working parameters, to the fields of a result."""

import math
from typing import Any

import numpy as np

from distmcml.mcmc.monitor import Outcome
from distmcml.models.protocols import Model
from distmcml.models.transform import LinearTransform, ParameterTransform
from distmcml.plotting.convergence import Traces
from distmcml.results.ratios import Ratios


def estimate_fields(transform: ParameterTransform, outcome: Outcome) -> dict[str, Any]:
    """The fields of `Estimates`: θ and its two covariances, carried over by the delta method."""
    estimate, precision = outcome.estimate, outcome.estimate.precision
    precision = None if precision is None or precision.undefined else precision
    jacobian = transform.jacobian(estimate.theta)
    cov = mc_cov = np.full((len(jacobian),) * 2, math.nan)
    if estimate.covariance is not None:
        cov = jacobian @ estimate.covariance @ jacobian.T
        if precision:
            mc_cov = jacobian @ precision.mc_cov @ jacobian.T
        elif outcome.run.engine == "none":
            mc_cov = np.zeros(cov.shape)
    fields = {"names": transform.names, "params": transform.to_user(estimate.theta)}
    fields |= {"_is_free": transform.is_free, "_cov": cov, "_mc_cov": mc_cov}
    return {**fields, "_precision": precision, "stop": outcome.stop, "run": outcome.run}


def model_fields(model: Model, outcome: Outcome) -> dict[str, Any]:
    """What a result says of its model, and all its warnings."""
    fields: dict[str, Any] = {"model": model.description, "reading": model.reading}
    fields |= {
        "formula": " ".join(getattr(model, "formula", "").split()),
        "_ratios": Ratios.of(model),
    }
    return {**fields, "fingerprint": model.fingerprint, "warnings": model.notes + outcome.warnings}


def statistic_traces(transform: LinearTransform, outcome: Outcome) -> Traces | None:
    """The last window of u(X) that was tested for mixing, for a result's plots."""
    if outcome.last_series is None:
        return None
    subject = (
        "The chains' statistics less the data's, in the last stretch that was tested for mixing."
    )
    rows = transform.statistics_to_user(outcome.last_series[..., : transform.is_free.sum()])
    traces = Traces.of(subject, transform.free.names, rows)
    return traces and traces._replace(unit="statistic less the data's")
