"""Tests of coefficients, null models, comparisons, tables for papers, and pictures' files."""

import csv
import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize, special, stats

import distmcml as dm
from distmcml import InputError
from distmcml.plotting.figure import label

RNG = np.random.default_rng(0)
X = RNG.normal(size=(15, 15))
Y = 1 * (RNG.logistic(size=X.shape) < X)
DESIGN = np.column_stack([np.ones(X.size), X.ravel()])


def field(kind=dm.Autologistic, data=Y, **options):
    return kind(data, "y ~ x", covariates={"x": X}, **options)


@pytest.fixture(scope="module")
def fits():
    return {"null": dm.fit(field(independent=True)), "a_b & c|d": dm.fit(field(), eps=0.2, seed=1)}


@pytest.mark.parametrize(
    ("model", "scale"),
    [
        (lambda: field(independent=True), 1),
        (lambda: field(dm.Ising, independent=True), 2),
        (lambda: field(dm.Potts, independent=True), 1),
        (lambda: dm.GLMM({"y": Y.ravel(), "x": X.ravel()}, "y ~ x"), 1),
    ],
)
def test_a_null_model_is_the_logistic_regression(model, scale):
    def loss(beta):
        return -stats.bernoulli.logpmf(Y.ravel(), special.expit(DESIGN @ beta)).sum()

    top, result = optimize.minimize(loss, [0, 0]), dm.fit(model())
    weights = (chances := special.expit(DESIGN @ top.x)) * (1 - chances)
    z = top.x / np.sqrt(np.diag(np.linalg.inv(DESIGN.T * weights @ DESIGN)))
    assert result.llf == pytest.approx(-top.fun)
    np.testing.assert_allclose(scale * result.params, top.x, atol=1e-4)
    np.testing.assert_allclose(result.ratios()[:, 0], np.exp(top.x), 1e-4)
    entries = result.to_dict()["estimates"]
    np.testing.assert_allclose([each["z"] for each in entries], z, atol=1e-3)
    np.testing.assert_allclose([each["p"] for each in entries], 2 * stats.norm.sf(abs(z)), 1e-2)
    assert dm.gof(result, seed=1).p > 0.001


def test_a_null_gaussian_field_is_least_squares():
    result = dm.fit(field(dm.Autonormal, X + Y, independent=True))
    beta, (squares,), *_ = np.linalg.lstsq(DESIGN, (X + Y).ravel())
    np.testing.assert_allclose(result.params, [*beta, squares / X.size])
    assert result.to_dict()["estimates"][-1]["p"] is None
    assert dm.gof(result, seed=1).converged


@pytest.mark.parametrize("kind", [dm.Autologistic, dm.Potts, dm.Autonormal])
def test_a_null_field_has_the_other_jobs(kind):
    model = field(kind, independent=True)
    result, posterior = dm.fit(model), dm.bayes(model, eps=0.2, seed=1)
    assert (np.abs(posterior.params - result.params) < result.bse / 2).all()
    assert dm.profile(model, model.names[1], eps=0.2, seed=1).converged
    assert kind is dm.Autonormal or dm.bootstrap(model, datasets=20, eps=0.3, seed=1).converged
    assert posterior.predict().converged


def test_unobserved_sites_drop_out_of_a_null_field():
    hidden = RNG.random(X.shape) < 0.2
    result = dm.fit(field(independent=True, unobserved=hidden), eps=0.3)
    without = dm.fit(field(data=np.where(hidden, np.nan, Y), independent=True))
    np.testing.assert_allclose([*result.params, result.llf], [*without.params, without.llf])


def test_a_variance_has_an_sd_and_half_the_p_value():
    table = {
        "y": Y.ravel(),
        "g": np.arange(X.size) // 15,
        "x": (X + X.mean(axis=1)[:, None] * 3).ravel(),
    }
    null, mixed = (dm.fit(dm.GLMM(table, f"y ~ x{more}"), seed=1) for more in ("", " + (1|g)"))
    entry, row = mixed.to_dict()["estimates"][-1], dm.compare(mixed, null).rows[1]
    assert (entry["z"], entry["sd"]) == (None, pytest.approx(entry["value"] ** 0.5))
    assert row.p == pytest.approx(stats.chi2.sf(2 * (mixed.llf - null.llf), 1) / 2)


def test_a_comparisons_errors_are_those_of_its_figures(fits):
    one, other = fits.values()

    def compared(first, second):
        both = replace(one, llf=first, llf_mcse=0.05), replace(other, llf=second, llf_mcse=0.1)
        return dm.compare(*both, names=["small", "large"]).rows[1]

    own = compared(-100, -100)
    assert (own.name, own.delta_aic, own.weight) == ("large", 2, pytest.approx(special.expit(-1)))
    rows = [compared(*each) for each in RNG.normal(-100, [0.05, 0.1], (1000, 2))]
    for name in ("delta_aic", "weight"):
        spread = np.std([getattr(row, name) for row in rows])
        assert getattr(own, f"{name}_mcse") == pytest.approx(spread, 0.1)


