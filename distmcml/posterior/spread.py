"""The warm-up of `auto`: particles are spread over the posterior until their draws cover it."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa

from distmcml.arrays import Array, Floats
from distmcml.engine.batches import gather
from distmcml.likelihood.bridge import Bridge
from distmcml.likelihood.problem import Stage, Then
from distmcml.models.sampler import APART, DATA
from distmcml.posterior.locate import rough_log_likelihood
from distmcml.posterior.nodes import Envelope, Nodes, enclose, normalised, resample
from distmcml.posterior.sketch import Sketch
from distmcml.posterior.surface import Terms
from distmcml.posterior.sweep import Sweep
from distmcml.posterior.task import Task
from distmcml.posterior.umbrella import Umbrella, Wander
from distmcml.progress import Progress
from distmcml.sampling.mixing import has_mixed

FIRST_LENGTH = 16
_ROWS = 4096
# Particles follow the posterior to this power, so that its tails are covered too.
_FLATTENING = 0.75
_EPOCHS_PER_LENGTH = 4


class Epoch(Stage):
    """`length` moves of burn-in under one umbrella, and as many that are kept."""

    def __init__(
        self, task: Task, umbrella: Umbrella, length: int, places: tuple[int, ...]
    ) -> None:
        self._task, self._umbrella, self._length, self._places = task, umbrella, length, places
        self._time, self._pieces = -length, []  # type: ignore[var-annotated]
        self._thin = max(1, length // max(8, _ROWS // task.crowd.replicas))

    def _from(self, time: int) -> Wander:
        moves = min(self._length - time, self._task.moves_per_round(self._umbrella.stride))
        places = self._places if time == -self._length else ()
        return Wander(self._umbrella, places, time, moves, self._thin)

    def control(self) -> Wander:
        return self._from(self._time)

    def forecast(self) -> Wander | None:
        time = self._time + self.control().moves
        return self._from(time) if time < self._length else None

    def progress(self) -> Progress:
        return Progress("placing particles")

    def absorb(self, batches: list[pa.RecordBatch]) -> Stage | None:
        self._time += self.control().moves
        self._pieces.append(gather(batches, "rows", axis=2)[0])
        if self._time < self._length:
            return self
        series = np.concatenate(self._pieces).transpose(1, 0, 2)[..., :-1]
        self._task.problem.latest = self._task.centre.theta, series
        return self.conclude(series)

    def conclude(self, series: Floats) -> Stage | None:
        raise NotImplementedError


def _place(task: Task, nodes: Nodes, log_constants: Floats, allowed: Array) -> Umbrella:
    """The last node is the centre, which is always a particle: log Z is known there."""
    log_posterior = (task.prior.log_density(nodes.points) - log_constants)[:-1]
    log_weights = np.where(allowed[:-1], _FLATTENING * log_posterior - nodes.log_density, -np.inf)
    count = 64 * min(4, len(task.centre.theta))
    has_any = np.isfinite(log_weights).any()
    chosen = resample(normalised(log_weights), count, task.rng) if has_any else np.zeros(0, int)
    chosen = np.append(chosen, [-1] * (count // 32))
    return Umbrella(nodes.points[chosen], log_constants[chosen], task.stride)


def _candidates(task: Task) -> Nodes:
    nodes = task.envelope.nodes(11, task.rng, sets=1)
    return nodes._replace(points=np.vstack([nodes.points, task.centre.theta]))


def _rough_umbrella(task: Task) -> Umbrella:
    nodes, problem = _candidates(task), task.problem
    rough = -rough_log_likelihood(task.centre, problem.metric, nodes.points)
    rough -= problem.findings.loglik
    # A rough weight is good near the centre only, and one that is far too low draws every replica.
    is_near = (
        np.abs(np.linalg.cholesky(problem.metric).T @ (nodes.points - task.centre.theta).T) < 2
    ).all(axis=0)
    bounds = task.witnesses.largest(nodes.points)[0]
    return _place(task, nodes, np.maximum(rough, bounds), is_near & (rough >= bounds))


class Scout(Epoch):
    """Replicas start apart. One that stays so, as in a clique, may show that some θ are hopeless.

    Its draws are not in equilibrium, so each counts only as the one configuration that it is.
    """

    def __init__(self, task: Task, follow: Callable[[Task], Stage]) -> None:
        super().__init__(task, _rough_umbrella(task), FIRST_LENGTH // 2, APART)
        self._follow = follow

    def conclude(self, series: Floats) -> Stage | None:
        task, rows = self._task, series.reshape(-1, series.shape[2])
        remember(task, Terms(rows, np.full(len(rows), task.floor)))
        return self._follow(task)


def remember(task: Task, terms: Terms) -> None:
    wide = Envelope(task.envelope.mean, 2 * task.envelope.cov).nodes(10, task.rng, sets=1)
    task.witnesses = task.witnesses.witnessed(terms, wide.points)


def sketch_from(task: Task, umbrella: Umbrella, series: Floats) -> tuple[Sketch, bool]:
    """Moves the task's envelope to the posterior that these draws give. Also says whether it was
    about there already."""
    sketch, before = Sketch.of(task, umbrella, series), task.envelope
    task.envelope = enclose(sketch.log_posterior, before, 4, task.rng) or before
    remember(task, sketch.testimony(task.floor))
    return sketch, before.is_like(task.envelope)


class Spread(Epoch):
    def __init__(
        self,
        task: Task,
        umbrella: Umbrella | None = None,
        length: int = FIRST_LENGTH,
        tries: int = 0,
    ) -> None:
        super().__init__(task, umbrella or _rough_umbrella(task), length, (DATA,))
        self._tries = tries

    def conclude(self, series: Floats) -> Stage | None:
        task, umbrella = self._task, self._umbrella
        sketch, is_steady = sketch_from(task, umbrella, series)
        is_mixed = has_mixed(series)
        if is_steady and is_mixed and (nodes := sketch.nodes_if_covered(task)):
            return Sweep(task, umbrella, sketch, nodes, self._length, _again)
        tries = self._tries + (1 if is_mixed or not is_steady else _EPOCHS_PER_LENGTH)
        length = self._length * (1 + (tries >= _EPOCHS_PER_LENGTH))
        return _spread(task, sketch, length, tries * (tries < _EPOCHS_PER_LENGTH))


def _spread(task: Task, sketch: Sketch, length: int, tries: int) -> Stage | None:
    task.problem.findings.move_to(task.envelope.mean)
    if task.stop_if_hopeless(length):
        return None
    nodes = _candidates(task)
    log_constants, counts = sketch.terms.log_constants(nodes.points)
    bounds = task.witnesses.largest(nodes.points)[0]
    # Particles go only a little beyond what the draws cover, where a weight would be far too low.
    allowed = (counts >= 2) & (log_constants >= bounds - 3)
    return Spread(
        task, _place(task, nodes, np.maximum(log_constants, bounds), allowed), length, tries
    )


def _again(task: Task, umbrella: Umbrella, series: Floats, length: int) -> Stage | None:
    return _spread(task, sketch_from(task, umbrella, series)[0], length, 0)


def after_bridge(task: Task, follow: Callable[[Task], Stage]) -> Stage:
    """First finds the absolute log Z at the centre, which the witnesses and the evidence need."""
    return Then(Bridge(task.problem, task.window), partial(_scout, task, follow))


def _scout(task: Task, follow: Callable[[Task], Stage]) -> Stage:
    task.problem.steps = 0
    return Scout(task, follow)
