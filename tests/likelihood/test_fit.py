"""The estimators against known answers."""

import dataclasses
import math

import numpy as np
import pytest
from scipy import optimize, special, stats
from systems import L3, ar1, assert_matches, grid_with_statistics

import distmcml
from distmcml import AdapIS, Autologistic, ConvergenceWarning, InputError, Ising, ISReMC, fit
from distmcml.likelihood.increments import IncrementsTask
from distmcml.likelihood.running import RunningConstant
from distmcml.mcmc import mixing

KNOWN = {
    "10x10": ((59, 74), (-1.20740, 0.74899), (0.513, 0.238), -63.22969),
    "15x15": ((142, 180), (-0.45912, 0.42952), (0.418, 0.176), -145.33088),
    "endive": ((387, 217), (-2.43273, 0.94000), (0.0910, 0.0830), -1026.03260),
    "endive-ising": ((-1732, 2645), (-0.37546, 0.20111), (0.0492, 0.0218), -1041.56695),
    "pepper": ((54, 75, 62), (-3.62557, 0.29518, 1.70448), (0.315, 0.0982, 0.162), -85.16222),
}


@pytest.fixture
def known(request):
    def build(case):
        statistics, params, bse, llf = KNOWN[case]
        if case[0].isdigit():
            model = Autologistic(grid_with_statistics(int(case[:2]), *statistics))
        elif case == "pepper":
            path = request.getfixturevalue("shared") / "lattices/pepper_F2.long.csv"
            lines = path.read_text().splitlines(keepends=True)[: 1 + 12 * 20]
            model = Autologistic(request.getfixturevalue("write")("".join(lines)), "y ~ leaf")
        else:
            path = request.getfixturevalue("shared") / "lattices/endive.grid.csv"
            model = (Ising if "ising" in case else Autologistic)(path)
        assert tuple(distmcml.statistics(model).values()) == statistics
        return model, {"params": params, "llf": llf, "bse": bse, "rounding": 1e-5}

    return build


@pytest.fixture(scope="module")
def strip():
    """A narrow field with a covariate, and its exact fit."""
    rows, cols = np.indices((8, 30)).reshape(2, -1)
    data = {"row": rows, "col": cols, "x": np.sin(cols / 3) + rows / 8, "y": np.zeros(240)}
    data["y"] = distmcml.simulate(
        Autologistic(data, "y ~ x"), [-1.6, 0.6, 0.6], seed=1
    ).draws.ravel()
    return data, fit(Autologistic(data, "y ~ x"), "exact")


@pytest.mark.parametrize("method", ["exact", "auto", "younes"])
@pytest.mark.parametrize("case", KNOWN)
def test_known_answers(known, case, method):
    model, answer = known(case)
    assert_matches(fit(model, method, seed=1), **answer)


@pytest.mark.parametrize("case", KNOWN)
@pytest.mark.parametrize("start", [0, 3, -6, (8, -8), (-500, 500)])
def test_auto_converges_from_far_off(known, case, start):
    model, answer = known(case)
    assert_matches(fit(model, start=np.resize(start, len(model.names)), seed=2), **answer)


@pytest.mark.parametrize("start", [None, (0, 0)])
@pytest.mark.parametrize("case", ["10x10", "15x15"])
def test_isremc_solves_its_papers_examples(known, case, start):
    model, answer = known(case)
    assert_matches(fit(model, ISReMC(bridge=False), start=start, seed=3), **answer)


@pytest.mark.parametrize("method", [ISReMC(bridge=False), AdapIS(bridge=False)])
def test_collapsed_weights_are_noticed(known, method):
    with pytest.warns(ConvergenceWarning, match="collapsed"):
        result = fit(known("endive")[0], method, seed=4)
    assert result.stop.reason == "degenerate-weights"
    assert np.isnan([result.llf, *result.mcse]).all()


