import math

import numpy as np
import pandas as pd
import pytest
from chain_systems import ALARMS, SOUND, UNSOUND
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from distmcml import InputError, diagnose, precision


def ar1(rho, *shape, seed=1):
    return lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=shape), axis=0)


DRAWS = ar1(0.5, 600, 2).round(5)
FRAME = pd.DataFrame(DRAWS, columns=["a", "b"])


def stan(settings, warm_up, marker):
    rows = [f"-1,{i == 20:d},{a},{b}" for i, (a, b) in enumerate(DRAWS)]
    head = ["# method = sample (Default)", *settings, "lp__,divergent__,a,b"]
    return "\n".join([*head, *["-9,1,50,50"] * warm_up, *marker, *rows, "# Elapsed Time: 1"])


TEXTS = {
    "plain": FRAME.to_csv(index=False),
    "pandas": FRAME.to_csv(),
    "numbered": FRAME.set_axis([0, 1], axis=1).to_csv(index=False),
    "numbered twice": FRAME.set_axis([0, 1], axis=1).to_csv(),
    "no header": FRAME.to_csv(index=False, header=False, sep=" "),
    "counter": FRAME.to_csv(header=False, sep="\t"),
    "savetxt": "# a b\n" + FRAME.to_csv(index=False, header=False, sep=" "),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "write.table": FRAME.to_csv(sep=" ", index_label=False, quoting=2),
    "title": "My chain\n\n" + FRAME.to_csv(index=False),
    "shuffled": FRAME.sample(frac=1, random_state=1).to_csv(index_label="iteration"),
    "stan": stan(["# save_warmup = true"], 30, ["# Adaptation terminated", "# 1, 2"]),
    "stan, no warm-up": stan(["# save_warmup = 0"], 0, ["# Adaptation terminated"]),
    "stan, no marker": stan(["# num_warmup = 9", "# save_warmup = 1", "# thin = 2"], 5, []),
}


@pytest.mark.parametrize("style", TEXTS)
def test_every_style_of_file_gives_the_arrays_result(write, style):
    found, expected = diagnose(write(TEXTS[style])), precision.assess(DRAWS)
    assert found.stop.draws == len(DRAWS)
    assert found.params == pytest.approx(expected.mean)
    assert found.stop.ess == pytest.approx(expected.ess)
    assert any("1 divergent" in note for note in found.warnings) == ("stan" in style)


def test_chains_come_as_files_columns_restarts_tables_or_arrays(tmp_path, write):
    halves = [FRAME[:300], FRAME[300:].reset_index(drop=True)]
    long = pd.concat(halves, keys=["x", "y"], names=["chain", "draw"]).reset_index()
    long.sort_values("draw").to_parquet(tmp_path / "long.parquet")
    for draws in (
        [write(half.to_csv(), f"{count}.csv") for count, half in enumerate(halves)],
        tmp_path / "long.parquet",
        write(pd.concat(halves).to_csv()),
        long,
        halves,
        DRAWS.reshape(2, 300, 2),
    ):
        found = diagnose(draws)
        assert found.chains == 2
        assert found.stop.ess == pytest.approx(precision.assess(DRAWS.reshape(2, 300, 2)).ess)


def test_the_published_coda_figures(shared, command):
    folder = shared / "formats/coda"
    done = command("diagnose", folder / "CODAchain1.txt", "--batch-size", "sqrt", "--json")
    assert (done.code, done.json["stop"]["reason"]) == (3, "more-draws")
    assert [each["name"] for each in done.json["estimates"]] == ["alpha", "beta"]
    assert done.json["stop"]["ess"] == pytest.approx(3997.94, abs=0.01)
    sigma = [[3.226771, -0.542335], [-0.542335, 0.096448]]
    assert 5000 * np.array(done.json["mc_cov"]) == pytest.approx(np.array(sigma), abs=1e-6)
    assert command("diagnose", *folder.iterdir(), "--eps", 0.1).code == 0


def test_stans_warm_up_is_dropped_and_a_repeated_chain_counts_once(shared):
    found = diagnose(sorted((shared / "formats/stan").iterdir()))
    assert (found.names, found.chains, found.stop.draws) == (("mu", "sigma"), 2, 200)
    assert "repeats" in found.summary()


def test_a_coda_chain_needs_its_own_index(write):
    lines = [f"{i + 1} {value}" for column in DRAWS.T for i, value in enumerate(column)]
    chain = write("\n".join(lines), "run.txt")
    with pytest.raises(InputError, match="Give its index file too"):
        diagnose(chain)
    with pytest.raises(InputError, match="index of the same run"):
        diagnose([chain, write("a 1 700\nb 701 1200\n", "other.txt")])
    found = diagnose([chain, write("t[1,1] 1 600\nt[1,2] 601 1200\n", "i.txt")], columns="t[1,2]")
    assert found.params == pytest.approx([DRAWS[:, 1].mean()])


def test_the_forecast_of_draws_comes_true():
    draws = ar1(0.8, 400_000, 3)
    needed = diagnose(draws[:20_000]).draws_needed
    assert needed == pytest.approx(9 * precision.minimum_ess(3), rel=0.25)
    assert not diagnose(draws[: int(0.7 * needed)]).converged
    enough = diagnose(draws[: int(1.4 * needed)])
    assert (enough.converged, enough.more_draws) == (True, 0)


