"""Predictions of mixed models: with the random effects, without them, and averaged over them."""

import math
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.errors import InputError
from distmcml.files.read_table import read_table
from distmcml.formulas.memory import Variables
from distmcml.models.glmm.model import GLMM
from distmcml.models.glmm.rows import Rows
from distmcml.prediction.mixed_averages import law_of, over_new_effects
from distmcml.prediction.mixed_conditional import given_data
from distmcml.prediction.posterior_means import closed_form
from distmcml.prediction.request import Request
from distmcml.prediction.result import Prediction
from distmcml.prediction.uncertainty import Expected, normal_quantile


class NewRows(NamedTuple):
    rows: Rows
    notes: tuple[str, ...]
    reading: str


def on_new_data(model: GLMM, data: Any, covariates: Any) -> NewRows:
    if covariates is not None:
        raise InputError("A mixed model takes new covariates as a table, in data.")
    if data is None:
        return NewRows(model.rows, (), model.reading)
    rows = model.read_new(table := read_table(data))
    return NewRows(rows, tuple(dict.fromkeys(table.notes)), table.account(f"{len(table):,} rows"))


def support_of(model: GLMM) -> str:
    """As `interval` takes it."""
    return {"identity": "real", "log": "count"}.get(model.link, "binary")


def quantity_of(model: GLMM) -> str:
    return "probability" if support_of(model) == "binary" else f"expected {model.response}"


def observed_means(model: GLMM) -> Floats:
    """Of one trial."""
    return model.counts / np.where(model.trials > 0, model.trials, math.nan)


def predict_mixed(request: Request, model: GLMM, new: NewRows) -> Prediction:
    law, rows, alpha, support = (
        law_of(request.result, model),
        new.rows,
        request.alpha,
        support_of(model),
    )
    fixed, marginal = (
        closed_form(over_new_effects(model, rows, share), law, request.seed) for share in (0.0, 1.0)
    )
    if model.parameters.split(law.theta).covariance.any():
        found, (centre, spread) = given_data(request, model, rows, law)
        is_new = (rows.codes < 0).all(axis=1)
        values, noise = (
            np.where(is_new, *each) for each in zip(marginal[:2], found[:2], strict=True)
        )
        columns = found._replace(values=values, noise=noise).columns(law, alpha, "real")
        for name, sign in (("lower", -1), ("upper", 1)):
            columns[name] = model.parameters.family.link.mean(
                centre + sign * normal_quantile(alpha) * spread
            )
    else:
        found, columns = fixed, fixed.columns(law, alpha, support)
    for name, each in (("fixed", fixed), ("marginal", marginal)):
        columns |= each.further_columns(law, alpha, support, name)
    if rows is model.rows:
        columns["observed"] = observed_means(model)
    return Prediction(
        ids={"row": 1 + np.arange(len(rows.offset))},
        columns=columns,
        meaning=(
            f"The prediction is a row's {quantity_of(model)}, with its groups' effects given the "
            "data. The fixed one sets the effects to 0, and the marginal one averages over them."
        ),
        alpha=alpha,
        model=request.result.model,
        stop=found.stop,
        warnings=new.notes,
        run=found.run,
        reading=new.reading,
        _quantity=quantity_of(model),
    )


class MixedScenarios:
    """The mean response over the rows and over new random effects, under other covariates."""

    is_sampled, classes = False, ()

    def __init__(self, request: Request, model: GLMM) -> None:
        self._model, self.variables = model, model.variables
        self.law = law_of(request.result, model).at_mean()
        self.support, self.quantity = support_of(model), quantity_of(model)

    def coded(self, changed: Variables) -> list[Floats]:
        return list(self._model.with_variables(changed)[:-1])

    def _rows(self, coded: list[Floats]) -> Rows:
        return Rows._make([*coded, self._model.rows.codes])

    def predictor_change(self, change: list[Floats]) -> Floats:
        rows, parameters = self._rows(change), self._model.parameters
        parts = parameters.split(self.law.theta)
        own = np.column_stack([rows.fixed_predictor(parts), np.sqrt(rows.spread(parts))])
        return np.column_stack(
            [own / parameters.scale, rows.zero_matrix @ parts.zero + rows.zero_offset]
        )

    def average(self, request: Request, coded: list[Floats], tightening: float) -> Expected:
        form, theta = over_new_effects(self._model, self._rows(coded)), self.law.theta
        weights = self._model.weights / self._model.weights.sum()
        slopes = weights @ form.slopes(theta) @ self.law.root
        return Expected(np.array([weights @ form.values(theta)]), np.zeros(1), slopes[None])
