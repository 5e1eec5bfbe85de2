"""Constrained, valued, temporal and many-network models, beside enumeration and R's fits."""

import copy
import json
import math

import networkx as nx
import numpy as np
import pytest
from ergm_cases import PUBLISHED, model_of, published_model
from ergm_systems import NAMES, listed, system_of, table, valued_model
from scipy import integrate, special
from systems import assert_matches

from distmcml import ERGM, ConvergenceWarning, InputError, bayes, fit, predict, simulate
from distmcml.models.ergm.general import sampler as general_sampler
from distmcml.models.ergm.general.sampler import GeneralSampler
from distmcml.models.sampler import DATA

# Their data are as extreme as the constraints allow.
EXTREME = "arcs' degrees", "cycle of three", "b1degrees", "b2degrees", "two modes' degrees"


def worst_z(name):
    """Of the means of the statistics and of their squares."""
    system = system_of(name)
    sampler = (source := system.model.simulator(system.params)).sampler
    state = sampler.start(np.full(sampler.replicas, DATA), source.theta)
    draws = sampler.advance(state, source.theta[None], 8100, np.random.default_rng(1))
    draws = source.restore(draws[100:].transpose(2, 0, 1).reshape(-1, len(system.params)))
    means = np.hstack([draws, draws**2]).reshape(160, -1, 2 * draws.shape[1]).mean(axis=1)
    exact = system.chances(system.params) @ np.hstack([system.columns, system.columns**2])
    return np.abs((means.mean(axis=0) - exact) / means.std(axis=0, ddof=1) * math.sqrt(160)).max()


@pytest.fixture
def as_if_sparse(monkeypatch):
    """A network that can be enumerated is dense, and would have no moves near its edges."""
    monkeypatch.setattr(general_sampler, "_DENSE", 100)


@pytest.mark.parametrize("name", NAMES)
def test_the_sampler_agrees_with_enumeration(name):
    assert worst_z(name) < 4


@pytest.mark.parametrize(
    "name", ["blocks", "operators", "binomial", "uniform", "networks", "waves"]
)
def test_so_do_the_moves_of_sparse_networks(as_if_sparse, name):
    assert worst_z(name) < 4


@pytest.mark.parametrize(
    ("name", "field"), [("edges", "chances"), ("waves", "chances"), ("poisson", "fresh")]
)
def test_that_harness_rejects_a_wrong_proposal_ratio(monkeypatch, as_if_sparse, name, field):
    right = GeneralSampler._plan

    def wrong(*given):
        own = getattr(moves := right(*given), field)
        (own := own * np.linspace(1, 2, len(own)) ** (1 + 9 * (field == "fresh"))).setflags(
            write=False
        )
        return moves._replace(**{field: own})

    monkeypatch.setattr(GeneralSampler, "_plan", wrong)
    assert worst_z(name) > 4


@pytest.mark.parametrize("name", [name for name in NAMES if name not in EXTREME])
def test_a_fit_is_the_exact_one(name):
    system = system_of(name)
    (model := copy.copy(system.model)).factorises = False
    assert_matches(fit(model, seed=1), *system.mle(), rounding=1e-5)


@pytest.mark.parametrize("name", ["networks", "waves", "changes", "blocks", "operators with gaps"])
def test_the_exact_method(name):
    result = fit(system_of(name).model, "auto" if name in NAMES[-3:] else "exact")
    assert result.method == "exact"
    assert_matches(result, *system_of(name).mle(), rounding=1e-5)


@pytest.mark.parametrize("name", EXTREME)
def test_extreme_data_have_no_estimate(name):
    with pytest.warns(ConvergenceWarning):
        assert fit(system_of(name).model, seed=1).stop.reason == "no-finite-estimate"


@pytest.mark.parametrize("name", ["edges", "degrees", "odegrees", "degrees in blocks", *EXTREME])
def test_the_allowed_networks_are_counted(name):
    value, error = system_of(name).model._space.log_count
    assert abs(value - math.log(len(system_of(name).columns))) <= 4 * error + 1e-9
    assert error < 0.01


def test_regular_graphs_are_counted():
    """There are 11,555,272,575 cubic graphs on 12 labelled nodes (OEIS A002829)."""
    model = ERGM(nx.circular_ladder_graph(6), "triangle", constraints="degrees")
    value, error = model._space.log_count
    assert abs(value - math.log(11_555_272_575)) < 4 * error


