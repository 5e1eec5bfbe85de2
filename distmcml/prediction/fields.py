"""Predictions and average predictions of fields."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.formulas.memory import Variables
from distmcml.models.conditionals import ClosedForm, Conditionals
from distmcml.models.lattice.autonormal import Autonormal
from distmcml.models.lattice.field import Field
from distmcml.prediction.request import Request, combined
from distmcml.prediction.result import Prediction
from distmcml.prediction.uncertainty import Expected, Uncertainty

AnyField = Field | Autonormal


def on_new_data(model: AnyField, data: Any, covariates: Any) -> AnyField:
    if data is None and covariates is None:
        return model
    return model.at_sites(model.study.read_new(model.region, data, covariates))


def classes_of(model: AnyField) -> tuple[str, ...]:
    """Those that have a prediction each. None if a site has just one."""
    return model.classes if isinstance(model, Field) and not model.is_binary else ()


def quantity_of(model: AnyField) -> str:
    return "probability" if isinstance(model, Field) else "expected value"


def _by_class(columns: dict[str, Floats], classes: tuple[str, ...], main: str) -> dict[str, Array]:
    """The likeliest class, and then each column for each class."""
    if not classes:
        return dict(columns)
    tables = {name: column.reshape(-1, len(classes)) for name, column in columns.items()}
    likeliest = np.array(classes, object)[tables[main].argmax(axis=1)]
    likeliest[np.isnan(tables[main][:, 0])] = None
    return {main: likeliest} | {
        f"{'p' if name == 'prediction' else name}[{label}]": table[:, index]
        for name, table in tables.items()
        for index, label in enumerate(classes)
    }


def _observed(model: AnyField) -> Array:
    found = model.observed()
    if not (classes := classes_of(model)):
        return found
    return np.array([*classes, None], object)[np.nan_to_num(found, nan=-1).astype(int)]


def _meaning(model: AnyField) -> str:
    if isinstance(model, Autonormal):
        text = "The prediction is a site's mean, from the covariates alone."
    else:
        what = "likeliest class" if classes_of(model) else "probability of a 1"
        text = f"The prediction is a site's marginal {what}, which uses no observed value."
    return text + " The conditional one is given the other surveyed sites." * model.has_data


def predict_field(
    request: Request, model: AnyField, *, with_conditional: bool = True, at_mean: bool = False
) -> Prediction:
    """`model` is the fit's own, or one `on_new_data`."""
    law, classes = Uncertainty.of(request.result, model.transform), classes_of(model)
    law, support = (
        law.at_mean() if at_mean else law,
        "binary" if isinstance(model, Field) else "real",
    )
    parts = [request.expected(model, lambda own: own.marginals(), law)]
    columns = _by_class(parts[0].columns(law, request.alpha, support), classes, "prediction")
    if model.has_data and with_conditional:
        parts.append(
            request.following(parts[0], 2).expected(model, lambda own: own.given_rest(), law)
        )
        columns |= _by_class(
            parts[1].further_columns(law, request.alpha, support), classes, "conditional"
        )
        columns["observed"] = _observed(model)
    stop, run = combined(parts)
    return Prediction(
        ids=model.region.site_columns(),
        columns=columns,
        meaning=_meaning(model),
        alpha=request.alpha,
        model=request.result.model,
        stop=stop,
        warnings=() if model.has_data else model.notes,
        run=run,
        reading=model.reading,
        _geography=model.study.geography,
        _quantity=quantity_of(model),
    )


class _Averaged(Conditionals):
    """A field's chances, averaged over its sites."""

    def __init__(self, sites: Conditionals, size: int) -> None:
        self._sites, self.size, self.sampler, self.cost = sites, size, sites.sampler, sites.cost

    def chances(
        self, state: Array, theta: Floats, slopes: Floats | None = None
    ) -> Iterator[tuple[slice, Array]]:
        own = None if slopes is None else np.empty((self._sites.size, len(theta)))
        total = sum(
            each.reshape(-1, self.size, each.shape[1]).sum(axis=0, dtype=float)
            for _, each in self._sites.chances(state, theta, own)
        )
        if slopes is not None and own is not None:
            slopes[:] = _mean_by_class(own, self.size)
        yield slice(None), np.asarray(total) * (self.size / self._sites.size)


def _mean_by_class(values: Floats, size: int) -> Floats:
    return np.asarray(values.reshape(-1, size, *values.shape[1:]).mean(axis=0))


def _averaged(model: AnyField) -> Conditionals | ClosedForm:
    size = len(classes_of(model)) or 1
    if isinstance(sites := model.marginals(), Conditionals):
        return _Averaged(sites, size)
    values, slopes = sites
    return ClosedForm(
        lambda theta: _mean_by_class(values(theta), size),
        lambda theta: _mean_by_class(slopes(theta), size),
    )


class FieldScenarios:
    """The mean marginal prediction of a field's sites, under other covariates."""

    def __init__(self, request: Request, model: AnyField) -> None:
        self._model, self._sites, self._params = model, model.own_sites(), request.result.params
        self.law = Uncertainty.of(request.result, model.transform).at_mean()
        self.variables, self.classes = self._sites.variables, classes_of(model)
        self.is_sampled = isinstance(model, Field) and not model.is_independent
        self.support = "binary" if isinstance(model, Field) else "real"
        self.quantity = quantity_of(model)

    def coded(self, changed: Variables) -> list[Floats]:
        found = self._model.study.with_variables(self._model.region, changed)
        return [found.matrix, found.offset]

    def predictor_change(self, change: list[Floats]) -> Floats:
        width = change[0].shape[1]
        betas = self._params[: width * max(1, len(self.classes) - 1)].reshape(-1, width or 1)
        return (change[0] @ betas.T if width else 0) + change[1][:, None]

    def average(self, request: Request, coded: list[Floats], tightening: float) -> Expected:
        model = self._model.at_sites(self._sites._replace(matrix=coded[0], offset=coded[1]))
        goal = request.goal(is_average=True, tightening=tightening)
        return request.expected(model, _averaged, self.law, goal)
