"""Profiles, posteriors, the bootstrap, simulations, predictions and checks of mixed models."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
from glmm_systems import GROUPED, MEANS, case, grouped, law, linear, small_posterior
from jobs import answer
from scipy import optimize, special, stats

import distmcml as dm
from distmcml import ConvergenceWarning, InputError
from distmcml.posterior.mixed.priors import MixedPrior
from distmcml.prediction.mixed_averages import over_new_effects


def highest(loglik, start, index, value, bounds):
    def loss(rest):
        return -loglik(np.insert(rest, index, value))

    bounds = [each for k, each in enumerate(bounds) if k != index]
    return -optimize.minimize(loss, np.delete(start, index), bounds=bounds).fun


@pytest.mark.parametrize(
    ("name", "index"),
    [("nbinom2", 3), ("inflated nbinom1", 5), ("correlated", 3), ("correlated", 4)],
)
def test_a_profiles_ends_are_where_quadrature_puts_them(name, index):
    model, system, exact = case(name)
    found = dm.profile(model, model.names[index], seed=1)
    assert found.converged
    for end in found.conf_int():
        drop = exact.loglik - highest(system.loglik, exact.params, index, end, system.bounds)
        is_limit = abs(end) == 1 or end == 0
        assert drop < 1.9207 if is_limit else drop == pytest.approx(1.9207, abs=0.05)


@pytest.mark.parametrize("index", range(2, 13))
def test_every_parameter_of_a_linear_model_has_a_profile(index):
    model = linear(size=300)[0]
    found = dm.profile(model, model.names[index])
    lower, upper = found.conf_int()
    assert lower < found.fit.params[index] < upper
    knots = found._curve.knots
    assert knots[0].slope == pytest.approx(0, abs=1e-4)
    assert found.loglik.max() <= found.fit.llf + 1e-6


def test_a_profile_goes_on_where_another_parameter_reaches_its_limit():
    """As theta falls, the negative binomial accounts for all the zeros."""
    model, system, _ = grouped("nbinom2", "log", [0.7, 0.3, 0.5, 2, -2], 30, 6, zero_columns=1)
    found = dm.profile(model, "theta", seed=1)
    assert found.converged
    lower = found.conf_int()[0]
    bounds = [*system.bounds[:-1], (-30, 5)]
    top = highest(system.loglik, [*found.fit.params[:-1], -4], 3, lower, bounds)
    assert found.fit.llf - top == pytest.approx(1.9207, abs=0.06)


def test_a_profile_that_levels_off_has_an_endless_interval(shared):
    formula = "count ~ spp + mined + (1|site)"
    model = dm.GLMM(shared / "glmm/Salamanders.csv", formula, "nbinom2", ziformula="~ mined")
    assert dm.profile(model, "zi:Intercept", seed=1).conf_int()[0] == -math.inf
    assert dm.profile(model, "theta", seed=1).converged


def test_narrowing_halves_its_grid_twice_and_agrees_with_the_traced_curve(tmp_path):
    model = case("counts")[0]
    found = dm.profile(model, "x", "narrowing", seed=1, out=tmp_path / "run")
    np.testing.assert_allclose(
        [np.ptp(x.grid) / np.ptp(found.grid) for x in found.stages], [1, 0.5, 0.25]
    )
    assert [round(each.draws, -3) for each in found.stages] == [10_000, 20_000, 30_000]
    for each in found.stages:
        gaps = np.interp(each.grid, found.grid, found.loglik) - each.loglik
        assert (np.abs(gaps) < (each.upper - each.lower) + 4 * found.fit.llf_mcse + 0.005).all()
        assert not each.corrections[0].any()
        assert (each.corrections[1:] > 0).all()
    assert "correction 3" in found.summary()
    assert dm.load(tmp_path / "run").to_dict()["stages"] == found.to_dict()["stages"]


@pytest.mark.parametrize("name", ["bernoulli", "inflated"])
def test_a_posterior_and_its_evidence_are_those_of_quadrature(name):
    model, prior, mean, sd, evidence = small_posterior(name)
    found = dm.bayes(model, prior=prior, seed=1)
    assert found.converged
    assert (np.abs(found.params - mean) < 4 * found.mcse).all()
    np.testing.assert_allclose(found.bse, sd, rtol=0.05)
    assert abs(found.log_evidence - evidence) < 4 * found.log_evidence_mcse


def test_the_default_prior_is_stated_in_words_that_give_it_again():
    model = GROUPED["inflated nbinom1"]()[0]
    found = dm.bayes(model, eps=0.2, seed=1, max_draws=200_000)
    again = dm.bayes(model, prior=found.prior, eps=0.2, seed=1, max_draws=200_000)
    assert (found.warnings, found.log_evidence) == ((), again.log_evidence)
    assert list(found.to_arviz().posterior) == list(model.names)
    assert len(dm.predictive(model, found, 20, seed=1).replicates) == 20
    with pytest.raises(InputError, match="levels off in phi"):
        dm.bayes(model, prior="flat")


def test_the_prior_in_its_coordinates_integrates_to_one():
    """So the Jacobians are right, and the share of correlations that are possible."""
    model = linear()[0]
    text = "uniform(0,2),normal(0,1)," + "gamma(2,1)," * 3 + "uniform(-1,1)," * 3
    prior = MixedPrior.of(
        model, text + "normal(0,1)," * 2 + "normal(0,1),uniform(1,3),lognormal(0,1)"
    )
    assert not prior.own.has_evidence
    prior = MixedPrior.of(
        model, text + "normal(0,1)," * 2 + "uniform(-1,1),uniform(1,3),lognormal(0,1)"
    )
    proposal = stats.multivariate_t(np.zeros(13), 1.3, df=6, seed=0)
    params, logs = prior.to_user(x := proposal.rvs(800_000))
    weights = np.exp(prior.log_density(params) + logs - proposal.logpdf(x))
    assert abs(weights.mean() - 1) < 4 * weights.std() / len(x) ** 0.5 < 0.05


def test_a_posteriors_predictions_average_over_it():
    model, prior, *_ = small_posterior("bernoulli")
    result = dm.bayes(model, prior=prior, seed=1)
    grid, y, total = np.linspace(-7, 7, 141), model.counts.reshape(-1, 4), 0
    for mean, variance in result.draws[:2000]:
        chances = special.expit(mean + variance**0.5 * grid)
        weights = special.softmax(
            stats.binom.logpmf(y.sum(axis=1)[:, None], 4, chances) - grid**2 / 2, axis=1
        )
        total += weights @ chances / 2000
    np.testing.assert_allclose(result.predict()["prediction"][::4], total, atol=0.012)
    assert result.simulate(3, seed=1).draws.shape == (3, model.size)


def test_the_bootstrap_of_a_balanced_linear_model_has_the_known_bias_and_spread():
    groups, rows, table = 12, 5, {"y": np.sin(np.arange(60.0)), "g": np.arange(60) // 5}
    found = dm.bootstrap(dm.GLMM(table, "y ~ (1|g)", "gaussian"), [1, 4, 1], 300, seed=1)
    between = 4 + 1 / rows
    assert abs(found.bias[1] + between / groups) < 4 * found.mcse[1]
    assert found.bse[0] == pytest.approx((between / groups) ** 0.5, rel=0.15)


def test_the_bootstrap_refits_each_data_set_and_counts_those_without_an_estimate():
    model = grouped("nbinom2", "log", [1, 0.3, 0.5, 15], 15, 4)[0]
    found, again = (dm.bootstrap(model, [1, 0.3, 0.5, 15], 40, seed=1, workers=k) for k in (1, 2))
    np.testing.assert_array_equal(found.estimates, again.estimates)
    assert 0 < (lost := np.isnan(found.estimates[:, 0]).sum()) < 30
    assert f"{lost} of the data sets" in found.warnings[0]
    assert (np.abs(found.bias[:2]) < 4 * found.mcse[:2]).all()
    with pytest.warns(ConvergenceWarning, match="budget"):
        dm.bootstrap(model, [1, 0.3, 0.5, 15], 40, seed=1, max_draws=10)


def test_simulated_effects_have_their_covariance(command, tmp_path):
    table = pd.DataFrame(
        {"y": np.arange(9000.0) % 7, "x": np.resize([0, 1, 2], 9000), "g": np.arange(9000) // 3}
    )
    table.to_csv(tmp_path / "rows.csv", index=False)
    line = (
        "simulate",
        "glmm",
        tmp_path / "rows.csv",
        "--formula",
        "y ~ x + (x|g)",
        "--family",
        "gaussian",
    )
    assert (
        command(
            *line, "--params", "5,2,4,1,-0.5,0.001", "--seed", 1, "--save", tmp_path / "y.csv"
        ).code
        == 0
    )
    y = pd.read_csv(tmp_path / "y.csv")["y"].to_numpy().reshape(-1, 3)
    np.testing.assert_allclose(np.cov(y[:, 0], y[:, 1] - y[:, 0]), [[4, -1], [-1, 1]], rtol=0.15)
    assert "no random effects could have" in command(*line, "--params", "5,2,4,1,-1.5,1").err


def mean_response(system, params):
    """At each group, row and node, from SciPy's density."""
    eta, dispersion = system.nodes(params)[0], params[len(params) - system.zero_columns - 1]
    mean = MEANS[system.link](eta)
    if system.family.startswith("truncated"):
        mean = mean / -np.expm1(
            law(system.family.removeprefix("truncated_"), "log", eta, dispersion, 1)(0)
        )
    return mean * (1 - system.extra(params))


