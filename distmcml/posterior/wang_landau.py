"""The method of Atchadé, Lartillot and Robert: particles, Wang-Landau weights, and a θ chain."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distmcml.arrays import Array, Floats, log_sum_exp
from distmcml.engine.batches import gather, to_batch
from distmcml.likelihood.problem import Stage
from distmcml.models.sampler import DATA, Sampler
from distmcml.posterior.nodes import Nodes, normalised, resample
from distmcml.posterior.settings import WangLandau
from distmcml.posterior.sketch import Sketch
from distmcml.posterior.spread import FIRST_LENGTH, Epoch, sketch_from
from distmcml.posterior.sweep import Sweep
from distmcml.posterior.task import Task
from distmcml.posterior.umbrella import Umbrella, Wander
from distmcml.progress import Progress
from distmcml.sampling.mixing import has_mixed

_RECURSIONS = 24
# A particle's step is cut to this many times the length that is usual.
_LONGEST_STEP = 2.0
_VISITS_PER_PARTICLE = 10
# From this step size on, weights one round old are stable, and let workers run on without waiting.
_STEP_TO_LAG = 0.25
# Many short chains cost the coordinator, which runs them while the workers wait, least.
_THETA_CHAINS, _ADAPTATIONS, _ACCEPTANCE = 512, 30, 0.3
# The θ chain runs on this many of the sketch's rows; its draws are then reweighted to all.
_CHAIN_ROWS, _MOST_DRAWS = 512, 2**18


class Carry(NamedTuple):
    """Younes's recursion with a constant gain, θ += gain·(pull - u - bend·θ), for each replica."""

    start: Floats
    gain: Floats
    pull: Floats
    bend: Floats
    white: Floats
    stride: int
    first: int
    moves: int

    @property
    def steps(self) -> int:
        return self.moves * self.stride

    def run(
        self, sampler: Sampler, index: int, state: dict[str, Array], rng: np.random.Generator
    ) -> pa.RecordBatch:
        if self.first == 0:
            state["crowd"] = sampler.start(np.full(sampler.crowd, DATA), self.start)
            state["theta"] = np.tile(self.start, (sampler.crowd, 1))
        for _ in range(self.moves):
            rows = sampler.advance_apart(state["crowd"], state["theta"], self.stride, rng)
            steps = (self.pull - rows - state["theta"] @ self.bend) @ self.gain
            lengths = np.linalg.norm(steps @ self.white.T, axis=1) / len(self.start) ** 0.5
            state["theta"] += steps / np.maximum(lengths / _LONGEST_STEP, 1)[:, None]
        return to_batch(theta=state["theta"])


class Placing(Stage):
    """The recursion's noise scatters the particles about as widely as the posterior."""

    def __init__(self, task: Task, settings: WangLandau, length: int = FIRST_LENGTH) -> None:
        self._task, self._settings, self._length, self._time = task, settings, length, 0
        self._found: list[Floats] = []

    def control(self) -> Carry:
        task, (mean, cov), centre = self._task, self._task.envelope, self._task.centre
        # What the prior adds, as a quadratic that gives the rough posterior's moments.
        values, vectors = np.linalg.eigh(np.linalg.inv(cov) - centre.information)
        bend = (vectors * np.maximum(values, 0)) @ vectors.T
        pull = centre.information @ (mean - centre.theta) - centre.gradient + bend @ mean
        gain = self._settings.gain * np.linalg.inv(centre.information + bend)
        moves = min(_RECURSIONS - self._time % _RECURSIONS, task.moves_per_round(task.stride))
        white = np.linalg.inv(task.envelope.root)
        return Carry(mean, gain, pull, bend, white, task.stride, self._time, moves)

    def progress(self) -> Progress:
        return Progress("placing particles")

    def absorb(self, batches: list[pa.RecordBatch]) -> Stage | None:
        task, settings = self._task, self._settings
        self._time += self.control().moves
        if self._time % _RECURSIONS:
            return self
        self._found.append(gather(batches, "theta"))
        points, mean = np.concatenate(self._found), task.envelope.mean
        points = mean + settings.spread * (points - mean)
        # Where a witness makes the data far less likely than at the centre, a replica gets stuck.
        limit = -task.problem.findings.loglik + 4 * settings.spread**2 * len(mean)
        points = points[task.witnesses.largest(points)[0] < limit]
        if len(points) < settings.particles - 1:
            return None if task.stop_if_hopeless(self._length) else self
        particles = np.vstack([task.centre.theta, points[: settings.particles - 1]])
        information = task.centre.information + task.problem.metric / 4
        weights = np.full(len(particles), -task.problem.findings.loglik)
        umbrella = Umbrella(particles, weights, task.stride, information / settings.bandwidth**2)
        return Flattening(task, umbrella, settings, self._length)


