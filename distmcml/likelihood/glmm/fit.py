"""`fit` for a GLMM."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Floats
from distmcml.blas import one_blas_thread
from distmcml.engine.routine import OutOfTimeError
from distmcml.likelihood.glmm import laplace_newton
from distmcml.likelihood.glmm.evaluation import NewtonSolution
from distmcml.likelihood.glmm.multistart import laplace_maxima, maximise_likelihood, several_maxima
from distmcml.likelihood.glmm.reporting import to_result
from distmcml.likelihood.glmm.result import GLMMResult
from distmcml.likelihood.glmm.setup import GLMMSetup, set_up_glmm
from distmcml.mcmc.job import Job
from distmcml.mcmc.monitor import Estimate, Outcome
from distmcml.models.glmm.block import BlockLayout
from distmcml.models.glmm.model import GLMM
from distmcml.progress import Progress
from distmcml.reasons import NotConvergedError, StopReason

# Beyond this variance on the scale of the link, Laplace's maximum is often spurious, and is no
# start.
_LARGEST_START = 25.0


def find_laplace_maxima(
    setup: GLMMSetup, layout: BlockLayout, start: Floats, job: Job, *, is_exact: bool
) -> list[NewtonSolution]:
    def look() -> None:
        if job.progress:
            job.progress(Progress("finding a start"))
        if job.is_out_of_time():
            raise OutOfTimeError

    likelihood = laplace_newton.LaplaceLikelihood(layout, setup.chart)
    tolerance = laplace_newton.EXACT if is_exact else laplace_newton.ROUGH
    with one_blas_thread():
        return laplace_maxima(setup, likelihood, start, tolerance, look)


def solve_exactly(setup: GLMMSetup, layout: BlockLayout, start: Floats, job: Job) -> Outcome:
    try:
        top, *others = find_laplace_maxima(setup, layout, start, job, is_exact=True)
    except NotConvergedError as error:
        return Outcome(Estimate(start * math.nan), *error.args)
    except OutOfTimeError:
        return Outcome(
            Estimate(start * math.nan), StopReason.MAX_TIME, "The time ran out. Raise it."
        )
    estimate = Estimate(top.theta, loglik=top.value, loglik_mcse=0.0, sample=top)
    notes = tuple(several_maxima(top.value - each.value) for each in others[:1])
    return Outcome(estimate, StopReason.EXACT, "Solved exactly.", notes)


def with_laplace(
    setup: GLMMSetup, layout: BlockLayout, job: Job
) -> tuple[GLMMSetup, NewtonSolution | None]:
    """The setup with Laplace's maxima as its `rivals`, and the highest of them."""
    try:
        found = find_laplace_maxima(setup, layout, setup.initial.start, job, is_exact=False)
    except (NotConvergedError, OutOfTimeError):
        return setup, None
    initial = setup.initial._replace(rivals=tuple(each.theta for each in found))
    return replace(setup, initial=initial), found[0]


def first_theta(setup: GLMMSetup) -> Floats:
    for theta in setup.initial.rivals:
        covariance = setup.chart.parameters.covariance(setup.chart.natural(theta))
        if np.diag(covariance).max() < _LARGEST_START:
            return theta
    return setup.initial.start


def fit_glmm(model: GLMM, start: ArrayLike | None, job: Job) -> GLMMResult:
    (setup, chain), laplace = set_up_glmm(model, job), None
    theta = None if start is None else _tamed(setup, setup.chart.to_working(start, "start"))
    if message := setup.initial.recession:
        nothing = Estimate(setup.initial.start * math.nan)
        outcome = Outcome(nothing, StopReason.NO_FINITE_ESTIMATE, message)
    elif model.is_exact:
        outcome = solve_exactly(
            setup, model.layout, setup.initial.start if theta is None else theta, job
        )
    else:
        setup, laplace = with_laplace(setup, model.layout, job)
        outcome = job.run(
            chain,
            partial(maximise_likelihood, setup),
            first_theta(setup) if theta is None else theta,
        )
    estimate, size = outcome.estimate, model.parameters.coefficients
    if outcome.reason == StopReason.PRECISION and not estimate.sample.evaluation.theta[size:].any():
        estimate = replace(estimate, precision=None, draws=0, loglik_mcse=0.0)
        message = "Solved exactly, since every variance is 0."
        outcome = replace(outcome, estimate=estimate, reason=StopReason.EXACT, message=message)
    return to_result(model, setup.chart, outcome, laplace)


def _tamed(setup: GLMMSetup, theta: Floats) -> Floats:
    """A user's start, with no variance so large that it would be taken for infinity."""
    parameters, natural = setup.chart.parameters, setup.chart.natural(theta)
    for span, place in zip(parameters.spans, parameters.entries, strict=True):
        natural[place] /= max(
            1, np.trace(parameters.covariance(natural)[span, span]) / (3 * _LARGEST_START)
        )
    return setup.chart.from_natural(natural)
