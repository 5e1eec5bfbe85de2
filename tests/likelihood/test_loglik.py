"""The absolute log-likelihood where annealing cannot give it, and the user's own target."""

import numpy as np
import pytest
from phase_systems import torus_at
from systems import L3

from distmcml import ERGM, Autologistic, InputError, Ising, Potts, fit, simulate
from distmcml.mcmc import loglik, path_sampling


@pytest.fixture
def paths(monkeypatch):
    """Turns annealing off, and collects the paths that are integrated."""

    def refuse(*_):
        return None
        yield

    def integrate(layout, path, *more):
        taken.append(path)
        return path_sampling.integrate(layout, path, *more)

    taken = []
    monkeypatch.setattr(loglik, "anneal", refuse)
    monkeypatch.setattr(loglik, "integrate", integrate)
    return taken


def _strip(kind, params, formula="y ~ 1", hidden=0.0, shape=(6, 40), **options):
    grid = simulate(kind(None, formula, shape=shape, **options), params, seed=1).draws[0]
    unobserved = np.random.default_rng(1).random(grid.shape) < hidden
    return kind(grid, formula, unobserved=unobserved, **options)


@pytest.mark.parametrize(
    ("build", "is_ray"),
    [
        (lambda: _strip(Autologistic, [-1, 0.5]), False),
        (lambda: Ising(np.indices((8, 12))[1] >= 5), True),
        (lambda: _strip(Ising, [0.55], "y ~ 0", shape=(12, 12)), True),
        (lambda: _strip(Autologistic, [-4, 0.01, 2.2], "y ~ col"), True),
        (lambda: _strip(Potts, [0, 0, 1.15], classes=3), True),
        (lambda: _strip(Potts, [1.15], "y ~ 0", classes=3), True),
        (lambda: _strip(Ising, [0, 0.3], hidden=0.2), False),
        (lambda: _strip(Autologistic, [-0.5, 0.6], centred=True), False),
        (lambda: ERGM([(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (4, 5)], "edges + triangle"), False),
    ],
)
def test_path_sampling_has_the_exact_answer(build, is_ray, paths):
    found, exact = fit(model := build(), eps=0.1, seed=1), fit(model, "exact")
    assert paths[0].is_ray == is_ray
    assert abs(found.llf - exact.llf) < 4 * found.llf_mcse < 4 * 0.3


def test_walls_that_are_pinned_on_the_way_to_the_frozen_end_are_noticed(paths):
    found = fit(model := _strip(Ising, [0.55], "y ~ 0"), eps=0.1, seed=1)
    assert [path.is_ray for path in paths] == [True, False]
    assert abs(found.llf - fit(model, "exact").llf) < 4 * found.llf_mcse < 0.4


@pytest.mark.parametrize("coupling", [0.38, 0.5])
def test_a_torus_has_kaufmans(coupling):
    case = torus_at(64, coupling, seed=1)
    found = fit(case.model, eps=0.2, seed=1)
    assert abs(found.llf - case.llf) < 4 * found.llf_mcse < 1.2


def test_the_users_target_is_met():
    model = Autologistic(L3)
    found = fit(model, eps=0.2, loglik_error=0.002, seed=1)
    assert found.llf_mcse <= 0.002 < fit(model, eps=0.2, seed=1).llf_mcse
    at_estimate = -model.exact_moments(model.transform.to_working(found.params)).log_constant
    assert abs(found.llf - at_estimate) < 4 * found.llf_mcse
    with pytest.raises(InputError, match="loglik_error"):
        fit(model, loglik_error=0)


def test_a_target_that_is_missed_is_reported(monkeypatch, paths):
    monkeypatch.setattr(loglik, "_aims", lambda *_: [path_sampling.Aim(0.3, 0)])
    found = fit(torus_at(48, 0.47, seed=1).model, eps=0.5, seed=1)
    assert found.converged
    assert found.llf_mcse > 0.5
    assert "--loglik-error 0.5" in found.warnings[-1]
