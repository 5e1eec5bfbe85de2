"""Draws from a mixed model, each with new random effects."""

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Floats, frozen
from distmcml.engine.run import RunInfo
from distmcml.errors import InputError
from distmcml.models.glmm.model import GLMM
from distmcml.models.glmm.rows import Rows
from distmcml.models.transform import require_params
from distmcml.reasons import StopReason
from distmcml.results.stop import Stop
from distmcml.simulation.result import Simulation


def simulate_mixed(
    model: GLMM, params: ArrayLike, draws: int, seed: int, rows: Rows | None = None
) -> Simulation:
    """New `rows` have one trial each."""
    params, rng = model.parameters.checked(params), np.random.default_rng(seed)
    rows = model.rows if rows is None else rows
    trials = model.trials if rows is model.rows else np.ones(len(rows.offset))
    found = np.array([rows.draw(model.parameters, params, trials, rng) for _ in range(draws)])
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
