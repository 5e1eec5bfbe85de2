"""Predictions averaged over a posterior.

At each draw z of the parameters, the residual p(z) - p(0) - slopes·z is of the second order, and
its mean is what the posterior mean adds to p(0), whatever the error in the slopes.
"""

from typing import NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.engine.batches import gather, to_batch
from distmcml.engine.routine import Round, Routine
from distmcml.mcmc.chain import Batch, Rng, State
from distmcml.mcmc.monitor import Estimate, Monitor
from distmcml.models.conditionals import ClosedForm, Conditionals
from distmcml.prediction.marginals import Plan, find_marginals, stride_for
from distmcml.prediction.uncertainty import Expected, Uncertainty

_FEWEST_DRAWS, _MOST_DRAWS, _MOST_VALUES = 64, 4096, 1 << 26
_SAMPLES = 8
# An estimated ratio of variances could otherwise fall below 0.
_LEAST_RATIO = 0.1


class Residuals:
    """The sums of the residuals about `base`, at draws from the posterior."""

    def __init__(self, values: Floats, slopes: Floats) -> None:
        self._values, self._slopes, self.count = values, slopes, 0
        self._sums = np.zeros((4, len(values)))

    def add(self, draws: Floats, one: Floats, other: Floats) -> None:
        """`one` and `other`, of shape (draws, units), are independent estimates at each draw."""
        line = draws @ self._slopes.T
        one, other = one - self._values - line, other - self._values - line
        both = (one + other) / 2
        beyond = one * other + 2 * line * both
        self._sums += [each.sum(axis=0) for each in (both, both**2, beyond, beyond**2)]
        self.count += len(draws)

    def moments(self) -> tuple[Floats, Floats, Floats]:
        """The posterior means; their Monte Carlo variances; and the posterior variances, over those
        of the linear part. Each of those ratios is shrunk toward that of all units, by its
        noise."""
        mean, square, beyond, beyond_square = self._sums / self.count
        noise = np.maximum(square - mean**2, 0) / (self.count - 1)
        linear = (self._slopes**2).sum(axis=1)
        if not linear.any():
            return self._values + mean, noise, np.ones(len(mean))
        errors = (beyond_square - beyond**2).sum() / self.count
        common = (beyond := beyond - mean**2).sum() / linear.sum()
        gaps = beyond - common * linear
        share = max(0, 1 - errors / ((gaps**2).sum() + 1e-300))
        ratios = 1 + common + share * gaps / np.where(linear > 0, linear, np.inf)
        return self._values + mean, noise, np.maximum(ratios, _LEAST_RATIO)


def closed_form(form: ClosedForm, law: Uncertainty, seed: int) -> Expected:
    values, slopes = form.values(law.theta), form.slopes(law.theta) @ law.root
    if law.draws is None:
        return Expected(values, np.zeros(len(values)), slopes)
    count = int(np.clip(_MOST_VALUES // len(values), _FEWEST_DRAWS, _MOST_DRAWS))
    residuals = Residuals(values, slopes)
    for draw in law.sample(count, np.random.default_rng(seed)):
        found = form.values(law.theta + law.root @ draw)[None]
        residuals.add(draw[None], found, found)
    values, noise, ratios = residuals.moments()
    return Expected(values, noise, slopes * np.sqrt(ratios)[:, None])


class DrawsTask(NamedTuple):
    """A round in which each chain takes a copy of its state to each of its own `thetas`, and gives
    the mean chances there in two halves of its replicas."""

    thetas: Floats
    burn: int
    stride: int

    @property
    def steps(self) -> int:
        return self.thetas.shape[1] * (self.burn + self.stride * _SAMPLES)

    def measure(self, model: Conditionals, index: int, state: State, rng: Rng) -> Batch:
        halves = np.arange(model.sampler.replicas)[:, None] % 2 == np.arange(2)
        loads = halves / halves.sum(axis=0) / _SAMPLES
        found, extents = np.zeros((self.thetas.shape[1], model.size, 2)), []
        for means, theta in zip(found, self.thetas[index], strict=True):
            field = state["field"].copy()
            model.sampler.advance(field, theta[None], self.burn, rng)
            for _ in range(_SAMPLES):
                model.sampler.advance(field, theta[None], self.stride, rng)
                for units, chances in model.chances(field, theta):
                    means[units] += chances @ loads
            extents.append(model.extent(field))
        return to_batch(means=found, extents=np.array(extents))


def find_posterior_means(
    plan: Plan, law: Uncertainty, window: int, seed: int, monitor: Monitor
) -> Routine[Estimate]:
    """The estimate's `sample` has the `Marginals` at the posterior mean, and `Residuals.moments`.

    `window` is that of the posterior's own chains.
    """
    goal = plan.goal
    base = (yield from find_marginals(plan, law, monitor)).sample
    monitor.revise(sample=None)
    window = max(window, monitor.mixing_window)
    burn, layout = thresholds.PREDICTIVE_WINDOWS * window, plan.per_sample(stride_for(window))
    cost = layout.cost * _SAMPLES + burn * plan.layout.cost
    each = layout.steps_per_round * layout.cost // cost
    each = int(np.clip(min(each, _MOST_VALUES // (16 * plan.units * layout.chains)), 1, 32))
    # Unpooled slopes would add their noise.
    slopes = base.slopes * ((base.errors**2).sum() < (base.slopes**2).sum() / 2)
    residuals, rng = Residuals(base.values, slopes), np.random.default_rng(seed)
    while True:
        draws = law.sample(layout.chains * each, rng)
        thetas = (law.theta + draws @ law.root.T).reshape(layout.chains, each, -1)
        task = DrawsTask(thetas, burn, stride_for(window))
        batches = yield Round(task, monitor.progress("averaging over the posterior"))
        residuals.add(draws, *np.moveaxis(gather(batches, "means"), 2, 0))
        base.extremes[0] = max(base.extremes[0], gather(batches, "extents").max())
        if residuals.count < _FEWEST_DRAWS:
            continue
        values, noise, ratios = residuals.moments()
        achieved, work = goal.achieved(values, noise, slopes), residuals.count * cost
        draws_made = residuals.count * _SAMPLES * layout.replicas_per_chain
        monitor.report(draws_made, achieved, (base, values, noise, ratios))
        if (achieved <= goal.eps and work >= goal.least_work) or work >= goal.most_work:
            return monitor.estimate
