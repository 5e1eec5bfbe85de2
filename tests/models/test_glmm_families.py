"""Each GLMM family against SciPy's density, and its derivatives against finite differences."""

import numba
import numpy as np
import pytest
from glmm_systems import law
from scipy import stats

from distmcml.intrinsics import call_address, pointer_to
from distmcml.models.glmm import ETA, LANES
from distmcml.models.glmm.families import FAMILIES, family_named

CASES = [(name, link) for name, kind in FAMILIES.items() for link in kind.links]
PREDICTORS = np.linspace(-4, 2.5, 14)
RESPONSES = {
    "binary": [(0, 1), (1, 1), (3, 7), (0, 9), (41, 50)],
    "count": [(y, 1) for y in (0, 1, 4, 6, 7, 300)],
    "positive": [(0.02, 1), (7.5, 1)],
    "real": [(-1.5, 1), (7.5, 1)],
}


@numba.njit
def _call(address, y, n, alpha, terms, count, is_full):
    call_address(address, (y, n, alpha, pointer_to(terms), count, is_full))


def jet(family, y, n, eta, alpha, is_full=True):
    terms = np.zeros((ETA + 1, LANES))
    terms[ETA, : len(eta)] = eta
    _call(family.address, float(y), float(n), float(alpha), terms, len(eta), is_full)
    return terms[:9, : len(eta)]


def responses(family):
    return [(y, n) for y, n in RESPONSES[family.support] if y or family.has_zeros]


@pytest.mark.parametrize(("name", "link"), CASES)
def test_a_family_has_its_density(name, link):
    family = family_named(name, link)
    for y, n in responses(family):
        for alpha in (-3, 0.4, 5):
            found = jet(family, y, n, PREDICTORS, alpha)
            expected = law(name, link, PREDICTORS, np.exp(alpha), n)(y)
            base = family.log_base(np.array([y], float), np.array([n], float))
            np.testing.assert_allclose(found[0] + base, expected, rtol=1e-9, atol=1e-9)
            assert (jet(family, y, n, PREDICTORS, alpha, False)[:2] == found[:2]).all()


@pytest.mark.parametrize(("name", "link"), CASES)
def test_each_derivative_is_the_slope_of_the_one_before(name, link):
    family, step = family_named(name, link), 1e-5
    for y, n in responses(family):
        for alpha in (-2, 0.4, 3):
            at = jet(family, y, n, PREDICTORS, alpha)
            in_eta, in_alpha = (
                jet(family, y, n, PREDICTORS + e, alpha + a)
                - jet(family, y, n, PREDICTORS - e, alpha - a)
                for e, a in np.eye(2) * step
            )
            slopes = np.vstack([in_eta[:4], in_alpha[[0, 1, 2, 5]]]) / (2 * step)
            np.testing.assert_allclose(slopes, at[1:], atol=1e-7 * (1 + np.abs(at).max()))


@pytest.mark.parametrize(("name", "link"), CASES)
def test_far_out_every_derivative_is_a_number(name, link):
    family, eta = family_named(name, link), np.array([-1e4, -300, -40, 40, 300, 1e4])
    for y, n in responses(family):
        for alpha in (-15, 15):
            assert np.isfinite(jet(family, y, n, eta, alpha)).all()


@pytest.mark.parametrize("name", [name for name, kind in FAMILIES.items() if kind.simpler])
def test_a_dispersion_at_its_limit_gives_the_simpler_family(name):
    """The slope in α falls as the distance from the limit does, with no rounding to hide it."""
    family, (simpler, sign) = family_named(name), FAMILIES[name].simpler
    y, n = responses(family)[2]
    near, nearer = (jet(family, y, n, PREDICTORS, sign * alpha) for alpha in (16, 20))
    limit = jet(family_named(simpler), y, n, PREDICTORS, 0)
    np.testing.assert_allclose(nearer[:5], limit[:5], atol=1e-5)
    np.testing.assert_allclose(nearer[5] * np.exp(4), near[5], rtol=1e-3, atol=1e-11)


@pytest.mark.parametrize(("name", "link"), CASES)
@pytest.mark.parametrize("eta", [-2.5, 0.7])
def test_draws_and_moments_are_those_of_the_density(name, link, eta):
    family, count = family_named(name, link), 40_000
    n = np.full(count, 6.0 if family.support == "binary" else 1.0)
    given = np.full(count, eta), 0.6, n
    drawn = family.draw(*given, np.random.default_rng(0))
    is_whole = family.support in ("binary", "count")
    step = 1 if is_whole else 1e-3
    values = np.arange(1 - family.has_zeros, 200) if is_whole else np.arange(-8.0005, 40, step)
    chances = np.exp(law(name, link, eta, 0.6, n[0])(values)) * step
    mean = chances @ values
    assert n[0] * family.mean(*given[:2])[0] == pytest.approx(mean, 1e-4)
    assert family.variance(*given)[0] == pytest.approx(chances @ (values - mean) ** 2, 1e-4)
    assert family.zero_chance(*given)[0] == pytest.approx(chances[0] * family.has_zeros)
    shares = np.searchsorted(np.sort(drawn), values + step / 2) / count
    assert np.abs(shares - np.cumsum(chances)).max() < stats.kstwo.isf(1e-4, count)
