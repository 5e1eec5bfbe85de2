"""A job's shared arguments, and the running of a method under them."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

from distmcml.arrays import Floats
from distmcml.engine.callback import DriverCallback
from distmcml.engine.chains import Chain
from distmcml.engine.options import DEFAULT_CHAINS, RunOptions
from distmcml.engine.run import RunInfo, run
from distmcml.errors import notice, require_budget, require_callback
from distmcml.mcmc.chain import ChainLayout
from distmcml.mcmc.monitor import MethodBody, Monitor, Outcome, supervise
from distmcml.methods import ModelKind
from distmcml.models import protocols
from distmcml.models.sampler import ChainSize, SamplerCosts, WarmupBudget
from distmcml.precision.rules import FixedVolume, Rule
from distmcml.progress import ProgressCallback, duration
from distmcml.reasons import StopReason

_Result = TypeVar("_Result")
# Under a budget of draws, a warm-up may take this many times as many steps.
_WARMUP_PER_DRAW = 64
# About the most that a state takes, for each unit of `Sampler.cost`.
_BYTES_PER_COST = 8


@dataclass(frozen=True)
class Job:
    """The arguments that all sampling functions share."""

    options: RunOptions
    progress: ProgressCallback | None
    max_draws: int | None = None
    rule: Rule = field(default_factory=FixedVolume)
    began: float = field(default_factory=time.perf_counter)

    def __post_init__(self) -> None:
        require_callback(self.progress)
        require_budget(self.max_draws)

    def layout(
        self,
        sampler: SamplerCosts,
        size: ChainSize | None = None,
        fallback: protocols.Fallback | None = None,
    ) -> ChainLayout:
        """The chains of `sampler`, or of this `size` if each replica has its own θ.

        A budget from the user extends the warm-up, unless a stronger sampler is waiting.
        """
        warmup, chains = sampler.warmup, self.options.chains
        replicas, cost = size or (sampler.replicas, sampler.cost)
        if fallback and fallback.after:
            warmup = WarmupBudget(*map(min, warmup, fallback.after))
        # More chains settle no sooner, so they must not be given fewer steps.
        steps: float = warmup.work // (cost * min(chains, DEFAULT_CHAINS))
        steps = min(max(steps, warmup.min_steps), warmup.max_steps)
        share = self.max_draws // (chains * replicas) if self.max_draws else math.inf
        has_budget = bool(self.options.max_time or self.max_draws) and not fallback
        if has_budget:
            steps = math.inf if self.options.max_time else max(steps, _WARMUP_PER_DRAW * share)
        most = self.options.most_branches(_BYTES_PER_COST * cost)
        return ChainLayout(chains, replicas, cost, steps, share, has_budget, most_branches=most)

    def run(
        self,
        chain: Chain,
        method: MethodBody,
        start: Floats,
        callback: DriverCallback | None = None,
    ) -> Outcome:
        """Run a method on the chosen engine. `start` is its estimate until it has a better one."""
        routine = partial(supervise, method, Monitor(self.rule, start))
        outcome, info = run(chain, routine, self.options, self.progress, callback)
        seconds = outcome.steps_to_go * info.sampling_seconds
        about = "at least" if outcome.estimate.doubt else "about"
        more = f"At this pace, eps = {self.rule.eps:g} is {about} {duration(seconds)} away."
        if outcome.reason == StopReason.MAX_TIME and seconds:
            outcome = replace(outcome, message=f"{outcome.message} {more}")
        elif outcome.reason == StopReason.MAX_DRAWS and seconds:  # its message must not vary
            notice(more)
        return replace(outcome, run=info)

    def following(self, earlier: RunInfo, attempt: int = 0) -> "Job":
        """For the job's next run: other random streams, and the time that is left."""
        return replace(self, options=self.options.following(earlier.sampling_seconds, attempt))

    def is_out_of_time(self) -> bool:
        """For work that is done in this process, without the engine."""
        return time.perf_counter() - self.began > (self.options.max_time or math.inf)

    def timed(self, result: Any) -> Any:
        """`result`, with the time since the job began."""
        return replace(result, run=replace(result.run, seconds=time.perf_counter() - self.began))

    def with_fallbacks(self, model: Any, attempt: Callable[[Any, "Job"], _Result]) -> _Result:
        """Try the model's samplers in turn, until one does not end in slow mixing."""
        result: Any = attempt(model, self)
        while result.stop.reason == StopReason.SLOW_MIXING and (
            fallback := protocols.fallback_of(model)
        ):
            model, before, count = fallback.model, result.run, result._fallbacks + 1
            result = attempt(model, self.following(before, count))
            result = replace(result, run=before.joined(result.run), _fallbacks=count)
        return result


def with_sampler_of(result: Any, model: Any) -> Any:
    """`model` as it gave `result`: with that sampler, and with any infinite coefficient held."""
    model = protocols.limit_of(model, result.params)
    for _ in range(result._fallbacks):
        model = fallback.model if (fallback := protocols.fallback_of(model)) else model
    return model


def kind_of(model: object) -> ModelKind:
    """Which methods serve this model. Raises InputError for anything that is no model."""
    if isinstance(model, protocols.MixedModel):
        return ModelKind.MIXED
    protocols.require_family(model)
    if isinstance(model, protocols.Tractable):
        return ModelKind.TRACTABLE
    return ModelKind.CURVED if protocols.hessian_of(model) else ModelKind.LINEAR
