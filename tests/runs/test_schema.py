"""What released versions stored opens whole, whatever the code's classes are now called."""

import json
import shutil
from dataclasses import dataclass, fields, is_dataclass

import numpy as np
import pytest
from jobs import answer
from paths import STORED
from systems import L3

import distmcml as dm
from distmcml import InputError, load, resume
from distmcml.files.bundle import read_bundle, write_bundle
from distmcml.likelihood.profiles import path as profile_path
from distmcml.runs import schema
from distmcml.runs.codec import ObjectCodec
from distmcml.runs.folder import RunFolder
from distmcml.runs.schema import KINDS, Kind

GRID = np.array([[1, 1, 0, 0], [1, 1, 0, 1], [1, 0, 0, 0], [0, 1, 0, 0]])
TABLE = {"y": [0, 2, 1, 4, 3, 5], "x": [0.0, 1, 2, 3, 4, 5], "g": [0, 0, 1, 1, 2, 2]}


def marriages():
    return dm.ERGM("example:flomarriage", "edges + gwesp(0.25, fixed=TRUE)")


def objects_in(tree):
    if isinstance(tree, dict) and tree.keys() == {"kind", "fields"}:
        yield tree
    if isinstance(tree, dict | list):
        for part in tree.values() if isinstance(tree, dict) else tree:
            yield from objects_in(part)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("tag", KINDS)
def test_the_schema_has_every_field_of_its_class(tag):
    kind = KINDS[tag].load_class()
    names = [field.name for field in fields(kind)] if is_dataclass(kind) else kind._fields
    assert sorted(KINDS[tag].attributes.values()) == sorted(set(names) - {"_source"})
    assert f"{kind.__module__}.{kind.__name__}" == f"distmcml.{KINDS[tag].path}"


def test_every_kind_has_a_stored_sample_whose_values_all_come_back():
    trees = [read_bundle(path) for path in STORED.glob("*/*/result.arrow")]
    for path in STORED.glob("*/*/run.json"):
        arrays = path.with_name("arguments.arrow")
        trees.append(
            (json.loads(path.read_text()), read_bundle(arrays)[1] if arrays.exists() else [])
        )
    seen = set()
    for tree, blobs in trees:
        for stored in objects_in(tree):
            seen.add(stored["kind"])
            codec = ObjectCodec(blobs)
            value, names = codec.decode(stored), KINDS[stored["kind"]].attributes
            for key, part in stored["fields"].items():
                then, now = ObjectCodec(), ObjectCodec()
                assert now.encode(getattr(value, names[key])) == then.encode(codec.decode(part))
                assert now.blobs == then.blobs
    assert seen == set(KINDS)


@pytest.mark.parametrize(
    "settings",
    [
        dm.AdapIS(l=2048),
        dm.ISReMC(l=500, r=2, s=50, n=400),
        dm.Younes(gain=0.9, decay=0.7),
        dm.WangLandau(particles=20),
        dm.MCMH(m=20),
        dm.AMCMH(m=20),
    ],
    ids=lambda settings: settings.name,
)
def test_stored_settings_are_those_that_the_run_resumes_with(settings, tmp_path):
    (folder,) = STORED.glob(f"run-1-begun/*-{settings.name}")
    given = dm.Autologistic(L3), settings
    if folder.name.startswith("fit"):
        expected = dm.fit(*given, eps=0.3, seed=1, chains=3)
    else:
        expected = dm.bayes(*given, prior="normal(0,0.5)", eps=0.5, seed=1, chains=3)
    assert answer(resume(shutil.copytree(folder, tmp_path / "run"))) == answer(expected)


def test_a_stored_surface_of_a_network_is_still_accepted():
    run = {"prior": "normal(0,2)", "eps": 0.5, "seed": 2}
    reused = dm.bayes(marriages(), surface=STORED / "surface-1-ergm.parquet", **run)
    fresh = dm.bayes(marriages(), **run)
    assert reused.run.rounds == 0
    assert (np.abs(reused.params - fresh.params) < 4 * np.hypot(reused.mcse, fresh.mcse)).all()


