"""Predictions as users ask for them: new data, run folders, files and refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from prediction_systems import result_at
from scipy import special

import distmcml as dm
from distmcml import InputError

RNG = np.random.default_rng(0)
ROWS, COLS = np.indices((12, 12)).reshape(2, -1)
SITES = pd.DataFrame(
    {
        "row": ROWS,
        "col": COLS,
        "y": RNG.integers(2, size=144),
        "x": RNG.gamma(3, size=144),
        "k": RNG.integers(1, 4, 144),
        "soil": RNG.choice(["clay", "sand", "7"], 144),
        "wet": RNG.random(144) < 0.5,
    }
)
NODES = pd.DataFrame({"id": range(30), "g": list("abc") * 10, "age": RNG.normal(size=30)})
TIES = [(a, b) for a, b in RNG.integers(30, size=(70, 2)).tolist() if a < b]
TIES += [(0, 1), (1, 2), (0, 2), (3, 4), (4, 5), (3, 5)]


def regression(terms, data=SITES):
    return dm.fit(dm.GLMM(data, f"y ~ {terms}"))


@pytest.mark.parametrize(
    "terms",
    [
        "scale(x)",
        "center(x) + standardize(x^2)",
        "I((x - mean(x)) / sd(x)) + I(x > median(x))",
        "I(x / x.max()) + np.log(x / np.mean(x))",
        "poly(x, 3)",
        "ns(x, df = 3)",
        "bs(x, df = 5)",
        "cr(x, df = 3, constraints = 'center')",
        "cut(x, 2)",
        "cut(x, quantile(x), include.lowest = TRUE)",
        "soil * scale(x)",
        "relevel(soil, ref = 'sand') + wet",
        "factor(k, labels = c('a', 'b', 'c')) + as.numeric(factor(soil))",
        "C(soil, contr.sum) + ordered(k)",
        "interaction(wet, k)",
        "scale(log(scale(x) + 5)) + offset(scale(k))",
    ],
)
def test_some_of_the_fits_rows_are_predicted_as_they_were_among_all(terms, tmp_path):
    result = regression(terms)
    for rows in ([5], SITES.index[SITES.soil == "7"], range(100, 144)):
        some = SITES.iloc[list(rows)].drop(columns="y")
        some.to_csv(path := tmp_path / f"{len(some)}.csv", index=False)
        for given in (some, path):
            np.testing.assert_allclose(result.predict(given), result.fitted[list(rows)], 1e-9)


@pytest.mark.parametrize("terms", ["ns(x, df = 2)", "bs(x, df = 4)", "poly(x, 2)"])
def test_curves_go_on_beyond_the_fits_range(terms):
    top = SITES.x.max()
    found = regression(terms).predict({"x": [top - 1e-6, top + 1e-6, top + 1]})["prediction"]
    assert found[1] == pytest.approx(found[0], abs=1e-5)
    assert np.isfinite(found[2])


def test_a_scenario_under_scale_changes_the_map_even_if_the_data_are_changed_in_place():
    data = SITES.copy()
    result = result_at(dm.Autologistic(data, "y ~ scale(x)", independent=True), [0.1, 0.5])
    data["x"] += 2
    standard = (SITES.x + 2 - SITES.x.mean()) / SITES.x.std()
    np.testing.assert_allclose(result.predict(data), special.expit(0.1 + 0.5 * standard))


@pytest.mark.parametrize(
    ("terms", "change", "message"),
    [
        ("soil", {"soil": "peat"}, "row 0 .*soil is 'peat', a level that the fit's data do not"),
        ("factor(k)", {"k": 9}, "'9', a level"),
        ("cut(x, 2)", {"x": 99}, "no level here"),
        ("x", {"x": "high"}, "'high' is not a number"),
        ("x", {"x": np.nan}, "the value is missing"),
        ("log(x)", {"x": 0}, r"log\(x\) is -inf"),
        ("rank(x)", {}, r"rank\(x\) depends on other rows"),
        ("cumsum(x)", {}, "depends on other rows"),
    ],
)
def test_new_data_that_cannot_be_coded_are_refused(terms, change, message):
    with pytest.raises(InputError, match=message):
        regression(terms).predict(SITES.assign(**change))


@pytest.mark.parametrize(
    "make",
    [
        lambda: dm.Autologistic(SITES, "y ~ x + offset(k / 9)"),
        lambda: dm.Autologistic(SITES, "y ~ x", centred=True),
        lambda: dm.Ising(SITES, "y ~ soil", directions=True),
        lambda: dm.Potts(SITES, "soil ~ x"),
        lambda: dm.Autonormal(SITES, "x ~ k"),
    ],
)
def test_a_fields_own_data_given_anew_have_the_same_predictions(make):
    result = dm.fit(make(), eps=0.3, seed=1)
    again = result.predict(SITES.drop(columns=result.formula.split()[0]), seed=2)
    for name in again.columns:
        if (name == "prediction" and again[name].dtype != object) or name.startswith("p["):
            errors = again[name.replace("prediction", "mcse").replace("p[", "mcse[")]
            assert (np.abs(again[name] - result.predict()[name]) <= 8 * errors + 1e-12).all()
    assert "conditional" not in again.columns
    assert result.residuals(conditional=True, kind="pearson").shape == result.fitted.shape
    assert result.simulate(2, SITES[SITES.row < 5], seed=1).draws.shape == (2, 5, 12)
    assert result.effect_curves(points=2).converged
    assert result.effects().converged


def test_sites_on_a_graph_are_matched_by_name():
    sites = SITES.assign(id=[f"s{k}" for k in range(144)])[["id", "y", "x"]]
    edges = np.column_stack([sites.id[:-1], sites.id[1:]])
    result = result_at(dm.Autologistic(sites, "y ~ x", edges=edges, independent=True), [0, 1])
    found = result.predict(sites.assign(x=sites.x + 1)[::-1])
    np.testing.assert_allclose(found, special.expit(sites.x + 1))
    with pytest.raises(InputError, match="a row for each of the fit's 144 sites"):
        result.predict(sites[1:])


def test_new_nodes_keep_the_levels_and_the_edge_covariates():
    near = np.abs(np.subtract.outer(range(30), range(30))) / 9
    formula = "edges + nodefactor('g') + nodecov('age') + edgecov(near)"
    result = dm.fit(dm.ERGM(TIES, formula, nodes=NODES, edgecov={"near": near}))
    own = result.predict().to_frame()["prediction"]
    some = result.predict(NODES[NODES.g != "a"]).to_frame()["prediction"]
    np.testing.assert_allclose(some, own[some.index])
    np.testing.assert_allclose(
        result.predict(dyads=[(7, 2), (0, 1)]), own[[("2", "7"), ("0", "1")]]
    )
    with pytest.raises(InputError, match=r"'nodefactor.g.d', for which the fit has no"):
        result.predict(NODES.assign(g="d"))
    assert own.sum() == pytest.approx(len(set(TIES)))


@pytest.mark.parametrize("options", [{}, {"directed": True}, {"constraints": "bd(maxout=9)"}])
def test_a_networks_expected_ties_are_the_datas_on_its_own_nodes_given_anew(options):
    model = dm.ERGM(TIES, "edges + nodematch('g') + gwesp(0.3, fixed=TRUE)", nodes=NODES, **options)
    result = dm.fit(model, eps=0.2, seed=1)
    for found in (result.predict(), result.predict(NODES)):
        assert abs(found["prediction"].sum() - len(set(TIES))) < 4 * found["mcse"].sum()
    assert result.simulate(2, NODES[:9], seed=1).converged


def test_a_two_mode_network_has_only_its_dyads():
    nodes = NODES.assign(mode=NODES.id >= 20)
    ties = [(a, b) for a, b in TIES if a < 20 <= b]
    model = dm.ERGM(ties, "edges + b1factor('g') + b2star(2)", nodes=nodes, bipartite="mode")
    result = result_at(model, [-2, 0.1, 0.2, 0.05])
    assert len(result.predict()) == 200
    assert (
        len(result.predict(NODES[10:]))
        == len(result.predict(nodes[10:].assign(id=range(50, 70))))
        == 100
    )


def test_a_degenerate_scenario_gives_no_probabilities():
    nodes = pd.DataFrame({"id": range(150), "g": np.arange(150) % 30})
    result = result_at(
        dm.ERGM(TIES, "edges + nodematch('g') + triangle", nodes=nodes), [-6, 4, 0.1]
    )
    assert result.predict().converged
    with pytest.warns(dm.ConvergenceWarning):
        found = result.predict(nodes.assign(g=0), max_time=5)
    assert np.isnan(found["prediction"]).all()


def test_a_mixed_models_predictions_add_up_and_new_groups_are_less_certain():
    table = SITES.assign(y=RNG.poisson(np.exp(RNG.normal(size=12))[ROWS]))
    result = dm.fit(dm.GLMM(table, "y ~ x + (1|row)", "poisson"), seed=1)
    assert abs(result.residuals().sum()) < 4 * result.predict()["mcse"].sum()
    found = result.predict({"x": [2, 2], "row": [int(table.groupby("row").y.sum().idxmax()), 99]})
    known, new = np.log(found["upper"] / found["lower"])
    assert new > 3 * known
    assert "has not seen 1 level(s) of row" in found.warnings[0]
    assert result.simulate(3, seed=1).draws.shape == (3, 144)


def test_a_posterior_simulates_each_draw_at_its_own_parameters():
    result = dm.bayes(dm.Autologistic(SITES, "y ~ 1"), eps=0.2, seed=1)
    plain = dm.simulate(result.fitted_model(), result.params, 2000, seed=1).statistics[:, 0]
    ratio = result.simulate(150, seed=1).statistics[:, 0].var() / plain.var()
    assert 1.4 < ratio < 3  # twice, with errors of 12%


@pytest.mark.parametrize(
    ("line", "ids", "count"),
    [
        (("fit", "autologistic", "example:hopkins"), ["row", "col"], 1600),
        (
            ("bayes", "ergm", "example:flomarriage", "--formula", "edges + triangle"),
            ["source", "target"],
            120,
        ),
        (
            (
                "fit",
                "glmm",
                "example:epilepsy",
                "--family",
                "poisson",
                "--formula",
                "seizures ~ age + (1|patient)",
            ),
            ["row"],
            236,
        ),
    ],
)
def test_a_run_folder_predicts_as_its_result_did(command, tmp_path, line, ids, count):
    run, path = tmp_path / "run", tmp_path / "p.csv"
    assert command(*line, "--eps", 0.3, "--out", run).code == 0
    done = command("predict", run, "--save", path, "--json")
    saved = pd.read_csv(path)
    assert (done.code, len(saved), list(saved)[: len(ids) + 1]) == (0, count, [*ids, "prediction"])
    for same in (done.json["predictions"]["prediction"], dm.load(run).fitted):
        np.testing.assert_allclose(saved["prediction"], same)
    assert saved["prediction"].between(saved["lower"], saved["upper"], "neither").all()
    assert "cannot be written" in command("predict", run, "--save", path).err
    assert "End the name in" in command("predict", run, "--save", tmp_path / "p.xlsx").err


def test_a_result_keeps_its_model_through_a_pickle_or_says_that_it_has_not():
    result = regression("scale(x)")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).predict(SITES), result.fitted)
    model = dm.GLMM(SITES, "y ~ x")
    model.own = lambda: None
    lost = pickle.loads(pickle.dumps(dm.fit(model)))
    with pytest.raises(InputError, match="lost its model"):
        lost.predict()
    assert dm.predict(lost, model=model).converged
    with pytest.raises(InputError, match="not the one that was fitted"):
        dm.predict(result, model=model)


def test_a_fit_that_failed_predicts_nothing():
    with pytest.warns(dm.ConvergenceWarning):
        result = regression("x", SITES.assign(y=SITES.x > 3))
    with pytest.raises(InputError, match=r"has not converged.*separation"):
        result.predict()


def test_names_stay_text_in_saved_predictions(tmp_path):
    dm.fit(dm.ERGM([("=cmd()", 'a,"b'), ("c", "=cmd()")])).predict().save(tmp_path / "p.csv")
    saved = pd.read_csv(tmp_path / "p.csv")
    assert {*saved.source, *saved.target} == {"'=cmd()", 'a,"b', "c"}


def test_effects_of_levels_and_steps_are_differences():
    result = regression("soil + wet + factor(k) + cut(x, 2)")
    effects = dict(zip((found := result.effects()).names, found.values, strict=True))
    means = {k: np.mean(result.predict(SITES.assign(k=k))) for k in (1, 3)}
    assert effects["k: 3 against 1"] == pytest.approx(means[3] - means[1])
    assert {"soil: sand against 7", "wet: True against False"} < set(effects)
    with pytest.raises(InputError, match="There is no variable 'z'"):
        result.effects("z")


@pytest.mark.parametrize("engine", ["threads", "ray"])
def test_a_prediction_is_the_same_on_any_workers(engine, request):
    if engine == "ray":
        request.getfixturevalue("isolated")
    result = dm.fit(dm.Autologistic(SITES, "y ~ scale(x)"), eps=0.3, seed=1)
    found = result.predict(engine=engine, workers=1)
    assert found.to_dict()["predictions"] == result.predict().to_dict()["predictions"]


def test_a_node_keeps_its_own_effect_in_any_order_and_among_others():
    ties = [(f"n{one}", f"n{two}") for one, two in RNG.integers(12, size=(30, 2)) if one < two]
    nodes = pd.DataFrame({"id": [f"n{k}" for k in range(12)]})
    ties = pd.DataFrame([*ties, ("n0", "n5"), ("n2", "n3")], columns=["source", "target"])
    fit = dm.fit(dm.ERGM(ties.drop_duplicates(), "edges + sociality(nodes=c(1, 3))", nodes=nodes))
    dyads = [("n0", "n5"), ("n5", "n7")]
    own = fit.predict(dyads=dyads)["prediction"]
    assert own[0] != own[1]
    np.testing.assert_allclose(fit.predict(nodes[::-1], dyads=dyads)["prediction"], own)
    some = fit.predict({"id": ["n7", "new", "n5", "n0"]}, dyads=dyads)
    np.testing.assert_allclose(some["prediction"], own)
    assert "not seen" in some.warnings[0]


@pytest.mark.parametrize("independent", [True, False])
@pytest.mark.parametrize("count", [1, 3])
def test_sites_without_neighbours_have_the_chances_of_the_regression(independent, count):
    fit = dm.fit(dm.Autologistic(SITES, "y ~ x", independent=independent), seed=1)
    new = pd.DataFrame({"row": [1, 2, 3], "col": [1, 2, 3], "x": [1.0, 2, 5]})[:count]
    expected = special.expit(fit.params[0] + fit.params[1] * new["x"])
    np.testing.assert_allclose(fit.predict(new)["prediction"], expected, rtol=1e-5)


def test_effects_are_saved(command, tmp_path):
    dm.fit(dm.Autologistic(SITES, "y ~ x + soil", independent=True), out=tmp_path / "run")
    for index, more in enumerate([[], ["--curves"]]):
        path = tmp_path / f"{index}.csv"
        found = command("effects", tmp_path / "run", "--save", path, "--json", *more).json
        values = [each["value"] for each in found["estimates"]]
        np.testing.assert_allclose(pd.read_csv(path)["value"], values)
