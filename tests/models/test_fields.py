"""Potts, centred, directional and 3-D fields, and unobserved sites, against enumeration."""

import numpy as np
import pytest
from field_systems import SYSTEMS, THREE, lattice
from scipy import special, stats
from systems import assert_matches, pearson

from distmcml import (
    Autologistic,
    ConvergenceWarning,
    Ising,
    Potts,
    bayes,
    fit,
    predictive,
    profile,
    simulate,
    statistics,
)
from distmcml.mcmc.chain import assign_inits
from distmcml.models.lattice import categorical_sampler
from distmcml.models.lattice.potentials import potts_potentials
from distmcml.models.sampler import EMPTY, FULL, OVERDISPERSED, WarmupBudget

FALSE_ALARM = 1e-4


def sampled(model, sampler, truth, params, stride=12, looks=300):
    rng, theta, seen = np.random.default_rng(1), model.transform.to_working(params), []
    state = sampler.start(assign_inits(OVERDISPERSED, 0, sampler.replicas), theta)
    for _ in range(looks):
        sampler.advance(state, theta[None], stride, rng)
        fields = model.unpack(sampler.export(state, sampler.replicas)).reshape(sampler.replicas, -1)
        seen.append(truth.index(np.maximum(fields, 0)))
    return np.concatenate(seen)


@pytest.mark.parametrize("sampler", ["gibbs", "swendsen-wang"])
@pytest.mark.parametrize("system", SYSTEMS)
def test_the_sampler_draws_from_the_model(system, sampler):
    model, truth, params = SYSTEMS[system](sampler=sampler)
    seen = sampled(model, model.sampler(), truth, params)
    assert pearson(seen, truth.log_probabilities(params)) > FALSE_ALARM


@pytest.mark.parametrize("system", ["potts", "frustrated", "directions"])
def test_coupled_chains_draw_from_the_model(system):
    model, truth, params = SYSTEMS[system](sampler="coupled")
    seen = sampled(model, model.sampler(), truth, params, stride=3, looks=200)
    assert pearson(seen, truth.log_probabilities(params)) > FALSE_ALARM


def clusters_alone(system, spoil=lambda pairs: pairs):
    """A scan after each move would hide most of its faults."""
    model, truth, params = SYSTEMS[system](sampler="swendsen-wang")
    sampler = model.sampler()
    layout = sampler._layouts[0]
    sampler._layouts[0] = layout._replace(free=layout.free[:0], pairs=spoil(layout.pairs.copy()))
    return pearson(sampled(model, sampler, truth, params, 40), truth.log_probabilities(params))


@pytest.mark.parametrize("system", ["potts", "potts-x", "frustrated", "directions", "centred"])
def test_cluster_moves_alone_draw_from_the_model(system):
    assert clusters_alone(system) > FALSE_ALARM


def test_the_harness_rejects_clusters_with_one_wrong_pair():
    def spoil(pairs):
        pairs[:, 0] = 0, 8
        return pairs

    assert clusters_alone("potts", spoil) < FALSE_ALARM


def test_the_harness_rejects_rungs_that_always_swap(monkeypatch):
    model, truth, params = SYSTEMS["potts"](sampler="coupled")
    sampler = model.sampler()
    monkeypatch.setattr(sampler._inner, "copy_replicas", lambda one, _, two: np.copyto(two, one))
    seen = sampled(model, sampler, truth, params, stride=3, looks=200)
    assert pearson(seen, truth.log_probabilities(params)) < FALSE_ALARM


def test_odds_too_large_to_multiply():
    model = Potts(shape=(3, 3), classes=3, sampler="gibbs")
    drawn = simulate(model, [-800, 900, 300], seed=1)
    assert (drawn.draws == 2).all()


@pytest.mark.parametrize("system", SYSTEMS)
def test_simulate(system):
    model, truth, params = SYSTEMS[system]()
    drawn = simulate(model, params, 6000, seed=2, workers=1)
    fields = np.maximum(drawn.draws.reshape(6000, -1), 0)
    assert pearson(truth.index(fields), truth.log_probabilities(params)) > FALSE_ALARM
    if system in ("centred", "gaps"):
        formula = "y ~ x" if system == "centred" else "y ~ 1"
        again = lattice("0/1", drawn.draws[0].astype(int), formula)[0]
        expected = again.statistics()
        np.testing.assert_allclose(drawn.statistics[0], expected, atol=1e-9)


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_exact_method_and_auto_find_the_maximum(system):
    model, truth, _ = SYSTEMS[system]()
    exact = fit(model, "exact", seed=1)
    params, llf = truth.maximum(np.zeros(len(model.names)))
    assert_matches(exact, params, llf, rounding=1e-4)
    assert_matches(fit(model, seed=3), params, llf, exact.bse, rounding=1e-4)


