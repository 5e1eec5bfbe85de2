"""The posterior from a saved surface, with no sampling."""

import math

import numpy as np

from distmcml.arrays import Floats
from distmcml.posterior.integral import FEWEST_ROWS, integrate
from distmcml.posterior.nodes import Envelope, moments, normalised
from distmcml.posterior.sketch import Sketch
from distmcml.posterior.surface import Terms, sum_terms
from distmcml.posterior.sweep import posterior_on
from distmcml.posterior.task import Task

_SKETCH_ROWS = 8192


def _terms(rows: Floats) -> Terms:
    return Terms(rows[:, :-1], rows[:, -1])


def _stop_uncovered(task: Task) -> None:
    task.problem.findings.move_to(task.envelope.mean)
    task.problem.stop(
        "uncovered",
        "The posterior leaves the region that the saved surface covers. Run without the surface, "
        "or make a wider one with WangLandau(spread=3).",
    )


def from_surface(
    task: Task, groups: Floats, witnesses: Floats, anchor: Floats, error: float
) -> None:
    """`error` is that of log Z at the `anchor`."""
    problem, rows = task.problem, groups.reshape(-1, groups.shape[2])
    thin, task.witnesses = -(-len(rows) // _SKETCH_ROWS), _terms(witnesses)
    some = _terms(rows[::thin])
    sketch = Sketch(
        some._replace(masses=some.masses + math.log(thin)), True, task.witnesses, task.prior
    )
    information = moments(some.rows, normalised(some.masses + some.rows @ anchor)).cov
    cov = np.linalg.inv(information + problem.metric / 50)
    task.envelope = Envelope(*task.prior.confine(anchor, cov))
    if not (sketch.settle(task) and (nodes := sketch.nodes_if_covered(task))):
        return _stop_uncovered(task)

    points = np.vstack([nodes.points, anchor])
    scales = sketch.terms.log_constants(points)[0]
    sums, squares = np.stack(
        [sum_terms(*_terms(group), points, scales) for group in groups], axis=1
    )
    totals = sums.sum(axis=0)
    counts = totals**2 / squares.sum(axis=0)
    found = integrate(
        nodes,
        task.prior.log_density(nodes.points),
        (scales + np.log(totals))[:-1],
        [sums[:, :-1]],
        counts[:-1],
        task.witnesses.largest(nodes.points)[0],
        len(rows),
    )
    if found.blind > task.error_wanted or counts[-1] < FEWEST_ROWS:
        return _stop_uncovered(task)
    problem.findings.record(found.precision)
    task.posterior = posterior_on(nodes, found, sums[:, -1], (error,), task.rng)
    if not problem.stop_if_precise():
        problem.stop(
            "max-draws",
            f"The saved surface has only enough draws for eps = {problem.achieved():.3g} here. Ask "
            "for that, or make the surface with a smaller eps.",
        )
    return None