def test_digits_are_those_that_the_errors_justify(fits):
    result = fits["a_b & c|d"]
    rough = replace(result, llf=-5160.555, llf_mcse=34.0, stop=replace(result.stop, ess=3.6e12))
    for text in ("Formula y ~ x", "AIC 10327 ", "(MC error 68)", "size over 10 million"):
        assert text in rough.summary()


def test_a_table_has_the_same_figures_in_every_format(fits, tmp_path):
    table, result = dm.table(fits), fits["a_b & c|d"]
    cell = f"{result.params[1]:.2f}"
    assert f"{cell}***" in table.summary()
    assert rf"${cell}^{{***}}$" in table.to_latex()
    assert r"a\_b \& c\textbar{}d" in table.to_latex()
    lines = table.to_markdown().splitlines()[:-2]
    assert {line.replace(r"\|", "").count("|") for line in lines} == {4}
    rows = {row["term"]: row for row in csv.DictReader(io.StringIO(table.to_csv()))}
    assert float(rows["x"]["a_b & c|d estimate"]) == pytest.approx(result.params[1])
    assert (rows["dependence"]["null estimate"], float(rows["AIC"]["null estimate"])) == (
        "",
        pytest.approx(fits["null"].aic),
    )
    assert f"{np.exp(result.params[1]):.2f}***" in dm.table(result, ratios=True).summary()
    assert dm.table(result, names=["=1+1"]).to_csv().startswith("term,'=1+1")
    table.save(tmp_path / "t.tex")
    with pytest.raises(InputError, match="cannot be written"):
        table.save(tmp_path / "t.tex")


def test_the_commands_name_their_models(command, tmp_path):
    for job in ("fit", "bayes"):
        command(job, "autologistic", "example:hopkins", "--eps", 0.3, "--out", tmp_path / job)
    command("fit", "autologistic", "example:hopkins", "--independent", "--out", tmp_path / "a=b")
    found = command("compare", f"Spatial={tmp_path}/fit", tmp_path / "a=b", "--json").json
    assert [row["name"] for row in found["fits"]] == [f"{tmp_path}/a=b", "Spatial"]
    shown = command(
        "table", f"ML={tmp_path}/fit", f"Bayes={tmp_path}/bayes", "--format", "markdown"
    )
    assert "| ML | Bayes |" in shown.out
    assert "Log evidence" in shown.out


def test_a_small_coefficient_is_drawn_clear_of_zero():
    result = dm.fit(dm.Autologistic(Y, "y ~ x", covariates={"x": 1000 * X}, independent=True))
    axes = (figure := result.plot("estimates")).axes[0]
    pyplot.close(figure)
    assert axes.lines[0].get_xdata()[1] > np.ptp(axes.get_xlim()) / 4


def test_a_fields_plot_begins_with_maps_and_is_saved_as_vectors(fits, tmp_path):
    result = fits["a_b & c|d"]
    figure = result.plot()
    titles = [axes.get_title() for axes in figure.axes]
    assert titles[:3] == ["Data", "Predicted", "Simulated"]
    pyplot.close(figure)
    for name, start in (("a.pdf", b"%PDF"), ("a.svg", b"<?xml")):
        result.save_plot(tmp_path / name, "Estimates")
        assert (tmp_path / name).read_bytes().startswith(start)
    with pytest.raises(InputError, match="There are: Maps, Estimates"):
        result.plot("nothing")


def test_a_long_name_is_drawn_whole():
    name = "relevel(vegetation_type, ref = 'Primary')[T.Disturbed]:scale(elevation)" + "x" * 35
    assert label(name).replace("\n", "") == name
    assert max(map(len, label(name).splitlines())) <= 30


def test_fields_of_other_codings_or_neighbours_are_told_apart_and_not_tested_as_nested():
    models = {
        "plain": dm.Autologistic("example:hopkins", independent=True),
        "small": dm.Autologistic("example:hopkins"),
        "ising": dm.Ising("example:hopkins", "y ~ row"),
        "queen": dm.Autologistic("example:hopkins", "y ~ row", neighbours=8),
        "large": dm.Autologistic("example:hopkins", "y ~ row"),
    }
    fits = {name: dm.fit(model, eps=0.2, seed=1) for name, model in models.items()}
    rows = {row.name: row for row in dm.compare(fits).rows}
    assert [rows[name].against for name in models] == [None, "plain", "plain", "plain", "small"]
    assert "Ising" in rows["ising"].formula
    assert "8 neighbours" in rows["queen"].formula