def test_a_term_that_cannot_change_is_held_at_zero():
    system, formula = (
        system_of("degrees"),
        "edges + gwesp(0.5, TRUE) + absdiff('x') + nodecov('x') + kstar(2)",
    )
    model = ERGM(listed("01 02 12 13 34 45 25"), formula, nodes=table(6), constraints="degrees")
    result = fit(model, seed=1)
    assert_matches(result, np.insert(system.mle()[0], [0, 2, 2], 0), system.mle()[1])
    assert "edges, nodecov.x and kstar2" in result.warnings[0]
    assert f"less {-model._space.log_count[0]:.3f}" in result.warnings[1]


@pytest.mark.parametrize("name", ["degrees in blocks", "cycle of three"])
def test_a_constrained_posterior_and_its_evidence(name):
    system, grid = system_of(name), np.linspace(-8, 8, 2001)
    density = np.exp([system.loglik([x]) for x in grid] - grid**2 / 2) / math.sqrt(2 * math.pi)
    result, evidence = (
        bayes(system.model, prior="normal(0,1)", seed=1),
        integrate.trapezoid(density, grid),
    )
    assert abs(result.params[0] - grid @ density / density.sum()) < 4 * result.mcse[0]
    assert abs(result.log_evidence - math.log(evidence)) < 4 * result.log_evidence_mcse + 1e-3


def test_a_valued_prediction_is_the_dyads_mean():
    data = np.array([[0, 3, 1, 0], [3, 0, 2, 1], [1, 2, 0, 0], [0, 1, 0, 0]])
    result = fit(valued_model(data, "sum + absdiff('x')", "poisson"))
    found, x = predict(result, seed=1), np.array(table(4)["x"])
    tails, heads = np.triu_indices(4, 1)
    means = np.exp(result.params[0] + result.params[1] * np.abs(x[tails] - x[heads]))
    assert found["prediction"] == pytest.approx(means)
    assert list(found["observed"]) == list(data[tails, heads])
    # A dependent term that weighs nothing calls for chains.
    model = valued_model(data, "sum + absdiff('x') + offset(nodecovar)", "poisson", offset_coef=0)
    found = predict(fit(model, seed=1), seed=1)
    assert (np.abs(found["prediction"] - means) < 4 * found["mcse"]).all()


def test_large_counts_are_not_cut_off():
    data = np.triu(np.random.default_rng(1).poisson(300, (6, 6)), 1)
    model = valued_model(data + data.T, "sum", "poisson")
    assert fit(model).params == pytest.approx([math.log(data.sum() / 15)])
    drawn = simulate(model, [math.log(2000)], 50, seed=1)
    assert abs(drawn.statistics.mean() - 30_000) < 4 * math.sqrt(30_000 / 50)


def test_values_without_a_distribution_are_refused():
    with pytest.raises(InputError, match="must be below 0"):
        simulate(ERGM(None, "sum", nodes=4, reference="geometric"), [0.1])
    model = ERGM(None, "sum + mutual('product')", nodes=5, directed=True, reference="poisson")
    with pytest.warns(ConvergenceWarning, match="grow without bound"):
        simulate(model, [1, 1], 8, seed=1)


@pytest.mark.parametrize("formula", ["edges + nodematch('g')", "edges + nodematch('g') + triangle"])
def test_targets_give_the_fit_of_a_network_that_has_them(formula):
    whole = ERGM(listed("01 02 12 13 23 34 05"), formula, nodes=table(6))
    known, model = (
        fit(whole, "exact"),
        ERGM(None, formula, nodes=table(6), target_stats=whole.statistics()),
    )
    assert_matches(fit(model, seed=1), known.params, known.llf, known.bse, rounding=1e-6)


def test_targets_need_not_be_those_of_any_network():
    system, targets = system_of("blocks"), np.array([2.3, 7.4])
    options = {"nodes": table(6), "constraints": "blocks('g', levels2=2)", "target_stats": targets}
    model = ERGM(listed("01 02 12 13 34 45 25"), system.model.formula, **options)
    exact = fit(model, "exact")
    assert system.chances(exact.params) @ system.columns == pytest.approx(targets)
    assert exact.llf == pytest.approx(-special.logsumexp((system.columns - targets) @ exact.params))
    assert_matches(fit(model, seed=1), exact.params, exact.llf, exact.bse)


def test_a_network_is_drawn_from_targets_alone():
    model = ERGM(None, "edges + concurrent", nodes=5000, target_stats=[1750, 600])
    drawn = simulate(model, fit(model, eps=0.2, seed=1), 16, seed=1)
    assert (
        np.abs(drawn.statistics.mean(axis=0) - [1750, 600]) < drawn.statistics.std(axis=0)
    ).all()


@pytest.mark.parametrize(
    ("targets", "message"), [([3], "one number for each"), ([20, 500], "No network was found")]
)
def test_bad_targets(targets, message):
    with pytest.raises(InputError, match=message):
        ERGM(None, "edges + triangle", nodes=30, target_stats=targets)


