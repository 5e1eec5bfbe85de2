"""Phases that chains do not visit by themselves: finding them, and sampling across them."""

import graph_systems
import numpy as np
import pytest
from field_systems import THREE, TWO, frustrated, lattice
from phase_systems import draw_case, pens_with, sampled, senders_with
from scipy import special
from systems import assert_matches, pearson

from distmcml import ERGM, ConvergenceWarning, InputError, Ising, fit
from distmcml.likelihood import finish
from distmcml.mcmc.free_energy import FreeEnergy
from distmcml.models.sampler import DATA, Bias

KNOTS, HEIGHTS = np.array([-3.0, -1.0, 0.5, 4.0]), np.array([1.0, -1.5, 1.2, -0.5])


def _field_p_value(model, truth, told):
    """Pearson's test of draws under a weight. The sampler is `told` so many times that weight."""
    rng, sampler = np.random.default_rng(1), model.sampler().biased
    theta, direction = rng.normal(0, 0.3, (2, len(model.names)))
    logs, tilts = (truth.log_probabilities(model.transform.to_user(t)) for t in (theta, direction))
    logs = logs + np.interp(tilts - tilts[truth.fits], KNOTS, HEIGHTS)
    state = sampler.start(np.full(40_000, DATA), theta)
    sampler.advance_biased(state, theta, Bias(direction, KNOTS, told * HEIGHTS), 30, rng)
    return pearson(truth.index(state[0]), special.log_softmax(logs))


@pytest.mark.parametrize(
    "system",
    [
        lambda: lattice("0/1", TWO, "y ~ x"),
        lambda: lattice("±1", TWO, directions=True),
        lambda: lattice("potts", THREE, "y ~ x"),
        lambda: frustrated(),
    ],
)
def test_a_fields_draws_follow_the_weight(system):
    assert _field_p_value(*system(), told=1) > 1e-4
    assert _field_p_value(*system(), told=0.5) < 1e-4


@pytest.mark.parametrize("told", [1, 0.8])
def test_a_networks_draws_follow_the_weight(told):
    edges = [(0, 1), (1, 2), (0, 2), (2, 3), (3, 4)]
    model, graphs = ERGM(edges, "edges + triangle + kstar(2)"), graph_systems.all_graphs(5)
    measures = graph_systems.edges, graph_systems.triangles, graph_systems.stars
    rows = np.column_stack([each(graphs) for each in measures]) - model.statistics()
    rows, rng, sampler = rows @ model.transform.basis, np.random.default_rng(1), model.sampler()
    theta, direction = rng.normal(0, 0.3, (2, 3))
    state, bias = sampler.start(np.full(20_000, DATA), theta), Bias(direction, KNOTS, HEIGHTS)
    drawn = sampler.advance_biased(state, theta, bias._replace(log_weights=told * HEIGHTS), 10, rng)
    values, cells = np.unique((rows @ direction).round(6), return_inverse=True)
    chances = np.bincount(cells, special.softmax(rows @ theta + bias.at(rows)))
    seen = np.abs((direction @ drawn[-1])[:, None] - values).argmin(axis=1)
    assert (pearson(seen, np.log(chances)) > 1e-4) == (told == 1)


def test_a_barrier_is_learnt_before_any_replica_could_cross_it():
    def log_density(x):
        return -60 * (x**2 - 1) ** 2 + 4 * x

    rng, energy = np.random.default_rng(1), FreeEnergy(np.linspace(-1, 1, 41), 32)
    x = np.resize([-1.0, 1.0], 32)
    for _ in range(40):
        weights, path = energy.log_weights, []
        for _ in range(64):
            new = x + 0.02 * rng.standard_normal(32)
            old_log, new_log = (
                log_density(v) + np.interp(v, energy.knots, weights) for v in (x, new)
            )
            path.append(x := np.where(new_log - old_log > -rng.exponential(size=32), new, x))
        energy.learn(energy.places(np.transpose(path)), 64)
    assert energy.is_connected
    assert energy.transits.sum() < 16
    assert np.ptp((energy.log_masses - log_density(energy.knots))[1:-1]) < 6


def _pens():
    """At the estimate, one herd in 200 has a nearly full pen, behind a barrier of e^-13."""
    return pens_with([1, 0, 3, 1, 7, 0, 2, 1, 5, 0], 50)


def _senders():
    degrees = np.resize([1, 0, 3, 1, 5, 0, 2, 1, 4, 2], 48)
    return senders_with(degrees, np.zeros(48, int), np.random.default_rng(1))


@pytest.mark.parametrize("system", [_pens, _senders])
def test_a_local_phase_is_found_and_weighed(system):
    case = system()
    found = fit(sampled(case.model), eps=0.2, seed=1)
    assert found.method == "multicanonical"
    assert "nothing like yours" in found.warnings[-1]
    assert_matches(found, case.params, case.llf)
    np.testing.assert_allclose(found.bse, case.bse, rtol=0.1)


@pytest.fixture
def unsearched(monkeypatch):
    def nothing(*_):
        return []
        yield

    with monkeypatch.context() as patch:
        patch.setattr(finish, "find_suspects", nothing)
        return fit(sampled(_pens().model), eps=0.2, seed=1)


def test_without_the_search_that_fit_is_wrong(unsearched):
    assert unsearched.converged
    assert np.abs(unsearched.bse / _pens().bse - 1).max() > 0.2


@pytest.mark.parametrize("method", ["geyer", "isremc"])
def test_other_methods_refuse_it(method, unsearched):
    with pytest.warns(ConvergenceWarning, match="another phase.*'auto'"):
        found = fit(_pens().model, method, start=unsearched.params, eps=0.2, seed=1)
    assert found.stop.reason == "hidden-phase"
    assert np.isnan([*found.bse, found.llf]).all()


def test_a_small_network_whose_estimate_rests_on_the_complete_graph():
    model = ERGM(
        [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3), (4, 5), (5, 6)], "edges + triangle"
    )
    exact = fit(model, "exact")
    assert_matches(
        fit(model, "multicanonical", eps=0.1, seed=1), exact.params, exact.llf, exact.bse
    )


def test_a_first_order_transition():
    case = draw_case("complete-potts", 0, scale=0.1)
    found = fit(case.model, "multicanonical", eps=0.2, seed=1)
    assert_matches(found, case.params, case.llf)


def test_a_sampler_without_cluster_moves_is_not_given_them():
    with pytest.raises(InputError, match="swendsen-wang"):
        fit(Ising(TWO, sampler="gibbs"), "multicanonical")


def test_a_complete_graph_without_a_barrier_is_no_phase_at_a_small_eps():
    exact = fit(model := ERGM(graph_systems.G6, "edges + triangle", nodes=6), "exact")
    found = fit(model, eps=0.0008, seed=1)
    assert found.method == "auto"
    assert_matches(found, exact.params, exact.llf)