def test_isremc_without_burn_in_is_not_trusted_where_its_weights_fail(known):
    settings = ISReMC(r=64, s=0, n=2, bridge=False)
    with pytest.warns(ConvergenceWarning, match="collapsed"):
        assert not fit(known("15x15")[0], settings, eps=0.3, seed=5).converged


@pytest.mark.parametrize(
    "method", ["geyer", "adapis", AdapIS(l=100), "isremc", ISReMC(l=200, r=70, s=0, n=3)]
)
def test_the_published_methods_on_a_tiny_lattice(method):
    exact = fit(Autologistic(L3), "exact")
    assert_matches(fit(Autologistic(L3), method, seed=6), exact.params, exact.llf, exact.bse)


def test_folding_the_running_constant_keeps_its_accuracy():
    rows, cols = np.indices((3, 4)).reshape(2, -1)
    data = {"row": rows, "col": cols, "x": np.cos(np.arange(12)), "y": [1, 1, 0, 0, 1, 0] * 2}
    model = Autologistic(data, "y ~ x")
    exact, result = fit(model, "exact"), fit(model, "adapis", eps=0.008, seed=7)
    assert result.stop.draws > 5 * 2**16
    assert_matches(result, exact.params, exact.llf, exact.bse)


def test_geyer_keeps_its_psi_and_says_when_that_is_too_far(known):
    model, answer = known("10x10")
    near, off = (fit(model, "geyer", start=psi, seed=8) for psi in ([-1.2, 0.75], [-0.6, 0.45]))
    assert_matches(near, **answer)
    assert_matches(off, **answer)
    assert off.stop.draws > 2 * near.stop.draws
    with pytest.warns(ConvergenceWarning, match="too far"):
        assert fit(model, "geyer", start=[0, 0], seed=8).stop.reason == "degenerate-weights"


def test_mple_is_a_logistic_regression_and_warns_of_its_errors():
    grid = grid_with_statistics(10, 59, 74)
    padded = np.pad(grid, 1)
    around = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]

    def score(theta):
        residuals = grid - special.expit(theta[0] + theta[1] * around)
        return residuals.sum(), (residuals * around).sum()

    result = fit(Autologistic(grid), "mple")
    assert result.params == pytest.approx(optimize.fsolve(score, [0, 0]))
    assert "too small" in result.warnings[0]
    assert math.isnan(result.llf)


@pytest.mark.parametrize("scan", ["gibbs", "metropolis"])
@pytest.mark.parametrize("chains", [1, 8])
def test_covariates(strip, scan, chains):
    data, exact = strip
    result = fit(Autologistic(data, "y ~ x", sampler=scan), seed=9, chains=chains)
    assert result.names == ("Intercept", "x", "dependence")
    assert_matches(result, exact.params, exact.llf, exact.bse)


def test_the_units_of_a_covariate_change_only_its_coefficient(strip):
    data, _ = strip
    plain = fit(Autologistic(data, "y ~ x"), seed=10)
    moved = fit(Autologistic({**data, "x": 5e9 + 1e6 * data["x"]}, "y ~ x"), seed=10)
    assert moved.params[1:] * [1e6, 1] == pytest.approx(plain.params[1:], rel=1e-6)
    assert moved.mcse[1:] * [1e6, 1] == pytest.approx(plain.mcse[1:], rel=1e-6)
    assert moved.llf == pytest.approx(plain.llf)


def test_a_tight_precision_is_reached_and_true(strip):
    data, exact = strip
    result = fit(Autologistic(data, "y ~ x"), eps=0.004, seed=11)
    assert result.stop.ess >= distmcml.precision.minimum_ess(3, eps=0.004)
    assert_matches(result, exact.params, exact.llf, exact.bse)


def test_the_log_likelihood_of_a_field_too_large_for_unbiased_annealing():
    grid = distmcml.simulate(Ising(shape=(6, 4000)), [0.02, 0.35], seed=1).draws[0]
    exact, result = fit(Ising(grid), "exact"), fit(Ising(grid), seed=12)
    assert_matches(result, exact.params, exact.llf, exact.bse)
    assert result.llf_mcse < 0.5