@pytest.mark.parametrize("more", ["", " + kstar(2)", " + F(~kstar(2), ~absdiff('x') > 0.4)"])
def test_empty_and_full_cells_are_fitted_in_the_limit(more):
    edges, nodes = listed("01 02 12 13 04 05 06 15 25"), table(7)
    cells = "nodematch('g', diff=TRUE)"
    result = fit(ERGM(edges, f"edges + {cells}{more}", nodes=nodes), seed=1)
    held = ERGM(edges, f"edges{more}", nodes=nodes, constraints="blocks('g', levels2=c(1, 3))")
    known, free = fit(held, "exact"), np.isfinite(result.params)
    assert list(result.params[1:3]) == [math.inf, -math.inf]
    assert (np.abs(result.params[free] - known.params) <= 4 * result.mcse[free] + 1e-6).all()
    assert abs(result.llf - known.llf) <= 4 * result.llf_mcse + 1e-5
    assert result.aic == pytest.approx(2 * free.sum() - 2 * result.llf)
    assert (simulate(result, draws=20, seed=1).statistics[:, 1:3] == [3, 0]).all()
    assert predict(result)["prediction"][[0, -1]].tolist() == [1, 0]


def test_waves_to_come_follow_the_markov_chain():
    """Each dyad forms a tie with one chance, and keeps it with another."""
    ties = {"wave": [1] * 4, "source": [0, 1, 2, 3], "target": [1, 2, 3, 4]}
    model = ERGM(ties, "Form(~edges) + Persist(~edges)", waves="wave", nodes=10)
    drawn = simulate(model, special.logit([0.1, 0.7]), 200, steps=3, monitor="edges", seed=1)
    edges, expected = drawn.statistics[:, -1].reshape(200, 3), 4
    assert list(map(len, drawn.draws)) == edges.ravel().tolist()
    for step in edges.T:
        expected = 0.7 * expected + 0.1 * (45 - expected)
        assert abs(step.mean() - expected) < 4 * step.std() / math.sqrt(200)
    before, after = ({*map(tuple, each.tolist())} for each in drawn.draws[3:5])
    assert drawn.statistics[4, :2].tolist() == [len(before | after), len(before & after)]


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_fits_of_r(shared, name):
    known = next(x for x in json.loads((shared / "ergm_fits.json").read_text()) if x["id"] == name)
    result = fit(model := published_model(shared, known), eps=0.1, seed=1)
    wanted, errors = (
        np.array(known["coef"], float),
        np.hypot(result.mcse, known.get("r_mcse", 1e-7)),
    )
    assert list(result.names) == known["names"]
    np.testing.assert_allclose(model.statistics(), known["statistics"])
    assert np.isclose(result.params, wanted, rtol=0, atol=4 * errors).all()
    np.testing.assert_allclose(result.bse, known["se"], rtol=0.08)
    if "loglik" in known:
        assert result.llf == pytest.approx(known["loglik"], abs=1e-6)


def test_a_subset_of_waves_has_none_to_come():
    model = model_of("waves", "Form(~edges) + Persist(~edges) + Form(~edges, subset=1, label='x')")
    assert not any(map(len, simulate(model, [-40, -40, 80], 3, steps=1, seed=1).draws))


def test_a_posterior_takes_no_limit_beside_an_infinite_offset():
    formula = "edges + offset(nodematch('g', levels=1)) + nodematch('g', levels=2)"
    model = ERGM(listed("03 14 25 04"), formula, nodes=table(6), offset_coef=-math.inf)
    found = predict(bayes(model, prior="normal(0,1)", eps=0.3, seed=1))["prediction"]
    assert found[0] == 0
    assert found[-1] > 0.05


@pytest.mark.parametrize("scale", [1, 10, 200])
def test_a_geometric_law_with_extra_zeros(scale):
    values = np.array([2, 1, 4, 7, 3, 2, 5]) * scale
    ties = {"source": range(7), "target": range(1, 8), "value": values}
    model = ERGM(ties, "sum + nonzero", nodes=30, response="value", reference="geometric")
    ratio, odds = 1 - 1 / values.mean(), 7 / (435 - 7)
    assert fit(model).params == pytest.approx(np.log([ratio, odds * (1 - ratio) / ratio]), 1e-5)


def test_independent_values_are_predicted_exactly():
    ties = {"source": [*"aabc"], "target": [*"bccd"], "value": [3, 1, 2, 6]}
    found = predict(fit(ERGM(ties, "sum", response="value")))
    assert found["prediction"] == pytest.approx(2)
    assert found["se"] == pytest.approx((2 / 6) ** 0.5)
