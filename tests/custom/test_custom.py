"""Models and chains that users write."""

import math
import traceback

import numba
import numpy as np
import pytest
from scipy import integrate, special, stats
from systems import L3, assert_matches

from distmcml import (
    Autonormal,
    ConvergenceWarning,
    CustomModel,
    InputError,
    bayes,
    bootstrap,
    check_model,
    fit,
    predictive,
    profile,
    run_chain,
    simulate,
)
from distmcml.methods import BAYES_METHODS

N, SEEN = 30, 21
MLE, LLF, SE = math.log(0.7 / 0.3), stats.binom.logpmf(SEEN, N, 0.7), (N * 0.21) ** -0.5


@numba.njit
def count(y):
    return y.astype(np.float64)


@numba.njit
def redraw(y, theta, rng):
    y[0] = rng.binomial(N, 1 / (1 + np.exp(-theta[0])))


def propose(theta, rng):
    chance = special.expit(0.8 * theta[0])
    y = rng.binomial(N, chance)
    return y, y * math.log(chance) + (N - y) * math.log1p(-chance)


def binomial(step=redraw, **options):
    constant = N * math.log(2) - math.log(math.comb(N, SEEN))
    return CustomModel(SEEN, count, step, **{"log_constant": constant, **options})


@numba.njit
def ones_and_pairs(y):
    pairs = (y[1:] * y[:-1]).sum() + (y[:, 1:] * y[:, :-1]).sum()
    return np.array([y.sum(), pairs], np.float64)


@numba.njit
def gibbs(y, theta, rng):
    for i, j in np.ndindex(y.shape):
        around = y[max(i - 1, 0) : i + 2, j].sum() + y[i, max(j - 1, 0) : j + 2].sum() - 2 * y[i, j]
        y[i, j] = rng.logistic(0.0, 1.0) < theta[0] + theta[1] * around


@pytest.mark.parametrize("rule", ["volume", "width", "ess"])
@pytest.mark.parametrize("method", ["auto", "geyer", "younes"])
def test_estimators_and_rules(method, rule):
    result = fit(binomial(), method, start=[0.7], rule=rule, seed=1)
    assert_matches(result, [MLE], LLF, [SE])


@pytest.mark.parametrize("method", ["adapis", "isremc"])
def test_estimators_with_a_proposal(method):
    model = binomial(log_constant=N * math.log(2), propose=propose)
    result = fit(model, method, eps=0.1, seed=2, workers=1)
    assert_matches(result, [MLE], LLF - math.log(math.comb(N, SEEN)))
    with pytest.raises(InputError, match="Give the model `propose`"):
        fit(binomial(), method)


@pytest.mark.parametrize("method", BAYES_METHODS)
def test_posteriors(method):
    def joint(theta, power):
        return theta**power * stats.norm.pdf(theta) * stats.binom.pmf(SEEN, N, special.expit(theta))

    evidence, first = (integrate.quad(joint, -6, 6, (power,))[0] for power in (0, 1))
    eps = 0.9 if method == "mcmh" else 0.2  # its bias of 0.1 SD rules out a fine one
    result = bayes(binomial(), method, prior="normal(0,1)", eps=eps, chains=2, seed=3, workers=1)
    assert_matches(result, [first / evidence])
    if not BAYES_METHODS[method].has_theta_chains:
        assert abs(result.log_evidence - math.log(evidence)) < 4 * result.log_evidence_mcse


def test_profile_simulate_bootstrap_and_predictive():
    model = binomial()
    curve = profile(model, "theta1", alpha=1e-4, eps=0.1, seed=4)
    assert curve.band().contains(stats.binom.logpmf(SEEN, N, special.expit(curve.grid)))
    drawn = simulate(model, [MLE], 2000, seed=4)
    assert drawn.draws.dtype == np.int64
    assert (drawn.draws == drawn.statistics).all()
    assert abs(drawn.draws.mean() - SEEN) < 4 / SE / 2000**0.5
    pooled = bootstrap(model, [0.0], 50, seed=4)
    misses = pooled.estimates - special.logit(pooled.statistics / N)
    assert (np.abs(misses) < 4.5 * pooled.estimates_mcse).all()
    assert predictive(model, bayes(model, eps=0.2, seed=4), 64, seed=4).stop.converged


