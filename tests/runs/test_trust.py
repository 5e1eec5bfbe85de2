"""A colleague's run folder or packed graph is data."""

import json
import shutil
import zlib
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from jobs import with_keys_of
from paths import STORED

import distmcml as dm
from distmcml import InputError
from distmcml.graphs import store
from distmcml.runs.folder import RunFolder

TOUCHING = "y ~ I(row + 0 * len(open('touched', 'w').name))"


@pytest.fixture(autouse=True)
def _working_folder(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")


@pytest.fixture
def colleague(tmp_path, monkeypatch, command):
    def run(*arguments):
        with monkeypatch.context() as patch:
            patch.setenv("XDG_STATE_HOME", str(tmp_path / "their home"))
            return command(*arguments, "--seed", 1, "--out", "run")

    return run


def fit(formula):
    return "fit", "autologistic", "example:hopkins", "--formula", formula, "--eps", 0.3


def edit(change):
    job = (folder := RunFolder("run")).read_job()
    change(job)
    folder.write_job(job)


@pytest.mark.parametrize("line", [["resume", "run", "--eps", 0.2], ["report", "run"]])
def test_a_formula_that_may_do_anything_needs_trust(colleague, command, line):
    colleague(*fit(TOUCHING))
    Path("touched").unlink()
    refused = command(*line)
    assert (refused.code, Path("touched").exists()) == (2, False)
    assert "--trust" in refused.err
    assert dm.load("run").converged
    assert command("report", "run", "--no-simulate").code == 0
    assert (command(*line, "--trust").code, Path("touched").exists()) == (0, True)
    assert command(*line).code == 2


def test_pure_formulas_need_none(colleague, command):
    colleague(*fit("y ~ np.tanh(row / 9) + poly(col, 2) + ifelse(row > 9, 1, 0)"))
    assert command("resume", "run", "--eps", 0.2).code == command("report", "run").code == 0


def test_ones_own_folder_needs_none_until_somebody_edits_it(command):
    command(*fit(TOUCHING), "--out", "run")
    for eps in (0.25, 0.2):
        assert dm.resume("run", eps=eps).converged
    edit(lambda job: job["arguments"]["model"]["arguments"].update(formula=TOUCHING + " "))
    with pytest.raises(InputError, match="trust=True"):
        dm.resume("run", eps=0.1)


@pytest.mark.parametrize(
    ("name", "code"), [("here.csv", 0), ("../out.csv", 2), (".profile", 2), ("link/out.csv", 2)]
)
def test_only_plain_files_in_the_working_folder_are_written(colleague, command, name, code):
    Path("link").symlink_to("..")
    colleague("simulate", "ising", "--shape", "4x4", "--params", "0,0.1", "--save", name)
    Path(name).unlink()
    assert (command("resume", "run").code, Path(name).exists()) == (code, not code)
    assert (command("resume", "run", "--trust").code, Path(name).exists()) == (0, True)


@pytest.mark.parametrize("where", ["inputs", "arguments"])
def test_an_address_needs_trust(colleague, command, tmp_path, where):
    uri = dm.pack_graph(nx.karate_club_graph(), tmp_path / "graph")._folder.as_uri()
    colleague("walk", "example:karate")
    entry = {uri: {"sha256": "", "paths": []}} if where == "inputs" else {"graph": uri}
    edit(lambda job: job[where].update(entry))
    assert f"would fetch {uri}" in command("resume", "run", "--eps", 0.02).err


def test_a_link_in_the_folder_needs_trust(colleague, command, tmp_path):
    colleague(*fit("y ~ 1"))
    Path("run/checkpoints").rename(tmp_path / "elsewhere")
    Path("run/checkpoints").symlink_to(tmp_path / "elsewhere")
    assert "write through the link" in command("resume", "run", "--eps", 0.2).err


def test_a_run_whose_formula_was_coded_otherwise_loads_and_is_not_resumed():
    """Format 1 as released, with the formula y ~ row:I(col > 2), which then had one slope."""
    shutil.copytree(STORED / "run-1-old-coding", "run")
    before = dm.load("run").to_dict()
    stored = json.loads(Path("run/result.json").read_text())
    assert with_keys_of(stored, before) == stored
    with pytest.raises(InputError, match=r"codes its formula otherwise.*\[False\]"):
        dm.resume("run", eps=0.01)
    assert dm.load("run").to_dict() == before


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize(
    ("name", "kind", "place", "value"),
    [
        ("neighbours", "<i4", 5, 10**9),
        ("neighbours", "<i4", 5, -1),
        ("neighbours", "<i4", -1, 33),
        ("starts", "<i8", 3, 10**12),
        ("origins", "<i4", 0, 34),
        ("name_keys", "<i8", 0, -5),
        ("inside", "u1", 0, 7),
        ("attribute-0", "<f8", 0, 2),
    ],
)
def test_a_packed_graphs_indices_are_checked(
    monkeypatch, tmp_path, is_large, name, kind, place, value
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(store, "_ALWAYS_VERIFIED_BYTES", 0 if is_large else 10**9)
    dm.pack_graph(nx.karate_club_graph(), "graph")
    assert dm.read_graph("graph").edges == 78
    array = np.fromfile(path := Path(f"graph/{name}.bin"), kind)
    array[place] = value
    path.unlink()
    array.tofile(path)
    manifest = json.loads(Path("graph/graph.json").read_text())
    manifest["files"][name]["crc32"] = zlib.crc32(path.read_bytes())
    Path("graph/graph.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match=f"damaged .{name}"):
        dm.walk("graph", "clustering")
