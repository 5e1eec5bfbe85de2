"""`segment`: the hidden Ising model of Atchadé, Lartillot and Robert, and its Potts form."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from distmcml.arrays import digest
from distmcml.engine.options import DEFAULT_CHAINS, RunOptions
from distmcml.errors import InputError, require_choice, require_count
from distmcml.mcmc.job import Job
from distmcml.mcmc.monitor import Estimate, Outcome
from distmcml.mcmc.reporting import estimate_fields
from distmcml.models.lattice import responses
from distmcml.models.lattice.lane_kernels import WIDTH
from distmcml.models.lattice.region import DEPENDENCE, NeighbourhoodSpec
from distmcml.models.transform import LinearTransform
from distmcml.plotting.convergence import Traces
from distmcml.precision.rules import rule_named
from distmcml.progress import ProgressCallback
from distmcml.runs.recorded import Out, with_run_folder
from distmcml.segmentation.bands import Pixels, read_pixels, require_noise
from distmcml.segmentation.chains import SMALL_IMAGE, HiddenPotts
from distmcml.segmentation.inference import (
    GibbsDraws,
    KnotPlacement,
    SegmentSetup,
    hidden_potts_mcmc,
)
from distmcml.segmentation.noise import NormalNoise
from distmcml.segmentation.result import Segmentation

_HIGHEST_DEPENDENCE = 3.0
# Each of a chain's 16 replicas pays its own burn-in, which is most of the work for a large image.
_MANY_PIXELS, _FEW_CHAINS = 2**16, 2


@with_run_folder
def segment(
    image: Any,
    classes: int = 2,
    *,
    bands: bool | Sequence[str] | None = None,
    class_variances: bool = False,
    dependence: float | None = None,
    neighbours: int | None = None,
    boundary: str = "free",
    eps: float = 0.05,
    alpha: float = 0.05,
    rule: str = "volume",
    seed: int | None = None,
    chains: int | None = None,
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
    bands : bool or sequence of str, optional
        True for several values at each pixel: a picture's colours, a raster's bands, a table's
        columns, or the last axis of an array. Or the names of up to eight of those.
    class_variances : bool, default False
        Whether each class has its own noise.
    dependence : float, optional
        Holds the dependence at this value. A larger one gives smoother labels.
    neighbours, boundary
        As for `Potts`.
    eps, alpha, rule, seed, chains, workers, engine, address, max_time, max_draws, out, progress
        As for `bayes`. But from 65,536 pixels on there are 2 chains by default, and not 8.

    Returns
    -------
    Segmentation
        Each pixel's class probabilities, and the posterior of the parameters. If the run has not
        converged, they are provisional.

    Raises
    ------
    InputError
        If the image is an array of colours without `bands`, or has no more grey levels than
        classes.

    Warns
    -----
    ConvergenceWarning
        If the result cannot be trusted. Its `converged` is then false, and its `stop` says why.

    Notes
    -----
    Given its class x_i, a pixel is y_i ~ N(μ[x_i], σ²). As in Atchadé et al. (2013, section 4.3),
    the dependence has a uniform prior on (0, 3), and σ² the prior 1/σ². They fix the means at ±1.
    Here each has a normal prior about the mean grey level, whose standard deviation is the grey
    levels' range. With several bands σ² is a covariance matrix. Each class's own has a weak inverse
    Wishart prior.
    """
    require_count("classes", classes, least=2)
    responses.require_classes(classes, "classes")
    require_choice("class_variances", class_variances, (True, False))
    # A coupling is that of the Potts model.
    unit = 2 if classes == 2 else 1
    coupling = None if dependence is None else unit * _require_dependence(dependence)
    pixels = read_pixels(image, bands, NeighbourhoodSpec(neighbours, boundary))
    require_noise(pixels, classes)
    if chains is None:
        chains = _FEW_CHAINS if pixels.region.size >= _MANY_PIXELS else DEFAULT_CHAINS
    options = RunOptions.of(seed, chains, workers, engine, address, max_time)
    job = Job(options, progress, max_draws, rule_named(rule, eps, alpha))

    region, noise = (
        pixels.region,
        NormalNoise(pixels.values, pixels.bands, classes, class_variances),
    )
    transform = noise.transform({DEPENDENCE: 1 / unit} if coupling is None else {})
    critical = math.log1p(classes**0.5) * min(1, 2 * region.size / region.graph.pairs)
    chain = HiddenPotts(region, noise, len(transform.names), critical)
    known = _HIGHEST_DEPENDENCE * unit, region.size, classes, coupling, noise.is_plain
    # The search starts at about the critical coupling, which images are seldom far from.
    placement = KnotPlacement(0.8 * critical, region.graph.pairs**-0.5)
    placement = placement._replace(knots=WIDTH, clusters=1) if chain.is_large else placement
    method = partial(hidden_potts_mcmc, SegmentSetup(job.layout(chain), *known), placement)
    outcome = job.run(chain, method, np.full(len(transform.names), math.nan))
    if region.size < SMALL_IMAGE and not noise.is_plain:
        outcome = outcome.with_warnings(
            "With so few pixels, the posterior may have rare modes that the chains do not visit."
        )
    fixed = "" if dependence is None else f", dependence fixed at {dependence:g}"
    title = f"Hidden {'Ising' if classes == 2 else 'Potts'} model, {classes} classes{fixed}"
    return _to_result(outcome, transform, pixels, classes, title)


def _require_dependence(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"dependence must be a number of at least 0, not {value!r}.")
    return float(value)


def _to_result(
    outcome: Outcome, transform: LinearTransform, pixels: Pixels, classes: int, title: str
) -> Segmentation:
    region, names, notes = pixels.region, transform.names, [*pixels.table.notes, *outcome.warnings]
    sample: GibbsDraws = outcome.estimate.sample
    if sample is None:
        outcome = replace(outcome, estimate=Estimate(outcome.estimate.theta * math.nan))
        unknown = np.full(region.size * classes, math.nan)
        sample = GibbsDraws(np.zeros((1, 0, len(names))), np.zeros(0), unknown)
    series, counts = transform.to_user(sample.series), sample.counts.reshape(-1, classes).T
    is_free = names[-1] == DEPENDENCE and series.size
    if is_free and np.quantile(series[..., -1], 0.99) > 0.95 * _HIGHEST_DEPENDENCE:
        notes.append(
            f"The dependence presses on its prior's bound of {_HIGHEST_DEPENDENCE:g}: the image "
            "may have just one class."
        )
    # Draws of chains that have not settled give no intervals.
    kept = len(sample.weights) * (outcome.estimate.precision is not None)
    return Segmentation(
        probabilities=np.moveaxis(region.to_grids(counts / counts.sum(axis=0)), 0, -1),
        model=f"{title}: {region.description}",
        method="gibbs",
        reading=pixels.reading,
        warnings=tuple(notes),
        fingerprint=digest(pixels.values.ravel() / np.abs(pixels.values).max()),
        _image=region.to_grids(pixels.values.mean(axis=1)[None])[0],
        _traces=Traces.of("The parameters, in the draws that were kept.", names, series),
        _points=series.reshape(-1, len(names))[:kept],
        _weights=sample.weights[:kept],
        _georeference=region.geography(pixels.table).georeference,
        _sites=region.site_columns(),
        _places=region.cells.places if region.cells else None,
        **estimate_fields(transform, outcome),
    )
