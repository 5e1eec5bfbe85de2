"""Liang's simulation table, on a square with as many sites as the map of counties."""

from functools import cache, partial

import numpy as np
from studies import ONE_THREAD, listed, over_seeds, row, table, with_errors

import distmcml

PRIOR, SITES, SIDE, DATASETS, SECONDS = "uniform(-1,1),uniform(0,1)", 2293, 48, 50, 20
# By the true values: the mean of AMCMH's estimates, and its standard error.
THEIRS = {
    (0, 0.1): ((-0.0037, 0.1003), (0.0024, 0.0018)),
    (0, 0.2): ((-0.0025, 0.2008), (0.0021, 0.0018)),
    (0, 0.3): ((-0.0007, 0.2977), (0.0014, 0.0018)),
    (0, 0.4): ((0.0006, 0.3965), (0.0011, 0.0016)),
    (0.1, 0.1): ((0.1035, 0.0986), (0.0025, 0.0022)),
    (0.3, 0.3): ((0.3014, 0.3005), (0.0099, 0.0044)),
    (0.5, 0.5): ((0.5085, 0.5016), (0.0224, 0.0080)),
}


@cache
def maps(truth):
    region = np.where(np.arange(SIDE**2) < SITES, 1, np.nan).reshape(SIDE, SIDE)
    return distmcml.simulate(distmcml.Ising(region), truth, DATASETS, perfect=True, seed=1).draws


def posterior(truth, place, method="auto", eps=0.3, **settings):
    model = distmcml.Ising(maps(truth)[place])
    return distmcml.bayes(model, method, prior=PRIOR, eps=eps, seed=place, chains=2, **settings)


def one_mean(truth, place):
    result = posterior(truth, place, **ONE_THREAD)
    # A posterior against a bound is right for this prior.
    is_right = result.converged or result.stop.reason == "prior-bounds"
    return [*(result.params if is_right else [np.nan] * 2), result.run.seconds]


def gap(truth, method, reference):
    result = posterior(truth, 0, method, max_time=SECONDS, eps=0.5)
    if not result.converged:
        return f"`{result.stop.reason}`"
    largest = np.abs((result.params - reference.params) / reference.bse).max()
    return f"{largest:.2f} in {result.run.seconds:.0f} s"


def reproduce(scaled, _data):
    headings = (
        "Their AMCMH",
        "Maps",
        "Our `auto`",
        "Seconds each",
        "`amcmh`'s gap",
        "`exchange`'s gap",
    )
    table("Liang: means of posterior means, with their standard errors", "α, β", *headings)
    for truth, theirs in THEIRS.items():
        reference = posterior(truth, 0)
        rows = over_seeds(partial(one_mean, truth), min(scaled(DATASETS), DATASETS))
        ours = with_errors(
            rows.mean(axis=0)[:2], rows.std(axis=0, ddof=1)[:2] / len(rows) ** 0.5, 4
        )
        gaps = (gap(truth, method, reference) for method in ("amcmh", "exchange"))
        row(
            listed(truth, 1),
            with_errors(*theirs, 4),
            len(rows),
            ours,
            f"{rows[:, 2].mean():.1f}",
            *gaps,
        )
