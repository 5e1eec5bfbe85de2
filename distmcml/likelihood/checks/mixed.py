"""The check of a mixed model: simulated quantile residuals, dispersion and zeros."""

import numpy as np

from distmcml.arrays import Floats, frozen
from distmcml.engine.run import RunInfo
from distmcml.likelihood.checks.calibration import Figures, calibrated
from distmcml.likelihood.checks.result import Goodness
from distmcml.likelihood.glmm.charts import Chart
from distmcml.likelihood.glmm.laplace_newton import LaplaceLikelihood
from distmcml.mcmc.job import Job
from distmcml.models.glmm.model import GLMM
from distmcml.models.glmm.predictors import Predictors
from distmcml.progress import Progress
from distmcml.reasons import StopReason
from distmcml.results.stop import Stop

_TENTHS, _BANDS, _ROWS_AT_ONCE = 10, 5, 1 << 14


def _at_modes(model: GLMM, predictors: Predictors, counts: Floats) -> Floats:
    """With the random effects at their modes for these responses: the dispersion, the zeros less
    those expected, the zeros expected, and then Laplace's score for each parameter."""
    parameters, kept, law, trials = model.parameters, model.kept, predictors.law, model.trials
    layout = model.arrangement.with_counts(counts[kept] / parameters.scale)
    likelihood = LaplaceLikelihood(layout, Chart.usual(parameters, np.ones(len(parameters.widths))))
    scores = likelihood.gradient(predictors.natural)[1]
    eta = predictors.at_guess(likelihood.guess)
    squares = (counts - trials * law.mean(eta)) ** 2 / np.maximum(law.variance(eta, trials), 1e-300)
    zeros = law.zero_chance(eta, trials).sum()
    return np.array([squares[kept].mean(), (counts == 0).sum() - zeros, zeros, *scores])


def _quantile_residuals(responses: Floats, rng: np.random.Generator) -> Floats:
    """Where each data set's response lies among those of the others, with ties broken at random.

    They replace the `responses`, of shape (data sets, rows).
    """
    for first in range(0, responses.shape[1], _ROWS_AT_ONCE):
        some = responses[:, first : first + _ROWS_AT_ONCE]
        order = np.lexsort((rng.random(some.shape), some), axis=0)
        places = np.arange(len(some))[:, None] + rng.random(some.shape)
        np.put_along_axis(some, order, places / len(some), axis=0)
    return responses


def _residual_figures(residuals: Floats, predictor: Floats) -> dict[str, Figures]:
    tenths = [
        np.bincount(np.minimum(each * _TENTHS, _TENTHS - 1).astype(int), minlength=_TENTHS)
        for each in residuals
    ]
    names = [f"{k / _TENTHS:g}-{(k + 1) / _TENTHS:g}" for k in range(_TENTHS)]
    found = {"quantile residuals": Figures.counts(names, np.array(tenths, float))}
    edges = np.quantile(predictor, np.linspace(0, 1, _BANDS + 1)[1:-1], method="nearest")
    bands = np.unique(np.searchsorted(edges, predictor), return_inverse=True)[1]
    if bands.max():
        sizes = np.bincount(bands)
        centres = [f"{centre:.3g}" for centre in np.bincount(bands, predictor) / sizes]
        means = np.array([np.bincount(bands, each) / sizes for each in residuals])
        found["trend"] = Figures(centres, means)
    return found


def check_mixed(model: GLMM, params: Floats, is_fitted: bool, draws: int, job: Job) -> Goodness:
    model.require_unweighted("a check of fit")
    rng, predictors = np.random.default_rng(job.options.seed), Predictors(model, model.rows, params)
    family = model.parameters.family
    responses = np.empty((draws + 1, model.size), float if family.support == "real" else np.float32)
    responses[0], rows = model.counts, [_at_modes(model, predictors, model.counts)]
    for index in range(1, draws + 1):
        if job.progress:
            job.progress(Progress("drawing", index, fraction=index / draws))
        if job.is_out_of_time():
            stop = Stop(StopReason.MAX_TIME, f"The time ran out after {index - 1:,} draws.")
            return Goodness(
                {}, stop, model.notes, RunInfo(seed=job.options.seed), model=model.description
            )
        responses[index] = drawn = model.rows.draw(model.parameters, params, model.trials, rng)
        rows.append(_at_modes(model, predictors, drawn))
    dispersion, excess, expected, scores = np.split(np.array(rows), [1, 2, 3], axis=1)
    residuals, predictor = _quantile_residuals(responses, rng), predictors.fixed
    figures = {}
    # One binary outcome has no freedom in either.
    if family.support != "binary" or model.trials.max() > 1:
        figures["dispersion"] = Figures(["Pearson"], dispersion + 1e-300, np.log, np.exp)
        if family.has_zeros:
            zeros = np.maximum(excess + expected[0], 0)
            zeros[0] = zeros[0].round()
            figures["zeros"] = Figures.counts(["rows"], zeros)
    figures |= _residual_figures(residuals, predictor)
    tables, tests = calibrated(figures, scores[:, : None if is_fitted else 0])
    stop = Stop(StopReason.DRAWS, f"{draws:,} exact draw(s), with new random effects.", draws=draws)
    return Goodness(
        tables,
        stop,
        model.notes,
        RunInfo(seed=job.options.seed),
        reading=model.reading,
        model=model.description,
        tests=tests,
        residuals=frozen(residuals[0].astype(float)),
        _predictor=frozen(predictor),
    )