@pytest.mark.parametrize("name", [name for name in GROUPED if name != "inflated slope"])
def test_each_kind_of_model_predicts_as_quadrature_does_and_is_checked(name):
    model, system, _ = GROUPED[name]()
    result = dm.fit(model, seed=1)
    found, means = result.predict(), mean_response(system, result.params)
    given = (
        (special.softmax(system.joint(result.params), axis=1)[:, None] * means).sum(axis=2).ravel()
    )
    assert (np.abs(found["prediction"] - given) < 4.5 * found["mcse"]).all()
    assert ((found["lower"] < given) & (given < found["upper"])).all()
    np.testing.assert_allclose(
        found["marginal"], (means @ np.exp(system.nodes(result.params)[1])).ravel(), 1e-5
    )
    form = over_new_effects(model, model.rows)
    steps = [
        form.values(result.params + x) - form.values(result.params - x)
        for x in 1e-5 * np.eye(len(result.names))
    ]
    np.testing.assert_allclose(
        form.slopes(result.params), np.transpose(steps) / 2e-5, rtol=1e-4, atol=1e-7
    )
    assert 0.4 < result.residuals("pearson").std() < 1.2
    assert np.isfinite(result.effects().se).all()
    assert dm.gof(result, seed=1).p > 0.005


def test_the_check_finds_zeros_that_a_negative_binomial_cannot_give():
    y = grouped("poisson", "log", [2, 0.3, 0.3, -1.5], 40, 8, zero_columns=1)[1].y.ravel()
    model = dm.GLMM({"y": y, "g": np.arange(320) // 8}, "y ~ (1|g)", "nbinom2")
    assert dm.gof(model, seed=1).tests["zeros"] < 0.01


def test_every_method_gives_the_same_on_ray(isolated):
    model, given = (
        grouped("nbinom1", "log", [1, 0.3, 1, 2, -1], 20, 6, zero_columns=1)[0],
        {"seed": 1, "chains": 2},
    )
    for job in (partial(dm.bayes, model, eps=0.5), partial(dm.bootstrap, model, datasets=4)):
        assert answer(job(engine="ray", **given)) == answer(job(engine="threads", **given))