def test_sampling_goes_on_until_the_standard_errors_are_smooth():
    """Rare configurations make much of this field's variance, so the rule alone is not enough."""
    model = Ising(distmcml.simulate(Ising(shape=(12, 24)), [0, 0.45], seed=1).draws[0])
    exact, fits = fit(model, "exact"), [fit(model, seed=seed) for seed in range(8)]
    errors = [result.bse / exact.bse - 1 for result in fits]
    assert np.sqrt(np.mean(np.square(errors), axis=0)).max() < 0.025
    assert min(result.stop.ess for result in fits) > 1.5 * distmcml.precision.minimum_ess(2)


def test_the_width_rule_bounds_every_interval(strip):
    result = fit(Autologistic(strip[0], "y ~ x"), rule="width", seed=13)
    assert (2 * 1.96 * result.mcse <= 0.05 * result.bse).all()


@pytest.mark.parametrize(
    ("case", "seeds"),
    [(lambda: Autologistic(L3), 150), (lambda: Ising(np.indices((6, 8)).sum(axis=0) > 3), 150)],
    ids=["tiny", "strong"],
)
def test_coverage(case, seeds):
    """The quick form of scripts/coverage_study.py. Errors 15% too small or large would fail."""
    model = case()
    exact = fit(model, "exact")
    fits = [fit(model, seed=seed, workers=1) for seed in range(seeds)]
    covered = sum(result.mc_region().contains(exact.params) for result in fits)
    assert covered >= stats.binom.ppf(0.001, seeds, 0.95)
    misses = [(r.params - exact.params, r.mc_cov()) for r in fits]
    squares = sum(miss @ np.linalg.solve(cov, miss) for miss, cov in misses)
    assert 0.001 < stats.chi2.cdf(squares, 2 * seeds) < 0.999
    squares = sum(((r.llf - exact.llf) / r.llf_mcse) ** 2 for r in fits)
    assert 0.001 < stats.chi2.cdf(squares, seeds) < 0.999


def test_chains_that_never_agree_end_without_an_answer(give_up_after):
    give_up_after(2000)
    halves = np.indices((40, 40))[1] >= 20
    with pytest.warns(ConvergenceWarning, match="not settled"):
        result = fit(Ising(halves, sampler="metropolis", swap=False), seed=14)
    assert result.stop.reason == "slow-mixing"
    assert np.isnan(result.mcse).all()


@pytest.mark.parametrize("method", ["auto", "younes"])
def test_a_mode_in_which_one_group_is_full_is_not_overlooked(give_up_after, method):
    """Where the other modes would put the estimate, the large group is almost surely full."""
    give_up_after(3000)
    groups = np.repeat(np.arange(31), [35] * 30 + [70])
    y = np.isin(np.arange(len(groups)), [1, *range(0, 210, 35)])
    edges = np.argwhere(np.triu(groups[:, None] == groups, 1))
    with pytest.warns(ConvergenceWarning, match="not settled"):
        fit(Autologistic(y, edges=edges, sampler="gibbs"), method, eps=0.1, chains=2, seed=1)


def test_a_weak_slow_component_is_seen_in_the_halves_of_a_window():
    rng = np.random.default_rng(1)
    fast = rng.normal(size=(512, 64, 2))
    masked = fast + [0.2, 0] * ar1(0.999, 64, rng, 512).T[..., None]
    assert mixing.exceeds_autocorrelation_time(masked, np.eye(2))
    assert mixing.halves_correlated(masked)
    assert not mixing.halves_correlated(fast)


def test_a_rare_mode_at_the_estimate_does_not_bias_the_log_likelihood():
    model = Autologistic(np.pad(np.ones((2, 2)), (3, 5)))
    exact, fits = fit(model, "exact"), [fit(model, seed=seed) for seed in range(12)]
    assert abs(sum((r.llf - exact.llf) / r.llf_mcse for r in fits)) < 3.3 * math.sqrt(12)


