"""Predictions and effects against exact answers."""

import numpy as np
import pytest
from prediction_systems import CASES, known, result_at, strip_marginals
from scipy import integrate, special, stats

import distmcml as dm
from distmcml.models.ergm import chances
from distmcml.prediction import slopes


def assert_true(name, **options):
    """No error is beyond what one in 10,000 runs would have, with 15 degrees of freedom."""
    run, exact, se = known(name)
    values, mcse, own = run(1, **options)
    assert np.abs((values - exact) / mcse).max() < stats.t.isf(5e-5 / len(exact), 15)
    assert np.sqrt(np.mean(((values - exact) / mcse) ** 2)) < 1 + 4 / len(exact) ** 0.25
    if se is not None:
        assert np.quantile(np.abs(np.log(own / se)), 0.9) < 0.15


@pytest.mark.parametrize("name", CASES)
def test_a_prediction_is_within_its_errors_and_has_the_right_spread(name):
    assert_true(name)


def test_one_chain_is_enough():
    assert_true("strip", chains=1)


def test_counted_ties_agree_with_enumeration(monkeypatch):
    monkeypatch.setattr(chances, "_LARGEST_EVALUATED", 0)
    assert_true("network plain")


def test_the_harness_rejects_unpooled_slopes_and_wrong_chances(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("distmcml.prediction.request.pooled_slopes", lambda raw, *_: (raw, 0.0))
        with pytest.raises(AssertionError):
            assert_true("long strip")
    monkeypatch.setattr(chances, "logistic", lambda x: special.expit(x + 0.05))
    with pytest.raises(AssertionError):
        assert_true("network plain")


def test_pooling_keeps_what_the_patterns_miss_if_it_is_precise():
    rng = np.random.default_rng(0)
    truth, means, noise = rng.normal(size=(500, 1)), np.full(500, 0.5), np.ones(500)
    for size, kept in ((0.01, 1), (30, 0)):
        errors = size * rng.normal(size=(2, 500, 1))
        found, _ = slopes.pooled_slopes(truth + errors[0], errors[1], noise, means, [[means]])
        assert np.polyfit((truth + errors[0])[:, 0], found[:, 0], 1)[0] == pytest.approx(
            kept, abs=0.2
        )


def test_a_conditional_probability_is_the_logistic_of_the_neighbours():
    grid = np.array([[1, 0, 1], [1, 1, 0], [0, 0, 1]])
    padded = np.pad(2 * grid - 1, 1)
    around = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    result = result_at(dm.Ising(grid), [0.2, 0.3])
    exact = special.expit(2 * (0.2 + 0.3 * around))
    np.testing.assert_allclose(result.predict().grid("conditional"), exact)
    np.testing.assert_allclose(result.residuals(conditional=True), (grid - exact).ravel())


def test_an_autonormal_site_is_predicted_as_its_normal_law_says():
    rng = np.random.default_rng(0)
    y, x, weights = rng.normal(size=6), rng.normal(size=6), 3 * (np.eye(6, k=1) + np.eye(6, k=-1))
    model = dm.Autonormal({"y": y, "x": x}, "y ~ x + offset(x^2)", weights=weights)
    found, means = result_at(model, [1, 2, 0.5, 0.1]).predict(), 1 + 2 * x + x**2
    np.testing.assert_allclose(found["prediction"], means)
    np.testing.assert_allclose(found["se"], 0.1 * np.hypot(1, x))
    np.testing.assert_allclose(found["conditional"], means + 0.1 * weights @ (y - means))


@pytest.mark.parametrize(("family", "inverse"), [("bernoulli", special.expit), ("poisson", np.exp)])
@pytest.mark.parametrize("variance", [0.3, 9])
def test_a_mixed_models_averages_agree_with_quadrature(family, inverse, variance):
    table = {"y": [0, 1, 1, 0, 1, 1], "x": [-1, 0, 2, 1, 0.5, -2], "g": list("aabbcc")}
    result = result_at(dm.GLMM(table, "y ~ x + (x || g)", family), [0.3, -0.5, variance, 0.2])

    def mean(x, params=result.params):
        eta, sd = params[0] + params[1] * x, (params[2] + params[3] * x**2) ** 0.5
        return integrate.quad(lambda z: inverse(eta + sd * z) * stats.norm.pdf(z), -15, 15)[0]

    found = result.predict({"x": [0.7, -3], "g": ["new", "other"]})
    np.testing.assert_allclose(found["fixed"], inverse(0.3 - 0.5 * np.array([0.7, -3])))
    for name in ("marginal", "prediction"):
        np.testing.assert_allclose(found[name], [mean(0.7), mean(-3)], 1e-6)
    slope = np.mean([mean(x + 1e-3) - mean(x - 1e-3) for x in table["x"]]) / 2e-3
    assert result.effects().values[0] == pytest.approx(slope, 1e-4)
    gradient = [mean(1, result.params + x) - mean(1, result.params - x) for x in 1e-3 * np.eye(4)]
    assert result.effect_curves({"x": [1]}).se[0] == pytest.approx(
        50 * np.linalg.norm(gradient), 1e-3
    )


def test_the_intervals_of_a_fit_hold_the_true_probabilities():
    truth, blank = [-1.3, 0.05, 0.6], dm.Autologistic(None, "y ~ col", shape=(40, 6))
    exact = strip_marginals(-1.3 + 0.05 * np.tile(np.arange(1, 7), (40, 1)), 0.6)[0].ravel()
    held = []
    for seed, grid in enumerate(dm.simulate(blank, truth, 60, seed=1).draws):
        found = dm.fit(dm.Autologistic(grid, "y ~ col"), "exact").predict(seed=seed, chains=2)
        held.append(np.mean((found["lower"] < exact) & (exact < found["upper"])))
    assert np.mean(held) == pytest.approx(0.95, abs=4 * np.std(held) / 60**0.5 + 1e-3)
    assert np.mean(held) < 1
