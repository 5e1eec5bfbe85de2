"""`score-regression`: its surface, its proposal, and its posteriors against exact ones."""

import math
from functools import cache

import numpy as np
import pytest
from posterior_systems import CASES as LINEAR_CASES
from posterior_systems import FIELD, assert_agrees
from regression_systems import CASES, strip_case
from scipy import optimize, special, stats

from distmcml import (
    ERGM,
    ConvergenceWarning,
    InputError,
    Ising,
    bayes,
    fit,
    thresholds,
)
from distmcml.mcmc.mixture_proposal import MixtureProposal
from distmcml.mcmc.qmc import StudentProposal
from distmcml.mcmc.skewed_proposal import SkewedProposal
from distmcml.posterior.regression import estimate, method, surface
from distmcml.posterior.regression.coordinates import Coordinates, Decays
from distmcml.posterior.regression.scores import Scores
from distmcml.posterior.regression.terms import LinearFit, Terms

# Of three kinds of independent binary variables, 40 of each. The first kind is rare.
DESIGN, ODDS, EACH = np.array([[1.0, 0, 0], [0.4, 1, 0], [0, -0.3, 1]]), np.array([-3, -1, 0.5]), 40


@cache
def case(name):
    return {**LINEAR_CASES, **CASES, "twenty": lambda: strip_case(20, 2**17)}[name]()


def log_z(points):
    return EACH * np.logaddexp(0, points @ DESIGN.T + ODDS).sum(axis=1)


def fitted(points, rng, draws=8):
    chances = special.expit(points @ DESIGN.T + ODDS)
    gradients = rng.binomial(EACH * draws, chances) / draws @ DESIGN
    weights, decays = np.ones(len(points)), Decays(np.zeros(0), np.zeros((0, 3)))
    return surface.SmoothSurface(points, gradients, weights, np.eye(3), decays, None, rng)


def spread_points(count, rng):
    return rng.normal(size=(count, 3)) * [0.9, 0.4, 0.35]


def test_the_surface_follows_a_skewed_log_z_that_no_quadratic_does():
    rng = np.random.default_rng(1)
    found, points = fitted(spread_points(1024, rng), rng), 0.8 * spread_points(500, rng)
    powers = np.column_stack([np.ones(500), points])
    powers = (powers[:, :, None] * powers[:, None]).reshape(500, -1)
    quadratic = powers @ np.linalg.lstsq(powers, log_z(points))[0]
    assert (
        (found(points).log_z - log_z(points)).std() < 0.05 < 0.2 < (quadratic - log_z(points)).std()
    )


def test_the_influence_of_the_measurements_gives_the_surfaces_error():
    rng, misses = np.random.default_rng(2), []
    points = 0.8 * spread_points(2000, rng)
    loads = (points - points.mean(axis=0)) / len(points)
    for _ in range(60):
        found = fitted(spread_points(256, rng), rng)
        influence = found.influence(points, loads)
        miss = (found(points).log_z - log_z(points)) @ loads
        misses.append(miss @ np.linalg.solve(influence.T @ influence, miss))
    assert 0.001 < stats.chi2.cdf(sum(misses), 3 * len(misses)) < 0.999


def with_two_decays(rng):
    points = rng.normal(size=(200, 5)) * 0.3 + [0, 1, -1, 0, 0]
    decays = Decays(np.array([0.5, 1.0]), np.array([[0.2, 1, 0, 0, 0], [0, 0, 2, 0, 0]]))
    return points, Coordinates(points, np.full(200, 1 / 200), decays)


def test_the_jacobian_of_the_coordinates():
    rng = np.random.default_rng(3)
    (points, coordinates), slopes = with_two_decays(rng), rng.normal(size=(1, 11))
    steps = 1e-6 * np.eye(5)[:, None]
    rises = [
        (coordinates(points + step) - coordinates(points - step)) @ slopes[0] for step in steps
    ]
    expected, design = coordinates.gradients_in_z(np.transpose(rises) / 2e-6), coordinates.design
    sizes, directions = design.pieces(np.ones((200, 1)), slopes)
    np.testing.assert_allclose(sizes @ directions, expected, atol=1e-5)
    squares = (expected**2).sum(axis=1)
    np.testing.assert_allclose(design.squared_gradients(slopes)[:, 0], squares, rtol=1e-5)
    np.testing.assert_allclose(design.lifted(expected) @ slopes[0], squares, rtol=1e-5)


def test_the_gradient_by_which_terms_are_reshaped():
    rng = np.random.default_rng(3)
    design = with_two_decays(rng)[1].design
    targets = design.less_quadratic(np.sin(2 * design.z))

    def fit_of(flat):
        shapes = flat.reshape(2, 12)
        return LinearFit(design, targets, Terms(shapes[:, :-1], shapes[:, -1]), 0.01)

    start = 0.3 * rng.normal(size=24)
    expected = optimize.approx_fprime(start, lambda flat: fit_of(flat).chi_square, 1e-7)
    np.testing.assert_allclose(fit_of(start).chi_square_gradient().ravel(), expected, atol=1e-3)


def test_the_mixture_follows_a_thin_bent_tail():
    def target(points):
        along, across = points.T
        return stats.expon.logpdf(along) + stats.norm.logpdf(across, along**2 / 2, 0.1)

    rng = np.random.default_rng(4)
    proposal = MixtureProposal.like(StudentProposal(np.ones(2), np.eye(2)))
    for _ in range(6):
        proposal = proposal.adapted(target, 6, rng)
    drawn = proposal.draw(11, rng)
    weights = np.exp(target(drawn.points) - drawn.log_density)
    # The mean of along² is 2, and a quarter of that comes from beyond 4.
    for values, exact in ((weights, 1), (weights * drawn.points[:, 0] ** 2, 2)):
        assert values.mean() == pytest.approx(exact, rel=0.03)


