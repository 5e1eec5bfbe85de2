"""ISReMC and AdapIS over a bridge: unbiased increments, true errors, and when a bridge is used."""

import numpy as np
import pytest
from scipy import stats
from systems import L3, assert_matches

import distmcml
from distmcml import ERGM, AdapIS, Autologistic, InputError, Ising, ISReMC, fit
from distmcml.arrays import effective_count
from distmcml.engine.batches import column, to_row
from distmcml.likelihood import adaptive, bridged
from distmcml.likelihood.bridged_increments import BridgedTask, WeightedConstant
from distmcml.mcmc import chain, smc

SIX = [tuple(edge) for edge in ["01", "02", "12", "34", "35", "45", "23"]]
ONE_THREAD = {"workers": 1, "engine": "threads"}
# A false alarm once in 16,000.
LIMIT = 4


def has_bridged(result):
    return any("over a bridge" in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def strip():
    """A field too large for the plain weights, and its exact fit."""
    model = Ising(distmcml.simulate(Ising(shape=(6, 50)), [0.05, 0.25], seed=1).draws[0])
    exact = fit(model, "exact")
    return model, {"params": exact.params, "llf": exact.llf, "bse": exact.bse}


def enumerable(kind):
    """A sampler, a bridge far too short for its height, and the exact c(ψ) and ∇c(ψ), over c(0)."""
    if kind == "field":
        model, top = Autologistic(np.eye(4)), [-3.5, 2.0]
    else:
        model, top = ERGM(SIX, "edges + triangle"), [-2.0, 1.5]
    bottom, top = np.zeros(2), model.transform.to_working(top)
    low, high = (model.exact_moments(theta, lambda _: None) for theta in (bottom, top))
    ratio = np.exp(high.log_constant - low.log_constant)
    return model.sampler(), smc.Bridge.even(bottom, top, 1), ratio * np.append(1, high.mean)


def z_scores(values, truth):
    return np.abs(np.mean(values, axis=0) - truth) / stats.sem(values)


def increments(sampler, bridge, s, count):
    """d̂(ψ) and its gradient."""
    task = BridgedTask(bridge, s, 2, np.eye(2), smc.Piece(0, count, 0, bridge.length + s + 2))
    batch = task.run(sampler, 0, {}, np.random.default_rng(1))
    log_ratios, means = (column(batch, name)[0] for name in ("log_ratio", "mean"))
    return np.exp(log_ratios)[:, None] * np.insert(means, 0, 1, axis=1)


@pytest.mark.parametrize(("kind", "s"), [("field", 1), ("field", 0), ("graph", 1)])
def test_the_mean_of_the_increments_is_the_constant(kind, s):
    sampler, bridge, truth = enumerable(kind)
    values = increments(sampler, bridge, s, 1000)
    assert z_scores(values, truth).max() < LIMIT
    assert stats.sem(values[:, 0]) < 0.03 * truth[0]


def test_that_check_rejects_a_bridge_that_adapts_on_its_own_draws():
    """Each step goes as far as leaves these particles' weights worth 90% of their number."""
    sampler, bridge, truth = enumerable("graph")
    rng, values = np.random.default_rng(1), []
    for _ in range(1000):
        particles, u = sampler.draw_exactly(bridge.bottom, rng)
        smc.begin(state := {}, particles, sampler.replicas)
        left = 1.0
        while left:
            rise, step = bridge.top @ u, left
            while effective_count(step * rise) < 0.9 * sampler.replicas:
                step /= 1.5
            state["log_weights"] += step * rise
            smc.resample(sampler, state, rng)
            left -= step
            u = sampler.advance(particles, (1 - left) * bridge.top[None], 1, rng)[0]
        values.append(np.exp(smc.log_mean(state["log_weights"])))
    assert z_scores(values, truth[0]) > LIMIT


def test_increments_count_by_their_weights_and_move_with_psi():
    """Two rounds with d̂(θ) = a·E exp(θ·u), for normal u of variance 1."""
    constant = WeightedConstant(np.zeros(1), 2)
    for a, mean, weight in ((2.0, 0.02, 3.0), (1.0, -0.01, 1.0)):
        row = {"mean": [[mean]], "variance": [[1.0]], "square": [[1 + mean**2]]}
        constant.add([to_row(log_ratio=np.log([a]), **row)], weight)
    assert np.exp(constant.log_ratio) == pytest.approx((3 * 2 + 1) / 4)
    constant.move(constant.newton_step(), np.zeros((1, 1)))
    (theta,) = constant.psi
    assert theta == pytest.approx(-(6 * 0.02 - 0.01) / 7, rel=1e-3)
    exact = (6 * np.exp(0.02 * theta) + np.exp(-0.01 * theta)) / 4 * np.exp(theta**2 / 2)
    assert np.exp(constant.log_ratio) == pytest.approx(exact, rel=1e-7)


def test_the_third_moments_take_the_bias_out_of_a_step():
    """u is Poisson with the mean 0.21, less 0.2. The root is at log(0.2/0.21)."""
    mean, rate, constant = 0.01, 0.21, WeightedConstant(np.zeros(1), 1)
    row = {"mean": [[mean]], "variance": [[1.0]], "square": [[rate + mean**2]]}
    constant.add([to_row(log_ratio=[0.0], **row)], 1.0)
    plain = constant.newton_step()[0] - np.log(0.2 / rate)
    for _ in range(2):
        step = constant.newton_step()
        constant.move(step, (rate + 3 * rate * mean + mean**3) * step[None])
    assert abs(constant.psi[0] - np.log(0.2 / rate)) < abs(plain) / 10


@pytest.mark.parametrize("method", ["isremc", "adapis"])
def test_a_bridge_is_used_and_named_only_where_the_weights_need_it(strip, method):
    model, answer = strip
    result = fit(model, method, start=[3, -3], seed=1, **ONE_THREAD)
    assert_matches(result, **answer)
    assert result.method == method
    assert has_bridged(result)
    assert not has_bridged(fit(Autologistic(L3), method, eps=0.2, seed=1, **ONE_THREAD))


def test_weights_that_collapse_after_all_are_bridged(strip, monkeypatch):
    def hopeful(*_):
        return True
        yield

    monkeypatch.setattr(adaptive, "_weights_will_serve", hopeful)
    result = fit(strip[0], AdapIS(l=64), seed=2, **ONE_THREAD)
    assert_matches(result, **strip[1])
    assert has_bridged(result)


def test_coverage(strip):
    """The quick form of scripts/coverage_study.py. Errors of half their due size would fail."""
    model, answer = strip
    fits = [fit(model, "isremc", seed=seed, **ONE_THREAD) for seed in range(24)]
    misses = [(r.params - answer["params"], r.mc_cov()) for r in fits]
    squares = sum(miss @ np.linalg.solve(cov, miss) for miss, cov in misses)
    assert 0.001 < stats.chi2.cdf(squares, 2 * len(fits)) < 0.999
    squares = sum(((r.llf - answer["llf"]) / r.llf_mcse) ** 2 for r in fits)
    assert 0.001 < stats.chi2.cdf(squares, len(fits)) < 0.999


def test_a_tight_precision_over_many_rounds_is_true(strip):
    result = fit(strip[0], "isremc", eps=0.005, chains=3, seed=3, **ONE_THREAD)
    assert result.stop.ess >= distmcml.precision.minimum_ess(2, eps=0.005)
    assert_matches(result, **strip[1])


def test_a_bridge_longer_than_a_round_is_split(strip, monkeypatch):
    model, answer = strip
    monkeypatch.setattr(chain, "_WORK_PER_ROUND", 7 * model.sampler().cost)
    one, two = (fit(model, "isremc", seed=4, workers=count, engine="threads") for count in (1, 2))
    assert one.run.rounds > 100
    assert_matches(one, **answer)
    assert (one.llf, *one.params) == (two.llf, *two.params)


def test_an_interrupted_run_resumes_inside_a_bridge(strip, monkeypatch, tmp_path):
    def interrupt(progress):
        seen.append(progress.stage)
        if seen.count("sampling") == 10:
            raise KeyboardInterrupt

    model, seen = strip[0], []
    monkeypatch.setattr(chain, "_WORK_PER_ROUND", 20 * model.sampler().cost)
    arguments = {"method": ISReMC(bridge=True), "seed": 12, **ONE_THREAD}
    with pytest.raises(KeyboardInterrupt):
        fit(model, **arguments, out=tmp_path / "run", progress=interrupt)
    resumed, whole = distmcml.resume(tmp_path / "run", **ONE_THREAD), fit(model, **arguments)
    assert resumed.run.reused_rounds
    assert (resumed.llf, *resumed.params) == (whole.llf, *whole.params)


@pytest.mark.parametrize("sampler", ["swendsen-wang", "coupled"])
def test_stronger_samplers_cross_a_bridge(sampler):
    exact = fit(Autologistic(L3), "exact")
    model = Autologistic(L3, sampler=sampler)
    result = fit(model, ISReMC(bridge=True), eps=0.2, chains=2, seed=5, **ONE_THREAD)
    assert_matches(result, exact.params, exact.llf)


@pytest.mark.parametrize(
    ("term", "offset"), [("triangle", 0.4), ("kstar(4)", -np.inf)], ids=["finite", "infinite"]
)
def test_the_bridge_brings_in_a_dependent_offset(term, offset):
    """The independence fit has none, so a line in θ alone would give a wrong log-likelihood."""
    model = ERGM(SIX, f"edges + offset({term})", offset_coef=offset)
    exact, result = fit(model, "exact"), fit(model, ISReMC(bridge=True), seed=11, **ONE_THREAD)
    assert result.converged
    assert abs(result.params[0] - exact.params[0]) < LIMIT * result.mcse[0]
    assert abs(result.llf - exact.llf) < LIMIT * result.llf_mcse


def test_without_a_bridge_the_weights_have_the_offset():
    model = ERGM(SIX, "edges + offset(triangle)", offset_coef=0.8)
    exact = fit(model, "exact")
    result = fit(model, ISReMC(bridge=False, s=10, n=40), eps=0.1, seed=11, **ONE_THREAD)
    assert_matches(result, exact.params, exact.llf)


def test_a_network_with_too_many_dyads_to_propose():
    edges = [(a, a + 1) for a in range(0, 40, 2)] + [(1, 2), (5, 6), (9, 10)]
    model = ERGM(edges, "edges + concurrent", nodes={"name": range(320)})
    result, auto = (fit(model, name, eps=0.3, seed=6, **ONE_THREAD) for name in ("isremc", "auto"))
    assert has_bridged(result)
    assert (np.abs(result.params - auto.params) < LIMIT * np.hypot(result.mcse, auto.mcse)).all()
    assert abs(result.llf - auto.llf) < LIMIT * np.hypot(result.llf_mcse, auto.llf_mcse)
    with pytest.raises(InputError, match="every dyad"):
        fit(model, ISReMC(bridge=False))


@pytest.mark.parametrize("fault", ["log_ratio", "mean"])
def test_increments_that_the_ordinary_chains_contradict_are_not_reported(strip, monkeypatch, fault):
    """As if they had all missed a mode, until the burn-in is doubled."""
    run, burn_ins = BridgedTask.run, []

    def faulty(task, *arguments):
        batch = run(task, *arguments)
        columns = {name: column(batch, name)[0] for name in batch.schema.names}
        burn_ins.append(task.s)
        if task.s == burn_ins[0]:
            spread = np.sqrt(np.diag(columns["square"]))
            columns[fault] = columns[fault] + (0.2 * spread if fault == "mean" else -1)
        return to_row(**columns)

    monkeypatch.setattr(BridgedTask, "run", faulty)
    assert_matches(fit(strip[0], "isremc", seed=7, **ONE_THREAD), **strip[1])


def test_a_bridge_that_would_be_too_long_is_given_up(monkeypatch):
    monkeypatch.setattr(bridged, "_MAX_WORK", 1)
    model = Ising(distmcml.simulate(Ising(shape=(6, 1000)), [0, 0.3], seed=1).draws[0])
    with pytest.warns(distmcml.ConvergenceWarning, match="even over a bridge"):
        result = fit(model, "isremc", seed=8, **ONE_THREAD)
    assert result.stop.reason == "degenerate-weights"
    assert np.isnan([result.llf, *result.mcse]).all()


@pytest.mark.parametrize("budget", [10, 40_000])
def test_a_spent_budget_of_draws_is_not_convergence(strip, budget):
    with pytest.warns(distmcml.ConvergenceWarning, match="budget"):
        result = fit(strip[0], "isremc", eps=0.005, max_draws=budget, seed=9, **ONE_THREAD)
    assert result.stop.draws <= budget


def test_auto_bridges_a_short_job_of_many_chains_and_says_so(strip):
    model, answer = strip
    many = fit(model, chains=128, seed=10, **ONE_THREAD)
    assert many.method == "isremc"
    assert_matches(many, **answer)
    assert fit(model, chains=64, seed=10, **ONE_THREAD).method == "auto"
    assert fit(Autologistic(L3), chains=128, seed=10, **ONE_THREAD).method == "auto"
    with pytest.warns(distmcml.ConvergenceWarning, match="budget"):
        long = fit(model, chains=128, eps=1e-4, max_draws=2 * 10**5, seed=10, **ONE_THREAD)
    assert long.method == "auto"


@pytest.mark.parametrize("settings", [AdapIS, ISReMC])
def test_a_bad_bridge_is_named(settings):
    with pytest.raises(InputError, match="bridge"):
        settings(bridge="no")
