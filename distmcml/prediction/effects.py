"""`effects` and `effect_curves`: what each covariate does to the mean prediction."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from distmcml.arrays import Array, as_objects
from distmcml.blas import one_blas_thread
from distmcml.errors import InputError, require_count
from distmcml.files.account import some
from distmcml.files.values import as_text, find_name
from distmcml.mcmc.fitted import predicting_pair
from distmcml.models.ergm.model import ERGM
from distmcml.models.glmm.model import GLMM
from distmcml.prediction.effects_result import EffectCurves, Effects
from distmcml.prediction.fields import FieldScenarios
from distmcml.prediction.mixed import MixedScenarios
from distmcml.prediction.networks import DyadScenarios
from distmcml.prediction.predict import require_predictable
from distmcml.prediction.request import Request, combined
from distmcml.prediction.scenarios import ScenarioRuns, steps_of
from distmcml.prediction.uncertainty import Expected
from distmcml.progress import ProgressCallback
from distmcml.runs.recorded import warn_if_unconverged

_Kind = TypeVar("_Kind", Effects, EffectCurves)
# The points of a curve where each needs its own chains, and elsewhere; and the quantiles they span.
_SAMPLED_POINTS, _POINTS, _SPAN = 9, 25, (0.01, 0.99)


def _text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) and value % 1 else as_text(value)


class _Study:
    """A model's scenarios, and the rows of a result as they are found."""

    def __init__(self, request: Request, model: Any) -> None:
        self._request, self._names, self._found = request, list[str](), list[Expected]()
        self._scenarios: Any
        self._own: Any
        self._classes: Sequence[str]
        if isinstance(model, ERGM):
            self._scenarios, self._runs = DyadScenarios(request, model), list[Expected]()
            self._own, self._classes, self.is_sampled = self._scenarios, (), False
            self._support, self._quantity = "binary", "probability of a tie"
            self._how = "Each dyad is changed by itself, and its marginal probability is averaged."
        else:
            is_mixed = isinstance(model, GLMM)
            kind: Any = MixedScenarios if is_mixed else FieldScenarios
            self._scenarios = own = kind(request, model)
            self._own = ScenarioRuns(request, own)
            self._runs, self._classes, self.is_sampled = self._own.runs, own.classes, own.is_sampled
            self._support, self._quantity = own.support, own.quantity
            self._how = (
                "Every row is changed, and the mean is over the rows and over new random effects."
                if is_mixed
                else "The whole map is changed, so what neighbours pass on is included."
            )

    def chosen(self, wanted: Iterable[str] | str | None) -> dict[str, Array]:
        known = self._scenarios.variables
        if not known:
            raise InputError("The model has no covariate that could have an effect.")
        found = {}
        for name in known if wanted is None else [wanted] if isinstance(wanted, str) else wanted:
            if (own := find_name(str(name), known)) is None:
                raise InputError(f"There is no variable {name!r}. The model has {some(known)}.")
            found[own] = known[own]
        if not found:
            raise InputError(f"Name a variable. The model has {some(known)}.")
        if isinstance(self._scenarios, DyadScenarios):
            self._runs.append(self._scenarios.run())
        return found

    def _add(self, name: str, found: Expected) -> None:
        self._names += [f"{name} [{label}]" for label in self._classes] or [name]
        self._found.append(found)

    def add_effects(self, name: str, values: Array) -> None:
        if (slope := self._own.slope(name)) is not None:
            self._add(name, slope)
            return
        first, *others = levels = steps_of(values)
        for level, found in zip(others, self._own.contrasts(name, levels), strict=True):
            self._add(f"{name}: {_text(level)} against {_text(first)}", found)

    def grid(self, name: str, values: Array, points: int | None) -> list[Any]:
        count = points or (_SAMPLED_POINTS if self.is_sampled else _POINTS)
        levels = np.unique(values)
        if values.dtype.kind != "f" or len(levels) <= count:
            return levels.tolist()
        if not self._own.is_smooth(name):
            return np.unique(
                np.quantile(values, np.linspace(*_SPAN, count), method="nearest")
            ).tolist()
        low, high = np.quantile(values, _SPAN)
        return np.linspace(low, high, count).tolist()

    def add_curve(self, name: str, grid: Sequence[Any]) -> list[Any]:
        """Returns the value at each of the rows that it adds."""
        for found in self._own.at(name, grid):
            self._add(name, found)
        return [
            x if isinstance(x, str | float) else str(x) for x in grid for _ in self._classes or [""]
        ]

    def result(self, kind: type[_Kind], meaning: str, **more: Any) -> _Kind:
        request, law = self._request, self._scenarios.law
        support = self._support if kind is EffectCurves else "real"
        parts = [each.columns(law, request.alpha, support) for each in self._found]
        columns = {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}
        (stop, run), is_posterior = combined(self._runs), hasattr(request.result, "_points")
        found = kind(
            names=tuple(self._names),
            values=columns.pop("prediction"),
            meaning=f"{meaning.format(self._quantity)} {self._how}",
            alpha=request.alpha,
            model=request.result.model,
            stop=stop,
            warnings=(
                "These are at the posterior mean, with its standard deviations carried over.",
            )
            * is_posterior,
            run=run,
            _quantity=self._quantity,
            **columns | more,
        )
        return warn_if_unconverged(request.job.timed(found))


