"""Run folders: whatever befalls a run, it resumes to the answer of an undisturbed one."""

import json
import logging
import shutil
import subprocess
import sys
import threading
from dataclasses import fields
from pathlib import Path

import jobs
import numpy as np
import pandas as pd
import pytest
from conftest import require
from jobs import answer, drift
from paths import STORED
from systems import L3
from walk_systems import TOWN, behind

import distmcml as dm
from distmcml import ConvergenceWarning, InputError, fit, load, resume
from distmcml.engine import driver
from distmcml.files.bundle import Codec, read_bundle, write_bundle
from distmcml.models.ergm.terms import building

FORMAT_1 = STORED / "run-1"
NO_ROUNDS = "reading the checkpoint", "catching up", "finding a start"


class LidClosedError(BaseException):
    pass


def interrupt(run, after):
    """Stops a job without warning, after so many rounds."""
    seen = []

    def listener(progress):
        seen.extend([progress] * (progress.stage not in NO_ROUNDS))
        if len(seen) == after:
            raise LidClosedError

    with pytest.raises(LidClosedError):
        run(progress=listener)


def contents(folder):
    return {path: path.read_bytes() for path in sorted(Path(folder).rglob("*")) if path.is_file()}


@pytest.fixture
def run(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def often(monkeypatch):
    """A snapshot after every round."""
    monkeypatch.setattr(driver, "_SNAPSHOT_SECONDS", (0, 0))
    monkeypatch.setattr(driver, "_SNAPSHOT_COST", np.inf)


def small(**settings):
    return fit(dm.Autologistic(L3), **{"seed": 1, "eps": 0.01, **settings})


@pytest.fixture
def halted(run, often):
    interrupt(lambda progress: small(out=run, progress=progress), 6)
    return run


@pytest.fixture(scope="module")
def expected():
    return answer(small())


def same(first, second):
    if isinstance(first, np.ndarray):
        pairs = zip(first.flat, second.flat, strict=True) if first.dtype == object else ()
        return (
            first.shape == second.shape
            and all(same(*pair) for pair in pairs)
            and (first.dtype == object or first.tobytes() == second.tobytes())
        )
    return type(first) is type(second) and repr(first) == repr(second)


@pytest.mark.parametrize("name", jobs.NAMES)
def test_every_job_resumes_and_loads(name, run, request, caplog):
    job, rounds = jobs.job(name), []
    undisturbed = job(progress=lambda each: rounds.extend([each] * (each.stage not in NO_ROUNDS)))
    if jobs.NAMES.index(name) % 2:
        request.getfixturevalue("often")
    interrupt(lambda progress: job(out=run, progress=progress), (len(rounds) + 1) // 2)
    with pytest.raises(InputError, match="no result yet"):
        load(run)
    resumed = resume(run, workers=1)
    assert answer(resumed) == answer(undisturbed)
    assert resumed.run.reused_rounds > 0
    assert not caplog.records
    loaded = load(run)
    assert loaded.to_dict() == resumed.to_dict() == json.loads((run / "result.json").read_text())
    assert all(same(getattr(loaded, f.name), getattr(resumed, f.name)) for f in fields(resumed))


def test_a_tighter_eps_gives_the_run_that_asked_for_it_from_the_start(run, expected, often):
    loose = small(eps=0.03, out=run)
    assert resume(run).to_dict() == resume(run, eps=0.1).to_dict() == loose.to_dict()
    tight = resume(run, eps=0.01)
    assert answer(tight) == answer(load(run)) == expected
    assert tight.run.reused_rounds >= loose.run.rounds / 2


@pytest.mark.parametrize("budget", [{"max_time": 1e-6}, {"max_draws": 2000}])
def test_a_budget_that_ended_the_run_is_lifted(run, expected, budget):
    with pytest.warns(ConvergenceWarning):
        assert not small(out=run, **budget).converged
    assert answer(resume(run)) == expected


def test_refused_settings_leave_the_folder_as_it_was(halted, expected):
    before = contents(halted)
    for settings in ({"eps": -1}, {"seed": 2}, {"colour": 1}, {"engine": "steam"}):
        with pytest.raises(InputError):
            resume(halted, **settings)
    assert contents(halted) == before
    assert answer(resume(halted)) == expected


def test_a_refused_job_leaves_no_folder(run):
    with pytest.raises(InputError):
        small(eps=-1, out=run)
    assert not run.exists()


def test_pandas_alone_reads_the_draws(run):
    result = dm.bayes(dm.Autologistic(L3), eps=0.3, seed=1, out=run)
    draws = pd.read_parquet(run / "draws.parquet")
    np.testing.assert_array_equal(draws[list(result.names)], result.draws)


def test_format_1_still_opens_and_resumes(run, caplog, monkeypatch):
    """Its checkpoints are of other code, so it goes on from its seed."""
    for folder in FORMAT_1.iterdir():
        stored, document = json.loads((folder / "result.json").read_text()), load(folder).to_dict()
        assert jobs.with_keys_of(stored, document) == stored
    result = load(shutil.copytree(FORMAT_1 / "fit-auto", run))
    monkeypatch.setattr("distmcml.engine.checkpoints.code_digest", lambda: "a later release")
    tighter = resume(run, eps=0.1)
    assert (np.abs(tighter.params - result.params) < 4 * np.hypot(tighter.mcse, result.mcse)).all()
    assert "of other code" in caplog.text


@pytest.mark.parametrize("pattern", ["rounds.arrows", "states-6.arrow", "states-*"])
@pytest.mark.parametrize("harm", ["half", "empty", "flipped"])
def test_a_damaged_checkpoint_is_named_and_its_work_is_done_again(halted, expected, pattern, harm):
    for path in halted.glob(f"checkpoints/*/{pattern}"):
        whole = path.read_bytes()
        middle = len(whole) * 3 // 5
        flipped = (
            whole[:middle] + bytes(255 - b for b in whole[middle:][:99]) + whole[middle + 99 :]
        )
        path.write_bytes({"half": whole[:middle], "empty": b"", "flipped": flipped}[harm])
    result = resume(halted)
    assert answer(result) == expected
    assert any("truncated or damaged" in note for note in result.run.notes)


@pytest.mark.parametrize("name", ["run.json", "arguments.arrow"])
def test_damage_that_cannot_be_mended_is_named(halted, name):
    (halted / name).write_bytes((halted / name).read_bytes()[:-30])
    before = contents(halted)
    with pytest.raises(InputError, match=f"{name} cannot be read"):
        resume(halted)
    assert contents(halted) == before


def test_a_damaged_result_is_made_again(run, expected):
    small(out=run)
    (run / "result.arrow").write_bytes(b"ARROW1")
    with pytest.raises(InputError, match="makes it again"):
        load(run)
    assert answer(resume(run)) == answer(load(run)) == expected


def test_a_later_format_is_refused(halted):
    job = json.loads((halted / "run.json").read_text())
    (halted / "run.json").write_text(json.dumps(job | {"version": 2}))
    with pytest.raises(InputError, match="Upgrade distmcml"):
        resume(halted)


def test_a_full_disk(tmp_path, expected):
    """A real one: a small file system, which then gets more room."""
    mount = f"mount -t tmpfs -o size=64k none {tmp_path}"
    namespace = ["unshare", "--mount", "--map-root-user", "sh", "-c"]
    require(not subprocess.call([*namespace, mount]), "needs mount namespaces")
    np.savetxt(grid := tmp_path.with_suffix(".csv"), L3, "%d", ",")
    ours = f"{sys.executable} -m distmcml"
    script = (
        f"{mount}; {ours} fit autologistic {grid} --seed 1 --eps 0.01 --out {tmp_path}/run; "
        f"echo $? >&2; mount -o remount,size=99m {tmp_path}; {ours} resume {tmp_path}/run --json"
    )
    ended = subprocess.run([*namespace, script], capture_output=True, text=True)
    assert "No space left on device. What was done is kept" in ended.stderr
    assert "\n2\n" in ended.stderr
    assert "Traceback" not in ended.stderr
    document = json.loads(ended.stdout)
    assert document["run"]["reused_rounds"] > 0
    assert document["estimates"] == expected["estimates"]


def test_changed_data_are_refused_and_moved_data_are_found(tmp_path, monkeypatch, expected):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    np.savetxt("map.csv", L3, "%d", ",")
    model, original = dm.Autologistic("map.csv"), Path("map.csv").read_bytes()
    interrupt(lambda progress: fit(model, eps=0.01, seed=1, out="run", progress=progress), 3)
    Path("map.csv").write_bytes(original.replace(b"0", b"1", 1))
    before = contents("run")
    with pytest.raises(InputError, match=r"map\.csv has changed since"):
        resume("run")
    Path("map.csv").unlink()
    with pytest.raises(InputError, match=r"needs map\.csv, which is no longer"):
        resume("run")
    assert contents("run") == before
    Path("map.csv").write_bytes(original)
    monkeypatch.chdir(tmp_path)
    Path("here").rename("there")
    assert answer(resume("there/run"))["estimates"] == expected["estimates"]


def test_two_runs_cannot_share_a_folder(run, expected):
    refusals = []

    def intrude():
        for attempt in (lambda: small(seed=2, out=run), lambda: resume(run)):
            with pytest.raises(InputError) as refusal:
                attempt()
            refusals.append(str(refusal.value))

    def meanwhile(_):
        if not refusals:
            (thread := threading.Thread(target=intrude)).start()
            thread.join()

    assert answer(small(out=run, progress=meanwhile)) == answer(load(run)) == expected
    assert ["in use by another run" in refusal for refusal in refusals] == [True, True]


def test_nothing_is_overwritten(tmp_path, halted):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/mine.txt").write_text("mine")
    before = contents(tmp_path)
    for out in (halted, tmp_path / "notes", tmp_path / "notes/mine.txt"):
        with pytest.raises(InputError, match="exists already"):
            small(out=out)
    with pytest.raises(InputError, match="not a run folder"):
        resume(tmp_path / "notes")
    assert contents(tmp_path) == before


def test_a_users_function_must_be_given_again_and_be_the_same(run):
    def job(**settings):
        return dm.run_chain(drift, [0, 9], eps=0.1, seed=1, **settings)

    interrupt(lambda progress: job(out=run, progress=progress), 2)
    with pytest.raises(InputError, match=r"resume\(.*step=\.\.\.\)"):
        resume(run)
    with pytest.raises(InputError, match="not those that it began with"):
        resume(run, step=lambda x, rng: x.fill(rng.random()))
    assert answer(resume(run, step=drift)) == answer(job())


def test_a_crawl_pays_for_no_answer_twice(run):
    calls = []

    def crawl():
        return dm.Crawl(behind(TOWN, calls), [149])

    interrupt(lambda progress: dm.walk(crawl(), "age", seed=1, out=run, progress=progress), 1)
    assert calls
    resumed = resume(run, graph=crawl())
    assert len(calls) == len(set(calls))
    assert answer(resumed) == answer(dm.walk(crawl(), "age", seed=1))


def test_the_command_line_resumes_and_then_writes_what_was_asked_for(command, run, tmp_path):
    line = ["bayes", "autologistic", "example:hopkins", "--seed", 1, "--eps", 0.3, "--json"]
    direct = command(*line, "--save", tmp_path / "direct.csv")
    saved = tmp_path / "draws.csv"
    assert command(*line, "--save", saved, "--out", run, "--max-time", 1e-6).code == 3
    saved.unlink(missing_ok=True)
    resumed = command("resume", run, "--json")
    assert resumed.json | {"run": None} == direct.json | {"run": None}
    assert saved.read_bytes() == (tmp_path / "direct.csv").read_bytes()
    assert "left as it is" in command("resume", run).err


def test_more_cores_than_chains_is_noted(caplog):
    with caplog.at_level(logging.WARNING, "distmcml"):
        assert not small(eps=0.2, workers=2, chains=2).run.notes
        assert "only 2 of 4 are used" in small(eps=0.2, workers=4, chains=2).run.notes[0]
    assert "--chains 4" in caplog.text


@pytest.mark.parametrize(
    "arrays",
    [
        [],
        [np.array(2.5), np.zeros((0, 3)), np.array([True, False])],
        [np.arange(12).reshape(3, 4).T, np.arange(12.0).reshape(3, 4)[::-1, ::2]],
        [np.broadcast_to(np.arange(3), (2, 3)), np.arange(9)[::3], np.arange(3, dtype=">i2")],
        [np.array(["é", "long"]), np.array(["2020-02-29"], "M8[D]"), np.ones(2, "i1,f8")],
    ],
)
def test_a_bundle_gives_back_arrays_of_any_layout(tmp_path, arrays):
    codec = Codec()
    write_bundle(tmp_path / "bundle", codec.encode(arrays), codec.blobs)
    tree, blobs = read_bundle(tmp_path / "bundle")
    for found, given in zip(Codec(blobs).decode(tree), arrays, strict=True):
        np.testing.assert_array_equal(found, given, strict=True)


def test_a_run_whose_terms_share_a_name_goes_on(tmp_path, monkeypatch):
    """Earlier releases stored such names as R gives them."""
    nodes = {"id": [*"abcdef"], "g": [*"xxxyyy"]}
    ties = {"source": [*"abdac"], "target": [*"bcede"]}
    formula = "edges + nodematch('g', levels=1) + nodematch('g', levels=2)"
    with monkeypatch.context() as patch:
        patch.setattr(building, "distinct", tuple)
        first = fit(dm.ERGM(ties, formula, nodes=nodes), out=(run := tmp_path / "run"))
    assert first.names[1] == first.names[2]
    assert dm.gof(run, draws=16, seed=1).converged
    assert dm.predict(run).converged
    assert resume(run, eps=0.01).params == pytest.approx(first.params)
