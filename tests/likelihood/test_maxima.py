"""The centred model's several maxima, and the pseudo-likelihood's errors."""

import numpy as np
import pytest
from field_systems import TWO
from scipy import optimize, special

from distmcml import ERGM, Autologistic, InputError, Ising, Potts, bayes, fit, simulate
from distmcml.likelihood.initial_fit import initial_fit
from distmcml.likelihood.maxima import rival_starts


def _strip():
    blank = Autologistic(None, "y ~ col", shape=(6, 60), centred=True)
    return Autologistic(simulate(blank, [-1, 0.02, 1.7], seed=4).draws[0], "y ~ col", centred=True)


def test_the_highest_maximum_is_reported_and_the_others_are_named():
    model, rng = _strip(), np.random.default_rng(1)

    def loss(theta):
        found = model.exact_moments(theta)
        return found.log_constant, found.mean

    starts = rng.normal([0, 0, 1.5], [2, 2, 0.1], (6, 3))
    heights = np.array([-optimize.minimize(loss, start, jac=True).fun for start in starts])
    assert np.ptp(heights) > 1
    exact, found = fit(model, "exact"), fit(model, eps=0.3, seed=1)
    assert exact.llf >= heights.max() - 1e-4
    assert (np.abs(found.params - exact.params) < 4 * found.mcse).all()
    assert all("several maxima" in each.warnings[-1] for each in (exact, found))


def test_a_posterior_begins_at_the_highest_maximum_and_is_told_of_the_others():
    found, exact = bayes(_strip(), prior="normal(0,3)", eps=0.5, seed=1), fit(_strip(), "exact")
    assert (np.abs(found.params - exact.params) < 3 * found.bse).all()
    assert any("several maxima" in note for note in found.warnings)


def test_a_decay_with_two_peaks_gets_two_starts():
    degrees, rng = (
        np.repeat(np.arange(12), [6, 5, 7, 7, 6, 6, 0, 1, 1, 0, 0, 1]),
        np.random.default_rng(1),
    )
    edges = [
        (i, (i + 1 + step) % 40) for i, k in enumerate(degrees) for step in rng.permutation(39)[:k]
    ]
    model = ERGM(edges, "edges + gwodegree(0.5)", nodes={"id": range(40)}, directed=True)
    starts = rival_starts(model, initial_fit(model))
    assert len(starts) == 2
    assert fit(model).llf >= max(-model.exact_moments(start).log_constant for start in starts)


def test_the_centred_pseudo_likelihood():
    grid, found = (model := _strip()).observed_map(), fit(_strip(), "mple")

    def loglik(params):
        trend = params[0] + params[1] * (1 + np.indices(grid.shape)[1])
        rest = np.pad(grid - special.expit(trend), 1)
        around = rest[:-2, 1:-1] + rest[2:, 1:-1] + rest[1:-1, :-2] + rest[1:-1, 2:]
        return special.log_expit((2 * grid - 1) * (trend + params[2] * around)).sum()

    best = optimize.minimize(lambda p: -loglik(p), found.params, method="Nelder-Mead", tol=1e-10)
    assert (np.abs(found.params - best.x) < 0.02 * found.bse).all()
    assert found.names == model.names
    with pytest.raises(InputError, match="not mple"):
        fit(Autologistic(TWO, unobserved=np.eye(3, 4, dtype=bool)), "mple")


@pytest.mark.parametrize(
    ("kind", "params", "options"), [(Ising, [0, 0.42], {}), (Potts, [0, 0, 0.95], {"classes": 3})]
)
def test_sandwich_errors_have_the_spread_of_the_estimates(kind, params, options):
    """300 maps give that spread to 4%, and a coverage to 1.3%."""
    blank = kind(None, shape=(48, 48), sampler="swendsen-wang", **options)
    models = [kind(grid, **options) for grid in simulate(blank, params, 300, seed=1).draws]
    fits = [fit(model, "mple") for model in models]
    misses = np.array([(each.params - params) / each.bse for each in fits])
    assert (np.abs((np.abs(misses) < 1.96).mean(axis=0) - 0.95) < 0.04).all()
    spreads = np.std([each.params for each in fits], axis=0)
    np.testing.assert_allclose(np.mean([each.bse for each in fits], axis=0), spreads, rtol=0.2)
    assert "sandwich" in fits[0].warnings[0]
