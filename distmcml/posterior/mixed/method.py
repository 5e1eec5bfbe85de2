"""Adapt a proposal for the parameters, and then add its points until the rule is met."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc

from distmcml import thresholds
from distmcml.arrays import Floats, effective_count
from distmcml.engine.batches import gather
from distmcml.engine.routine import Round, Routine
from distmcml.mcmc.monitor import Estimate, Monitor
from distmcml.mcmc.qmc import QMCPoints, StudentProposal, moments, tempered
from distmcml.posterior.mixed.chain import ValuesTask
from distmcml.posterior.mixed.priors import MixedPrior
from distmcml.posterior.quadrature import record_integral
from distmcml.reasons import NotConvergedError, StopReason

# The proposal's degrees of freedom. One radius for all parameters suits a posterior in which the
# fixed effects spread out as a variance grows.
_DOF = 5.0
# The lanes and batches that are tried in turn for each likelihood, and the points that judge them.
_EFFORTS, _REPEATS = ((16, 1), (64, 1), (64, 4), (64, 16), (64, 64)), 32
_MOST_ADAPTATIONS, _POINTS_PER_PARAMETER = 24, 64
_FEWEST_SETS, _POWERS = 32, range(7, 16)
# One chain's work in a round, in nanoseconds; and the lanes that cost as much as finding the modes.
_WORK_PER_ROUND, _MODE_LANES = 5e8, 48
_HEAVY = (
    "A few values of the parameters have nearly all the weight: the posterior has heavy tails or "
    "several modes, or is improper. Give narrower priors, or a simpler model."
)


@dataclass(frozen=True)
class MixedSetup:
    """`cost` is that of one draw of all the effects, and `constant` what the kernels leave out."""

    prior: MixedPrior
    proposal: StudentProposal
    is_exact: bool
    cost: float
    constant: float
    chains: int
    seed: int
    max_draws: float


def _student_points(
    proposal: StudentProposal, engines: list[Any], count: int
) -> tuple[Floats, Floats]:
    """The next `count` points of each Sobol sequence, as multivariate t's; and their log
    density."""
    cube, size = (
        np.concatenate([each.random(count) for each in engines]) + 2.0**-31,
        len(proposal.mean),
    )
    unit = special.ndtri(cube[:, 1:]) / np.sqrt(special.chdtri(_DOF, cube[:, :1]) / _DOF)
    constant = (
        math.lgamma((_DOF + size) / 2) - math.lgamma(_DOF / 2) - size / 2 * math.log(_DOF * math.pi)
    )
    logs = constant - (_DOF + size) / 2 * np.log1p((unit**2).sum(axis=1) / _DOF)
    root = proposal.root
    return proposal.mean + unit @ root.T, logs - np.log(np.diag(root)).sum()


class _Run:
    def __init__(self, setup: MixedSetup, monitor: Monitor) -> None:
        self._setup, self._monitor, self._effort = setup, monitor, (16, 0)
        self.rng = np.random.default_rng(setup.seed)

    def engines(self, count: int) -> list[Any]:
        size = len(self._setup.proposal.mean) + 1
        return [qmc.Sobol(size, seed=seed) for seed in self.rng.integers(2**63, size=count)]

    def _logliks(self, params: Floats, stage: str) -> Routine[Floats]:
        setup, found = self._setup, [np.zeros(0)]
        cost = setup.cost * (_MODE_LANES + math.prod(self._effort))
        step = setup.chains * max(1, int(_WORK_PER_ROUND / cost))
        for first in range(0, len(params), step):
            task = ValuesTask(
                setup.prior.parameters.natural(params[first : first + step]), *self._effort
            )
            found.append(gather((yield Round(task, self._monitor.progress(stage))), "values"))
        return (
            np.nan_to_num(np.concatenate(found), nan=-math.inf, posinf=-math.inf, neginf=-math.inf)
            + setup.constant
        )

    def choose_effort(self, x: Floats) -> Routine[None]:
        """Noise of variance v in the log-likelihood costs a factor exp(v) in points."""
        params = np.repeat(self._setup.prior.to_user(x[None])[0], _REPEATS, axis=0)
        for effort in () if self._setup.is_exact else _EFFORTS:
            self._effort = effort
            if (yield from self._logliks(params, "tuning")).var() < thresholds.MAX_LOGLIK_NOISE:
                return
        if not self._setup.is_exact:
            raise NotConvergedError(
                StopReason.DEGENERATE_WEIGHTS,
                "A block of random effects is too large, or too far from normal, for its likelihood "
                "to be estimated at each of thousands of points. Use fit, or drop a crossed grouping.",
            )

    def weigh(
        self, proposal: StudentProposal, engines: list[Any], count: int, stage: str
    ) -> Routine[tuple[Floats, ...]]:
        """New points, as x and as the user's parameters; and the logs of the proposal, the prior
        and the likelihood, as densities of the latter."""
        prior, (x, logs) = self._setup.prior, _student_points(proposal, engines, count)
        params, jacobians = prior.to_user(x)
        priors = prior.log_density(params)
        is_inside, logliks = (
            np.isfinite(priors) & (np.abs(params) < 1e100).all(axis=1),
            np.full(len(x), -math.inf),
        )
        logliks[is_inside] = yield from self._logliks(params[is_inside], stage)
        params[~is_inside] = prior.to_user(proposal.mean[None])[0]
        return x, params, logs - jacobians, priors, logliks

    def adapt(self) -> Routine[StudentProposal]:
        proposal = self._setup.proposal
        count = 1 << max(9, math.ceil(math.log2(_POINTS_PER_PARAMETER * len(proposal.mean))))
        for _ in range(_MOST_ADAPTATIONS):
            x, _, logs, priors, logliks = yield from self.weigh(
                proposal, self.engines(1), count, "adapting"
            )
            is_inside = np.isfinite(weights := priors + logliks - logs)
            if is_inside.sum() < 5 * len(proposal.mean) + 5:
                proposal = StudentProposal(
                    x[is_inside].mean(axis=0) if is_inside.any() else proposal.mean,
                    proposal.cov * 0.3,
                )
                continue
            fitted = moments(x[is_inside], tempered(weights[is_inside])[0])
            share = effective_count(weights[is_inside]) / count
            is_settled, proposal = (
                proposal.is_like(fitted),
                fitted._replace(cov=fitted.cov + 1e-3 * proposal.cov),
            )
            if is_settled and share > thresholds.MIN_PROPOSAL_SHARE:
                return proposal
        raise NotConvergedError(StopReason.DEGENERATE_WEIGHTS, _HEAVY)


def mixed_posterior(setup: MixedSetup, monitor: Monitor) -> Routine[Estimate]:
    """The points come in independent scrambled Sobol sets, whose spread gives the errors."""
    run = _Run(setup, monitor)
    yield from run.choose_effort(setup.proposal.mean)
    proposal = yield from run.adapt()
    if not proposal.is_like(setup.proposal):
        yield from run.choose_effort(proposal.mean)
    size = len(proposal.mean)
    engines = run.engines(sets := max(_FEWEST_SETS, 4 * size))
    kept = np.zeros((sets, 0, size + 3))
    for power in _POWERS:
        if sets << power > setup.max_draws:
            raise monitor.out_of(StopReason.MAX_DRAWS)
        _, *new = yield from run.weigh(proposal, engines, (1 << power) - kept.shape[1], "sampling")
        kept = np.concatenate([kept, np.column_stack(new).reshape(sets, -1, size + 3)], axis=1)
        params, (logs, priors, logliks) = (
            kept[..., :size].reshape(-1, size),
            kept[..., size:].reshape(-1, 3).T,
        )
        record_integral(monitor, QMCPoints(params, logs, sets), priors, logliks, run.rng)
        if monitor.is_precise():
            return monitor.estimate
    if monitor.estimate.doubt:
        raise NotConvergedError(StopReason.DEGENERATE_WEIGHTS, _HEAVY)
    raise monitor.out_of(StopReason.MAX_DRAWS)