@pytest.mark.parametrize("is_compiled", [True, False])
def test_a_field_in_numba_and_in_python(is_compiled):
    functions = (ones_and_pairs, gibbs) if is_compiled else (ones_and_pairs.py_func, gibbs.py_func)
    model = CustomModel(L3, *functions, log_constant=9 * math.log(2), starts=[np.ones((3, 3))])
    result = fit(model, eps=0.05 if is_compiled else 0.3, chains=8 if is_compiled else 1, seed=5)
    assert_matches(result, [-1.59002, 0.89467])


def test_without_its_constant_the_log_likelihood_is_only_a_note():
    model = binomial(log_constant=None)
    result = fit(model, seed=6)
    assert math.isnan(result.llf)
    rise = float(result.warnings[0].split()[3])
    assert rise == pytest.approx(LLF - stats.binom.logpmf(SEEN, N, 0.5), abs=0.1)
    assert math.isnan(bayes(model, eps=0.2, seed=6).log_evidence)


def test_chains_on_a_gaussian_field_find_its_exact_maximum():
    @numba.njit
    def sums(y):
        pairs = (y[1:] * y[:-1]).sum() + (y[:, 1:] * y[:, :-1]).sum()
        return np.array([-(y**2).sum() / 2, pairs])

    @numba.njit
    def scan(y, theta, rng):
        for i, j in np.ndindex(y.shape):
            around = y[max(i - 1, 0) : i + 2, j].sum() + y[i, max(j - 1, 0) : j + 2].sum()
            mean = theta[1] * (around - 2 * y[i, j]) / theta[0]
            y[i, j] = mean + rng.standard_normal() / np.sqrt(theta[0])

    data = simulate(Autonormal(None, "y ~ 0", shape=(12, 12)), [1.0, 0.08], seed=7).draws[0]
    exact = fit(Autonormal(data, "y ~ 0"))
    model = CustomModel(data, sums, scan, reference=[1, 0], log_constant=72 * math.log(2 * math.pi))
    variance, rho = exact.params
    assert_matches(fit(model, seed=7), [1 / variance, rho / variance], exact.llf)


def test_auto_couples_chains_that_stay_in_their_modes(give_up_after):
    give_up_after(1024)

    @numba.njit
    def wells(x):
        return np.array([-((x[0] ** 2 - 1) ** 2), x[0]])

    @numba.njit
    def nudge(x, theta, rng):
        for _ in range(4):
            new = x + 0.4 * (rng.random() - 0.5) / np.sqrt(0.1 + abs(theta[0]) / 10)
            if abs(new[0]) < 2 and np.log(rng.random()) < (theta * (wells(new) - wells(x))).sum():
                x[:] = new

    grid = np.linspace(-2, 2, 4001)
    mean = special.softmax(-30 * (grid**2 - 1) ** 2 + 0.5 * grid) @ grid
    drawn = simulate(CustomModel(1.0, wells, nudge, starts=[-1.0]), [30, 0.5], 512, seed=8)
    assert "coupled" in drawn.warnings[0]
    assert abs(drawn.draws.mean() - mean) < 4 * drawn.draws.std() / 512**0.5
    with pytest.warns(ConvergenceWarning, match="disagree"):
        simulate(CustomModel(1.0, wells, nudge, starts=[-1.0], sampler="plain"), [30, 0.5], seed=8)


def test_data_at_the_edge_have_no_finite_estimate(give_up_after):
    give_up_after(4096)
    with pytest.warns(ConvergenceWarning, match=r"theta1 ran off to \+infinity"):
        fit(CustomModel(N, count, redraw), seed=9)


def test_check_model_passes_a_sound_model():
    model = CustomModel(L3, ones_and_pairs, gibbs)
    assert check_model(model, seed=10) is check_model(model, [-1.6, 0.9], seed=10) is None


@pytest.mark.parametrize("factors", [[1, 2], [1, 0.7], [-1, 1], [1, 0]])
def test_check_model_catches_statistics_that_disagree(factors):
    factors = np.array(factors, float)
    step = numba.njit(lambda y, theta, rng: gibbs(y, theta * factors, rng))
    with pytest.raises(InputError, match="disagree with the sampler"):
        check_model(CustomModel(L3, ones_and_pairs, step), seed=11)


