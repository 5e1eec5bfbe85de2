"""`segment`: the hidden Ising model of Atchadé, Lartillot and Robert, and its Potts form."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distmcml.arrays import Floats, digest
from distmcml.engine.options import DEFAULT_CHAINS, RunOptions
from distmcml.errors import InputError, require_count
from distmcml.mcmc.job import Job
from distmcml.mcmc.monitor import Estimate, Outcome
from distmcml.mcmc.reporting import estimate_fields
from distmcml.models.lattice import responses
from distmcml.models.lattice.region import DEPENDENCE, NeighbourhoodSpec, Region
from distmcml.models.transform import LinearTransform
from distmcml.plotting.convergence import Traces
from distmcml.precision.rules import rule_named
from distmcml.progress import ProgressCallback
from distmcml.runs.recorded import Out, with_run_folder
from distmcml.segmentation.chains import HiddenPotts
from distmcml.segmentation.inference import (
    GibbsDraws,
    KnotPlacement,
    SegmentSetup,
    hidden_potts_mcmc,
)
from distmcml.segmentation.result import Segmentation

_HIGHEST_DEPENDENCE = 3.0


@with_run_folder
def segment(
    image: Any,
    classes: int = 2,
    *,
    neighbours: int | None = None,
    boundary: str = "free",
    eps: float = 0.05,
    alpha: float = 0.05,
    rule: str = "volume",
    seed: int | None = None,
    chains: int = DEFAULT_CHAINS,
    workers: int | None = None,
    engine: str = "auto",
    address: str | None = None,
    max_time: float | None = None,
    max_draws: int | None = None,
    out: Out = None,
    progress: ProgressCallback | None = None,
) -> Segmentation:
    """Segment an image into classes that follow a Potts field, and are seen through normal noise.

    Parameters
    ----------
    image : path, array_like or table
        A picture, a grid or an array of grey levels, or a table with `row`, `col` and `y`.
    classes : int
        Their number. With two, the dependence is that of the Ising model, which is half that of the
        Potts model.
    neighbours, boundary
        As for `Potts`.
    eps, alpha, rule, seed, chains, workers, engine, address, max_time, max_draws, out, progress
        As for `bayes`.

    Returns
    -------
    Segmentation
        Each pixel's class probabilities, and the posterior of the parameters.

    Raises
    ------
    InputError
        If the image is an array of colours, or has no more grey levels than classes.

    Warns
    -----
    ConvergenceWarning
        If the result cannot be trusted. Its `converged` is then false, and its `stop` says why.

    Notes
    -----
    Given its class x_i, a pixel is y_i ~ N(μ[x_i], σ²). As in Atchadé et al. (2013, section 4.3),
    the dependence has a uniform prior on (0, 3), and σ² the prior 1/σ². They fix the means at ±1.
    Here each has a normal prior about the mean grey level, whose standard deviation is the grey
    levels' range.
    """
    require_count("classes", classes, least=2)
    responses.require_classes(classes, "classes")
    options = RunOptions.of(seed, chains, workers, engine, address, max_time)
    job = Job(options, progress, max_draws, rule_named(rule, eps, alpha))
    table, name = (surroundings := NeighbourhoodSpec(neighbours, boundary)).table(image)
    inside = responses.find_sites(table, name).inside
    grey, region = responses.read_numbers(table, name, inside), Region(table, inside, surroundings)
    if isinstance(image, np.ndarray) and image.ndim == 3 and image.shape[2] in (3, 4):
        raise InputError(
            f"An array of shape {image.shape} looks like a colour image. Give its grey levels or, "
            "if it is a volume, put the short axis first."
        )
    if (levels := 1 + (np.diff(np.sort(grey)) > 1e-6 * grey.std()).sum()) <= classes:
        raise InputError(
            f"{table.source} has only {levels} grey level(s), so with {classes} classes there is "
            "no noise. To fit a map of classes, use the Potts model."
        )

    chain = HiddenPotts(region, (grey - grey.mean()) / grey.std(), classes)
    # The search starts at about the critical coupling, which images are seldom far from.
    critical = math.log1p(classes**0.5) * min(1, 2 * region.size / region.graph.pairs)
    highest = _HIGHEST_DEPENDENCE * (2 if classes == 2 else 1)
    setup = SegmentSetup(job.layout(chain), highest, region.size)
    placement = KnotPlacement(0.8 * critical, region.graph.pairs**-0.5)
    method = partial(hidden_potts_mcmc, setup, placement)
    outcome = job.run(chain, method, np.full(classes + 2, math.nan))
    result = _to_result(outcome, setup.highest, region, grey, table.notes)
    return replace(result, reading=region.account(table, name))


def _to_result(
    outcome: Outcome, highest: float, region: Region, grey: Floats, notes: list[str]
) -> Segmentation:
    """`highest` is the coupling at which the dependence has its bound."""
    estimate, classes = outcome.estimate, len(outcome.estimate.theta) - 2
    names = (*(f"mean[{label}]" for label in range(classes)), "variance", DEPENDENCE)
    scales = np.diag([*[grey.std()] * classes, grey.var(), _HIGHEST_DEPENDENCE / highest])
    transform = LinearTransform(names, scales, grey.mean() * (np.arange(len(names)) < classes))
    sample: GibbsDraws = estimate.sample
    if sample is None:
        outcome = replace(outcome, estimate=Estimate(estimate.theta * math.nan))
        unknown = np.full(region.size * classes, math.nan)
        sample = GibbsDraws(np.zeros((1, 0, len(names))), np.zeros(0), unknown)
    series, counts = transform.to_user(sample.series), sample.counts.reshape(-1, classes).T
    if series.size and np.quantile(series[..., -1], 0.99) > 0.95 * _HIGHEST_DEPENDENCE:
        notes.append(
            f"The dependence presses on its prior's bound of {_HIGHEST_DEPENDENCE:g}: the image "
            "may have just one class."
        )
    kind = "Ising" if classes == 2 else "Potts"
    return Segmentation(
        probabilities=np.moveaxis(region.to_grids(counts / counts.sum(axis=0)), 0, -1),
        model=f"Hidden {kind} model, {classes} classes: {region.description}",
        method="gibbs",
        warnings=tuple(notes),
        fingerprint=digest(grey / np.abs(grey).max()),
        _image=region.to_grids(grey[None])[0],
        _traces=Traces.of("The parameters, in the draws that were kept.", names, series),
        _points=series.reshape(-1, len(names)),
        _weights=sample.weights,
        _sites=region.site_columns(),
        _places=region.cells.places if region.cells else None,
        **estimate_fields(transform, outcome),
    )