def test_autoregressions():
    assert diagnose(ar1(-0.5, 50_000)).ess[0] == pytest.approx(150_000, rel=0.2)
    chains = [ar1(0.9, 20_000), ar1(0.9, 7000, seed=2)]
    assert diagnose(chains).ess[0] == pytest.approx(27_000 / 19, rel=0.35)
    apart = diagnose([chains[0] + 5, chains[1] - 5], eps=10)
    assert (apart.stop.reason, apart.more_draws) == ("not-mixed", None)
    assert apart.ess[0] < 30


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (FRAME.assign(c=FRAME.a + FRAME.b), "rank deficiency: columns 'a', 'b' and 'c'"),
        (ar1(0, 100, 20), "too few batches"),
        (np.ones(500), "'x1' is constant"),
        (FRAME.assign(c=3), "'c' is constant"),
        ([FRAME, FRAME + 0.01, FRAME - 0.01, FRAME * 0], "Chain 4 is stuck"),
        (FRAME.mask(DRAWS[7, 1] == FRAME), "is nan in column 'b'"),
        (FRAME[:1], "too few"),
    ],
)
def test_an_undefined_ess_has_its_reason_and_never_stops(draws, message):
    found = diagnose(draws, eps=100)
    assert (found.stop.reason, found.more_draws) == ("undefined", None)
    assert math.isnan(found.stop.ess)
    assert message in found.stop.message
    assert found.to_dict()["stop"]["ess"] is None


def test_dependent_columns_are_judged_one_by_one_on_request():
    found = diagnose(FRAME.assign(c=FRAME.a + FRAME.b), rule="width", eps=1)
    assert found.converged
    assert found.mcse[0] == pytest.approx(precision.assess(DRAWS[:, 0]).mcse[0])


def test_choosing_columns_and_burn_in():
    frame = FRAME.set_axis(["t.1", "t.2"], axis=1).assign(tau=ar1(0, 600, seed=3), note="x")
    assert diagnose(frame, columns="t").names == ("t.1", "t.2")
    found = diagnose(frame, exclude="t,note", burn_in=100)
    assert (found.names, found.stop.draws) == (("tau",), 500)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("a,b\n", {}, "no rows"),
        ("a,b\n1,2\n# note\n3\n", {}, "line 4"),
        ("a,b\n1,2\n3,4\n5,oops\n", {}, "line 4, column 'b'"),
        ("note,a\nok,1\nodd,2\n", {}, "line 2.*one column of numbers for each"),
        ("Parameter,value\nmu,1\nmu,2\ntau,3\n", {}, "2 draws of 'mu', but 1 of 'tau'"),
        ("a,a\n1,2\n3,4\n", {}, "two columns called 'a'"),
        ("a,b\n1,2\n", {"columns": "c"}, "no column 'c'. It has 'a', 'b'"),
        ("a,b\n1,2\n", {"burn_in": 1}, "leaves none"),
        ("a,b\n1,2\n", {"batch_size": "big"}, "batch_size"),
        ("# method = optimize\nlp__,a\n1,2\n", {}, "not a chain"),
        ("alpha 1 50\n", {}, "Give the chain files too"),
    ],
)
def test_bad_files(write, text, options, message):
    with pytest.raises(InputError, match=message):
        diagnose(write(text), **options)


def test_files_of_different_models_are_refused(write):
    with pytest.raises(InputError, match="differ in the column 'b'"):
        diagnose([write("a,b\n1,2\n"), write("a,c\n1,2\n", "other.csv")])


PIECES = [*"012,; \n\n\n.-#", "chain", "iter", "lp__", "a", "nan", "inf", '"', "1e300"]


@given(st.lists(st.sampled_from(PIECES), max_size=40).map("".join))
def test_any_text_is_diagnosed_or_refused(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("chain") / "draws.csv"
    path.write_text(text)
    try:
        outcome = diagnose(path).summary()
    except InputError as error:
        outcome = str(error)
    assert "NOT " in outcome or str(path) in outcome


def test_draws_that_come_before_chains_are_refused():
    draws = ar1(0.9, 1000, 8, 2)
    with pytest.raises(InputError, match="swapaxes"):
        diagnose(draws)
    assert diagnose(ar1(0.9, 50, 200, 2).swapaxes(0, 1)).chains == 200


def test_a_chain_with_another_spread_has_not_mixed():
    draws = ar1(0, 4, 5000, 1) * np.array([1, 1, 1, 20])[:, None, None]
    assert diagnose(draws).stop.reason == "not-mixed"


def _reasons(make, seeds):
    return [diagnose(np.atleast_3d(make(np.random.default_rng(s)))).stop.reason for s in seeds]


def test_sound_chains_seldom_get_an_alarm():
    """At a true rate of 2%, 100 would have more than 7 once in a thousand times."""
    reasons = [reason for make in SOUND.values() for reason in _reasons(make, range(10))]
    assert sum(reason in ALARMS for reason in reasons) <= 7


@pytest.mark.parametrize("kind", ["Pareto 1.2", "its mirror image"])
def test_an_infinite_variance_is_named(kind):
    assert set(_reasons(UNSOUND[kind], range(10))) == {"heavy-tails"}


def test_a_weak_slow_component_is_usually_seen():
    """The chains' means have 7 degrees of freedom, which gives the test a power of about 0.7."""
    assert _reasons(UNSOUND["weak and slow"], range(40)).count("too-short") >= 19
