"""The method for large networks, which is made to take smaller ones here."""

import numpy as np
import pytest
from graph_systems import G7
from phase_systems import sampled
from systems import assert_matches

from distmcml import ERGM, ConvergenceWarning, fit, simulate
from distmcml.likelihood import restrained_search
from distmcml.mcmc import scores
from distmcml.models.ergm import dyads, network_sampler, sampler
from distmcml.models.sampler import EMPTY

CLUSTERED = "edges + gwesp(0.25, fixed=TRUE)"


@pytest.fixture
def as_large(monkeypatch):
    monkeypatch.setattr(network_sampler, "_LONG_STEP", 1)


def _drawn(formula, params, nodes, **options):
    ties = simulate(ERGM(None, formula, nodes=nodes, **options), params, seed=1).draws[0]
    return ERGM(ties, formula, nodes=nodes, **options)


def _reciprocal():
    model = _drawn("edges + mutual", [-6.5, 5], 800, directed=True)
    return fit(model), sampled(model)


def test_few_draws_give_the_exact_estimate_and_its_errors(as_large):
    exact, model = _reciprocal()
    assert_matches(found := fit(model, seed=1), exact.params, exact.llf)
    assert found.stop.draws < 1000
    np.testing.assert_allclose(found.bse, exact.bse, rtol=0.03)


def test_the_information_rests_on_the_controls_slopes(as_large, monkeypatch):
    def doubled(*given, honest=scores.weighted_slopes):
        slopes, weights = honest(*given)
        return 2 * slopes, weights

    monkeypatch.setattr(scores, "weighted_slopes", doubled)
    exact, model = _reciprocal()
    assert (fit(model, seed=1).bse < 0.8 * exact.bse).all()


def test_a_poor_start_is_mended_under_a_restraint(monkeypatch):
    model, searches = _drawn(CLUSTERED, [-7, 1.6], 1200), []
    usual = fit(model, seed=1)
    settle = restrained_search.RestrainedSearch.settle
    monkeypatch.setattr(network_sampler, "_LONG_STEP", 1)
    monkeypatch.setattr(
        restrained_search.RestrainedSearch, "settle", lambda s: searches.append(s) or settle(s)
    )
    found = fit(model, start=[-6, 3], seed=2)
    assert searches
    assert found.converged
    assert (np.abs(found.params - usual.params) < 4 * np.hypot(found.mcse, usual.mcse)).all()
    assert abs(found.llf - usual.llf) < 4 * np.hypot(found.llf_mcse, usual.llf_mcse)
    np.testing.assert_allclose(found.bse, usual.bse, rtol=0.08)


def test_a_degenerate_model_is_told_apart_in_few_steps(as_large):
    cliques = [(k + a, k + b) for k in range(0, 300, 5) for a in range(5) for b in range(a)]
    ring = [(k, (k + 7) % 600) for k in range(600)]
    with pytest.warns(ConvergenceWarning, match="--taper"):
        found = fit(ERGM(cliques + ring, "edges + gwesp(0.7, fixed=TRUE)"), seed=1)
    assert found.stop.reason in ("degenerate", "slow-mixing")
    assert np.isnan(found.bse).all()
    assert found.run.rounds < 60


def test_loading_ahead_leaves_the_law_as_it_is():
    """Past 100,000 nodes, edges are chosen in another way. Control variates have mean 0 only under
    the right law, and the number of edges is nearly Poisson."""
    nodes, rng = 101_000, np.random.default_rng(1)
    model = ERGM(rng.integers(nodes, size=(20_000, 2)), CLUSTERED, nodes=nodes)
    density, chains = 20_000 / model.size, model.sampler()
    theta = model.transform.to_working([np.log(density), 0])
    state = chains.start(np.full(2, EMPTY), theta)
    chains.advance(state, theta[None], 8, rng)
    rows, controls = chains.advance_controlled(state, theta, theta, 48, rng)
    counts = model.transform.statistics_to_user(rows.transpose(0, 2, 1))[..., 0]
    counts += model.statistics()[0]
    assert abs(counts.mean() - 20_000) < 5 * (20_000 / counts.size) ** 0.5
    assert counts.var() == pytest.approx(20_000, rel=0.5)
    assert abs(controls[:, -1].mean()) < 5 * controls[:, -1].std() / counts.size**0.5


@pytest.mark.parametrize("formula", ["edges + nodecov('x')", "absdiff('x') + edges + mutual"])
def test_a_covariate_with_many_values_is_left_to_the_chains(as_large, monkeypatch, formula):
    nodes = {"id": range(400), "x": np.random.default_rng(1).normal(size=400)}
    options = {"nodes": nodes, "directed": True}
    ties = simulate(ERGM(None, "edges + mutual + nodecov('x')", **options), [-6, 4, 0.3], seed=1)
    exact = fit(ERGM(ties.draws[0], formula, **options))
    assert exact.method == "exact"
    monkeypatch.setattr(dyads, "_MOST_TYPES", (100, 100))
    model = sampled(ERGM(ties.draws[0], formula, **options))
    monkeypatch.setattr(dyads, "independent_rows", _only_a_few(dyads.independent_rows))
    assert_matches(found := fit(model, eps=0.1, seed=1), exact.params, exact.llf, exact.bse)
    assert found.method == "auto"


def _only_a_few(rows):
    def counted(statistics, pairs):
        assert len(pairs) < 10_000
        return rows(statistics, pairs)

    return counted


def test_unknown_dyads_take_the_usual_way_with_a_shorter_path(as_large):
    model = ERGM(G7, "edges + triangle", unknown=[(0, 3), (4, 6), (1, 5)])
    exact = fit(model, "exact")
    assert_matches(fit(model, eps=0.1, seed=1), exact.params, exact.llf)


def test_replicas_with_hubs_that_the_data_lack_have_no_true_errors(as_large, monkeypatch):
    model, degrees = _drawn(CLUSTERED, [-7, 1.6], 1200), sampler.GraphSampler.degrees
    usual = fit(model, seed=1)

    def with_hubs(self, state):
        found = degrees(self, state)
        found[:, :4] += 60 * (len(found) > 1)  # the data are counted alone
        return found

    monkeypatch.setattr(sampler.GraphSampler, "degrees", with_hubs)
    with pytest.warns(ConvergenceWarning, match="4 nodes with 50 ties or more, where yours has 0"):
        found = fit(model, seed=1)
    assert (usual.converged, found.stop.reason) == (True, "slow-mixing")
    np.testing.assert_array_equal(found.params, usual.params)
