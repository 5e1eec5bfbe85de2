"""Geyer, section 7: 500 MLEs and MPLEs, just below the critical point of a 32 × 32 torus."""

import math

import numpy as np
from studies import listed, row, table

import distmcml
from distmcml.engine.options import RunOptions

TRUTH, CRITICAL = [0, 0.425], math.asinh(1) / 2


def reproduce(scaled, _data):
    blank, count = distmcml.Ising(shape=(32, 32), boundary="torus"), scaled(500)
    pooled = distmcml.bootstrap(blank, TRUTH, count, eps=0.1, seed=1)
    # With the random streams that drew the bootstrap's data sets.
    options = RunOptions(seed=1).following(0)
    maps = distmcml.simulate(blank, TRUTH, count, seed=options.seed, chains=options.chains)
    assert pooled.converged, pooled.stop.message
    assert np.allclose(maps.statistics, pooled.statistics), "these are other data sets"
    pseudo = [distmcml.fit(distmcml.Ising(y, boundary="torus"), "mple").params for y in maps.draws]
    headings = "Theirs above the critical point", "Ours", "Mean α, β", "SD α, β"
    table(f"Geyer: {count} estimates at α = 0, β = 0.425", "Estimator", *headings)
    for name, theirs, found in (("MLE", 6, pooled.estimates), ("MPLE", 134, np.array(pseudo))):
        spread = listed(np.nanmean(found, axis=0), 4), listed(np.nanstd(found, axis=0), 4)
        row(name, f"{theirs} of 500", (found[:, 1] > CRITICAL).sum(), *spread)
