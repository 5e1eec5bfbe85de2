"""The posterior of a model whose likelihood is cheap, by integration alone."""

import math
import time

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.likelihood import exact
from distmcml.mcmc.job import Job
from distmcml.mcmc.monitor import Estimate, Monitor
from distmcml.mcmc.newton import QuadraticModel
from distmcml.mcmc.qmc import SETS, QMCPoints, adapt_proposal
from distmcml.models.protocols import Tractable
from distmcml.posterior.centre import centred_at
from distmcml.posterior.integral import integrate
from distmcml.posterior.setup import BayesSetup
from distmcml.posterior.surface_run import posterior_on
from distmcml.progress import Progress
from distmcml.reasons import NotConvergedError, StopReason

_POWERS = range(8, 15)
_SETS_PER_PARAMETER = 4
_POINTS_AT_ONCE = 128
_MAX_MOVES = 100


def record_integral(
    monitor: Monitor,
    drawn: QMCPoints,
    log_priors: Floats,
    logliks: Floats,
    rng: np.random.Generator,
) -> None:
    """Record the posterior that these points give. Their likelihoods may be unbiased estimates, if
    the errors of those are independent."""
    count, even = len(drawn.points), np.full(drawn.sets, 1 / drawn.sets)
    sums = [np.broadcast_to(even[:, None], (drawn.sets, count))]
    found = integrate(
        drawn,
        log_priors,
        -logliks,
        sums,
        np.full(count, math.inf),
        np.full(count, -math.inf),
        count,
    )
    squares = found.weights[:, None] * (drawn.points - found.precision.mean) ** 2
    is_heavy = (squares.max(axis=0) > thresholds.MAX_POINT_SHARE * squares.sum(axis=0)).any()
    doubt = "a few points far out swayed the result" if is_heavy else None
    monitor.record(found.precision, posterior_on(drawn, found, even, (), rng), doubt)


def from_likelihood(setup: BayesSetup, model: Tractable, job: Job, monitor: Monitor) -> Estimate:
    """Integrate π(θ)·L(θ) on randomised Sobol points, doubling them until the rule is met."""
    rng = setup.random_stream()
    prior, pilot = setup.prior, setup.first_pilot
    deadline = time.perf_counter() + (job.options.max_time or math.inf)

    def log_likelihoods(points: Floats) -> Floats:
        found = []
        for first in range(0, len(points), _POINTS_AT_ONCE):
            if time.perf_counter() > deadline:
                raise monitor.out_of(StopReason.MAX_TIME)
            if job.progress:
                job.progress(Progress("integrating", fraction=first / len(points)))
            found.append(model.log_likelihoods(points[first : first + _POINTS_AT_ONCE]))
        return np.concatenate(found)

    solved = exact.solve(model, [setup.fit.start], setup.fit.metric, job)
    if (mle := solved.estimate).covariance is not None:
        local = QuadraticModel(mle.theta, mle.loglik, 0 * mle.theta, np.linalg.inv(mle.covariance))
        pilot, _ = centred_at(setup, pilot, local, rng)
    elif not prior.is_proper:
        raise NotConvergedError(solved.reason, solved.message)
    proposal = adapt_proposal(
        lambda points: log_likelihoods(points) + prior.log_density(points),
        pilot.proposal,
        _MAX_MOVES,
        rng,
    )
    if proposal is None:
        raise NotConvergedError(
            StopReason.PRIOR_BOUNDS, "The model has no distribution within the prior."
        )
    sets = max(SETS, _SETS_PER_PARAMETER * len(mle.theta))
    for power in _POWERS:
        if sets << power > (job.max_draws or math.inf):
            break
        drawn = proposal.draw(power, rng, sets)
        record_integral(
            monitor, drawn, prior.log_density(drawn.points), log_likelihoods(drawn.points), rng
        )
        if monitor.is_precise():
            return monitor.estimate
        if monitor.estimate.doubt and power == _POWERS[-1]:
            raise NotConvergedError(
                StopReason.DEGENERATE_WEIGHTS,
                "The posterior's tails are so heavy that its means or variances may not exist. "
                "Give a prior with lighter tails, or bound the dependence away from its limit.",
            )
    raise monitor.out_of(StopReason.MAX_DRAWS)
