"""Draws from a mixed model, each with new random effects."""

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Floats, frozen
from distmcml.engine.run import RunInfo
from distmcml.errors import InputError
from distmcml.models.glmm.families import FAMILIES
from distmcml.models.glmm.model import GLMM
from distmcml.models.glmm.rows import Rows
from distmcml.models.transform import require_params
from distmcml.reasons import StopReason
from distmcml.results.stop import Stop
from distmcml.simulation.result import Simulation


def mixed_params(model: GLMM, params: ArrayLike) -> Floats:
    given = require_params(model.names, np.zeros(len(model.names), bool), params, "params")
    if (model.rows.variances(given) < 0).any():
        raise InputError(f"The variances in params cannot be negative, but got {params!r}.")
    return given


def draw_responses(
    model: GLMM, rows: Rows, trials: Floats, params: Floats, rng: np.random.Generator
) -> Floats:
    family = FAMILIES[model.family]
    return family.draw(family.cumulants(rows.draw_predictor(params, rng))[1], trials, rng)


def simulate_mixed(
    model: GLMM, params: ArrayLike, draws: int, seed: int, rows: Rows | None = None
) -> Simulation:
    """New `rows` have one trial each."""
    params, rng = mixed_params(model, params), np.random.default_rng(seed)
    rows = model.rows if rows is None else rows
    trials = model.trials if rows is model.rows else np.ones(len(rows.offset))
    found = np.array([draw_responses(model, rows, trials, params, rng) for _ in range(draws)])
    statistics = np.column_stack([found.mean(axis=1), found.std(axis=1), (found == 0).sum(axis=1)])
    stop = Stop(StopReason.DRAWS, f"{draws:,} exact draw(s).", draws=draws)
    return Simulation(
        ("mean", "SD", "zeros"),
        frozen(found),
        frozen(statistics),
        stop,
        (),
        RunInfo(seed=seed),
        model.description,
        frozen(params),
    )
