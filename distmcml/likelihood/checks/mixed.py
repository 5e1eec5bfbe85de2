"""The check of a mixed model: simulated quantile residuals, dispersion and zeros."""

import numpy as np

from distmcml.arrays import Floats, frozen
from distmcml.engine.run import RunInfo
from distmcml.likelihood.checks.calibration import Figures, calibrated
from distmcml.likelihood.checks.result import Goodness
from distmcml.mcmc.job import Job
from distmcml.models.glmm.families import FAMILIES
from distmcml.models.glmm.model import GLMM
from distmcml.models.glmm.predictors import Predictors
from distmcml.progress import Progress
from distmcml.reasons import StopReason
from distmcml.results.stop import Stop
from distmcml.simulation.mixed import draw_responses

_TENTHS, _BANDS, _ROWS_AT_ONCE = 10, 5, 1 << 14


def _at_modes(model: GLMM, predictors: Predictors, params: Floats, counts: Floats) -> Floats:
    """With the random effects at their modes for these responses: the dispersion, the zeros less
    those expected, the zeros expected, and then about the score of each parameter."""
    family, rows, trials = FAMILIES[model.family], model.rows, model.trials
    modes = predictors.modes(params, counts=counts)
    cumulant, means = family.cumulants(predictors.at(params, modes[:, None])[:, 0])
    residuals, variances = counts - trials * means, family.variance(means, trials) + 0 * means
    dispersion = (residuals**2 / np.maximum(variances, 1e-300))[trials > 0].mean()
    # In these families, a total of 0 has the log-probability -n·b(η).
    zeros = np.exp(-trials * cumulant).sum() if family.support != "real" else 0.0
    squares = [
        (own**2).sum() + (1 / (1 + variance * np.bincount(codes, variances * loads**2))).sum()
        for own, loads, codes, variance in zip(
            predictors.by_term(modes),
            rows.loads.T,
            rows.codes.T,
            rows.variances(params),
            strict=True,
        )
    ]
    return np.array(
        [dispersion, (counts == 0).sum() - zeros, zeros, *(residuals @ rows.matrix), *squares]
    )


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
    rng, predictors = np.random.default_rng(job.options.seed), Predictors(model, model.rows)
    responses = np.empty((draws + 1, model.size), np.float32)
    responses[0], rows = model.counts, [_at_modes(model, predictors, params, model.counts)]
    for index in range(1, draws + 1):
        if job.progress:
            job.progress(Progress("drawing", index, fraction=index / draws))
        if job.is_out_of_time():
            stop = Stop(StopReason.MAX_TIME, f"The time ran out after {index - 1:,} draws.")
            return Goodness(
                {}, stop, model.notes, RunInfo(seed=job.options.seed), model=model.description
            )
        responses[index] = drawn = draw_responses(model, model.rows, model.trials, params, rng)
        rows.append(_at_modes(model, predictors, params, drawn))
    dispersion, excess, expected, scores = np.split(np.array(rows), [1, 2, 3], axis=1)
    residuals, predictor = _quantile_residuals(responses, rng), model.rows.fixed_predictor(params)
    figures, support = {}, FAMILIES[model.family].support
    # One binary outcome has no freedom in either.
    if support != "binary" or model.trials.max() > 1:
        figures["dispersion"] = Figures(["Pearson"], dispersion + 1e-300, np.log, np.exp)
        if support != "real":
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
