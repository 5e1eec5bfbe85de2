"""Fitted values and residuals, as plain arrays."""

from typing import Any

import numpy as np

from distmcml.arrays import Floats
from distmcml.errors import InputError, require_choice
from distmcml.models.ergm.model import ERGM
from distmcml.models.glmm.model import GLMM
from distmcml.models.glmm.predictors import Predictors
from distmcml.models.lattice.autonormal import VARIANCE, Autonormal
from distmcml.prediction.result import Prediction


def column_of(prediction: Prediction, name: str) -> Floats:
    """For a Potts model, the probabilities of all classes."""
    if prediction[name].dtype != object:
        return prediction[name]
    prefix = "p[" if name == "prediction" else f"{name}["
    return np.column_stack([x for key, x in prediction.columns.items() if key.startswith(prefix)])


def _variances(result: Any, model: Any, fitted: Floats, conditional: bool) -> Any:
    if isinstance(model, GLMM):
        trials = np.where(model.trials > 0, model.trials, np.nan)
        own = Predictors(model, model.rows, result.params)
        return own.law.variance(own.law.predictor(fitted, own.fixed), trials) / trials**2
    if not isinstance(model, Autonormal):
        return fitted * (1 - fitted)
    if not conditional and model.region.dependences:
        raise InputError("An autonormal model has Pearson residuals only with conditional=True.")
    return result.params[result.names.index(VARIANCE)]


def residuals(result: Any, kind: str, conditional: bool) -> Floats:
    require_choice("kind", kind, ("response", "pearson"))
    prediction, model = result.predict(), result.fitted_model()
    if isinstance(model, ERGM):
        is_valued = model.network.reference is not None
        if model.targets is not None:
            raise InputError("A fit to target statistics has no ties, and so no residuals.")
        if (conditional and not model.has_conditionals) or (is_valued and kind == "pearson"):
            raise InputError("For this model, give kind='response' and conditional=False.")
    fitted = column_of(
        prediction, "conditional" if conditional and not isinstance(model, GLMM) else "prediction"
    )
    observed = prediction["observed"]
    if fitted.ndim > 1:
        is_in = observed[:, None] == np.array(model.classes, object)
        observed = np.where(is_in.any(axis=1, keepdims=True), is_in, np.nan)
    if kind == "response":
        return observed - fitted
    with np.errstate(all="ignore"):
        return (observed - fitted) / np.sqrt(_variances(result, model, fitted, conditional))
