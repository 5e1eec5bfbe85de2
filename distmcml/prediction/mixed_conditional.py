"""A mixed model's mean responses, with the random effects drawn given the data."""

import math
from collections.abc import Iterator

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine.run import RunInfo
from distmcml.models.glmm.annealing import PARTICLES
from distmcml.models.glmm.conditional import draw_effects
from distmcml.models.glmm.model import GLMM
from distmcml.models.glmm.predictors import Predictors
from distmcml.models.glmm.rows import Rows
from distmcml.prediction.request import Request
from distmcml.prediction.uncertainty import Expected, Uncertainty, normal_quantile
from distmcml.progress import Progress
from distmcml.reasons import StopReason
from distmcml.results.stop import Stop, precision_message

# Rounds of warm-up, and the moves in a round; the fewest rounds that are kept.
_WARMUP_ROUNDS, _MOVES, _FEWEST_ROUNDS = 6, 4, 2
_LEAST_ACCEPTED, _MOST_LEAPFROG_STEPS = 0.7, 64
# Without an eps, sampling ends after so many draws of a row: about half a minute.
_USUAL_DRAWS = 2**29
# A small model has several sets of particles, so that its errors are better known.
_SETS, _SMALL = 4, 50_000
_STEP = 1e-3


def _link_slopes(model: GLMM, rows: Rows, law: Uncertainty, guess: Floats) -> Floats:
    """The derivatives in z of the means on the link's scale, as the modes follow the parameters."""

    def at(params: Floats) -> Floats:
        own = Predictors(model, rows, params, guess)
        return own.law.on_link(own.at_modes())

    return np.column_stack(
        [at(law.theta + step) - at(law.theta - step) for step in _STEP * law.root.T]
    ) / (2 * _STEP)


def _mean_slopes(model: GLMM, at: Floats, link_slopes: Floats) -> Floats:
    link, step = model.parameters.family.link, _STEP * model.parameters.scale
    return link_slopes * ((link.mean(at + step) - link.mean(at - step)) / (2 * step))[:, None]


class _Particles:
    """Sets of Hamiltonian chains, after their warm-up at the `centre`."""

    def __init__(
        self, model: GLMM, centre: Predictors, sets: int, rng: np.random.Generator
    ) -> None:
        self._layout, self._rng = model.layout, rng
        self._positions = np.zeros((sets, len(centre.guess), PARTICLES))
        self._steps, self._out = (
            np.full(len(model.layout.edges) - 1, 2),
            np.empty((_MOVES, *self._positions.shape[1:])),
        )
        for _ in range(_WARMUP_ROUNDS):
            accepted = np.mean([self._move(centre, number) for number in range(sets)], axis=0)
            self._steps = np.minimum(
                self._steps * np.where(accepted < _LEAST_ACCEPTED, 2, 1), _MOST_LEAPFROG_STEPS
            )

    def _move(self, at: Predictors, number: int) -> Floats:
        given = at.point, at.guess, self._positions[number], self._steps, self._rng, self._out
        return np.asarray(draw_effects(self._layout, *given))

    def draws(
        self, at: Predictors, number: int, skipped: int = 0
    ) -> Iterator[tuple[Floats, Floats]]:
        """After each move of one set: the mean responses, and the same on the link's scale."""
        self._move(at, number)
        for drawn in self._out[skipped:]:
            eta = at.at(drawn, self._rng)
            yield at.law.mean(eta), at.law.on_link(eta)


def given_data(
    request: Request, model: GLMM, rows: Rows, law: Uncertainty
) -> tuple[Expected, Floats]:
    """The mean response given the data; and its mean and standard deviation on the link's scale.

    The errors come from the spread between independent *units*: particles or, from a posterior,
    sets of draws of the parameters.
    """
    job, rng, size, link = (
        request.job,
        np.random.default_rng(request.seed),
        len(rows.offset),
        model.parameters.family.link,
    )
    centre, sets = Predictors(model, rows, law.theta), _SETS if size + model.size <= _SMALL else 1
    origin = centre.law.on_link(centre.at_modes())
    particles, link_slopes = (
        _Particles(model, centre, sets, rng),
        _link_slopes(model, rows, law, centre.guess),
    )
    slopes = _mean_slopes(model, origin, link_slopes)
    units, sums, first = np.zeros((sets, size, PARTICLES)), np.zeros((3, size)), link.mean(origin)
    rounds, count, stop = 0, 0, None
    while stop is None:
        for number, unit in np.ndindex(sets, 1 if law.draws is None else PARTICLES):
            if law.draws is None:
                found = list(particles.draws(centre, number))
                units[number] += np.mean([means for means, _ in found], axis=0)
            else:  # the part that is linear in z has the mean 0
                z = law.sample(1, rng)[0]
                at = Predictors(model, rows, law.theta + law.root @ z, centre.guess)
                found = list(particles.draws(at, number, _MOVES // 2))
                units[number, :, unit] += (
                    np.mean([means for means, _ in found], axis=(0, 2)) - slopes @ z
                )
            for means, links in found:
                gaps, count = links - origin[:, None], count + PARTICLES
                sums += [x.sum(axis=1) for x in ((means - first[:, None]) ** 2, gaps, gaps**2)]
        rounds += 1
        values, noise = (
            units.mean(axis=(0, 2)) / rounds,
            units.var(axis=(0, 2), ddof=1) / (rounds**2 * sets * PARTICLES),
        )
        spare = np.maximum(sums[0] / count - (values - first) ** 2, 0)
        shares = (noise / np.maximum(spare, 1e-300))[spare > 1e-24 * values**2]
        reached = 2 * normal_quantile(0.05) * math.sqrt(shares.mean() if len(shares) else 0)
        if job.progress:
            job.progress(Progress("predicting", count, reached))
        if rounds >= _FEWEST_ROUNDS:
            stop = _ending(
                request, reached, count, (size + model.size) * (1 if law.draws is None else 4)
            )
    shift = sums[1] / count
    variances = np.maximum(sums[2] / count - shift**2, 0)
    if law.draws is None:
        variances += (link_slopes**2).sum(axis=1)
        is_chance = model.parameters.family.support == "binary"
        inside = np.clip(values, 1e-300, 1 - 1e-16) if is_chance else values
        slopes = _mean_slopes(model, link.predictor(inside), link_slopes)
    else:  # the draws have the parameters' spread already
        spare -= (slopes**2).sum(axis=1)
    expected = Expected(values, noise, slopes, spare, stop=stop, run=RunInfo(seed=request.seed))
    return expected, np.array([origin + shift, np.sqrt(variances)])


def _ending(request: Request, reached: float, draws: int, rows: int) -> Stop | None:
    if reached <= (eps := request.job.rule.eps):
        return Stop(StopReason.PRECISION, precision_message(eps), draws=draws)
    if request.job.is_out_of_time():
        return Stop(StopReason.MAX_TIME, f"The time ran out at eps = {reached:.2g}.", draws=draws)
    is_over = not request.eps and draws * rows > _USUAL_DRAWS
    return request.after_usual_work(reached, draws) if is_over else None
