"""Data sets that are simulated from a fit or a posterior."""

from dataclasses import replace
from typing import Any

import numpy as np

from distmcml.arrays import frozen
from distmcml.engine.options import fresh_seed
from distmcml.errors import InputError, require_count
from distmcml.mcmc.fitted import predicting_pair
from distmcml.mcmc.job import with_sampler_of
from distmcml.models.glmm.model import GLMM
from distmcml.prediction.predict import on_new_data, require_predictable
from distmcml.simulation.mixed import simulate_mixed
from distmcml.simulation.result import Simulation
from distmcml.simulation.simulate import simulate


def simulate_from(
    result: Any, draws: int, data: Any, covariates: Any, options: dict[str, Any]
) -> Simulation:
    result, model = predicting_pair(result, options.pop("model", None))
    require_count("draws", draws)
    seed = fresh_seed() if (given := options.pop("seed", None)) is None else given
    require_count("seed", seed, least=0)
    is_new, is_posterior = data is not None or covariates is not None, hasattr(result, "_points")
    if "out" in options and (is_new or is_posterior):
        raise InputError("A run folder can hold only simulations from a fit, on its own data.")
    if isinstance(model, GLMM) and (is_new or is_posterior):
        new = on_new_data(model, data, covariates)
        found = simulate_mixed(
            model, result.draws if is_posterior else result.params, draws, seed, new.rows
        )
        return replace(found, warnings=new.notes + found.warnings, reading=new.reading)
    if is_new:
        require_predictable(model)
        model = on_new_data(model, data, covariates)
    model = with_sampler_of(result, model)
    if not is_posterior:
        return simulate(model, result.params, draws, seed=seed, **options)
    rng, parts = np.random.default_rng(seed), list[Simulation]()
    for params in rng.choice(result.draws, draws):
        parts.append(simulate(model, params, 1, seed=int(rng.integers(2**62)), **options))
        if not parts[-1].converged:
            return parts[-1]
    message = f"{draws:,} data set(s), each simulated at a draw from the posterior."
    return replace(
        parts[0],
        draws=frozen(np.concatenate([each.draws for each in parts])),
        statistics=frozen(np.concatenate([each.statistics for each in parts])),
        params=result.params,
        stop=replace(parts[0].stop, message=message, draws=draws),
        run=replace(parts[0].run, seed=seed, seconds=sum(each.run.seconds for each in parts)),
    )
