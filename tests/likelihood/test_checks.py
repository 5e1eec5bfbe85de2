"""`gof` for fields and mixed models: its figures, and that its tests can fail."""

import itertools

import numpy as np
import pytest
from check_systems import TRUE, WRONG, check
from scipy import ndimage, stats

import distmcml as dm
from distmcml.likelihood.checks.calibration import Figures, calibrated


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_model_is_rejected(name):
    found = [check(name, seed) for seed in range(5)]
    assert sum(each.p < 0.05 for each in found) >= 3
    assert "REJECTED" in min(found, key=lambda each: each.p).summary()


@pytest.mark.parametrize("name", TRUE)
def test_a_true_model_is_seldom_rejected(name):
    assert sum(check(name, seed).p < 0.05 for seed in range(4)) < 3


@pytest.mark.parametrize("name", ["autologistic", "Poisson"])
def test_a_true_models_p_values_are_uniform(name):
    assert stats.kstest([check(name, seed).p for seed in range(60)], "uniform").pvalue > 1e-3


def test_it_is_the_adjustment_that_keeps_the_level():
    rng, rates = np.random.default_rng(0), np.zeros(2)
    for _ in range(1000):
        own = rng.normal(size=(100, 1)) * (np.arange(100) > 0)[:, None]  # a fit matches it
        figures = {"f": Figures(["a"], 3 * own + rng.normal(size=(100, 1)))}
        rates += [calibrated(figures, given)[1]["overall"] <= 0.05 for given in (own, own[:, :0])]
    assert 25 < rates[0] < 80
    assert rates[1] < 5


def test_a_fields_figures_are_those_of_their_definitions():
    grid = np.random.default_rng(0).integers(2, size=(9, 11))
    tables = dm.gof(dm.Autologistic(grid), [0, 0.1], seed=1).tables
    cells, centred = list(np.ndindex(grid.shape)), grid - grid.mean()
    for distance in (1, 2, 5):
        pairs = [
            x for x in itertools.combinations(cells, 2) if np.abs(np.subtract(*x)).sum() == distance
        ]
        assert tables["joins"].observed[distance - 1] == sum(grid[a] * grid[b] for a, b in pairs)
        moran = np.mean([centred[a] * centred[b] for a, b in pairs]) / centred.var()
        assert tables["correlogram"].observed[distance - 1] == pytest.approx(moran, abs=1e-5)
    sizes = np.bincount(ndimage.label(grid)[0].ravel())[1:]
    assert (tables["patches"].observed[0], tables["patches"].observed.sum()) == (
        (sizes == 1).sum(),
        len(sizes),
    )
    assert tables["largest patch"].observed == sizes.max()


def test_parameters_that_were_not_fitted_are_not_excused():
    assert dm.gof(dm.Autologistic("example:hopkins"), [-2, 0.47], seed=1).p < 0.01


def test_the_owls_are_overdispersed_and_the_fit_says_so(shared, command, tmp_path):
    formula = "SiblingNegotiation ~ FoodTreatment * SexParent + offset(log(BroodSize)) + (1|Nest)"
    line = "glmm", shared / "glmm/Owls.csv", "--family", "poisson", "--formula", formula
    assert "overdispersed" in command("fit", *line, "--out", tmp_path / "run", "--json").err
    found = command("gof", tmp_path / "run", "--json").json
    assert 5 < found["tables"]["dispersion"]["observed"][0] < 6.5
    assert max(found["tests"][name] for name in ("dispersion", "zeros", "overall")) < 0.01


def test_a_true_mixed_model_gets_no_note_and_has_uniform_residuals():
    result = dm.fit(TRUE["no random effect"](np.random.default_rng(0)))
    assert not result.warnings
    assert stats.kstest(dm.gof(result, seed=1).residuals, "uniform").pvalue > 1e-3