def _study(result: Any, model: Any, trust: bool, *settings: Any, **running: Any) -> _Study:
    result, model = predicting_pair(result, model, trust)
    require_predictable(model)
    return _Study(Request.of(result, model, *settings, **running), model)


def effects(
    result: Any,
    variables: str | Iterable[str] | None = None,
    *,
    eps: float | None = None,
    alpha: float = 0.05,
    model: Any = None,
    trust: bool = False,
    progress: ProgressCallback | None = None,
    **running: Any,
) -> Effects:
    """Find the average marginal effects: what each covariate does to the mean prediction.

    The coefficients of these models are conditional on the neighbours, or on the random effects.
    These effects are not, and are on the scale of the response.

    Parameters
    ----------
    result : FitResult, BayesResult or path
        As for `predict`.
    variables : str or list of str, optional
        Columns that the formula uses, or an ERGM's dyad-independent terms. By default, all.
    eps : float, optional
        Sample until each scenario's Monte Carlo interval is ε/2 standard errors across. By default
        it is 0.05, within a limit on the work.
    alpha, model, trust, progress
        As for `predict`.
    **running
        `seed`, `chains`, `workers`, `engine`, `address` and `max_time`, as for `predict`.

    Returns
    -------
    Effects
        A row for each numeric variable, and for each level of any other but its first.

    Raises
    ------
    InputError
        If the fit has not converged, or the model has no such variable.

    Notes
    -----
    Let P(x) be the mean over the sites or rows of the marginal prediction. A numeric variable's
    effect is dP(x + h)/dh at h = 0, through every term that it enters. A level's is the difference
    in P between all having that level and all having the first. For an ERGM's term with the
    coefficient θ, it is the mean over the dyads of θ·p·(1 - p), or the like difference.
    """
    with one_blas_thread():
        study = _study(result, model, trust, eps, alpha, progress, **running)
        for name, values in study.chosen(variables).items():
            study.add_effects(name, values)
    return study.result(
        Effects, "An effect is the change in the average {}, for one unit or level."
    )


def _own_grid(name: str, values: Array, given: Any) -> list[Any]:
    if values.dtype == object:
        return [as_text(each) for each in np.ravel(given).tolist()]
    try:
        grid = np.ravel(np.array(given, float)).astype(values.dtype).tolist()
    except (TypeError, ValueError):
        grid = []
    if not grid or not all(map(math.isfinite, grid)):
        raise InputError(f"The values of {name} must be finite numbers, not {given!r}.")
    return list(grid)


def effect_curves(
    result: Any,
    variables: str | Iterable[str] | Mapping[str, Any] | None = None,
    *,
    points: int | None = None,
    eps: float | None = None,
    alpha: float = 0.05,
    model: Any = None,
    trust: bool = False,
    progress: ProgressCallback | None = None,
    **running: Any,
) -> EffectCurves:
    """Trace the mean prediction as each covariate in turn is given one value everywhere.

    Parameters
    ----------
    result : FitResult, BayesResult or path
        As for `predict`.
    variables : str, list of str or mapping, optional
        As for `effects`; or a mapping from them to the values to try.
    points : int, optional
        How many values to try, between the 1st and the 99th percentile. By default there are 25, or
        9 for a field with dependence, where each needs its own chains.
    eps, alpha, model, trust, progress, **running
        As for `effects`.

    Returns
    -------
    EffectCurves
        A row for each point, with a pointwise interval.

    Raises
    ------
    InputError
        If the fit has not converged, or the model has no such variable.
    """
    if points is not None:
        require_count("points", points, least=2, most=1000)
    given = variables if isinstance(variables, Mapping) else {}
    with one_blas_thread():
        study, at = _study(result, model, trust, eps, alpha, progress, **running), []
        for name, values in study.chosen(variables).items():
            own = find_name(name, given)
            grid = _own_grid(name, values, given[own]) if own else study.grid(name, values, points)
            at += study.add_curve(name, grid)
    meaning = "Each point is the average {}, if the variable had that value."
    return study.result(EffectCurves, meaning, at=as_objects(at))