@pytest.mark.parametrize("method", ["geyer", "younes", "adapis", "isremc"])
def test_the_published_estimators_take_a_potts_field(method):
    model, truth, _ = SYSTEMS["potts"]()
    params, llf = truth.maximum(np.zeros(3))
    assert_matches(fit(model, method, start=params + 0.1, eps=0.1, seed=4), params, llf)


def test_the_pseudo_likelihood_is_besags():
    model, truth, _ = SYSTEMS["potts"]()
    own = truth.index(np.ravel(THREE))
    others = own + (np.arange(3) - np.ravel(THREE)[:, None]) * 3 ** np.arange(9)[::-1, None]

    def pseudo(params):
        logs = truth.log_probabilities(params)
        return (logs[own] - special.logsumexp(logs[others], axis=1)).sum()

    truth.loglik = pseudo
    np.testing.assert_allclose(fit(model, "mple").params, truth.maximum(np.zeros(3))[0], atol=1e-4)


@pytest.mark.parametrize("system", ["gaps", "potts-gap", "centred-gaps"])
def test_unobserved_sites_get_their_probabilities(system):
    model, truth, _ = SYSTEMS[system]()
    result = fit(model, "exact", seed=5)
    table, width = result.unobserved, 3 if system == "potts-gap" else 4
    found = np.column_stack([table[f"p[{label}]"] for label in model.classes])
    expected = truth.marginals(result.params)[table["row"] * width + table["col"]]
    assert np.abs(found - expected).max() < 4 * 0.5 / 6146**0.5
    assert result.to_dict()["unobserved"]["row"] == table["row"].tolist()


def test_unobserved_is_not_outside():
    grid = np.array([[1, 1, 0, 0], [1, np.nan, 0, 1], [0, 1, 0, np.nan]])
    outside, unseen = (fit(Autologistic(grid, unobserved=way), "exact") for way in (False, True))
    masked = Autologistic(np.nan_to_num(grid), unobserved=np.isnan(grid))
    assert outside.unobserved is None
    assert abs(outside.llf - unseen.llf) > 1e-3
    assert fit(masked, "exact").llf == unseen.llf == fit(SYSTEMS["gaps"]()[0], "exact").llf


def exact_posterior(truth, count, sd=1.0):
    nodes, weights = np.polynomial.hermite_e.hermegauss(24 if count < 3 else 13)
    places = np.indices((len(nodes),) * count).reshape(count, -1).T
    points, weights = sd * nodes[places], weights[places].prod(axis=1) / weights.sum() ** count
    weights = weights * np.exp([truth.loglik(point) for point in points])
    return weights @ points / weights.sum(), np.log(weights.sum())


@pytest.mark.parametrize(
    ("build", "count"),
    [
        (lambda: lattice("potts", [[0, 0, 1], [2, 2, 1]]), 3),
        (lambda: lattice("potts", [[0, 0, 1], [2, 2, 1]], "y ~ 0", sampler="coupled"), 1),
        (lambda: lattice("±1", [[0, 0, 1], [0, 1, 1]], "y ~ 0", directions=True), 2),
        (lambda: lattice("0/1", [[[0, 0], [1, 0]], [[1, 1], [1, 0]]]), 2),
        (lambda: lattice("centred", [[0, 0, 1], [0, 0, 1]]), 2),
        (lambda: lattice("0/1", [[0, -1, 1], [0, 1, 1]]), 2),
    ],
    ids=["potts", "coupled", "directions", "box", "centred", "gaps"],
)
def test_posteriors(build, count):
    model, truth = build()
    mean, evidence = exact_posterior(truth, count, 0.5)
    result = bayes(model, prior="normal(0,0.5)", eps=0.15, chains=2, seed=6)
    assert_matches(result, mean)
    if result.method == "auto":
        assert abs(result.log_evidence - evidence) < 4 * result.log_evidence_mcse + 1e-3
        assert predictive(model, result, 64, chains=1, seed=1).stop.converged


@pytest.mark.parametrize("system", ["potts", "centred", "gaps", "box"])
def test_profiles(system):
    model = SYSTEMS[system]()[0]
    grid = fit(model, "exact").params[-1] + np.linspace(-0.6, 0.6, 5)
    exact = profile(model, "dependence", "exact", grid=grid)
    found = profile(model, "dependence", grid=grid, eps=0.1, alpha=1e-4, seed=7)
    assert found.band().contains(exact.loglik)


