"""Control variates have mean zero, are fitted without bias, and shorten fits."""

import numpy as np
import pytest
from field_systems import GAPPY, THREE, TWO, frustrated, lattice
from systems import assert_matches

from distmcml import ERGM, Autologistic, Ising, Potts, fit, simulate
from distmcml.mcmc import controls
from distmcml.models.ergm import probes, residuals
from distmcml.models.sampler import DATA


def _largest_z(model, theta, miss, steps):
    """Of the controls' means in 64 replicas at θ, when they are told of θ + miss."""
    sampler, rng = model.sampler(), np.random.default_rng(1)
    state = sampler.start(np.full(64, DATA), theta)
    sampler.advance(state, theta[None], 30, rng)
    values, found = sampler.advance_controlled(state, theta, theta + miss, steps, rng)
    assert values.shape[::2] == found.shape[::2] == (steps, 64)
    means = found.mean(axis=0)
    return (np.abs(means.mean(axis=1)) / (means.std(axis=1, ddof=1) / 8 + 1e-9)).max()


def _weighted():
    pairs = [(0, 1, 0.5), (1, 2, -1.5), (2, 3, 2), (0, 3, 1), (3, 4, 0.3), (1, 4, 1)]
    return Autologistic([1, 1, 0, 0, 1], edges=pairs, sampler="gibbs")


FIELDS = {
    "packed": lambda: lattice("0/1", TWO, "y ~ x", sampler="gibbs")[0],
    "packed-8": lambda: lattice("±1", TWO, neighbours=8, sampler="metropolis")[0],
    "packed-weights": _weighted,
    "packed-offset": lambda: Ising(np.indices((9, 11))[0] % 4 > 1, "y ~ offset(col / 9)"),
    "directions": lambda: lattice("±1", TWO, directions=True)[0],
    "potts": lambda: lattice("potts", THREE, "y ~ x", sampler="swendsen-wang")[0],
    "frustrated": lambda: frustrated()[0],
    "centred": lambda: lattice("centred", TWO, "y ~ x")[0],
    "unobserved": lambda: lattice("0/1", GAPPY)[0],
}


@pytest.mark.parametrize("name", FIELDS)
def test_a_fields_controls_have_mean_zero_at_their_own_parameters(name):
    model = FIELDS[name]()
    theta = np.random.default_rng(2).normal(0, 0.3, len(model.names))
    assert _largest_z(model, theta, 0, 2000) < 4.5 < _largest_z(model, theta, 0.03, 2000)


def _network(formula, **options):
    rng, nodes = np.random.default_rng(1), np.arange(70)
    table = {"id": nodes, "group": nodes % 3, "age": rng.random(70), "kind": nodes >= 30}
    tails = rng.integers(30 if "bipartite" in options else 70, size=80)
    heads = rng.integers(30, 70, 80) if "bipartite" in options else tails + rng.integers(1, 5, 80)
    edges = np.unique(np.column_stack([tails, heads % 70]), axis=0)
    return ERGM(edges, f"edges + {formula}", nodes=table, **options)


GWESP = "gwesp(0.3, fixed=TRUE)"
NETWORKS = {
    "by-class": lambda: _network(f"nodematch('group') + {GWESP}"),
    "no-partner": lambda: _network("nodefactor('group') + esp(0)"),
    "degrees": lambda: _network(f"nodematch('group') + gwdegree(0.5, fixed=TRUE) + {GWESP}"),
    "dyadwise": lambda: _network("absdiff('age') + gwdsp(0.2, fixed=TRUE)"),
    "arcs-by-class": lambda: _network(f"nodeofactor('group') + {GWESP}", directed=True),
    "arcs": lambda: _network("mutual + gwidegree(0.4, fixed=TRUE)", directed=True),
    "bipartite": lambda: _network("gwb1degree(0.4, fixed=TRUE)", bipartite="kind"),
    "small": lambda: ERGM("example:flomarriage", "edges + nodecov('wealth') + gwesp(0.3)"),
}


@pytest.mark.parametrize(
    ("name", "near"), [*((name, 1.5) for name in NETWORKS), ("by-class", 0.1), ("degrees", 0.1)]
)
def test_a_networks_controls_have_mean_zero_at_their_own_parameters(name, near, monkeypatch):
    monkeypatch.setattr(probes, "_NEAR", near)
    model = NETWORKS[name]()
    params = np.append(-3.5, np.full(len(model.names) - 1, -0.2 if name == "dyadwise" else 0.2))
    params = [-2, 0, 0.2, 0.3] if name == "small" else params
    theta = model.transform.to_working(params)
    assert (model.sampler()._plan._reach == residuals.EVERYWHERE) == (name == "small")
    assert _largest_z(model, theta, 0, 150) < 4.5 < _largest_z(model, theta, 0.02, 150)


def test_coefficients_from_other_replicas_bring_no_bias():
    """With a skewed control, those from the same draws give a mean that is off by far more."""
    rng, own, crossed = np.random.default_rng(1), [], []
    for _ in range(600):
        control = rng.exponential(size=(16, 1, 1)) - 1
        values = control**2 - 1
        crossed.append((values - control @ controls.fit_to_cells(values, control, 1)).mean())
        own.append(np.polyfit(control.ravel(), values.ravel(), 1)[1])
    assert abs(np.mean(crossed)) < 3.5 * np.std(crossed) / 600**0.5
    assert abs(np.mean(own)) > 7 * np.std(own) / 600**0.5


@pytest.mark.parametrize(
    ("kind", "params", "options", "gain"),
    [(Autologistic, [-1.2, 0.45], {}, 50), (Potts, [0, 0.1, 0.5], {"classes": 3}, 15)],
)
def test_they_divide_the_draws_of_auto_and_leave_geyers_alone(kind, params, options, gain):
    model = kind(simulate(kind(shape=(5, 60), **options), params, seed=1).draws[0])
    exact, found = fit(model, "exact"), fit(model, eps=0.01, seed=1)
    assert_matches(found, exact.params, exact.llf, exact.bse)
    plain = fit(model, "geyer", start=exact.params, seed=1)
    assert plain.stop.ess < plain.stop.draws
    assert found.stop.ess / found.stop.draws > gain * plain.stop.ess / plain.stop.draws


def test_controls_that_do_not_pay_are_dropped(monkeypatch):
    sampler, calls = type((model := Autologistic("example:hopkins")).sampler()), []

    def useless(self, state, psi, theta, steps, rng):
        calls.append(steps)
        return self.advance(state, psi[None], steps, rng), rng.normal(size=(steps, 3, 64))

    monkeypatch.setattr(sampler, "advance_controlled", useless)
    found = fit(model, eps=0.01, seed=1)
    assert found.converged
    assert 0 < 64 * sum(calls) < found.stop.draws / 10
