"""Adapt a proposal for the parameters, and then add its points until the rule is met."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

from distmcml import thresholds
from distmcml.arrays import Floats, effective_count
from distmcml.engine.batches import gather
from distmcml.engine.routine import Round, Routine
from distmcml.mcmc.monitor import Estimate, Monitor
from distmcml.mcmc.qmc import QMCPoints, StudentProposal, moments, tempered
from distmcml.posterior.mixed.chain import ValuesTask
from distmcml.posterior.mixed.priors import MixedPrior
from distmcml.posterior.mixed.proposal import Mixture
from distmcml.posterior.quadrature import record_integral
from distmcml.reasons import NotConvergedError, StopReason

# The lanes and batches that are tried in turn for each likelihood, and the points that judge them.
_EFFORTS, _REPEATS = ((16, 1), (64, 1), (64, 4), (64, 16), (64, 64)), 32
_MOST_ADAPTATIONS, _POINTS_PER_PARAMETER = 24, 64
_FEWEST_SETS, _FIRST_POWER, _MOST_POINTS, _MOST_PARTS = 32, 7, 2**20, 9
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


class _Run:
    def __init__(self, setup: MixedSetup, monitor: Monitor) -> None:
        self._setup, self._monitor, self._effort = setup, monitor, (16, 0)
        self.rng = np.random.default_rng(setup.seed)

    def engines(self, count: int) -> list[Any]:
        size = len(self._setup.proposal.mean) + 2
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
                "A block of random effects is too large, or too far from normal, for its "
                "likelihood to be estimated at each of thousands of points. Use fit, or drop a "
                "crossed grouping.",
            )

    def weigh(
        self, proposal: Mixture, engines: list[Any], count: int, stage: str
    ) -> Routine[tuple[Floats, ...]]:
        """New points, as x and as the user's parameters; and the logs of the proposal, the prior
        and the likelihood, as densities of the latter."""
        prior, (x, logs) = self._setup.prior, proposal.draw(engines, count)
        params, jacobians = prior.to_user(x)
        priors = prior.log_density(params)
        is_inside, logliks = (
            np.isfinite(priors) & (np.abs(params) < 1e100).all(axis=1),
            np.full(len(x), -math.inf),
        )
        logliks[is_inside] = yield from self._logliks(params[is_inside], stage)
        params[~is_inside] = prior.to_user(proposal.parts[0].mean[None])[0]
        return x, params, logs - jacobians, priors, logliks

    def adapt(self) -> Routine[StudentProposal]:
        proposal = self._setup.proposal
        count = 1 << max(9, math.ceil(math.log2(_POINTS_PER_PARAMETER * len(proposal.mean))))
        for _ in range(_MOST_ADAPTATIONS):
            x, _, logs, priors, logliks = yield from self.weigh(
                Mixture((proposal,)), self.engines(1), count, "adapting"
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
    mixture, size, power = Mixture((proposal,)), len(proposal.mean), _FIRST_POWER
    engines = run.engines(sets := max(_FEWEST_SETS, 4 * size))
    kept = np.zeros((sets, 0, 2 * size + 3))
    while sets << power <= setup.max_draws:
        new = yield from run.weigh(mixture, engines, (1 << power) - kept.shape[1], "sampling")
        kept = np.concatenate([kept, np.column_stack(new).reshape(sets, -1, kept.shape[2])], axis=1)
        x, params, logs = np.split(kept.reshape(sets << power, -1), [size, 2 * size], axis=1)
        record_integral(
            monitor, QMCPoints(params, logs[:, 0], sets), logs[:, 1], logs[:, 2], run.rng
        )
        if monitor.is_precise():
            return monitor.estimate
        if monitor.estimate.doubt and len(mixture.parts) < _MOST_PARTS:  # begin again
            mixture, kept = mixture.widened(x, params, monitor.estimate.sample.weights), kept[:, :0]
            engines, power = run.engines(sets), power + len(mixture.parts) % 2
        elif monitor.estimate.doubt and sets << power >= _MOST_POINTS // 4:
            raise NotConvergedError(StopReason.DEGENERATE_WEIGHTS, _HEAVY)
        elif sets << (power := power + 1) > 4 * _MOST_POINTS:
            message = monitor.estimate.shortage(
                "The points that fit in memory ran out", monitor.rule.eps
            )
            raise NotConvergedError(StopReason.MAX_DRAWS, message.replace("the budget, or ", ""))
    raise monitor.out_of(StopReason.MAX_DRAWS)
