"""Nilakanta's thesis: stopping times and coverages of walks, bands, and the salamanders."""

from functools import partial

import numpy as np
from studies import ONE_THREAD, listed, over_seeds, row, table
from importance_systems import linkage, mixture, poisson_exponential
from walk_coverage import build, exact_steps, one_walk

import distmcml

# Mean steps and coverage, from tables 2.4 and 2.7.
WALKS = {
    ("magnolia", "srw"): (341_190, ""),
    ("magnolia", "mh"): (689_115, ""),
    ("nyu", "srw"): (14_677, "93.8%"),
    ("nyu", "mh"): (85_949, "91.0%"),
}
# By the draws and the points of the grid, from table 3.1.
MIXTURES = {(10_000, 10): 0.884, (20_000, 20): 0.904, (40_000, 30): 0.892, (50_000, 80): 0.844}
# At θ = 0.4, 0.5 and 0.6 with 10,000 draws, from table 3.2.
LINKAGE = (1.881, 1.837, 1.926), (2.801, 2.769, 2.832), (2.618, 2.566, 2.669)
SALAMANDER = (0.993, 0.306, -1.914, 0.976, 1.305, 1.152), -207.646


def walks(runs, data):
    headings = "Walk", "Their steps", "Ours", "Exact need", "Their coverage", "Ours"
    table(f"Nilakanta: walks, over {runs:,} runs", "Graph", *headings)
    for (case, walk), (steps, coverage) in WALKS.items():
        build(case, data)  # before the fork, so that it is built once
        rows = over_seeds(partial(one_walk, case, data, False, walk), runs)
        counts = (
            f"{count:,.0f}" for count in (steps, rows[:, 1].mean(), exact_steps(case, data, walk))
        )
        row(case, f"`{walk}`", *counts, coverage, f"{rows[:, 0].sum() / runs:.1%}")


def covers(system, settings, seed):
    found, exact = system(alpha=0.1, seed=seed, **settings, **ONE_THREAD)
    return [found.band().contains(exact) if found.converged else np.nan]


def bands(runs):
    table(f"Coverage of 90% bands, over {runs} runs", "Example", "Theirs", "Ours", "Converged")
    cases = {
        f"Mixture, {draws:,} draws, {points} points": (
            f"{theirs:.1%}",
            partial(mixture, np.linspace(-4, 9, points)),
            {"draws": draws},
        )
        for (draws, points), theirs in MIXTURES.items()
    }
    cases["Poisson-exponential, n = 50"] = "0.4% to 31%", poisson_exponential, {"eps": 0.25}
    for name, (theirs, system, settings) in cases.items():
        rows = over_seeds(partial(covers, system, settings), runs)
        row(name, theirs, f"{rows.mean():.1%}", len(rows))
    table("The linkage posterior and its band, from 10,000 draws", "θ", "Theirs", "Ours", "Exact")
    found, exact = linkage(0, draws=10_000, alpha=0.1, seed=1)
    for place, theirs in enumerate(LINKAGE, 4):
        ours = found.values[place], found.lower[place], found.upper[place]
        cells = ("{:.3f} ({:.3f} to {:.3f})".format(*each) for each in (theirs, ours))
        row(found.grid[place], *cells, f"{exact[place]:.3f}")


def salamanders(data):
    formula = "Mate ~ 0 + Cross + (1|Female) + (1|Male)"
    result = distmcml.fit(distmcml.GLMM(data / "glmm/salamander.csv", formula, "bernoulli"), seed=1)
    table("The salamanders", "", "Crosses and variances", "Log-likelihood")
    row("Theirs, 500,000 draws", listed(SALAMANDER[0]), SALAMANDER[1])
    loglik = f"{result.llf:.3f} ± {result.llf_mcse:.3f}"
    row(f"Ours, {result.stop.draws:,} draws", listed(result.params), loglik)


def reproduce(scaled, data):
    bands(scaled(500))
    if data is None:
        print("\nThe walks and the salamanders need --data.")
        return
    walks(scaled(1000), data)
    salamanders(data)
