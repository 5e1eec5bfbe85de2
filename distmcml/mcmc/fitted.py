"""An earlier fit or posterior, as the model and parameters of another job."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from distmcml.errors import InputError
from distmcml.files.labels import same_names
from distmcml.files.paths import is_path
from distmcml.models.protocols import limit_of
from distmcml.runs.resume import load

_F = TypeVar("_F", bound=Callable[..., Any])


def is_result(given: Any) -> bool:
    return hasattr(type(given), "fitted_model")


def fit_and_model(given: Any, model: Any = None, trust: bool = False) -> tuple[Any, Any]:
    """From a result or its run folder. The fit must be converged, and the model its own."""
    result = load(given, trust=trust) if is_path(given) else given
    result = getattr(result, "fit", result)  # a profile has one
    if not hasattr(result, "fitted_model"):
        raise InputError(
            f"Give a result of fit or bayes, or its run folder, not a {type(result).__name__}."
        )
    if not result.converged:
        raise InputError(f"The fit has not converged, so it cannot be used. {result.stop.message}")
    model = result.fitted_model() if model is None else model
    is_own = same_names(getattr(model, "names", ()), result.names)
    if not is_own or getattr(model, "fingerprint", None) != result.fingerprint:
        raise InputError("The model is not the one that was fitted, or has other data.")
    return result, model


def predicting_pair(given: Any, model: Any = None, trust: bool = False) -> tuple[Any, Any]:
    """As `fit_and_model`, with any coefficient that is infinite held there."""
    result, model = fit_and_model(given, model, trust)
    return result, limit_of(model, result.params)


def accepting_results(work: _F) -> _F:
    """Lets a result, or its run folder, stand for a model and its parameters."""

    @wraps(work)
    def call(*args: Any, **kwargs: Any) -> Any:
        if args and (is_result(args[0]) or is_path(args[0])):
            if len(args) > 1 or "params" in kwargs:
                raise InputError("Give a result alone, or else a model and its parameters.")
            args = fit_and_model(args[0])[::-1]
        return work(*args, **kwargs)

    return cast(_F, call)