def test_check_model_catches_other_random_numbers():
    hidden = np.random.default_rng(12)
    model = binomial(lambda y, theta, rng: redraw.py_func(y, theta, hidden))
    with pytest.raises(InputError, match="from `rng`"):
        check_model(model)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("text", count, redraw), {}, "data must be an array of numbers"),
        ((3, lambda y: None, redraw), {}, "statistics must return a list of finite numbers"),
        ((3, count, lambda y, theta, rng: y.fill(rng.normal())), {}, "would cut off"),
        ((3, count, redraw), {"starts": [2.5]}, "must fit the type int64"),
        ((3, lambda y: [1.0] * (1 + (y[0] < 9)), redraw), {}, "but another gave"),
        ((3, count, 7), {}, "step must be a function"),
        ((3, count, lambda y, theta, rng: y + 1), {}, "in place"),
        ((3, count, lambda y, theta, rng: None), {}, "do not vary"),
        ((3, lambda y: [y[0], 2 * y[0]], redraw), {}, "theta1 and theta2 do not vary"),
        ((3, count, redraw), {"names": ["a", "b"]}, "names must be 1 different"),
        ((3, count, redraw), {"starts": [[1, 2]]}, r"must have the shape \(1,\)"),
        ((3, count, redraw), {"reference": [1, 2]}, "reference needs one number"),
        ((3, count, redraw), {"propose": propose}, "give log_constant"),
        ((3.0, count, lambda y, theta, rng: y.fill(np.nan)), {}, "not all finite"),
        ((3, numba.njit(lambda y: (y[0], 0.5 * y[0] ** 2)), redraw), {}, "Return one array"),
    ],
)
def test_bad_models(arguments, options, message):
    with pytest.raises(InputError, match=message):
        CustomModel(*arguments, **options)


@pytest.mark.parametrize("method", ["mple", "exact"])
def test_methods_that_need_more_than_a_step(method):
    with pytest.raises(InputError, match="Use method 'auto'"):
        fit(binomial(), method)


def test_an_exception_keeps_its_traceback():
    def fragile(y, theta, rng):
        if theta[0] > 0.3:
            raise KeyError("mine")
        redraw.py_func(y, theta, rng)

    with pytest.raises(KeyError, match="mine") as caught:
        fit(binomial(fragile), seed=13)
    assert traceback.extract_tb(caught.tb)[-1].name == "fragile"


@numba.njit
def autoregress(x, rng):
    x[0] = 0.9 * x[0] + 0.19**0.5 * rng.standard_normal()
    x[1] = 1e6 + x[0] ** 2 + rng.standard_normal()


def test_a_plain_chain_has_true_errors():
    truth, runs = np.array([0, 1e6 + 1]), 100
    results = [
        run_chain(autoregress, [[-9, 0], [9, 0]], eps=0.1, seed=seed, workers=1)
        for seed in range(runs)
    ]
    squares = sum((gap := r.params - truth) @ np.linalg.solve(r.mc_cov(), gap) for r in results)
    assert 0.001 < stats.chi2.cdf(squares, 2 * runs) < 0.999
    np.testing.assert_allclose(np.mean([r.bse for r in results], axis=0), [1, 3**0.5], rtol=0.02)
    assert "MC error" in results[0].summary()
    assert results[0].to_dict()["estimates"][1]["name"] == "x2"


def test_a_plain_chain_that_cannot_be_trusted(give_up_after):
    give_up_after(256)

    def stuck(x, rng):
        x[0] = np.sign(x[0]) * (1 + rng.random())

    for step, options, reason in [
        (stuck, {}, "slow-mixing"),
        (lambda x, rng: x.fill(rng.random()), {"max_draws": 2000}, "max-draws"),
        (lambda x, rng: x.fill(1), {"max_time": 60, "chains": 1}, "degenerate"),
    ]:
        with pytest.warns(ConvergenceWarning):
            assert run_chain(step, [-1, 1], seed=14, **options).stop.reason == reason


def test_a_feature_of_infinite_variance_is_refused():
    def step(x, rng):
        x[0] = rng.pareto(1.2)

    with pytest.warns(ConvergenceWarning, match="heavy a tail"):
        result = run_chain(step, [0.0, 3.0], seed=1)
    assert result.stop.reason == "heavy-tails"
    assert np.isnan(result.mcse).all()