class Flattening(Stage):
    """Each round's pooled visits raise the weights. The step halves whenever they are flat."""

    def __init__(self, task: Task, umbrella: Umbrella, settings: WangLandau, length: int) -> None:
        self._task, self._umbrella, self._settings = task, umbrella, settings
        self._length, self._step, self._visits = length, 1.0, np.zeros(len(umbrella.weights))
        self._control = self._wander((DATA,))

    def control(self) -> Wander:
        return self._control

    def forecast(self) -> Wander | None:
        return self._wander(()) if self._step <= _STEP_TO_LAG else None

    def _wander(self, places: tuple[int, ...]) -> Wander:
        task, umbrella = self._task, self._umbrella
        moves = -(-_VISITS_PER_PARTICLE * len(umbrella.weights) // task.crowd.replicas)
        moves = min(max(moves, self._length // 4), task.moves_per_round(umbrella.stride))
        return Wander(umbrella, places, -moves, moves, 1)

    def progress(self) -> Progress:
        done = math.log(self._step) / math.log(self._settings.last_step)
        return Progress("flattening the histogram", fraction=done)

    def absorb(self, batches: list[pa.RecordBatch]) -> Stage | None:
        task, settings, umbrella = self._task, self._settings, self._umbrella
        visits = gather(batches, "visits").sum(axis=0)
        visits /= visits.mean()
        self._visits += visits
        weights = umbrella.weights + self._step * np.minimum(visits - 1, 2)
        weights += umbrella.weights[0] - weights[0]
        lagging, self._umbrella = self.forecast(), umbrella._replace(weights=weights)
        self._control = lagging or self._wander(())
        error = np.abs(self._visits / self._visits.mean() - 1).max()
        if error <= settings.flatness:
            self._step, self._visits = self._step / 2, 0 * visits
        if self._step <= settings.last_step:
            return Settling(task, self._umbrella, settings, self._length)
        return None if task.stop_if_hopeless(self._length) else self


def _theta_chains(task: Task, sketch: Sketch, rough: Nodes) -> tuple[Nodes, float]:
    """Adaptive random-walk Metropolis on a surface of a fixed size, so no step costs more than
    the first. Also gives the error of the log of its normalising constant."""
    rng, count = task.rng, min(_CHAIN_ROWS * len(task.centre.theta), len(sketch.terms.rows))
    chosen = rng.choice(len(sketch.terms.rows), count, replace=False)
    masses = sketch.terms.masses[chosen] + math.log(len(sketch.terms.rows) / count)
    small = sketch._replace(terms=type(sketch.terms)(sketch.terms.rows[chosen], masses))
    log_weights = small.log_posterior(rough.points) - rough.log_density
    weights = normalised(log_weights)
    log_total = log_sum_exp(log_weights) - math.log(len(weights))
    error = weights.reshape(rough.sets, -1).sum(axis=1).std(ddof=1) * rough.sets**0.5

    thetas = rough.points[resample(weights, _THETA_CHAINS, rng)]
    heights, root, scale = small.log_posterior(thetas), task.envelope.root, 1.0
    thin = 3 * thetas.shape[1]
    each = int(np.clip(5 / task.error_wanted**2, 4096, _MOST_DRAWS)) // _THETA_CHAINS
    draws, levels = [], []
    for step in range(-_ADAPTATIONS, thin * each):
        proposed = thetas + scale * rng.standard_normal(thetas.shape) @ root.T
        offered = small.log_posterior(proposed)
        is_taken = offered - heights > -rng.exponential(size=len(thetas))
        thetas = np.where(is_taken[:, None], proposed, thetas)
        heights = np.where(is_taken, offered, heights)
        if step < 0:
            scale *= math.exp((is_taken.mean() - _ACCEPTANCE) * 4 / (step + _ADAPTATIONS + 4))
        elif step % thin == 0:
            draws.append(thetas)
            levels.append(heights - log_total)
    points = np.stack(draws, axis=1).reshape(-1, thetas.shape[1])
    return Nodes(points, np.transpose(levels).ravel(), _THETA_CHAINS), float(error)


class Settling(Epoch):
    """With the weights fixed, checks that the chains mix and that they cover the posterior."""

    def __init__(self, task: Task, umbrella: Umbrella, settings: WangLandau, length: int) -> None:
        super().__init__(task, umbrella, length, ())
        self._settings = settings

    def conclude(self, series: Floats) -> Stage | None:
        task, umbrella, settings = self._task, self._umbrella, self._settings
        if not has_mixed(series):
            return _longer(settings, task, umbrella, series, 2 * self._length)
        sketch, is_steady = sketch_from(task, umbrella, series)
        # The θ chains are too short to find mass that the envelope leaves out.
        rough = sketch.nodes_if_covered(task) if is_steady or sketch.settle(task) else None
        if not rough:
            return _uncovered(task)
        nodes, error = _theta_chains(task, sketch, rough)
        return Sweep(task, umbrella, sketch, nodes, self._length, partial(_longer, settings), error)


def _longer(
    settings: WangLandau, task: Task, umbrella: Umbrella, series: Floats, length: int
) -> Stage | None:
    if has_mixed(series) and task.problem.findings.precision:
        return _uncovered(task)
    task.problem.findings.move_to(task.envelope.mean)
    return None if task.stop_if_hopeless(length) else Settling(task, umbrella, settings, length)


def _uncovered(task: Task) -> Stage | None:
    task.problem.findings.move_to(task.envelope.mean)
    task.problem.stop(
        "uncovered",
        "The posterior leaves the region that the particles cover, where log Z is not known. Use "
        "method 'auto', which moves its particles.",
    )
    return None
