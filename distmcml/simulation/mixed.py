"""Draws from a mixed model, each with new random effects."""

import numpy as np

from distmcml.arrays import Floats, frozen
from distmcml.engine.run import RunInfo
from distmcml.models.glmm.model import GLMM
from distmcml.models.glmm.rows import Rows
from distmcml.reasons import StopReason
from distmcml.results.stop import Stop
from distmcml.simulation.result import Simulation


def summaries(responses: Floats) -> Floats:
    """Of each row: its mean, standard deviation and number of zeros."""
    return np.column_stack(
        [responses.mean(axis=1), responses.std(axis=1), (responses == 0).sum(axis=1)]
    )


def simulate_mixed(
    model: GLMM, params: Floats, draws: int, seed: int, rows: Rows | None = None
) -> Simulation:
    """If `params` has rows, each draw takes one of them at random. New `rows` have one trial
    each."""
    rng, rows = np.random.default_rng(seed), model.rows if rows is None else rows
    trials = model.trials if rows is model.rows else np.ones(len(rows.offset))
    chosen = rng.choice(params, draws) if params.ndim > 1 else [params] * draws
    found = np.array([rows.draw(model.parameters, each, trials, rng) for each in chosen])
    where = ", each at a draw from the posterior" * (params.ndim > 1)
    return Simulation(
        ("mean", "SD", "zeros"),
        frozen(found),
        frozen(summaries(found)),
        Stop(StopReason.DRAWS, f"{draws:,} exact draw(s){where}.", draws=draws),
        ("The prior weights play no part in a simulation.",) * model.is_weighted,
        RunInfo(seed=seed),
        model.description,
        frozen(np.atleast_2d(params).mean(axis=0)),
    )
