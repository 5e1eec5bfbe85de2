import math

import numpy as np
import pytest
from glmm_designs import random_design
from glmm_systems import CASES, GROUPED, Nested, case, crossed, derivatives, linear
from scipy import special, stats

from distmcml import GLMM, ConvergenceWarning, fit
from distmcml.engine.options import RunOptions
from distmcml.engine.routine import OutOfTimeError
from distmcml.likelihood.glmm import chain, multistart
from distmcml.likelihood.glmm.evaluation import EvaluateTask, LikelihoodEstimate
from distmcml.likelihood.glmm.setup import set_up_glmm
from distmcml.mcmc.job import Job
from distmcml.models.glmm import proposals, scan


def assert_agrees(result, params, loglik, slack=0.0):
    assert result.converged, result.stop.message
    assert (np.abs(result.params - params) <= 4 * result.mcse + slack + 1e-5).all()
    assert abs(result.llf - loglik) <= 4 * result.llf_mcse + slack + 1e-5


def evaluate(model, params, seed, batches, stages=0):
    setup, sampler = set_up_glmm(model, Job(RunOptions(chains=1), None))
    blocks, theta = len(model.layout.edges) - 1, setup.chart.to_working(params)
    state = {"stages": np.full(blocks, stages), "leapfrog_steps": np.full(blocks, 3)}
    task = EvaluateTask(theta, setup.chart.natural(theta), batches, np.ones(len(theta)), False)
    _, batch = sampler.advance(0, state, task, np.random.default_rng(seed))
    return setup.chart, LikelihoodEstimate.of(task, [batch], setup.chart)


def assert_evaluates(model, loglik, params, stages=0):
    transform, estimate = evaluate(model, params, 1, 2048, stages)
    gradient, hessian = derivatives(lambda theta: loglik(transform.to_user(theta)), estimate.theta)
    found = np.append(estimate.gradient, estimate.value + model.constant)
    differences = found - np.append(gradient, loglik(np.array(params)))
    assert (np.abs(differences) < 4.5 * np.sqrt(np.diag(estimate.noise)) + 1e-9).all()
    sizes = np.sqrt(np.abs(np.diag(hessian)))
    assert (np.abs(estimate.information + hessian) < 0.05 * np.outer(sizes, sizes)).all()


@pytest.mark.parametrize("stages", [0, 12])
def test_the_derivatives_of_a_crossed_block_are_those_of_quadrature(stages):
    assert_evaluates(*crossed(), [0.2, 0.7, 1.5, 0.8], stages)


@pytest.mark.parametrize(
    ("name", "params"), [("counts", [0.1, 0.4, 0.6]), ("slopes", [0.1, 0.4, 0.6, 1.4])]
)
def test_the_derivatives_away_from_the_maximum(name, params):
    model, system, _ = case(name)
    assert_evaluates(model, system.loglik, params)


def test_the_derivatives_of_crossed_correlated_terms_are_those_of_the_normal_law():
    assert_evaluates(*linear(size=60), [2, 1, 0.5, 0.2, 0.3, 0.3, -0.2, 0.1, 0.3, 0.2, 0.4, 0.3, 2])


def test_that_check_rejects_draws_that_do_not_follow_their_density(monkeypatch):
    laws = proposals.tables().copy()
    laws[..., :2] *= 1.02
    monkeypatch.setattr(chain, "tables", lambda: laws)
    with pytest.raises(AssertionError):
        assert_evaluates(*crossed(), [0.2, 0.7, 1.5, 0.8])


@pytest.mark.parametrize("stages", [0, 8])
def test_the_stated_errors_are_the_spread_over_seeds(stages):
    model = crossed()[0]
    found = [evaluate(model, [0.2, 0.7, 1.5, 0.8], seed, 16, stages)[1] for seed in range(200)]
    spread = np.std([[*each.gradient, each.value] for each in found], axis=0)
    stated = np.sqrt(np.mean([np.diag(each.noise) for each in found], axis=0))
    np.testing.assert_allclose(stated, spread, rtol=0.25)
    spread = np.std([np.diag(each.information) for each in found], axis=0)
    stated = np.sqrt(np.mean([np.diag(each.information_errors[0]) ** 2 for each in found], axis=0))
    np.testing.assert_allclose(stated, spread, rtol=0.35)


