"""Models that fall into independent parts are solved exactly, at any size."""

import json

import numpy as np
import pytest
from field_systems import Truth
from phase_systems import SYSTEMS, cliques, draw_case

from distmcml import ERGM, Autologistic, Ising, Potts, fit, profile
from distmcml.models.ergm import enumeration
from distmcml.models.hessian import observed_moments
from distmcml.models.protocols import hessian_of

GRAPHS = {
    "tree": [(0, 1), (0, 2), (2, 3), (2, 4), (4, 5), (1, 6), (7, 6)],
    "cliques": cliques(2, 4),
    "clique": cliques(1, 8),
    "mixed": [(0, 1), (1, 2), (2, 3), (3, 0), (4, 5), (5, 6), (4, 6)],
}
FORMS = {"potts": Potts, "±1": Ising, "0/1": Autologistic, "centred": Autologistic}


def enumerated(model, theta):
    sums = enumeration.exact_moments(model._space, model._working, theta, lambda _: None)
    return observed_moments(*sums, hessian_of(model), len(theta))


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("variant", ["plain", "covariate", "unobserved", "weights"])
def test_a_fields_sum_is_that_of_enumeration(graph, form, variant):
    rng, pairs, classes = np.random.default_rng(1), np.array(GRAPHS[graph]), 2 + (form == "potts")
    labels, x = np.array([0, 1, 1, 2, 0, 0, 1, 2]) % classes, np.array([0, 1, 1, 3, 0, 2, 1, 1.5])
    labels[[1, 6]] = -1 if variant == "unobserved" else labels[[1, 6]]
    weights = rng.uniform(-1, 2, len(pairs)) if variant == "weights" else np.full(len(pairs), 0.5)
    data = {"y": np.where(labels < 0, "?", labels.astype(str)), "x": x}
    design = np.column_stack([np.ones(8), x])[:, : 1 + (variant != "plain")]
    options = {"edges": np.column_stack([pairs, weights]), "centred": True}
    model = FORMS[form](
        data,
        "y ~ 1" if variant == "plain" else "y ~ x",
        **dict(list(options.items())[: 1 + (form == "centred")]),
    )
    truth = Truth(form, labels, design, [pairs], classes, weights)
    theta, axes = rng.normal(0, 0.5, len(model.names)), 1e-4 * np.eye(len(model.names))

    def loglik(point):
        return truth.loglik(model.transform.to_user(point))

    found = model.exact_moments(theta)
    assert model.factorises or (graph, variant) == ("clique", "weights")
    assert -found.log_constant == pytest.approx(loglik(theta))
    slopes = [(loglik(theta + h) - loglik(theta - h)) / 2e-4 for h in axes]
    np.testing.assert_allclose(-found.mean, slopes, atol=1e-6)
    if form != "centred":
        bends = [(2 * loglik(theta) - loglik(theta + h) - loglik(theta - h)) / 1e-8 for h in axes]
        np.testing.assert_allclose(np.diag(found.covariance), bends, atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("edges + ostar(2) + nodeocov('x') + absdiff('x')", {}),
        ("edges + istar(2) + idegree(1) + nodematch('g')", {}),
        ("edges + gwodegree(0.4) + nodeicov('x')", {}),
        ("edges + mutual + nodeocov('x') + nodematch('g')", {}),
        ("edges + mutual(same='g') + asymmetric + absdiff('x')", {}),
        ("hamming('old') + mutual", {"edgecov": {"old": np.eye(4, k=1)}}),
        ("edges + nodeicov('x')", {"constraints": "bd(maxout=2)"}),
    ],
)
@pytest.mark.parametrize("unknown", [None, [(0, 3), (3, 0), (2, 1), (0, 2)]])
def test_a_networks_sum_is_that_of_enumeration(formula, options, unknown):
    nodes = {"id": range(4), "x": [0.5, 2, 1, 1], "g": [0, 0, 1, 1]}
    edges = [(0, 1), (1, 0), (1, 2), (3, 2), (2, 3), (3, 1)]
    model = ERGM(edges, formula, nodes=nodes, directed=True, unknown=unknown, **options)
    theta = np.random.default_rng(2).normal(0, 0.4, len(model.names))
    assert model.factorises
    for found, summed in zip(model.exact_moments(theta), enumerated(model, theta), strict=True):
        assert found is summed is None or np.allclose(found, summed, atol=1e-9)


@pytest.mark.parametrize("star", ["b1star(2)", "b2star(2)"])
def test_two_mode_stars_factorise(star):
    model = ERGM(
        np.array([[1, 1, 0, 1], [0, 1, 0, 0], [1, 0, 0, 0]]), f"edges + {star}", bipartite=True
    )
    theta = np.array([-0.3, 0.2])
    assert model.factorises
    np.testing.assert_allclose(
        model.exact_moments(theta).covariance, enumerated(model, theta).covariance
    )


def test_models_that_do_not_factorise_are_sampled():
    edges = [(0, 1), (1, 0), (1, 2), (3, 2), (2, 3), (3, 1)]
    assert not ERGM(edges, "edges + ostar(2) + mutual", directed=True).factorises
    assert not ERGM(edges, "edges + ostar(2) + istar(2)", directed=True).factorises
    assert not ERGM(edges, "edges + kstar(2)", directed=False).factorises
    assert not Autologistic(np.eye(3)).factorises
    assert not Ising([0, 1, 1, 0], edges=cliques(1, 4), sampler="gibbs").factorises


@pytest.mark.parametrize("system", [name for name in SYSTEMS if name != "torus"])
@pytest.mark.parametrize("seed", range(3))
def test_large_models_near_their_transitions(system, seed):
    case = draw_case(system, seed, scale=0.5)
    found = fit(case.model)
    assert (found.method, found.converged) == ("exact", True)
    assert (np.abs(found.params - case.params) < 1e-3 * case.bse).all()
    np.testing.assert_allclose([*found.bse, found.llf], [*case.bse, case.llf], rtol=1e-3)


def test_the_profile_of_such_a_model_is_exact():
    case = draw_case("pens", 1, scale=0.2)
    assert profile(case.model, "Intercept").stop.reason == "exact"


@pytest.mark.parametrize("name", ["ergm-ostar", "ergm-senders", "pens", "torus-loglik"])
def test_the_cases_that_once_converged_to_wrong_answers(name, shared, command, monkeypatch):
    monkeypatch.chdir(folder := shared.parent / "cases" / "hidden-phases" / name)
    case = json.loads((folder / "case.json").read_text())
    found = command(*case["args"], "--seed", 1, "--json")
    assert found.code == 0
    for estimate, mle, se in zip(found.json["estimates"], case["mle"], case["se"], strict=True):
        assert abs(estimate["value"] - mle) <= 4 * estimate["mcse"] + 1e-4 * se
        assert estimate["se"] == pytest.approx(se, rel=0.05)
    loglik = found.json["loglik"]
    assert abs(loglik["value"] - case["loglik"]) <= 4 * loglik["mcse"] + 1e-6
    assert loglik["mcse"] < 0.5
