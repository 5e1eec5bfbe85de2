"""The pictures of a fit that need its data: maps, and networks beside their simulations."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from distmcml.arrays import Floats
from distmcml.errors import ConvergenceWarning, InputError
from distmcml.mcmc.job import with_sampler_of
from distmcml.models.ergm.model import ERGM
from distmcml.models.lattice.field import Field
from distmcml.plotting.figure import Picture
from distmcml.plotting.maps import residual_maps, site_maps
from distmcml.plotting.networks import MOST_NODES, networks
from distmcml.prediction.fields import AnyField, predict_field
from distmcml.prediction.request import Request
from distmcml.runs.source import ModelSource
from distmcml.simulation.simulate import simulate

# A picture needs little precision, and must not take long.
_EPS, _SECONDS = 0.1, 20.0
_SMOOTHING_STEPS = 12


def _simulated(model: Any, params: Floats, count: int, seed: int | None) -> Any:
    # Data that were simulated with the fit's own seed would come back almost unchanged.
    seed = int(np.random.default_rng(seed or 0).integers(2**31))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = simulate(model, params, count, seed=seed, engine="threads", max_time=_SECONDS)
    return found.draws if found.converged else []


def _field_pictures(result: Any, model: AnyField) -> list[Picture]:
    geography, region = model.study.geography, model.region
    if not geography.has_map:
        return []
    are_classes = isinstance(model, Field)
    shown = {"Data": region.by_site(model.observed_map()[None])[0]}
    if result.converged:
        drawn = _simulated(with_sampler_of(result, model), result.params, 1, result.run.seed)
        if len(drawn):
            shown["Simulated"] = region.by_site(drawn)[0]
    panels = site_maps(geography, shown, are_classes=are_classes, spell=model.spell)
    if len(shown) > 1:
        request = Request.of(result, model, _EPS, engine="threads", max_time=_SECONDS)
        found = predict_field(request, model, with_conditional=False, at_mean=True)
        if found.converged:
            panels[1:1] = found._pictures()[0].panels[:1]
    caption = "The fitted map is marginal. The simulated one should have the texture of the data."
    return [Picture("Maps", caption * (len(shown) > 1), panels)]


def _network_pictures(model: ERGM, params: Floats | None, seed: int | None) -> list[Picture]:
    if model.network.size > MOST_NODES:
        return []
    draws = [] if params is None else _simulated(model, params, 2, seed)
    shown = {"Data": model.network.edges} if model.targets is None else {}
    shown |= {f"Simulated {k}": x[:, :2] for k, x in enumerate(draws, 1)}
    caption = "Each is laid out by itself. The simulated networks should look like the data."
    return [Picture("Networks", caption, networks(shown, model.network.size, *model.node_groups()))]


def model_pictures(result: Any) -> list[Picture]:
    """Of a fit or a posterior. None if its model cannot be had."""
    with suppress(InputError):
        if isinstance(model := result.fitted_model(), ERGM):
            return _network_pictures(
                model, result.params if result.converged else None, result.run.seed
            )
        if isinstance(model, AnyField):
            return _field_pictures(result, model)
    return []


def _residual_pictures(model: AnyField, residuals: Floats) -> list[Picture]:
    from scipy.sparse import csgraph

    links, is_seen = model.region.graph.matrix() != 0, ~np.isnan(residuals)
    sums = np.column_stack([np.nan_to_num(residuals), is_seen])
    for _ in range(_SMOOTHING_STEPS):
        sums = (sums + links @ sums) / (1 + links.sum(axis=1))[:, None]
    # The mean of a few sites is mostly noise, which would outshine the broad patches.
    parts = csgraph.connected_components(links, directed=False)[1]
    shrinkage = np.minimum(1, np.bincount(parts)[parts] / (4 * _SMOOTHING_STEPS))
    local = np.where(is_seen, shrinkage * sums[:, 0] / (sums[:, 1] + 1e-300), np.nan)
    shown = {"Given the neighbours": residuals, "Their local mean": local}
    if isinstance(model, Field) and not model.is_binary:  # a surprise has no sign
        panels = site_maps(model.study.geography, shown, colours="Reds", unit="Pearson residual")
    else:
        panels = residual_maps(model.study.geography, shown, "Pearson residual")
    caption = (
        "Broad patches in the local mean point to a missing covariate, or to longer dependence."
    )
    return [Picture("Residuals", caption, panels)]


def check_pictures(
    source: ModelSource, residuals: Floats | None, params: Floats | None, seed: int | None
) -> list[Picture]:
    """Of a check of fit."""
    with suppress(InputError):
        if params is not None:
            return _network_pictures(source.get(), params, seed)
        if residuals is not None and isinstance(model := source.get(), AnyField):
            return _residual_pictures(model, residuals)
    return []
