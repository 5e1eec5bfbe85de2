"""Families, correlated effects and zero-inflation: known answers, boundaries and limits."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
from glmm_systems import GROUPED, Grouped, case, derivatives, grouped, linear
from scipy import optimize, special

import distmcml as dm
from distmcml import GLMM, ConvergenceWarning, InputError, fit
from distmcml.likelihood.glmm import chain
from distmcml.likelihood.glmm.cones import Cone, Face, constrained_step, packed, unpacked

RNG = np.random.default_rng(0)
G, X = np.repeat(np.arange(20), 6), RNG.normal(size=120)
TABLE = {"g": G, "x": X, "n": np.full(120, 6), "site": G % 2, "w": 1 + G % 3}
COUNTS = RNG.poisson(np.exp(0.5 + RNG.normal(size=20)[G]))


def test_the_calls_of_lme4_and_glmmtmb_as_typed(shared, command):
    def plain(name):
        return re.sub(r"TRUE|T\.|[\[\]() ]", "", name).replace("**", "^")

    for call in json.loads((shared / "glmm_calls.json").read_text()):
        keys = "formula", "family", "link", "ziformula", "weights", "offset"
        flags = [f"--{key}={call[key]}" for key in keys if key in call]
        done = command("fit", "glmm", shared / "glmm" / call["data"], *flags, "--seed", 1, "--json")
        assert done.code == 0, call["name"]
        if laplace := done.json["laplace"]:
            assert laplace["loglik"] == pytest.approx(call["laplace"]["loglik"], abs=2e-3)
        if not call["exact"]:
            continue
        found, loglik = {plain(x["name"]): x for x in done.json["estimates"]}, done.json["loglik"]
        assert abs(loglik["value"] - call["loglik"]) < 4 * loglik["mcse"] + 1e-6, call["name"]
        values = dict(zip(call["fixed_names"], call["fixed"], strict=True)) | call["other"]
        errors = dict(zip(call["fixed_names"], call["fixed_se"], strict=True)) | call.get(
            "other_se", {}
        )
        for name, value in values.items():
            own = found[plain(name)]
            # The stored answers come from an optimiser, and are good to this share of an error.
            assert abs(own["value"] - value) < 4 * own["mcse"] + 2e-5 * own["se"], (
                call["name"],
                name,
            )
            assert own["se"] == pytest.approx(errors.get(name, own["se"]), rel=0.03)


def test_a_linear_model_is_solved_exactly():
    model, loglik = linear(size=300)
    result = fit(model)
    assert (result.stop.reason, result.boundary, result.laplace) == ("exact", (), None)
    gradient, hessian = derivatives(loglik, result.params, 1e-4)
    assert result.llf == pytest.approx(loglik(result.params), abs=1e-7)
    np.testing.assert_allclose(gradient * result.bse, 0, atol=1e-5)
    np.testing.assert_allclose(result.bse**2, np.diag(np.linalg.inv(-hessian)), rtol=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_singular_linear_fit_is_the_highest_point_of_the_cone(seed):
    model, loglik = linear((0.1, 0.1, 0), seed, 80)
    result = fit(model)
    assert result.converged
    assert result.boundary
    assert result.llf == pytest.approx(loglik(result.params), abs=1e-6)

    def from_roots(free):
        params, rest = [*free[:2]], iter(free[2:])
        for width in (3, 2, 1):
            root = np.zeros((width, width))
            root[np.tril_indices(width)] = [next(rest) for _ in range(width * (width + 1) // 2)]
            sds = np.linalg.norm(root, axis=1)
            params += [*sds**2, *(root @ root.T / np.outer(sds, sds))[np.triu_indices(width, 1)]]
        return np.array([*params, free[-1]])

    rival = optimize.minimize(lambda free: -loglik(from_roots(free)), [2, 1, *[0.2] * 10, 1])
    assert result.llf >= -rival.fun - 1e-6
    assert result.llf == pytest.approx(-rival.fun, abs=1e-3)


def test_a_singular_fit_is_explained_and_has_its_true_likelihood():
    model, system, _ = GROUPED["inflated slope"]()
    result = fit(model, seed=1)
    assert (result.converged, result.boundary) == (True, ("cor(Intercept,x|g)",))
    assert abs(result.params[4]) == 1
    assert np.isnan(result.bse).tolist() == [False] * 4 + [True, False]
    assert "The fit is singular" in result.summary()
    assert abs(result.llf - system.loglik(result.params)) < 4 * result.llf_mcse
    rest = np.delete(result.params, 4)
    gradient, hessian = derivatives(
        lambda x: system.loglik(np.insert(x, 4, result.params[4])), rest
    )
    assert (np.abs(np.linalg.solve(hessian, gradient)) < 4.5 * np.delete(result.mcse, 4)).all()
    np.testing.assert_allclose(
        np.delete(result.bse, 4) ** 2, np.diag(np.linalg.inv(-hessian)), rtol=0.06
    )
    assert result.mc_region().contains(np.delete(result.params, 4))


@pytest.mark.parametrize("seed", range(30))
def test_a_step_within_cones_meets_the_conditions_of_a_maximum(seed):
    rng, cones = np.random.default_rng(seed), [Cone(2, 3), Cone(8, 1), Cone(9, 2)]
    root, gradient = rng.normal(size=(12, 16)), 10 * rng.normal(size=12)
    theta = Face.of(rng.normal(size=12), np.eye(12, 2), cones).point
    w, _ = constrained_step(theta, gradient, root @ root.T, np.eye(12, 2), cones)
    top = Face.of(w, np.eye(12, 2), cones).point
    slope = gradient - root @ root.T @ (top - theta)
    np.testing.assert_allclose(slope[:2], 0, atol=1e-7)
    for cone in cones:
        own, multiplier = unpacked(top[cone.place]), unpacked(slope[cone.place])
        assert np.linalg.eigvalsh(own).min() > -1e-12
        assert np.linalg.eigvalsh(multiplier).max() < 1e-7
        assert abs(packed(own) @ packed(multiplier)) < 1e-7


def two_modes():
    """Most groups have large counts. Those of zeros may be unlucky, or have a very low effect."""
    y = np.random.default_rng(1).poisson(np.exp(6 + np.linspace(-2.4, 2.4, 48))[:, None], (48, 4))
    y[::3, 0], y[[4, 11]] = 0, 0
    x = np.resize([-1.0, 0.2, 1.3], y.shape)
    table = {"y": y.ravel(), "x": x.ravel(), "g": np.repeat(np.arange(48), 4)}
    system = Grouped(y, 1, x, "poisson", "log", zero_columns=1, points=14001)
    return GLMM(table, "y ~ x + (1|g)", "poisson", ziformula="~1"), system


def test_the_second_mode_of_a_group_of_zeros_is_covered():
    model, system = two_modes()
    result = fit(model, seed=1)
    heights = system.joint(result.params)[4]
    assert ((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])).sum() == 2
    gradient, hessian = derivatives(system.loglik, result.params)
    assert (np.abs(np.linalg.solve(hessian, gradient)) < 4 * result.mcse).all()
    assert abs(result.llf - system.loglik(result.params)) < 4 * result.llf_mcse
    expected = special.softmax(system.joint(result.params), axis=1)[:, None] * np.exp(
        system.nodes(result.params)[0]
    )
    expected = expected.sum(axis=2).ravel() * (1 - special.expit(result.params[-1]))
    found = result.predict()
    assert (np.abs(found["prediction"] - expected) < 4.5 * found["mcse"]).all()


def test_a_second_mode_that_annealing_would_miss_is_reported(monkeypatch):
    monkeypatch.setattr(chain, "_MIN_EFFICIENCY", 100)
    with pytest.warns(ConvergenceWarning, match="do not cover both modes"):
        assert fit(two_modes()[0], seed=1).stop.reason == "degenerate-weights"


def test_laplaces_answer_is_given_in_standard_errors():
    result = fit(case("pairs")[0], seed=1)
    assert result.laplace.params[1] ** 0.5 == pytest.approx(2.76, abs=0.01)
    gap = (result.laplace.params[1] - result.params[1]) / result.bse[1]
    assert result.to_dict()["laplace"]["gaps"][1] == pytest.approx(gap)
    assert f"{abs(gap):.2f} standard errors, in var(pair)" in " ".join(result.summary().split())


_EVEN = 2 + (np.arange(120) % 3 == 0) + G % 4


@pytest.mark.parametrize(
    ("y", "formula", "options", "message"),
    [
        (_EVEN, "y", {"family": "nbinom2"}, "theta goes to infinity.*family poisson"),
        (_EVEN, "y", {"family": "nbinom1"}, "phi goes to 0.*family poisson"),
        (_EVEN, "y", {"family": "truncated_nbinom2"}, "family truncated_poisson"),
        (
            2 + (np.arange(120) % 3 == 0) + G % 2,
            "cbind(y, n - y)",
            {"family": "betabinomial"},
            "phi goes to inf.*binomial",
        ),
        (_EVEN, "y", {"family": "poisson", "ziformula": "~1"}, "no more zeros.*Drop the ziformula"),
        (_EVEN, "y", {"family": "truncated_poisson", "ziformula": "~x"}, "is never 0"),
        (
            _EVEN * (X * (G % 2) < 0.3),
            "y",
            {"family": "poisson", "ziformula": "~site"},
            "zi:site goes to",
        ),
        (_EVEN, "y", {"family": "nbinom2", "ziformula": "~1"}, "theta goes to|zero-inflation goes"),
        (3 * X + G, "y", {"family": "gaussian"}, "sigma goes to 0"),
        (X > 0, "y", {"link": "probit"}, "x predicts some values"),
        (
            1 + COUNTS * (X.max() == X),
            "y",
            {"family": "truncated_poisson"},
            "x predicts some values",
        ),
    ],
)
@pytest.mark.parametrize("random", ["", " + (1|g)"])
def test_a_limit_gets_its_cause_and_the_simpler_model(y, formula, options, message, random):
    y = 3 * X if "sigma" in message and not random else y
    with pytest.warns(ConvergenceWarning, match=message):
        result = fit(GLMM(TABLE | {"y": 1 * y}, f"{formula} ~ x{random}", **options), seed=1)
    assert result.stop.reason == "no-finite-estimate"
    assert np.isnan(result.params).all()


@pytest.mark.parametrize(
    ("value", "options", "words"),
    [
        (0, ["--family", "truncated_poisson"], "line 6, column 'y': 0 is not above 0.*hurdle"),
        (0, ["--family", "gamma"], "line 6, column 'y': 0 is not above 0"),
        (-2, ["--family", "gamma", "--ziformula", "~1"], "line 6, column 'y': -2 is not above 0"),
        (1.5, ["--family", "nbinom2"], "line 6, column 'y': 1.5 is not a count"),
        ("many", ["--family", "gaussian"], "line 6, column 'y'"),
        (1.5, ["--weights", "n"], "line 6, column 'y': 1.5 is not a proportion"),
        (0.4, ["--weights", "n"], "line 6, column 'y': 0.4 is not a whole number of successes"),
        (0.5, ["--family", "binomial"], "line 6.*trials as the weights"),
        (1, ["--family", "poisson", "--weights", "x"], "column 'x'.*is not a weight"),
        (1, ["--family", "poisson", "--weights", "size"], "no column 'size'"),
        (1, ["--family", "poisson", "--link", "identity"], "takes the link log"),
        (1, ["--family", "betabinomial"], "one trial cannot tell phi"),
        (1, ["--family", "poisson", "--ziformula", "~ (1|g)"], "only fixed effects"),
        (1, ["--family", "poisson", "--ziformula", "y ~ x"], "no response"),
        (1, ["--family", "poisson", "--offset", "log(x)"], r"line \d+: log\(x\) is"),
    ],
)
def test_bad_input_gets_one_message(command, write, value, options, words):
    lines = [f"{value if row == 4 else 1},{X[row]},{G[row]},6" for row in range(120)]
    path = write("\n".join(["y,x,g,n", *lines]))
    done = command("fit", "glmm", path, "--formula", "y ~ x + (1|g)", *options)
    assert (done.code, done.out) == (2, "")
    assert re.search(words, done.err), done.err


@pytest.mark.parametrize(
    ("formula", "message"),
    [("y ~ (site|g)", "vary too little in 'site'"), ("y ~ (1|x)", "cannot be told from sigma")],
)
def test_random_effects_that_the_data_cannot_show(formula, message):
    with pytest.raises(InputError, match=message):
        GLMM(TABLE | {"y": COUNTS}, formula, "gaussian")


@pytest.mark.parametrize(
    "options",
    [{"family": "poisson"}, {"family": "nbinom2", "ziformula": "~1"}, {"family": "gaussian"}],
)
def test_a_prior_weight_is_so_many_copies_of_its_row(options):
    y = grouped("nbinom2", "log", [1, 0.3, 1, 2, -1], 20, 6, zero_columns=1)[1].y.ravel()
    table = TABLE | {"y": y, "w": np.arange(120) % 4}
    copies = {name: np.repeat(column, table["w"]) for name, column in table.items()}
    one = fit(GLMM(table, "y ~ x + (1|g)", weights="w", **options), seed=1)
    other = fit(GLMM(copies, "y ~ x + (1|g)", **options), seed=2)
    assert (np.abs(one.params - other.params) < 4 * np.hypot(one.mcse, other.mcse) + 1e-6).all()
    assert abs(one.llf - other.llf) < 4 * np.hypot(one.llf_mcse, other.llf_mcse) + 1e-8
    with pytest.raises(InputError, match="repeat those rows"):
        dm.gof(one)


def test_units_change_nothing_but_their_own_parameters():
    y = X + RNG.normal(size=120) + RNG.normal(size=20)[G] * (1 + X) + RNG.normal(size=20)[G]
    plain = fit(GLMM(TABLE | {"y": y}, "y ~ x + (x|g)", "gaussian"))
    moved = fit(GLMM(TABLE | {"y": 1e9 + 1e4 * y, "x": X / 1e3}, "y ~ x + (x|g)", "gaussian"))
    factors = np.array([1e4, 1e7, 1e8, 1e14, 1, 1e4])
    np.testing.assert_allclose(
        (moved.params - np.eye(6)[0] * 1e9) / factors, plain.params, rtol=1e-5
    )
    assert moved.llf == pytest.approx(plain.llf - 120 * np.log(1e4))


def test_families_are_compared_and_tested_where_one_is_a_limit_of_another():
    table = TABLE | {"y": grouped("nbinom2", "log", [1, 0.3, 1, 8], 20, 6)[1].y.ravel()}
    given = {"poisson": "1", "nbinom2": "1", "nbinom1": "x"}
    fits = {k: fit(GLMM(table, f"y ~ {x} + (1|g)", k), seed=1) for k, x in given.items()}
    first, second, third = dm.compare(fits).rows
    assert (second.against, third.against) == ("poisson", "poisson")
    assert second.p == pytest.approx(special.chdtrc(1, 2 * (second.llf - first.llf)) / 2)


def test_a_run_folder_keeps_every_argument_and_checks_those_that_are_code(
    tmp_path, write, monkeypatch
):
    y = grouped("poisson", "log", [1, 0.3, 1, -1], 20, 6, zero_columns=1)[1].y.ravel()
    path = write(
        "\n".join(["y,x,g,w", *(f"{y[k]:g},{X[k]},{G[k]},{1 + k % 2}" for k in range(120))])
    )
    for name, code in (("ziformula", "~ I(x + ord('a'))"), ("offset", "x / ord('b')")):
        options = {"ziformula": "~ x", "weights": "w", name: code}
        result = fit(GLMM(path, "y ~ (1|g)", "poisson", **options), seed=1, out=tmp_path / name)
        assert dm.load(tmp_path / name).summary() == result.summary()
        np.testing.assert_array_equal(dm.load(tmp_path / name).fitted, result.fitted)
        monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / f"another user {name}"))
        with pytest.raises(InputError, match="ord could do anything"):
            dm.predict(tmp_path / name)


def test_a_fit_compiles_its_own_family_only():
    script = """
import distmcml
from distmcml.models.glmm import family, importance
model = distmcml.GLMM("example:epilepsy", "seizures ~ (1|patient)", "nbinom2")
assert distmcml.fit(model).converged
print(*family._find_address.signatures, len(importance._estimate_annealed_blocks.signatures))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert re.fullmatch(r"\([^\n]*NBinom2[^\n]*\) 0\n", printed)
    assert printed.count("Array") == 1
