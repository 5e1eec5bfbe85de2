"""Predictions of mixed models: with the random effects, without them, and averaged over them."""

import math
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine.run import RunInfo
from distmcml.errors import InputError
from distmcml.files.read_table import read_table
from distmcml.formulas.memory import Variables
from distmcml.models.glmm.annealing import PARTICLES
from distmcml.models.glmm.conditional import draw_effects
from distmcml.models.glmm.families import FAMILIES, Family
from distmcml.models.glmm.model import GLMM
from distmcml.models.glmm.predictors import Predictors
from distmcml.models.glmm.rows import Rows
from distmcml.models.transform import LinearTransform
from distmcml.prediction.request import Request
from distmcml.prediction.result import Prediction
from distmcml.prediction.uncertainty import Expected, Uncertainty, normal_quantile
from distmcml.progress import Progress
from distmcml.reasons import StopReason
from distmcml.results.stop import Stop, precision_message

# Rounds of warm-up, and the moves in a round; the fewest rounds that are kept.
_WARMUP_ROUNDS, _MOVES, _FEWEST_ROUNDS = 6, 4, 2
_LEAST_ACCEPTED, _MOST_LEAPFROG_STEPS = 0.7, 64
# Without an eps, sampling ends after so many draws of a row: about half a minute.
_USUAL_DRAWS = 2**29
# A small model has several sets of particles, so that its errors are better known.
_SETS, _SMALL = 4, 50_000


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


def law_of(result: Any, model: GLMM) -> Uncertainty:
    """Its θ are the user's parameters."""
    basis = np.eye(len(model.names))
    basis[: len(model.basis), : len(model.basis)] = model.basis
    law = Uncertainty.of(result, LinearTransform.scaling(model.names, basis))
    return law._replace(theta=np.array(result.params), root=basis @ law.root)


def over_new_effects(family: Family, rows: Rows, law: Uncertainty, share: float = 1.0) -> Expected:
    """The mean response, averaged over random effects with `share` of their variance.

    With s² their variance in η and Z standard normal, that is E μ(η + s·Z). Its derivative in s² is
    E Z·μ'(η + s·Z) / 2s. The trapezoid rule gives both to about nine digits.
    """
    eta, squares = rows.fixed_predictor(law.theta), share * rows.loads**2
    sds = np.sqrt(squares @ rows.variances(law.theta))
    widest = float(sds.max(initial=0))
    step = 0.7 / max(1, widest)
    last = int((7 + widest * (family.support == "count")) / step) if widest else 0
    nodes = step * np.arange(-last, last + 1)
    weights, sums = np.exp(-(nodes**2) / 2), np.zeros((3, len(eta)))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        mean = family.cumulants(eta + sds * node)[1]
        slope = family.variance(mean, 1.0) + 0 * mean
        sums += [weight * mean, weight * slope, weight * node * slope]
    by_variance = sums[2] / np.where(sds > 0, 2 * sds, math.inf)
    slopes = np.hstack([sums[1, :, None] * rows.matrix, by_variance[:, None] * squares])
    return Expected(sums[0], np.zeros(len(eta)), slopes @ law.root)


def _predictor_slopes(predictors: Predictors, law: Uncertainty, modes: Floats) -> Floats:
    """The derivatives in z of the linear predictors, as the modes follow the parameters."""

    def at(params: Floats) -> Floats:
        return predictors.at(params, predictors.modes(params, modes)[:, None])

    return np.hstack([at(law.theta + step / 2) - at(law.theta - step / 2) for step in law.root.T])


