"""The fixed inputs of a Monte Carlo fit, and the steps that all its methods take alike."""

import math
from dataclasses import dataclass

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.engine.routine import Routine
from distmcml.likelihood.initial_fit import InitialFit
from distmcml.mcmc.burn_in import burn_in
from distmcml.mcmc.chain import ChainLayout
from distmcml.mcmc.job import Job
from distmcml.mcmc.loglik import LoglikSetup
from distmcml.mcmc.monitor import Monitor
from distmcml.mcmc.multicanonical import biased_layout
from distmcml.mcmc.newton import QuadraticModel
from distmcml.mcmc.scores import ScoreAccumulator
from distmcml.mcmc.stopping import Assessed
from distmcml.models import protocols
from distmcml.models.hessian import Hessian
from distmcml.models.parallel_tempering import ParallelTempering
from distmcml.models.sampler import ConditionalSampler, Sampler
from distmcml.progress import Progress
from distmcml.reasons import NotConvergedError, StopReason

# That of a binary field of 30,000 sites, in the units of `Sampler.cost`.
_COSTLY_STEP = 2**15
# A large network's path begins with so many nodes, since each has to be burnt in.
_FEW_NODES = 8


@dataclass(frozen=True)
class FitSetup:
    """What a method of `fit` is told of the model and the job, in working parameters.

    Attributes
    ----------
    start : ndarray, shape (p,)
        The user's start, or the pseudo-likelihood estimate.
    reference : QuadraticModel
        The best fit without dependence, whose log-likelihood is known.
    metric : ndarray, shape (p, p)
        The norm of the trust region: a step of length 1 changes a typical log-odds by 1.
    pseudo_information : ndarray, shape (p, p)
        The information that the variables would give if they were independent.
    parts : int
        2 if each replica has a second chain, conditional on the observed data; else 1.
    hessian : Hessian or None
        For a curved family or missing data.
    extreme_state : ExtremeState or None
        A configuration far from the data, which bounds Z from below.
    can_propose : bool
        False if the model is too large for the pseudo-likelihood proposal.
    can_resample : bool
        Whether the sampler's own steps can cross a bridge. Those of coupled chains cannot.
    has_rivals : bool
        Whether the sampler can look for phases that its chains have missed.
    biased_layout : ChainLayout or None
        That of a multicanonical run, if the sampler can make one.
    frozen_end, lattice_order
        Those of a model with a `PhaseTransition`.
    loglik_error : float or None
        The user's target for the log-likelihood.
    has_stronger_sampler : bool
        Whether cluster moves are still to be tried, if these chains do not settle.
    keeps_start : bool
        Whether the search must climb from `start`, since there may be several maxima.
    control_cost : float or None
        That of a `ControlledSampler`.
    is_packed : bool
        Whether a state has 64 replicas, whose step costs the same however few are needed.
    is_large : bool
        That of a `RestrainedSampler`.
    has_offsets : bool
        Whether some finite offset is not 0, so that the reference may not be a case of the model.
    taper : ndarray, shape (p, p), or None
        The K of a tapered model.
    """

    layout: ChainLayout
    start: Floats
    reference: QuadraticModel
    metric: Floats
    pseudo_information: Floats
    max_draws: int | None
    parts: int
    hessian: Hessian | None
    extreme_state: protocols.ExtremeState | None
    can_propose: bool = True
    can_resample: bool = False
    has_rivals: bool = False
    biased_layout: ChainLayout | None = None
    frozen_end: protocols.FrozenEnd | None = None
    lattice_order: Floats | None = None
    loglik_error: float | None = None
    has_stronger_sampler: bool = False
    keeps_start: bool = False
    control_cost: float | None = None
    is_packed: bool = False
    is_large: bool = False
    has_offsets: bool = False
    taper: Floats | None = None

    @classmethod
    def of(
        cls,
        model: protocols.ExponentialFamily,
        sampler: Sampler,
        initial: InitialFit,
        job: Job,
        may_fall_back: bool,
    ) -> "FitSetup":
        fallback, start = protocols.fallback_of(model) if may_fall_back else None, initial.guess
        field = model if isinstance(model, protocols.PhaseTransition) else None
        layout, inner = job.layout(sampler, fallback=fallback), getattr(sampler, "inner", sampler)
        may_cross = field is None or field.may_change_sampler
        taper = protocols.taper_of(model)
        can_resample = hasattr(sampler, "copy_replica") and not isinstance(
            sampler, ParallelTempering
        )
        cost = getattr(sampler, "biased_cost", None) if may_cross else None
        return cls(
            layout,
            field.search_start(start) if field else start,
            initial.reference,
            initial.metric,
            (initial.mple or initial.reference).information,
            job.max_draws,
            sampler.parts if isinstance(sampler, ConditionalSampler) else 1,
            protocols.hessian_of(model),
            model.extreme_state() if isinstance(model, protocols.Degenerate) else None,
            getattr(sampler, "can_propose", True),
            can_resample and taper is None,
            hasattr(inner, "count_rivals"),
            biased_layout(layout, cost, sampler.warmup, len(start)) if cost else None,
            field.frozen_end() if field else None,
            field.lattice_order() if field else None,
            keeps_start=initial.local_start is not None,
            has_stronger_sampler=bool(fallback and fallback.after),
            control_cost=getattr(sampler, "control_cost", None),
            is_packed=getattr(sampler, "is_packed", False),
            is_large=getattr(sampler, "is_large", False),
            has_offsets=bool(np.nan_to_num(model.transform.origin, posinf=0, neginf=0).any()),
            taper=taper,
        )

    @property
    def loglik(self) -> LoglikSetup:
        shares_states = self.is_large or (self.is_packed and self.layout.cost > _COSTLY_STEP)
        known = self.reference, self.parts, self.frozen_end
        found = LoglikSetup(*known, self.loglik_error, shares_states)
        return found._replace(nodes=_FEW_NODES) if self.is_large else found

    @property
    def least_loglik(self) -> float:
        """What the maximum is known to exceed."""
        return -math.inf if self.has_offsets else self.reference.value

    def may_have_rivals(self, theta: Floats) -> bool:
        """A lattice has only one phase well below its critical point."""
        is_ordered = self.lattice_order is None or self.lattice_order @ theta > 2 / 3
        return self.has_rivals and bool(is_ordered)

    def constraint_violation(self, theta: Floats) -> float:
        """Above 0, the extreme state alone makes the data less likely than independence does.

        The MLE cannot lie there.
        """
        if self.extreme_state is None:
            return -math.inf
        return self.extreme_state.log_ratio(theta) + self.reference.value