def test_the_proposal_integrates_thirty_skewed_and_bent_dimensions():
    rng, size = np.random.default_rng(4), 30
    rotation = stats.ortho_group.rvs(size - 1, random_state=rng)

    def target(points):
        straight = (points[:, :-1] - 0.5 * points[:, -1:] ** 2 * rotation[0]) @ rotation.T
        skewed = stats.loggamma(2).logpdf(straight[:, :8]).sum(axis=1)
        rest = np.column_stack([straight[:, 8:], points[:, -1]])
        return skewed + stats.norm.logpdf(rest).sum(axis=1)

    first = SkewedProposal.near_normal(np.zeros(size), np.eye(size), np.eye(size), curved=1)
    drawn = first.adapted(target, 30, rng).draw(11, rng)
    weights = np.exp(target(drawn.points) - drawn.log_density)
    assert weights.mean() ** 2 / (weights**2).mean() > 0.25
    assert abs(weights.mean() - 1) < 4 * weights.std() / len(weights) ** 0.5


@pytest.mark.parametrize("share", [0, 0.2])
def test_replicas_that_remember_their_last_theta_are_found_out(share):
    rng = np.random.default_rng(5)
    previous, noise = rng.normal(size=(2, 4000, 5))
    scores = Scores(None, None, None, previous, None)
    residuals = noise + share * previous * [1, 0, 0, 0, 0]
    found = estimate._memory(scores, residuals, np.full(4000, 1 / 4000), np.eye(5))
    assert found == pytest.approx(share, rel=0.3)


@pytest.mark.parametrize("name", ["decay", "centred", "dyads", "sites", "twenty"])
def test_auto_agrees_with_exact_posteriors_of_every_kind(name):
    model, priors, exact = case(name)
    result = bayes(model, prior=priors, eps=0.1, seed=1)
    assert (result.method, result.is_approximate) == ("score-regression", False)
    assert math.isfinite(result.log_evidence)
    assert_agrees(result, exact, spread=0.1)


def test_a_decays_thin_tail_is_found(monkeypatch):
    # This posterior lies on the line between a note of the prior's bound and `prior-bounds`.
    monkeypatch.setattr(thresholds, "PILING_UP", 1)
    model, priors, exact = case("funnel")
    result = bayes(model, "score-regression", prior=priors, eps=0.1, seed=1)
    assert_agrees(result, exact, spread=0.1)
    assert result.conf_int(0.002)[1, 1] > 2  # 0.46% of the mass lies beyond that


@pytest.mark.parametrize(("name", "chains"), [("box", 1), ("graph", 1), ("no-mle", 8)])
def test_bounded_skewed_and_one_sided_posteriors(name, chains):
    """With one chain, about one run in twenty of the last ends with `uncovered`."""
    model, priors, exact = case(name)
    result = bayes(model, "score-regression", prior=priors, eps=0.1, chains=chains, seed=1)
    assert_agrees(result, exact, spread=0.1)


def test_that_check_rejects_wrong_gradients(monkeypatch):
    measure = method.measure_scores

    def too_steep(*arguments):
        return 1.5 * (yield from measure(*arguments))

    monkeypatch.setattr(method, "measure_scores", too_steep)
    model, priors, exact = case("sites")
    result = bayes(model, prior=priors, eps=0.1, seed=1)
    with pytest.raises(AssertionError):
        assert_agrees(result, exact, spread=0.1)


def test_auto_turns_to_exchange_if_no_surface_fits(monkeypatch):
    monkeypatch.setattr(method, "_MAX_EPOCHS", 0)
    model, priors, exact = case("sites")
    with pytest.warns(ConvergenceWarning, match="Use method 'exchange'"):
        assert bayes(model, "score-regression", prior=priors, seed=1).stop.reason == "uncovered"
    result = bayes(model, prior=priors, eps=0.25, chains=2, seed=1)
    assert result.method == "exchange"
    assert "gives no evidence" in result.warnings[-1]
    assert_agrees(result, exact, spread=0.15)


def test_a_budget_that_runs_out_leaves_an_estimate():
    model, priors, exact = case("sites")
    with pytest.warns(ConvergenceWarning, match="budget of draws ran out"):
        result = bayes(model, prior=priors, eps=0.001, max_draws=100_000, seed=1)
    assert result.stop.draws <= 100_000
    assert (np.abs(result.params - exact.mean) < 4 * result.mcse).all()


def test_there_is_no_surface_to_save(tmp_path):
    result = bayes(Ising(FIELD), "score-regression", prior="normal(0,0.5)", eps=0.3, seed=1)
    with pytest.raises(InputError, match="score-regression"):
        result.save_surface(tmp_path / "surface")


def test_mesa_with_an_estimated_decay_lies_about_its_mle(shared):
    edges, nodes = (shared / f"networks/faux.mesa.high.{part}.csv" for part in ("edges", "nodes"))
    model = ERGM(edges, "edges + nodematch('Grade') + gwesp(0.25)", nodes=nodes)
    result, found = bayes(model, eps=0.2, seed=1), fit(model, eps=0.2, seed=1)
    assert result.method == "score-regression"
    assert (np.abs(result.params - found.params) < 0.5 * found.bse).all()
    # Laplace's approximation, under the default prior.
    laplace = found.llf + np.linalg.slogdet(2 * np.pi * found.cov_params())[1] / 2
    laplace += stats.norm(0, 10).logpdf(found.params).sum() - stats.norm(0, 10).logsf(-0.6)
    assert abs(result.log_evidence - laplace) < 4 * math.hypot(
        result.log_evidence_mcse, found.llf_mcse
    )