@pytest.mark.parametrize(
    ("name", "stages"), [*((name, 0) for name in GROUPED), ("correlated", 12), ("nbinom2", 12)]
)
def test_the_derivatives_of_each_kind_of_model(name, stages):
    model, system, truth = GROUPED[name]()
    assert_evaluates(model, system.loglik, truth, stages)


@pytest.mark.parametrize("name", CASES)
def test_fits_agree_with_quadrature(name):
    model, _, exact = case(name)
    result = fit(model, seed=1)
    assert_agrees(result, exact.params, exact.loglik)
    np.testing.assert_allclose(result.bse, exact.bse, rtol=0.03)


def test_ten_pairs_where_laplace_gives_2_76():
    result = fit(case("pairs")[0], eps=0.01, seed=1)
    assert math.sqrt(result.params[1]) == pytest.approx(3.578, abs=0.02)
    assert_agrees(result, [0, 3.578**2], -11.9355, slack=0.004)


def test_coverage():
    model, _, exact = case("counts")
    results = [fit(model, seed=seed, workers=1) for seed in range(150)]
    # A true 95% falls below this once in a thousand times.
    assert sum(result.mc_region().contains(exact.params) for result in results) >= 133


def test_a_far_start_reaches_the_same_answer():
    model, _, exact = case("counts")
    assert_agrees(fit(model, start=[4, -3, 50], seed=1), exact.params, exact.loglik)


def test_predicted_effects_are_the_conditional_moments():
    model, system, exact = case("counts")
    found = fit(model, eps=0.01, seed=1).random_effects["g"]
    grid = np.linspace(-6, 6, 601)
    means = np.exp((system.x @ exact.params[:2] + system.offset)[:, None] + grid)
    logs = stats.poisson.logpmf(system.y[:, None], means).reshape(30, 3, -1).sum(axis=1)
    weights = special.softmax(logs - grid**2 / (2 * exact.params[2]), axis=1)
    assert found.levels == tuple(map(str, range(30)))
    np.testing.assert_allclose(found.mean, weights @ grid, atol=0.03)
    np.testing.assert_allclose(found.sd**2, weights @ grid**2 - (weights @ grid) ** 2, rtol=0.15)


def test_a_variance_at_zero_is_a_boundary():
    y, groups = np.tile([0, 1, 1], 8), np.repeat(np.arange(8), 3)
    result = fit(GLMM({"y": y, "g": groups}, "y ~ (1|g)"), seed=1)
    assert (result.converged, result.boundary, result.params[1]) == (True, ("var(g)",), 0)
    assert result.params[0] == pytest.approx(math.log(2))
    system = Nested(y, np.ones(24), np.ones((24, 1)), groups)
    assert result.llf == pytest.approx(system.loglik(result.params))
    assert math.isnan(result.bse[1])
    assert "on the boundary" in result.summary()


@pytest.mark.parametrize("seed", range(2))
def test_a_flat_ridge_is_not_taken_for_a_summit(monkeypatch, seed):
    """Its log-likelihood changes by under 0.05 as the variance goes from 80 to 400."""
    monkeypatch.setattr(
        "distmcml.likelihood.glmm.monte_carlo_newton._MAX_UNCLEAR_WORK", (1e9, 2**10)
    )
    with pytest.warns(ConvergenceWarning, match=r"var\(g\)"):
        assert not fit(GLMM(*random_design(275)), seed=seed).converged


@pytest.mark.filterwarnings("ignore::distmcml.ConvergenceWarning")
@pytest.mark.parametrize("design", [*range(1, 13), 115, 325])
def test_two_seeds_agree_on_a_random_design(design):
    one, other = (fit(GLMM(*random_design(design)), seed=seed) for seed in (1, 2))
    assert one.stop.reason == other.stop.reason
    if one.converged:
        assert (
            np.abs(one.params - other.params) <= 4.5 * np.hypot(one.mcse, other.mcse) + 1e-6
        ).all()
        np.testing.assert_allclose(one.bse, other.bse, rtol=0.1)