@pytest.mark.parametrize(
    ("beta", "pairs", "log_constant"),
    [(0, 4, 9.88751), (1, 7.59133, 15.48223), (2, 11.41279, 25.34064)],
)
def test_the_three_by_three_potts_field(beta, pairs, log_constant):
    model = Potts(THREE, "y ~ 0")
    moments, own = model.exact_moments(np.array([beta], float)), statistics(model)["dependence"]
    assert moments.mean[0] + own == pytest.approx(pairs, abs=1e-5)
    assert moments.log_constant + beta * own == pytest.approx(log_constant, abs=1e-5)
    drawn = simulate(model, [beta], 4000, seed=8).statistics
    assert abs(drawn.mean() - pairs) < 4 * drawn.std() / 4000**0.5


@pytest.mark.parametrize(("sampler", "agree"), [("auto", True), ("gibbs", False)])
def test_ordered_and_random_starts_agree_above_the_critical_point(sampler, agree):
    chain = Potts(None, "y ~ 0", shape=(32, 32), classes=3, sampler=sampler).sampler()
    rng, theta, means = np.random.default_rng(9), np.array([[1.3]]), []
    for _ in range(8):
        state = chain.start(np.array([FULL, EMPTY] * 4), theta[0])
        state[0, 1::2] = rng.integers(3, size=(4, 1024))
        means.append(chain.advance(state, theta, 120, rng)[60:, 0].mean(axis=0).reshape(4, 2))
    assert (stats.ttest_ind(*np.concatenate(means).T).pvalue > FALSE_ALARM) == agree


def test_auto_turns_to_clusters_when_scans_do_not_settle(monkeypatch):
    monkeypatch.setattr("distmcml.models.lattice.field._WARMUP_OF_SCANS", WarmupBudget(0, 512, 512))
    halves = np.indices((8, 24))[1] >= 12
    model = Ising(halves, "y ~ 0")
    result, exact = fit(model, eps=0.1, seed=10), fit(model, "exact")
    assert_matches(result, exact.params, exact.llf)
    assert "Swendsen-Wang" in result.warnings[0]
    assert result.run.seed == 10
    drawn = simulate(Ising(shape=(16, 16), swap=False), [0.001, 1.0], 64, seed=5)
    assert drawn.stop.converged


def test_coupled_chains_at_a_first_order_transition():
    """A complete graph jumps from disorder to order."""
    size, classes, strength = 60, 3, 2.80 / 60
    weights = 1 - np.eye(size)
    labels = np.arange(size) % classes
    model = Potts(labels, "y ~ 0", weights=weights, sampler="coupled")
    counts = np.array([(a, b, size - a - b) for a in range(size + 1) for b in range(size + 1 - a)])
    pairs = (counts * (counts - 1) / 2).sum(axis=1)
    chances = special.softmax(strength * pairs - special.gammaln(counts + 1).sum(axis=1))
    drawn = simulate(model, [strength], 256, seed=11).statistics
    assert abs(drawn.mean() - chances @ pairs) < 4 * drawn.std() / 16
    assert Potts(labels, weights=weights).fallback().model.fallback().model.fallback() is None


def test_a_class_that_never_occurs_has_no_finite_estimate():
    with pytest.warns(ConvergenceWarning, match=r"Intercept\[3\] goes to -infinity"):
        fit(Potts(THREE, classes=4))


@pytest.mark.parametrize("classes", [2, 3, 6, 9])
def test_lanes_give_what_one_replica_at_a_time_gives(classes):
    """Their statistics and control variates are checked, and each lane has its own parameters."""
    rng = np.random.default_rng(classes)
    model = Potts(rng.permutation(np.arange(42) % classes).reshape(6, 7), "y ~ row", neighbours=8)
    potentials = potts_potentials(classes, rng.normal(size=(42, 2)), 1)
    layout = categorical_sampler.lay_out(model.region, potentials)
    naturals = rng.normal(0, 0.5, (20, 1, 2 * classes - 1))
    naturals[7, 0, -1] = 500
    fields = rng.integers(classes, size=(20, 42), dtype=np.uint8)
    fields[7] = 1
    target = naturals[0, 0]
    raw, controls = categorical_sampler.run(
        layout, potentials, naturals, fields, 2, False, rng, target
    )
    assert (fields[7] == 1).all()
    np.testing.assert_allclose(raw[:, -1], categorical_sampler.measure(layout, potentials, fields))
    expected = np.zeros(len(target))
    for site in range(42):
        others = np.tile(fields[-1], (classes, 1))
        others[:, site] = np.arange(classes)
        rows = categorical_sampler.measure(layout, potentials, others)
        expected += raw[-1, -1] - special.softmax(rows @ target) @ rows
    np.testing.assert_allclose(controls[-1, -1], expected, atol=1e-4)
