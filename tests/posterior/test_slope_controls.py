import numpy as np
import pytest
from posterior_systems import CASES, assert_agrees

from distmcml import bayes
from distmcml.arrays import log_sum_exp
from distmcml.mcmc.qmc import StudentProposal, moments, normalised
from distmcml.posterior import controlled_run, slope_controls, umbrella
from distmcml.posterior.pilot_surface import PilotSurface
from distmcml.posterior.slope_controls import Design, SlopeControls


@pytest.fixture
def early(monkeypatch):
    """The steps that the controls' chains take, in runs that need not first fill a surface."""
    lengths, extend = [], SlopeControls.extend

    def counted(self, length, monitor):
        lengths.append(length)
        return extend(self, length, monitor)

    monkeypatch.setattr(controlled_run, "KEPT_ROWS", 2**13)
    monkeypatch.setattr(SlopeControls, "extend", counted)
    return lengths


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_design_recovers_a_quadratic_from_its_values(size):
    rng = np.random.default_rng(size)
    design = Design(
        rng.normal(size=size), np.tril(rng.normal(size=(size, size))) + 3 * np.eye(size)
    )
    coefficients = rng.normal(size=size + size * (size + 1) // 2)
    values = design.terms(design.stencil) @ coefficients + 7
    np.testing.assert_allclose(design.slopes(values) @ design.solver, coefficients, atol=1e-9)


def test_the_correction_has_the_mean_slope_of_a_cubic():
    design = Design(np.zeros(3), np.eye(3))
    x, y, z = design.stencil.T
    found = design.slopes(x**3 + y * z**2 + x * y * z) @ design.solver
    np.testing.assert_allclose(found[:3], [3, 1, 0], atol=1e-3)


@pytest.mark.parametrize(("name", "chains"), [("field", 8), ("graph", 3), ("graph", 13)])
def test_a_controlled_posterior_is_right(early, name, chains):
    model, priors, exact = CASES[name]()
    result = bayes(model, prior=priors, eps=0.015, seed=1, chains=chains)
    assert early
    assert_agrees(result, exact, spread=0.02)


def test_controls_spare_most_of_the_umbrella_s_draws(early, monkeypatch):
    model, priors, _ = CASES["field"]()
    controlled = bayes(model, prior=priors, eps=0.015, seed=2)
    monkeypatch.setattr(umbrella, "ControlledRun", umbrella.SurfaceRun)
    assert bayes(model, prior=priors, eps=0.015, seed=2).stop.draws > 2 * controlled.stop.draws


def test_chains_that_disagree_with_the_umbrella_are_not_believed(early, monkeypatch):
    model, priors, exact = CASES["field"]()
    means = SlopeControls._means
    monkeypatch.setattr(SlopeControls, "_means", lambda self: means(self) + 0.5)
    assert_agrees(bayes(model, prior=priors, eps=0.02, seed=3), exact)
    assert len(early) == 1


def test_a_surface_is_full_before_any_control_is_used(monkeypatch):
    model, priors, _ = CASES["field"]()
    monkeypatch.delattr(slope_controls, "MeansTask")
    assert bayes(model, prior=priors, eps=0.03, seed=4).converged


def test_few_points_that_are_matched_to_many_give_their_mean(monkeypatch):
    found, fewer = [], PilotSurface.fewer_points

    def compared(self, points):
        many = StudentProposal(
            *moments(points.points, np.full(len(points.points), 1 / len(points.points)))
        )
        many = many.draw(12, np.random.default_rng(1))
        for each in (many, fewer(self, many)):
            logs = self.log_posterior(each.points) - each.log_density
            found.append(
                (len(logs), log_sum_exp(logs) - np.log(len(logs)), *normalised(logs) @ each.points)
            )
        return points

    monkeypatch.setattr(PilotSurface, "fewer_points", compared)
    bayes(CASES["field"]()[0], eps=0.3, seed=1, prior="normal(0,1)")
    assert found[0][0] == 8 * found[1][0]
    np.testing.assert_allclose(found[1][1:], found[0][1:], atol=1e-9)
