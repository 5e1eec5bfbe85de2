"""What a user asks of a prediction, and the running of its chains."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distmcml.engine.options import DEFAULT_CHAINS, RunOptions
from distmcml.errors import require_positive
from distmcml.mcmc.job import Job, with_sampler_of
from distmcml.mcmc.monitor import Outcome
from distmcml.models import protocols
from distmcml.models.conditionals import ClosedForm, Conditionals
from distmcml.precision.rules import FixedVolume
from distmcml.prediction.marginals import ConditionalsChain, Goal, Marginals, Plan, find_marginals
from distmcml.prediction.posterior_means import closed_form, find_posterior_means
from distmcml.prediction.slopes import pooled_slopes
from distmcml.prediction.uncertainty import Expected, Uncertainty, normal_quantile
from distmcml.progress import ProgressCallback
from distmcml.reasons import StopReason
from distmcml.results.stop import Stop

USUAL_EPS = 0.05
# In the units of `Sampler.cost`: about half a second, and about half a minute.
_LEAST_WORK, _USUAL_WORK = 2**25, 2**31
# Chances are found in single precision.
_ROUNDING = 2.0**-23


@dataclass(frozen=True)
class Request:
    """The arguments that predictions and effects share. Without an `eps`, the work is limited."""

    result: Any
    job: Job
    eps: float | None
    alpha: float

    @classmethod
    def of(
        cls,
        result: Any,
        model: Any,
        eps: float | None = None,
        alpha: float = 0.05,
        progress: ProgressCallback | None = None,
        *,
        seed: int | None = None,
        chains: int | None = None,
        workers: int | None = None,
        engine: str = "auto",
        address: str | None = None,
        max_time: float | None = None,
    ) -> "Request":
        require_positive("alpha", alpha, below=1)
        if eps is not None:
            require_positive("eps", eps)
        seed = (result.run.seed or 0) if seed is None else seed
        usual = getattr(model, "default_chains", None) or DEFAULT_CHAINS
        options = RunOptions.of(seed, chains, workers, engine, address, max_time, usual)
        return cls(result, Job(options, progress, rule=FixedVolume(eps or USUAL_EPS)), eps, alpha)

    @property
    def seed(self) -> int:
        return self.job.options.seed

    def following(self, earlier: Expected, number: int) -> "Request":
        """For the job's next run: other random streams, and the time that is left."""
        return replace(self, job=self.job.following(earlier.run, number))

    def goal(self, *, is_average: bool = False, tightening: float = 1.0) -> Goal:
        most = math.inf if self.eps else _USUAL_WORK / (8 if is_average else 1)
        eps, quantile = self.job.rule.eps / tightening, normal_quantile(0.05)
        return Goal(eps, quantile, is_average, _LEAST_WORK * (not is_average), most)

    def expected(
        self,
        model: Any,
        units_of: Callable[[Any], Conditionals | ClosedForm],
        law: Uncertainty,
        goal: Goal | None = None,
    ) -> Expected:
        """The mean of the chances that `units_of` makes of the model, with its samplers in turn."""
        model, job = with_sampler_of(self.result, model), self.job
        if isinstance(units := units_of(model), ClosedForm):
            return closed_form(units, law, self.seed)
        found = self._sampled(model, units, law, goal or self.goal(), job)
        while found.stop.reason == StopReason.SLOW_MIXING and (
            fallback := protocols.fallback_of(model)
        ):
            model, before = fallback.model, found
            units, job = units_of(model), job.following(before.run, 1)
            assert isinstance(units, Conditionals)
            found = self._sampled(model, units, law, goal or self.goal(), job)
            found = found._replace(run=before.run.joined(found.run))
        return found

    def _sampled(
        self, model: Any, units: Conditionals, law: Uncertainty, goal: Goal, job: Job
    ) -> Expected:
        layout = job.layout(units.sampler, fallback=protocols.fallback_of(model)).for_one_burn_in()
        plan = Plan(layout, units.size, units.cost, goal, units.score_rows(len(law.theta)))
        method = (
            partial(find_marginals, plan, law)
            if law.draws is None
            else partial(find_posterior_means, plan, law, self.result._window, self.seed)
        )
        outcome = job.run(ConditionalsChain(units, len(law.theta)), method, law.theta)
        if (sample := outcome.estimate.sample) is None or (
            law.draws is not None and isinstance(sample, Marginals)
        ):
            return Expected.unknown(units.size, _failure(outcome), outcome.run)
        base, *moments = (sample,) if isinstance(sample, Marginals) else sample
        if doubt := units.doubt(law.theta, int(base.extremes[0]), base.extremes[1]):
            return Expected.unknown(units.size, Stop(StopReason.DEGENERATE, doubt), outcome.run)
        values, noise, ratios = moments or (base.values, base.noise, None)
        slopes, spare = _slopes(units, base, law)
        if ratios is not None:
            slopes, spare = slopes * np.sqrt(ratios)[:, None], spare * ratios
        if protocols.taper_of(model) is not None:
            # Its mean statistics are the data's, whose covariance is their own.
            slopes = slopes @ np.linalg.inv(np.linalg.cholesky(base.information)).T
        least = (units.resolution / outcome.estimate.draws) ** 2 + (_ROUNDING * values) ** 2
        stop = self._ending(outcome, goal)
        values = np.clip(values, 0, 1)
        return Expected(values, noise + least, slopes, spare, base.groups, stop, outcome.run)

    def _ending(self, outcome: Outcome, goal: Goal) -> Stop:
        stop, draws = outcome.stop, outcome.estimate.draws
        reached = outcome.estimate.achieved * self.job.rule.eps / goal.eps
        if not stop.converged or reached <= self.job.rule.eps:
            return replace(stop, _history=())
        return self.after_usual_work(reached, draws)

    @staticmethod
    def after_usual_work(reached: float, draws: int) -> Stop:
        message = f"Stopped at eps = {reached:.2g}, after the usual work. For more, give eps."
        return Stop(StopReason.DRAWS, message, draws=draws)


def _slopes(units: Conditionals, base: Marginals, law: Uncertainty) -> tuple[Any, Any]:
    patterns = units.patterns(base.values, law.theta, law.root)
    if patterns is None:
        return base.slopes, 0.0
    errors = base.errors
    if not errors.any():  # one chain has no halves
        errors = np.random.default_rng(0).normal(size=errors.shape)
        errors *= np.sqrt(np.outer(base.noise, np.diag(base.information)))
    return pooled_slopes(base.slopes, errors, base.noise, base.values, patterns)


def _failure(outcome: Outcome) -> Stop:
    if outcome.reason != StopReason.SLOW_MIXING:
        return outcome.stop
    message = (
        f"{outcome.message} So there are no marginal probabilities: at these parameters and "
        "covariates the model is near or past a phase transition. Set a longer time limit, or use "
        "the conditional ones."
    )
    return Stop(outcome.reason, message)


def combined(parts: list[Expected]) -> tuple[Stop, Any]:
    """The stop and the record of a job that took several runs. The worst ending is the job's."""
    order = [StopReason.EXACT, StopReason.PRECISION, StopReason.DRAWS]
    worst = max(parts, key=lambda each: [*order, each.stop.reason].index(each.stop.reason)).stop
    sampled = [each.run for each in parts if each.run.engine != "none"] or [parts[0].run]
    run = sampled[0]
    for later in sampled[1:]:
        run = run.joined(later)
    return replace(worst, draws=sum(each.stop.draws for each in parts)), run
