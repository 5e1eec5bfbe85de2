"""Marginal probabilities by Markov chains, with their derivatives in the parameters.

With c_i(X) the chance of unit i given the rest of X, and u the score,

    p_i = E c_i(X),    ∂p_i/∂θ = E ∂c_i/∂θ + Cov(c_i(X), u(X)).

Averaging chances, not outcomes, lowers the variance, and gives rare outcomes a probability above 0.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine import chains
from distmcml.engine.batches import column, gather, to_row
from distmcml.engine.routine import Round, Routine, with_successors
from distmcml.mcmc.burn_in import burn_in
from distmcml.mcmc.chain import Batch, ChainLayout, Rng, State, spans
from distmcml.mcmc.monitor import Estimate, Monitor
from distmcml.mcmc.stopping import next_length
from distmcml.models.conditionals import Conditionals
from distmcml.prediction.uncertainty import Uncertainty

# The direct derivatives vary little, so they are taken at only one sample in so many.
_SAMPLES_PER_SLOPE = 16
# In all chains, for the Monte Carlo errors: the fewest groups of replicas, and the most sums.
_FEWEST_GROUPS, _MOST_GROUPS, _MOST_SUMS = 16, 64, 1 << 23
# The overhead of a sample, in the units of `Sampler.cost`.
_CALL_COST = 8000
_FEWEST_SAMPLES, _MOST_FREE_DRAWS = 4, 1 << 17


class Goal(NamedTuple):
    """When to stop.

    Attributes
    ----------
    is_average : bool
        If so, the Monte Carlo interval is to be ε standard errors across. If not, that of a typical
        log-odds is to be ±ε.
    least_work, most_work : float
        In the units of `Sampler.cost`. The first is done even if the precision needs less.
    """

    eps: float
    quantile: float
    is_average: bool
    least_work: float
    most_work: float

    def achieved(self, values: Floats, noise: Floats, slopes: Floats | None) -> float:
        if self.is_average and slopes is not None:
            return 2 * self.quantile * math.sqrt(noise.sum() / ((slopes**2).sum() + 1e-300))
        spread = values * (1 - values) + 1e-300
        is_inside = spread > 1e-12
        return self.quantile * math.sqrt((noise / spread)[is_inside].sum() / spread.sum())


class MeasureTask(NamedTuple):
    """A round that sums the chances, `samples` times and `stride` steps apart.

    They are summed in `groups` of replicas, and times z = rootᵀ·(u - centre).
    """

    theta: Floats
    root: Floats
    centre: Floats
    groups: int
    stride: int
    samples: int

    @property
    def steps(self) -> int:
        return self.stride * self.samples

    def measure(self, model: Conditionals, index: int, state: State, rng: Rng) -> Batch:
        sampler, (size, width) = model.sampler, self.root.shape
        members = np.arange(sampler.replicas)[:, None] % self.groups == np.arange(self.groups)
        kind: Any = (
            np.float64 if model.size * self.groups < _MOST_SUMS // _MOST_GROUPS else np.float32
        )
        sums, direct = (
            np.zeros((model.size, self.groups + width), kind),
            np.zeros((model.size, width)),
        )
        slopes, scores, extent = np.empty((model.size, size)), [], 0
        for sample in range(self.samples):
            statistics = sampler.advance(state["field"], self.theta[None], self.stride, rng)[-1]
            scores.append(statistics[model.score_rows(size)].T)
            whitened = (scores[-1] - self.centre) @ self.root / sampler.replicas
            loads = np.hstack([members / members.sum(axis=0), whitened])
            has_slopes = sample % _SAMPLES_PER_SLOPE == 0
            for units, chances in model.chances(
                state["field"], self.theta, slopes if has_slopes else None
            ):
                sums[units] += chances @ loads.astype(chances.dtype)
            if has_slopes:
                direct += slopes @ (self.root * min(_SAMPLES_PER_SLOPE, self.samples - sample))
            extent = max(extent, model.extent(state["field"]))
        sums[:, self.groups :] += direct
        whitened = (np.concatenate(scores) - self.centre) @ self.root
        return to_row(
            sums=sums,
            scores=whitened.sum(axis=0) / sampler.replicas,
            squares=whitened.T @ whitened / sampler.replicas,
            extremes=np.array([extent, (np.concatenate(scores) @ self.theta).max()]),
        )


class ConditionalsChain:
    """A chain whose tasks either use a model's sampler or, if they can `measure`, its chances."""

    def __init__(self, model: Conditionals, parameters: int) -> None:
        self._model, self._parameters = model, parameters

    def prepare(self) -> None:
        self._model.sampler.prepare(self._parameters)

    def advance(self, index: int, state: chains.State, task: Any, rng: Rng) -> tuple[State, Batch]:
        own = {name: np.array(part) for name, part in state.items()}
        if hasattr(task, "measure"):
            return own, task.measure(self._model, index, own, rng)
        return own, task.run(self._model.sampler, index, own, rng)


