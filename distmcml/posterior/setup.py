"""The fixed inputs of a posterior's computation, what its warm-up learns, and its answer."""

import math
from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.errors import InputError
from distmcml.likelihood.initial_fit import InitialFit
from distmcml.likelihood.setup import FitSetup
from distmcml.mcmc.chain import SHORTEST_WINDOW, ChainLayout, Rng
from distmcml.mcmc.job import Job
from distmcml.mcmc.logz_surface import LogZSurface
from distmcml.mcmc.newton import QuadraticModel
from distmcml.mcmc.qmc import StudentProposal, adapt_proposal
from distmcml.mcmc.skewed_proposal import SkewedProposal
from distmcml.models.protocols import ExponentialFamily, KnownReference, PseudoLikelihood
from distmcml.models.sampler import PerfectSampler, PerReplicaSampler
from distmcml.posterior.priors import WorkingPrior
from distmcml.posterior.start import with_finite_reference
from distmcml.precision.rules import minimum_ess

# A move of θ costs about this much besides the steps, in the units of Sampler.cost.
_MOVE_COST = 20_000
# Times the metric, this keeps the quadratic likelihood proper where the chains are frozen.
_RIDGE = 0.02
_REPLICAS_PER_PARAMETER = 2
# With more parameters, too few draws at any θ bear on Z at another, and a t proposal is too wide.
MAX_FOR_QUADRATURE = 10


def quadratic_loglik(local: QuadraticModel, metric: Floats, thetas: Floats) -> Floats:
    """ℓ(θ) - ℓ(θ₀) to second order about θ₀ = `local.theta`, for `thetas` of shape (n, p)."""
    offsets = thetas - local.theta
    curved = offsets @ (local.information + _RIDGE * metric)
    return offsets @ local.gradient - (curved * offsets).sum(axis=1) / 2


def quadratic_posterior(
    local: QuadraticModel, metric: Floats, prior: WorkingPrior, rng: Rng
) -> StudentProposal | None:
    """The moments of the prior times a quadratic likelihood. None if the prior has no support."""
    cov = np.linalg.inv(local.information + _RIDGE * metric)
    start = prior.confine(local.theta + cov @ local.gradient, cov)

    def target(thetas: Floats) -> Floats:
        return quadratic_loglik(local, metric, thetas) + prior.log_density(thetas)

    if len(cov) <= MAX_FOR_QUADRATURE:
        return adapt_proposal(target, StudentProposal(*start), 500, rng)
    found = SkewedProposal.near_normal(*start, prior.transform.basis).adapted(target, 100, rng)
    return found and found.moments


class Pilot(NamedTuple):
    """What is known of the posterior before the main run. Each warm-up step returns a new one.

    Attributes
    ----------
    centre : QuadraticModel
        The log-likelihood's gradient and information at a point in the posterior's bulk.
    proposal : StudentProposal
        The posterior's mean and covariance, as an importance proposal for θ.
    lower_bounds : LogZSurface
        Single configurations, each of which bounds Z̃ from below.
    window : int
        At least four autocorrelation times at the centre, in steps.
    loglik, loglik_mcse : float
        The absolute log-likelihood at the centre, which is -log Z̃ there, and its error.
    """

    centre: QuadraticModel
    proposal: StudentProposal
    lower_bounds: LogZSurface
    window: int = SHORTEST_WINDOW
    loglik: float = math.nan
    loglik_mcse: float = math.nan


class Posterior(NamedTuple):
    """What a method finds beyond the moments, in working parameters.

    Attributes
    ----------
    points, weights : ndarray, shapes (n, p) and (n,)
        A weighted sample, for the intervals.
    draws : ndarray, shape (chains, draws, p)
    rhat : ndarray, shape (p,)
    surface : ndarray, shape (groups, rows, p + 1), or None
        Independent groups of draws u, each with its log weight, which together estimate Z̃.
    pilot : Pilot or None
        The one under which the surface was made.
    """

    points: Floats
    weights: Floats
    draws: Floats
    rhat: Floats
    log_evidence: float = math.nan
    log_evidence_mcse: float = math.nan
    surface: Floats | None = None
    pilot: Pilot | None = None


@dataclass(frozen=True, kw_only=True)
class BayesSetup:
    """What a method of `bayes` is told of the model and the job, in working parameters.

    Attributes
    ----------
    fit : FitSetup
        For the steps that it shares with `fit`, in which all replicas have one θ.
    layout : ChainLayout
        The size of the chains when each replica has its own θ.
    first_pilot : Pilot
        From the independence fit, before any sampling.
    bound_log_weight : float
        The log weight of one configuration, as a bound on Z̃; or -inf where it is not known.
    error_wanted : float
        The Monte Carlo error that meets the rule, in posterior standard deviations.
    is_perfect : bool
        Whether the sampler offers perfect samples.
    """

    fit: FitSetup
    prior: WorkingPrior
    layout: ChainLayout
    first_pilot: Pilot
    bound_log_weight: float
    error_wanted: float
    has_mle: bool
    is_perfect: bool
    _first_rng: Rng

    @classmethod
    def of(
        cls,
        model: ExponentialFamily,
        sampler: PerReplicaSampler,
        initial: InitialFit,
        prior: WorkingPrior,
        job: Job,
    ) -> "BayesSetup":
        if initial.recession is not None and isinstance(model, PseudoLikelihood):
            initial = with_finite_reference(model, initial)
        fit, parameters = FitSetup.of(model, sampler, initial, job, True), len(initial.guess)
        layout = job.layout(sampler, sampler.per_replica)
        centre, rng = initial.reference, np.random.default_rng(job.options.seed)
        if (proposal := quadratic_posterior(centre, initial.metric, prior, rng)) is None:
            raise InputError(
                f"The prior of {', '.join(prior.transform.names)} seems to have empty support: its "
                "log density was -inf wherever it was tried. If the support is small, give it as "
                "the bounds."
            )
        bounds = LogZSurface(np.zeros((0, parameters)), np.zeros(0))
        if state := fit.extreme_state:
            bounds = LogZSurface(state.statistics[None], np.array([state.offset]))
        is_unknown = fit.has_offsets or isinstance(model, KnownReference)
        ess = minimum_ess(parameters, job.rule.eps, job.rule.alpha)
        return cls(
            fit=fit,
            prior=prior,
            layout=layout,
            first_pilot=Pilot(centre, proposal, bounds),
            bound_log_weight=-math.inf if is_unknown else thresholds.BOUND_FLOOR,
            error_wanted=max(1, min(ess, job.max_draws or ess)) ** -0.5,
            has_mle=initial.recession is None,
            is_perfect=isinstance(sampler, PerfectSampler),
            _first_rng=rng,
        )

    @property
    def chains_needed(self) -> int:
        """For a method whose errors come from the spread between replicas."""
        replicas = _REPLICAS_PER_PARAMETER * (len(self.prior.low) + 2)
        return -(-replicas // self.layout.replicas_per_chain)

    def random_stream(self) -> Rng:
        """The coordinator's random numbers, from their start. A method takes them once."""
        return deepcopy(self._first_rng)

    def stride(self, pilot: Pilot) -> int:
        """The steps between moves of θ: an autocorrelation time, or enough to outweigh a move."""
        return max(pilot.window // 8, min(8, _MOVE_COST // self.layout.cost), 1)

    def moves_per_round(self, steps_each: float) -> int:
        layout = self.layout
        return max(1, int(layout.steps_per_round / (steps_each + _MOVE_COST / layout.cost)))
