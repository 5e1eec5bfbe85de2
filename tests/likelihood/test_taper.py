"""Tapered random graph models, against sums over every graph."""

import graph_systems as graphs
import numpy as np
import pytest
from scipy import optimize, special
from systems import assert_matches, pearson

import distmcml
from distmcml import ERGM, ConvergenceWarning, InputError, fit
from distmcml.models.sampler import DATA

FORMULA = "edges + triangle"


def _rows(nodes):
    every = graphs.all_graphs(nodes)
    return np.column_stack([graphs.edges(every), graphs.triangles(every)])


def _logs(rows, params, centre, weights):
    return special.log_softmax(rows @ params - (rows - centre) ** 2 @ weights)


def _solve(rows, centre, weights):
    """The parameters at which the tapered model's mean is its centre."""
    found = optimize.root(lambda x: np.exp(_logs(rows, x, centre, weights)) @ rows - centre, [0, 0])
    assert found.success
    return found.x


@pytest.mark.parametrize(("ratio", "is_right"), [(1.0, True), (1.2, False)])
def test_draws_follow_the_tapered_density(ratio, is_right):
    model = ERGM([(0, 1), (1, 2), (0, 2), (2, 3), (3, 4)], FORMULA, taper=ratio)
    rows, params, sampler = _rows(5), np.array([0.4, 0.7]), model.sampler()
    theta = model.transform.to_working(params)
    state = sampler.start(np.full(20_000, DATA), theta)
    drawn = sampler.advance(state, theta[None], 10, np.random.default_rng(1))[-1].T
    drawn = model.transform.statistics_to_user(drawn) + model.statistics()
    values, cells = np.unique(rows @ [100, 1], return_inverse=True)
    chances = np.bincount(cells, np.exp(_logs(rows, params, [5, 1], [1 / 5, 1])))
    seen = np.searchsorted(values, drawn.round() @ [100, 1])
    assert (pearson(seen, np.log(chances)) > 1e-4) == is_right


def test_the_estimate_its_errors_and_its_likelihood():
    """The errors are by the delta method, with the centre following the data."""
    model, rows, centre = ERGM(graphs.G6, FORMULA, taper=True), _rows(6), np.array([7.0, 2.0])
    params = _solve(rows, centre, weights := 1 / (4 * centre))
    logs = _logs(rows, params, centre, weights)
    slopes = [(_solve(rows, centre + h, weights) - params) / 1e-4 for h in 1e-4 * np.eye(2)]
    covariance = np.transpose(slopes) @ np.cov(rows.T, aweights=np.exp(logs), ddof=0) @ slopes
    llf, exact = logs[(rows == centre).all(axis=1)][0], fit(model, "exact")
    np.testing.assert_allclose([*exact.params, exact.llf], [*params, llf], atol=1e-6)
    np.testing.assert_allclose(exact.cov_params(), covariance, rtol=2e-3)
    found = fit(model, seed=1)
    assert_matches(found, params, llf, np.sqrt(np.diag(covariance)))
    assert (found.mcse < 0.05 / 3 * found.bse).all()


def test_a_degenerate_model_names_the_taper_and_is_fitted_with_it(command):
    ties = [(k + a, k + b) for k in range(0, 60, 4) for a, b in [(0, 1), (0, 2), (1, 2), (1, 3)]]
    ties += [(k + 2, k + 3) for k in range(0, 40, 4)]
    with pytest.warns(ConvergenceWarning, match="degenerate.*--taper"):
        fit(ERGM(ties, FORMULA), eps=0.2, seed=1)
    found = fit(model := ERGM(ties, FORMULA, taper=True), eps=0.2, seed=1)
    assert found.converged
    drawn = distmcml.simulate(model, found.params, draws=256, seed=2).statistics
    assert (np.abs(drawn.mean(axis=0) - model.statistics()) < 0.4 * drawn.std(axis=0)).all()
    line = "fit", "ergm", "example:flobusiness", "--formula", FORMULA, "--eps", 0.3, "--json"
    assert "tapered at r = 2," in command(*line, "--taper").json["model"]
    assert "tapered at r = 1.5," in command(*line, "--taper", 1.5).json["model"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("edges", {}, "needs no taper"),
        ("edges + gwesp", {}, "fixed=TRUE"),
        (FORMULA, {"unknown": [(0, 5)]}, "unknown dyads"),
        (FORMULA, {"taper": -1}, "taper must be"),
        (FORMULA, {"taper": "yes"}, "taper must be"),
    ],
)
def test_what_cannot_be_tapered(formula, options, message):
    with pytest.raises(InputError, match=message):
        ERGM(graphs.G6, formula, **{"taper": True, **options})


@pytest.mark.parametrize(
    "job",
    [
        distmcml.bayes,
        distmcml.bootstrap,
        lambda model: distmcml.profile(model, "edges"),
        lambda model: fit(model, "mple"),
        lambda model: fit(model, "isremc"),
    ],
)
def test_jobs_that_would_ignore_the_centre_refuse(job):
    with pytest.raises(InputError, match="centred on its data"):
        job(ERGM(graphs.G6, FORMULA, taper=True))
