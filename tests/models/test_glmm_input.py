import numpy as np
import pytest
from scipy import stats

from distmcml import GLMM, ConvergenceWarning, InputError, bayes, fit

TABLE = {
    "y": [0, 1, 1, 0, 0, 0, 1, 1, 1, 0, 1, 0],
    "x": [3, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8],
    "herd": list("aaabbbcccddd"),
    "farm": list("ppppppqqqqqq"),
}


def changed(name, row, value):
    return TABLE | {name: [*TABLE[name][:row], value, *TABLE[name][row + 1 :]]}


def as_text(table):
    rows = [table, *zip(*table.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ (1|herd)", "Intercept var(herd)"),
        ("y ~ x - 1 + (1 | herd)", "x var(herd)"),
        ("y ~ (1|farm/herd) + offset(log(x))", "Intercept var(farm) var(farm:herd)"),
        ("y ~ x + (x || herd)", "Intercept x var(herd) var(x|herd)"),
        ("y ~ (x | herd)", "Intercept var(herd) var(x|herd) cor(Intercept,x|herd)"),
        ("cbind(y, 2 - y) ~ (0 + x | factor(herd))", "Intercept var(x|herd)"),
    ],
)
def test_formulas(formula, names):
    assert GLMM(TABLE, formula).names == tuple(names.split())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (1|herd", "brackets"),
        ("y ~ 1|herd", "own brackets"),
        ("y ~ (1|flock)", "flock"),
        ("y ~ (1|herd) + (1|farm:herd)", "cannot be told apart"),
        ("y/x ~ (1|herd)", "cbind"),
        ("y ~ x + I(2*x) + (1|herd)", "x"),
        ("y ~ herd + (1|herd)", "its own value"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(InputError, match=message):
        GLMM(TABLE, formula)


@pytest.mark.parametrize(
    ("table", "family", "words"),
    [
        (changed("y", 4, 2), "bernoulli", ["'y'", "line 6", "not 0 or 1"]),
        (changed("y", 4, -1), "poisson", ["'y'", "line 6", "not a count"]),
        (changed("y", 4, 0.5), "poisson", ["'y'", "line 6", "not a count"]),
        (changed("y", 4, "NA"), "bernoulli", ["'y'", "line 6", "missing"]),
        (changed("x", 4, ""), "bernoulli", ["'x'", "line 6", "missing"]),
        (changed("herd", 4, ""), "bernoulli", ["'herd'", "line 6", "missing"]),
        (changed("herd", 11, "Total"), "bernoulli", ["'herd'", "line 13", "a total"]),
        (TABLE | {"herd": ["a"] * 12}, "bernoulli", ["'herd'", "one level"]),
        (TABLE | {"herd": range(12)}, "bernoulli", ["'herd'", "one binary outcome"]),
    ],
)
def test_bad_cells_get_one_message_that_names_the_column(command, write, table, family, words):
    path = write(as_text(table))
    done = command("fit", "glmm", path, "--formula", "y ~ x + (1|herd)", "--family", family)
    assert (done.code, done.out) == (2, "")
    assert all(word in done.err for word in words), done.err
    assert "Traceback" not in done.err


@pytest.mark.parametrize("gap", [None, np.nan])
@pytest.mark.parametrize("name", ["y", "x", "herd"])
def test_gaps_in_memory_are_not_dropped(name, gap):
    with pytest.raises(InputError, match=f"'{name}'.*missing"):
        GLMM(changed(name, 4, gap), "y ~ x + (1|herd)")


def test_more_successes_than_trials():
    with pytest.raises(InputError, match="2 - x"):
        GLMM(TABLE, "cbind(x, 2 - x) ~ (1|herd)")


@pytest.mark.parametrize(
    ("y", "family", "message"),
    [
        ([int(x > 4) for x in TABLE["x"]], "bernoulli", "x predicts some values of y"),
        ([0, 0, 0, 1, 1, 1] * 2, "bernoulli", "within a level of herd"),
        ([0] * 12, "poisson", "y never varies"),
    ],
)
def test_separation_names_its_cause(y, family, message):
    with pytest.warns(ConvergenceWarning, match=message):
        result = fit(GLMM(TABLE | {"y": y}, "y ~ x + (1|herd)", family))
    assert result.stop.reason == "no-finite-estimate"
    assert np.isnan(result.params).all()


def test_labels_are_outcomes_and_the_coding_is_told():
    labelled = GLMM(TABLE | {"y": [("dead", "living")[y] for y in TABLE["y"]]}, "y ~ (1|herd)")
    assert labelled.fingerprint == GLMM(TABLE, "y ~ (1|herd)").fingerprint
    assert "'living' is a success" in labelled.notes[0]


def test_what_a_glmm_does_not_offer():
    model = GLMM(TABLE, "y ~ (1|herd)")
    with pytest.raises(InputError, match="must be auto"):
        fit(model, "younes")
    with pytest.raises(InputError, match="must be auto"):
        bayes(model, "exchange")


@pytest.mark.parametrize(
    ("column", "message"),
    [(np.ma.masked_equal(TABLE["x"], 9), "missing"), (np.arange(12).astype("M8[D]"), "times")],
)
def test_columns_that_only_look_like_numbers(column, message):
    with pytest.raises(InputError, match=message):
        GLMM(TABLE | {"x": column}, "y ~ x + (1|herd)")


def test_the_higher_of_two_maxima_is_found():
    # Four large groups agree exactly, and the small ones are as unlike as can be.
    successes, trials = [1000] * 4 + [0, 2] * 15 + [1, 1], [2000] * 4 + [2] * 32
    model = GLMM({"k": successes, "n": trials, "g": range(36)}, "cbind(k, n - k) ~ (1|g)")
    result = fit(model, seed=1)
    assert result.llf == pytest.approx(stats.binom.logpmf(successes, trials, 0.5).sum())
    assert any("more than one local maximum" in note for note in result.warnings)