def test_more_parameters_than_replicas():
    rng = np.random.default_rng(1)
    rows, cols = np.indices((4, 400)).reshape(2, -1)
    data = {"row": rows, "col": cols, "y": rng.integers(2, size=1600), "plot": cols // 6}
    model = Autologistic(data, "y ~ factor(plot)")
    few, many = (fit(model, chains=chains, max_draws=10**5, seed=1) for chains in (1, 8))
    assert few.converged
    assert (np.abs(few.params - many.params) < 4.5 * np.hypot(few.mcse, many.mcse)).all()


def test_the_exact_method_keeps_to_the_time_limit():
    with pytest.warns(ConvergenceWarning, match="time ran out"):
        result = fit(Autologistic(grid_with_statistics(15, 142, 180)), "exact", max_time=1e-4)
    assert result.stop.reason == "max-time"


@pytest.mark.parametrize("method", ["auto", "geyer", "younes", "isremc"])
@pytest.mark.parametrize("budget", [10, 3000, 40_000])
def test_a_spent_budget_of_draws_is_not_convergence(method, budget):
    with pytest.warns(ConvergenceWarning, match="budget"):
        result = fit(Autologistic(L3), method, eps=0.001, max_draws=budget, seed=15)
    assert result.stop.reason == "max-draws"
    assert result.stop.draws <= budget


def test_a_budget_that_ends_in_the_warm_up_leaves_what_is_known():
    model = Autologistic(L3)
    with pytest.warns(ConvergenceWarning, match="still being burnt in"):
        result = fit(model, "isremc", eps=0.005, max_draws=3000, seed=15)
    exact = fit(model, "exact")
    assert (np.abs(result.params - exact.params) < 4 * result.mcse).all()
    np.testing.assert_allclose(result.bse, exact.bse, rtol=0.2)


def test_the_result_reads_like_statsmodels(strip):
    result = fit(Autologistic(strip[0], "y ~ x"), seed=16)
    assert result.aic == pytest.approx(6 - 2 * result.llf)
    assert result.bic == pytest.approx(3 * math.log(240) - 2 * result.llf)
    assert np.diag(result.cov_params()) == pytest.approx(result.bse**2)
    assert np.diff(result.conf_int(0.1))[:, 0] == pytest.approx(2 * 1.645 * result.bse, rel=1e-3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.llf = 0
    with pytest.raises(ValueError, match="read-only"):
        result.params[0] = 0


@pytest.mark.parametrize(
    "argument",
    [
        {"method": "newton"},
        {"eps": 0},
        {"eps": 1e-200},
        {"progress": True},
        {"eps": math.nan},
        {"alpha": 1},
        {"seed": -1},
        {"chains": 0},
        {"workers": 1.5},
        {"start": [1]},
        {"start": [1, math.inf]},
        {"max_time": 0},
        {"max_draws": 0},
        {"rule": "size"},
        {"engine": "dask"},
    ],
)
def test_a_bad_argument_is_named(argument):
    with pytest.raises(InputError, match=next(iter(argument))):
        fit(Autologistic(L3), **argument)


def test_data_in_place_of_a_model_are_refused():
    with pytest.raises(InputError, match="must be a model"):
        fit(L3)


@pytest.mark.parametrize("settings", [AdapIS(64), ISReMC(l=64, s=5, n=20)])
def test_several_increments_at_once_sum_to_what_they_do_apart(settings):
    sampler, psi = Autologistic(L3).sampler(), np.array([-0.4, 0.3])
    one, five = IncrementsTask(psi, settings, 1), IncrementsTask(psi, settings, 5)
    apart, together, rng = RunningConstant(2), RunningConstant(2), np.random.default_rng(1)
    apart.add([one.run(sampler, 0, {}, rng) for _ in range(5)], 1)
    together.add([five.run(sampler, 0, {}, np.random.default_rng(1))], 5)
    for found, expected in zip(together.likelihood(psi), apart.likelihood(psi), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)