def _given_data(
    request: Request, model: GLMM, rows: Rows, law: Uncertainty
) -> tuple[Expected, Floats]:
    """The mean response given the data; and the mean and standard deviation of its η."""
    family, predictors, job = FAMILIES[model.family], Predictors(model, rows), request.job
    rng, modes, size = (
        np.random.default_rng(request.seed),
        predictors.modes(law.theta),
        len(rows.offset),
    )
    sets = _SETS if size + model.size <= _SMALL else 1
    positions = np.zeros((sets, len(modes), PARTICLES))
    steps, out = np.full(len(model.layout.edges) - 1, 2), np.empty((_MOVES, len(modes), PARTICLES))
    given = model.layout, *predictors.working(law.theta), modes
    for _ in range(_WARMUP_ROUNDS):
        accepted = np.mean(
            [draw_effects(*given, own, steps, rng, out) for own in positions], axis=0
        )
        steps = np.minimum(steps * np.where(accepted < _LEAST_ACCEPTED, 2, 1), _MOST_LEAPFROG_STEPS)

    centre = predictors.at(law.theta, modes[:, None])
    lanes, sums = np.zeros((sets, size, PARTICLES)), np.zeros((3, size))
    moves, stop = 0, None
    while stop is None:
        for own, means in zip(positions, lanes, strict=True):
            draw_effects(*given, own, steps, rng, out)
            for drawn in out:
                eta = predictors.at(law.theta, drawn, rng)
                means += (found := family.cumulants(eta)[1])
                sums += [x.sum(axis=1) for x in (found**2, eta - centre, (eta - centre) ** 2)]
        draws = (moves := moves + _MOVES) * sets * PARTICLES
        values = lanes.mean(axis=(0, 2)) / moves
        noise = lanes.var(axis=(0, 2), ddof=1) / (moves * draws)
        spare = np.maximum(sums[0] / draws - values**2, 0)
        shares = (noise / np.maximum(spare, 1e-300))[spare > 1e-14 * values**2]
        reached = 2 * normal_quantile(0.05) * math.sqrt(shares.mean() if len(shares) else 0)
        if job.progress:
            job.progress(Progress("predicting", draws, reached))
        if moves >= _FEWEST_ROUNDS * _MOVES:
            stop = _ending(request, reached, draws, size + model.size)
    slopes, shift = _predictor_slopes(predictors, law, modes), sums[1] / draws
    on_link = (
        centre[:, 0] + shift,
        np.sqrt(np.maximum(sums[2] / draws - shift**2, 0) + (slopes**2).sum(axis=1)),
    )
    slopes *= np.reshape(family.variance(values, 1.0), (-1, 1))
    return Expected(
        values, noise, slopes, spare, stop=stop, run=RunInfo(seed=request.seed)
    ), np.array(on_link)


def _ending(request: Request, reached: float, draws: int, rows: int) -> Stop | None:
    if reached <= (eps := request.job.rule.eps):
        return Stop(StopReason.PRECISION, precision_message(eps), draws=draws)
    if request.job.is_out_of_time():
        return Stop(StopReason.MAX_TIME, f"The time ran out at eps = {reached:.2g}.", draws=draws)
    return (
        request.after_usual_work(reached, draws)
        if not request.eps and draws * rows > _USUAL_DRAWS
        else None
    )


def quantity_of(model: GLMM) -> str:
    is_binary = FAMILIES[model.family].support == "binary"
    return "probability" if is_binary else f"expected {model.response}"


def observed_means(model: GLMM) -> Floats:
    """Of one trial."""
    return model.counts / np.where(model.trials > 0, model.trials, math.nan)


def predict_mixed(request: Request, model: GLMM, new: NewRows) -> Prediction:
    family, law, rows, alpha = (
        FAMILIES[model.family],
        law_of(request.result, model),
        new.rows,
        request.alpha,
    )
    fixed, marginal = (over_new_effects(family, rows, law, share) for share in (0.0, 1.0))
    if rows.variances(law.theta).any():
        found, (centre, spread) = _given_data(request, model, rows, law)
        is_new = (rows.codes < 0).all(axis=1)
        values, noise = np.where(is_new, marginal.values, found.values), found.noise * ~is_new
        columns = found._replace(values=values, noise=noise).columns(law, alpha, "real")
        for name, sign in (("lower", -1), ("upper", 1)):
            columns[name] = family.cumulants(centre + sign * normal_quantile(alpha) * spread)[1]
    else:
        found, columns = fixed, fixed.columns(law, alpha, family.support)
    for name, each in (("fixed", fixed), ("marginal", marginal)):
        columns |= each.further_columns(law, alpha, family.support, name)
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
        self._model, self.law, self.variables = (
            model,
            law_of(request.result, model),
            model.variables,
        )
        self.support, self.quantity = FAMILIES[model.family].support, quantity_of(model)

    def coded(self, changed: Variables) -> list[Floats]:
        return list(self._model.with_variables(changed)[:3])

    def _rows(self, coded: list[Floats]) -> Rows:
        return self._model.rows._replace(matrix=coded[0], offset=coded[1], loads=coded[2])

    def predictor_change(self, change: list[Floats]) -> Floats:
        rows = self._rows(change)
        random = rows.loads * np.sqrt(rows.variances(self.law.theta))
        return np.column_stack([rows.fixed_predictor(self.law.theta), random])

    def average(self, request: Request, coded: list[Floats], tightening: float) -> Expected:
        found = over_new_effects(FAMILIES[self._model.family], self._rows(coded), self.law)
        return Expected(
            found.values.mean(keepdims=True), np.zeros(1), found.slopes.mean(0, keepdims=True)
        )