class Marginals(NamedTuple):
    """What the chains at one θ have found.

    Attributes
    ----------
    groups : ndarray, shape (units, groups)
        The mean chances in independent groups of replicas, whose mean is `values`.
    noise : ndarray, shape (units,)
        The Monte Carlo variance of that.
    slopes, errors : ndarray, shape (units, q)
        The derivatives in z, and the difference in them between two halves of the chains.
    information : ndarray, shape (q, q)
        The covariance of the score in z.
    extremes : ndarray, shape (2,)
        For `Conditionals.doubt`.
    """

    groups: Floats
    values: Floats
    noise: Floats
    slopes: Floats
    errors: Floats
    information: Floats
    extremes: Floats


class _Totals:
    def __init__(self, groups: int) -> None:
        self._groups, self.samples = groups, 0
        self._sums: dict[str, Any] = {}
        self._extremes = np.full(2, -math.inf)

    def add(self, batches: list[Batch], samples: int) -> None:
        for name in ("sums", "scores", "squares"):
            parts = [column(batch, name)[0] for batch in batches]
            earlier = self._sums.get(name)
            self._sums[name] = list(map(np.add, earlier, parts)) if earlier else parts
        self._extremes = np.maximum(self._extremes, gather(batches, "extremes").max(axis=0))
        self.samples += samples

    def marginals(self) -> Marginals:
        sums, count = self._sums["sums"], len(self._sums["sums"])
        groups = np.hstack([each[:, : self._groups] for each in sums])
        groups /= self.samples
        values = groups @ np.full(groups.shape[1], 1 / groups.shape[1], groups.dtype)
        gaps = groups - values[:, None]
        noise = np.einsum("ij,ij->i", gaps, gaps) / (gaps.shape[1] * max(gaps.shape[1] - 1, 1))
        slopes = [
            (each[:, self._groups :] - np.outer(values, scores.astype(values.dtype))) / self.samples
            for each, scores in zip(sums, self._sums["scores"], strict=True)
        ]
        signs = np.arange(count) % 2 - (count // 2) / count
        signs = signs / math.sqrt(count * (signs**2).sum() or 1)
        errors = sum(map(np.multiply, signs.tolist(), slopes))
        mean, squares = (sum(self._sums[k]) / (count * self.samples) for k in ("scores", "squares"))
        return Marginals(
            groups,
            np.clip(values.astype(float), 0, 1),
            noise.astype(float),
            np.asarray(sum(slopes) / count, float),
            np.asarray(errors, float),
            squares - np.outer(mean, mean),
            self._extremes,
        )


class Plan(NamedTuple):
    """The sizes of a run, for the coordinator, which holds no model."""

    layout: ChainLayout
    units: int
    cost: int
    goal: Goal
    # Which of the sampler's statistics are the scores.
    score_rows: slice

    def per_sample(self, stride: int) -> ChainLayout:
        """The layout in which a step is one sample."""
        return replace(self.layout, cost=stride * self.layout.cost + self.cost + _CALL_COST)


def stride_for(window: int) -> int:
    """A window is at least four autocorrelation times."""
    return max(1, window // 8)


def find_marginals(plan: Plan, law: Uncertainty, monitor: Monitor) -> Routine[Estimate]:
    """Burn in, and then sample until the goal is met. The estimate's `sample` is `Marginals`."""
    series, window = yield from burn_in(plan.layout, monitor, law.theta)
    monitor.mixing_window, goal = window, plan.goal
    centre = series.mean(axis=(0, 1))[plan.score_rows]
    layout = plan.per_sample(stride := stride_for(window))
    wanted = np.clip(_MOST_SUMS // plan.units, _FEWEST_GROUPS, _MOST_GROUPS)
    groups = min(layout.replicas_per_chain, -(-int(wanted) // layout.chains))
    task, totals = MeasureTask(law.theta, law.root, centre, groups, stride, 0), _Totals(groups)
    free = min(layout.steps_for(int(goal.least_work)), _MOST_FREE_DRAWS // layout.replicas)
    length, most = max(_FEWEST_SAMPLES, free), goal.most_work / (layout.cost * layout.chains)
    while True:
        parts = spans(totals.samples, length, max(layout.steps_per_round, 1))
        for due, following in with_successors(task._replace(samples=n) for _, n in parts):
            totals.add((yield Round(due, monitor.progress("predicting"), following)), due.samples)
        found = totals.marginals()
        achieved = goal.achieved(found.values, found.noise, found.slopes)
        monitor.report(length * layout.replicas, achieved, found)
        if achieved <= goal.eps or length >= most:
            return monitor.estimate
        length = math.ceil(min(next_length(length, (achieved / goal.eps) ** 2), most))