@pytest.mark.parametrize("budget", [{"max_draws": 3000}, {"max_time": 1e-6}])
def test_a_spent_budget_is_not_convergence(budget):
    with pytest.warns(ConvergenceWarning):
        result = fit(case("pairs")[0], eps=0.002, seed=1, **budget)
    assert result.stop.reason == next(iter(budget)).replace("_", "-")


def test_weights_that_annealing_cannot_mend_are_reported(monkeypatch):
    monkeypatch.setattr(chain, "_MAX_STAGES", 8)
    monkeypatch.setattr(scan, "_LARGE", math.inf)
    with pytest.warns(ConvergenceWarning, match="cannot be trusted"):
        assert fit(case("large")[0], seed=1).stop.reason == "degenerate-weights"


CBPP = "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)"
SALAMANDER = "Mate ~ 0 + Cross + (1|Female) + (1|Male)"


@pytest.mark.parametrize(
    ("name", "formula", "params", "loglik", "slack"),
    [
        ("BoothHobert", "y ~ 0 + x1 + (1|z1)", [6.13216, 1.76646], -44.05626, 0),
        ("cbpp", CBPP, [-1.39923, -0.99140, -1.12782, -1.57947, 0.41928], -91.98337, 0),
        ("salamander", SALAMANDER, [1.017, 0.322, -1.938, 0.996, 1.376, 1.231], -207.60, 0.005),
    ],
)
def test_the_reference_fits(shared, name, formula, params, loglik, slack):
    result = fit(GLMM(shared / "glmm" / f"{name}.csv", formula), seed=1)
    assert_agrees(result, params, loglik, slack)


@pytest.mark.parametrize(
    ("name", "formula", "family", "boundary"),
    [
        ("Booth2", "y ~ 0 + x1 + (1|z1) + (1|z2)", "bernoulli", ["var(z2)"]),
        ("bacteria", "y ~ trt + I(week > 2) + (1|ID)", "bernoulli", []),
        ("cbpp2", "Y ~ factor(period) + (1|herd)", "bernoulli", []),
        (
            "grouseticks",
            "TICKS ~ factor(YEAR) + HEIGHT + (1|LOCATION/BROOD) + (1|INDEX)",
            "poisson",
            [],
        ),
        ("murder", "y ~ 1 + (1|race)", "poisson", []),
        ("radish2", "resp ~ Region*Site + (1|Block) + (1|Pop) + (1|id)", "poisson", []),
    ],
)
def test_the_other_tables_fit_by_the_command(shared, command, name, formula, family, boundary):
    table = shared / "glmm" / f"{name}.csv"
    done = command(
        "fit", "glmm", table, "--formula", formula, "--family", family, "--seed", 1, "--json"
    )
    assert (done.code, done.json["boundary"]) == (0, boundary)
    assert len(done.json["random_effects"]) == formula.count("|") + formula.count("/")


def test_a_higher_maximum_is_kept_when_the_time_runs_out_at_a_later_start(monkeypatch):
    """Four large groups are alike, and the small ones are not. The maxima are at 0 and 15.6."""
    table = {"k": [1000] * 4 + [0, 2] * 15 + [1, 1], "n": [2000] * 4 + [2] * 32, "g": range(36)}
    model = GLMM(table, "cbind(k, n - k) ~ (1|g)")

    def one_start_and_no_time(*_):
        yield np.zeros(2)
        raise OutOfTimeError

    monkeypatch.setattr(multistart, "_other_starts", lambda *_: [])
    lower = fit(model, start=[0, 15], seed=1)
    monkeypatch.setattr(multistart, "_other_starts", one_start_and_no_time)
    with pytest.warns(ConvergenceWarning, match="time ran out"):
        higher = fit(model, start=[0, 15], seed=1)
    assert higher.llf > lower.llf + 4