@pytest.mark.parametrize(
    ("make", "data", "layout"),
    [
        (lambda: dm.Autologistic(GRID), "941a77f696cec9a7", "db1822d94fb06e3c"),
        (lambda: dm.Ising(GRID, boundary="torus"), "941a77f696cec9a7", "4fa9a67ed8be1116"),
        (lambda: dm.Potts(GRID + np.eye(4, dtype=int)), "0b1728646d8aff58", "f3f512d96985fdcd"),
        (lambda: dm.Autonormal(GRID + np.arange(4) / 8), "914ab55e0ee9459b", "b87ab4700734ecfe"),
        (marriages, "fea74373cf58b833", "6eace8934ba752a6"),
        (lambda: dm.GLMM(TABLE, "y ~ x + (1|g)", "poisson"), "6938673cc45f5af2", None),
    ],
)
def test_fingerprints_are_those_of_the_first_release(make, data, layout):
    """`compare` matches stored results by the first, and `bayes` accepts surfaces by the second."""
    model = make()
    assert (model.fingerprint, getattr(model, "layout_fingerprint", None)) == (data, layout)


def test_a_renamed_class_and_field_change_nothing_that_is_stored(monkeypatch):
    @dataclass
    class Renamed:
        value: float
        rest: int = 0

    Renamed.__module__ = profile_path.__name__
    monkeypatch.setattr(profile_path, "Renamed", Renamed, raising=False)
    kind = Kind("likelihood.profiles.path.Renamed", {"place": "value", "draws": "rest"})
    monkeypatch.setitem(KINDS, "Knot", kind)
    monkeypatch.setitem(schema._TAGS, f"distmcml.{kind.path}", "Knot")
    stored = {"kind": "Knot", "fields": {"place": 0.5, "draws": 7}}
    assert ObjectCodec().decode(stored) == Renamed(0.5, 7)
    assert ObjectCodec().encode(Renamed(0.5, 7)) == stored


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda tree: tree["result"].update(kind="Forecast"), "newer.*'Forecast'.*Upgrade"),
        (lambda tree: tree["result"]["fields"]["stop"]["fields"].update(cost=1), "newer.*'cost'"),
        (lambda tree: tree["result"]["fields"].update(llf={"decimal": "1"}), "newer.*'decimal'"),
        (lambda tree: tree.update(stage=2), "newer.*'stage'"),
        (lambda tree: tree["result"]["fields"].pop("params"), "is whole, but"),
    ],
)
def test_a_whole_result_that_cannot_be_read_is_never_replaced(change, message, tmp_path):
    folder = shutil.copytree(STORED / "run-1" / "fit-auto", tmp_path / "run")
    tree, blobs = read_bundle(folder / "result.arrow")
    change(tree)
    write_bundle(folder / "result.arrow", tree, blobs)
    before = contents(folder)
    for call in (load, resume, lambda run: resume(run, eps=0.1)):
        with pytest.raises(InputError, match=message):
            call(folder)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("change", "unknown"),
    [
        (lambda job: job.update(function="forecast"), "forecast"),
        (lambda job: job["arguments"].update(loglik_digits=2), "loglik_digits"),
        (lambda job: job["arguments"]["method"].update(kind="Splitting"), "Splitting"),
        (lambda job: job["arguments"]["method"]["fields"].update(islands=4), "islands"),
        (lambda job: job["arguments"]["model"].update(made_by="Strauss"), "Strauss"),
        (lambda job: job["arguments"]["model"]["arguments"].update(reach=2), "reach"),
    ],
)
def test_a_job_of_a_newer_release_is_named_as_such(change, unknown, tmp_path):
    folder = RunFolder(shutil.copytree(STORED / "run-1-begun" / "fit-isremc", tmp_path / "run"))
    change(job := folder.read_job())
    folder.write_job(job)
    with pytest.raises(InputError, match=f"newer distmcml.*'{unknown}'.*Upgrade"):
        resume(folder.path)
    assert folder.read_job() == job