def check_decays(setup: FitSetup, monitor: Monitor, theta: Floats) -> None:
    """Raise if θ has a decay outside its range, where the likelihood has no maximum."""
    if setup.hessian and (message := setup.hessian.curvature.decay_out_of_range(theta)):
        monitor.move_to(theta)
        raise NotConvergedError(StopReason.NO_FINITE_ESTIMATE, message)


def assess_scores(monitor: Monitor, scores: ScoreAccumulator, cheap: float = math.inf) -> Assessed:
    """The draws that the standard errors need, and the contributions to the estimate.

    That is all that keeps a run with control variates going, so it has a `cheap` length. Up to that
    it takes half of the usual draws, and beyond it only those that the loosest tolerance needs.
    """
    error = scores.se_relative_error()
    least = (thresholds.SE_DEVIATIONS * error / max(thresholds.SE_TOLERANCES)) ** 2
    usual = growth_for_standard_errors(monitor, error) / (1 + (cheap < math.inf))
    growth = max(least, min(usual, cheap / scores.length))
    return Assessed(growth, scores.contributions())


def growth_for_standard_errors(monitor: Monitor, relative_error: float) -> float:
    """How many times its draws a run needs, if its standard errors have this Monte Carlo error.

    The rule alone does not make them good enough where rare configurations make much of the
    variance, or where control variates have spared the estimate most of its draws.
    """
    tolerance = float(np.clip(monitor.rule.eps, *thresholds.SE_TOLERANCES))
    return (thresholds.SE_DEVIATIONS * relative_error / tolerance) ** 2


def verify_by_mcmc(setup: FitSetup, monitor: Monitor, doubt: str) -> Routine[tuple[Floats, int]]:
    """Burn in at the monitor's precise estimate, from overdispersed starts.

    The estimate is left with this `doubt`, in case the run ends before its caller trusts it again.
    Returns the statistics of the window that passed, and its length.
    """
    monitor.distrust(doubt)
    progress = Progress("checking the estimate", monitor.estimate.draws)
    return burn_in(setup.layout, monitor, monitor.estimate.theta, progress=progress)
