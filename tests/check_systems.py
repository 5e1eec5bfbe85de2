"""Data from true and from wrong models, for the checks of fit. Each function takes a generator."""

from functools import cache, partial

import numpy as np
from scipy import ndimage, special

import distmcml as dm

_RUNNING = {"workers": 1, "engine": "threads"}


def _drawn(blank, params, rng):
    return dm.simulate(blank, params, seed=int(rng.integers(2**31)), **_RUNNING).draws[0]


def _smooth(shape, cells, rng):
    field = ndimage.gaussian_filter(rng.normal(size=shape), cells, mode="wrap")
    return field / field.std()


def lattice(kind, params, side, rng, hidden=0.0, **options):
    options |= {"formula": "y ~ x", "covariates": {"x": _smooth((side, side), 3, rng)}}
    grid = _drawn(kind(shape=(side, side), **options), params, rng)
    return kind(
        grid, **options, **({"unobserved": rng.random(grid.shape) < hidden} if hidden else {})
    )


def clustered(level, strength, side, rng):
    """Presences follow a smooth field that the model does not have."""
    chances = special.expit(level + strength * _smooth((side, side), 4, rng))
    return dm.Autologistic(rng.random((side, side)) < chances)


@cache
def counties(count):
    import geopandas
    import shapely

    centres = shapely.multipoints(np.random.default_rng(0).random((count, 2)) * 1e5)
    cells = shapely.get_parts(shapely.voronoi_polygons(centres))
    shapes = shapely.intersection(cells, shapely.box(0, 0, 1e5, 1e5))
    names = [f"c{k}" for k in range(count)]
    return geopandas.GeoDataFrame({"name": names}, geometry=shapes, crs="EPSG:3035")


def polygons(rng, is_true=True):
    frame = counties(400).assign(x=rng.normal(size=400), y=0)
    if is_true:
        return dm.Autologistic(
            frame.assign(y=_drawn(dm.Autologistic(frame, "y ~ x"), [-1.2, 0.5, 0.3], rng)), "y ~ x"
        )
    waves = np.sin(frame.centroid.x / 1.5e4) * np.cos(frame.centroid.y / 2e4)
    return dm.Autologistic(frame.assign(y=rng.logistic(size=400) < 3 * waves), "y ~ x")


def grouped(family, groups, rows, sd, rng, extra=0.0, zeros=0.0, is_crossed=False):
    """`extra` is the spread of an effect of each row, and `zeros` the share that are made 0."""
    count = groups * rows
    table = {"g": np.arange(count) // rows, "h": np.arange(count) % 15, "x": rng.normal(size=count)}
    eta = (
        0.5 * table["x"] + sd * rng.normal(size=groups)[table["g"]] + extra * rng.normal(size=count)
    )
    eta += is_crossed * 0.7 * rng.normal(size=15)[table["h"]]
    table["n"] = rng.integers(3, 12, count) if family == "binomial" else np.ones(count, int)
    drawn = (
        rng.poisson(np.exp(eta + 1))
        if family == "poisson"
        else rng.binomial(table["n"], special.expit(eta))
    )
    table["y"] = drawn * (rng.random(count) >= zeros)
    terms = "x" + " + (1|g)" * (sd > 0) + " + (1|h)" * is_crossed
    return dm.GLMM(table, f"{'cbind(y, n - y)' if family == 'binomial' else 'y'} ~ {terms}", family)


TRUE = {
    "autologistic": partial(lattice, dm.Autologistic, [-1.4, 0.4, 0.6], 30),
    "rare presences": partial(lattice, dm.Autologistic, [-4, 0.5, 1.0], 60),
    "strong Ising": partial(lattice, dm.Ising, [0, 0.05, 0.35], 30),
    "Potts": partial(lattice, dm.Potts, [0, 0.3, 0, -0.3, 0.6], 24, classes=3),
    "centred, unsurveyed": partial(
        lattice, dm.Autologistic, [-0.5, 0.5, 0.6], 24, hidden=0.1, centred=True
    ),
    "autonormal": partial(lattice, dm.Autonormal, [1, 0.5, 1, 0.18], 24),
    "polygons": polygons,
    "Poisson": partial(grouped, "poisson", 40, 8, 0.6),
    "Poisson, small groups": partial(grouped, "poisson", 100, 2, 1.5),
    "binomial": partial(grouped, "binomial", 20, 6, 1.0),
    "Bernoulli, crossed": partial(grouped, "bernoulli", 30, 15, 1.0, is_crossed=True),
    "no random effect": partial(grouped, "poisson", 200, 1, 0.0),
}
WRONG = {
    "long-range clustering": partial(clustered, -0.5, 1.0, 40),
    "rare and clustered": partial(clustered, -4, 1.2, 60),
    "clustered polygons": partial(polygons, is_true=False),
    "overdispersed Poisson": partial(grouped, "poisson", 40, 8, 0.6, extra=0.4),
    "overdispersed binomial": partial(grouped, "binomial", 20, 6, 1.0, extra=0.8),
    "extra zeros": partial(grouped, "poisson", 40, 8, 0.6, zeros=0.15),
}


def check(name, seed):
    model = (TRUE | WRONG)[name](np.random.default_rng([seed, len(name)]))
    # The check needs no log-likelihood, which would take most of the time.
    result = dm.fit(model, eps=0.3, loglik_error=100, seed=seed, chains=2, **_RUNNING)
    if not result.converged:
        return dm.Goodness({}, result.stop, (), result.run)
    return dm.gof(result, seed=seed + 1, chains=2, **_RUNNING)
