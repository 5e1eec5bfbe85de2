"""A small job of every kind that takes `out`, for the tests of run folders."""

from functools import partial

import numpy as np
from systems import L3

import distmcml as dm
from distmcml.models.sampler import WarmupBudget


def answer(result):
    return {key: value for key, value in result.to_dict().items() if key != "run"}


def drift(x, rng):
    x[:] = x / 2 + rng.random(len(x))


def _groups():
    rng = np.random.default_rng(1)
    g, x = np.repeat(np.arange(12), 8), rng.normal(size=96)
    table = {"y": rng.poisson(np.exp(0.5 * x + rng.normal(size=12)[g])), "x": x, "g": g}
    return dm.GLMM(table, "y ~ x + (1|g)", "poisson")


def _field():
    return dm.Autologistic(L3)


def _network():
    return dm.ERGM("example:flomarriage", "edges + gwesp(0.25, fixed=TRUE)")


def _image():
    return np.kron(np.eye(2), np.ones((3, 3))) + np.arange(6) / 30


_NARROW = {"eps": 0.3, "prior": "normal(0,0.5)"}
# Each gives a function and its arguments.
_JOBS = {
    **{
        f"fit {method}": lambda method=method: (dm.fit, _field(), method, {"eps": 0.2})
        for method in ("auto", "multicanonical", "geyer", "isremc", "adapis", "younes")
    },
    "fit ergm": lambda: (dm.fit, _network(), {"eps": 0.2}),
    "fit glmm": lambda: (dm.fit, _groups(), {"eps": 0.02}),
    **{
        f"bayes {method}": lambda method=method: (dm.bayes, _field(), method, _NARROW)
        for method in ("auto", "score-regression", "exchange", "moller", "wang-landau", "amcmh")
    },
    "profile": lambda: (dm.profile, _field(), "dependence", {"eps": 0.2}),
    "bootstrap": lambda: (dm.bootstrap, dm.Autologistic("example:hopkins"), {"datasets": 20}),
    "simulate": lambda: (dm.simulate, _field(), [0, 0.3], 50, {}),
    "simulate ergm": lambda: (dm.simulate, _network(), [-2, 0.1], 5, {}),
    "gof": lambda: (dm.gof, _network(), [-2, 0.1], {"draws": 32}),
    "gof field": lambda: (dm.gof, dm.Autologistic("example:hopkins"), {"draws": 500}),
    "walk": lambda: (dm.walk, "example:karate", ["degree", "club"], {"eps": 0.01}),
    "segment": lambda: (dm.segment, _image(), {"eps": 0.3}),
    "bayes glmm": lambda: (dm.bayes, _groups(), {"eps": 0.3}),
    "bootstrap glmm": lambda: (dm.bootstrap, _groups(), [0, 0.5, 1], 40, {}),
    "profile glmm": lambda: (dm.profile, _groups(), "var(g)", "narrowing", {"eps": 0.2}),
}
NAMES = list(_JOBS)


def with_keys_of(stored, document):
    """`document` without the keys that were added since `stored` was written."""
    if isinstance(stored, dict):
        return {key: with_keys_of(part, document[key]) for key, part in stored.items()}
    if isinstance(stored, list):
        return [with_keys_of(*pair) for pair in zip(stored, document, strict=True)]
    return document


def job(name):
    function, *arguments, settings = _JOBS[name]()
    return partial(function, *arguments, **settings, seed=1, chains=3)


def short_warmup(steps):
    """The patches with which a field's or a user's warm-up is given up after so many steps."""
    samplers = (
        "lattice.sampler.BinarySampler",
        "lattice.categorical_sampler.CategoricalSampler",
        "custom.sampler.UserSampler",
    )
    return {f"distmcml.models.{name}.warmup": WarmupBudget(0, steps, steps) for name in samplers}
