import os
import pty
import re
import shlex
import signal
import subprocess
import sys
from unittest.mock import patch

import pytest
from paths import ROOT

import distmcml
from distmcml.cli import display
from distmcml.cli.display import ProgressLine
from distmcml.methods import FIT_METHODS
from distmcml.models.ergm.terms.catalogue import TERMS
from distmcml.models.glmm.families import FAMILIES
from distmcml.progress import Progress

HOPKINS = ("fit", "autologistic", "example:hopkins")


def test_json_is_the_contract_and_a_pipe_gets_no_progress(command):
    distmcml.fit(distmcml.Autologistic("example:hopkins"))  # compiles, if need be
    done = command(*HOPKINS, "--seed", 1, "--json")
    assert (done.code, done.err) == (0, "")
    assert [entry["name"] for entry in done.json["estimates"]] == ["Intercept", "dependence"]
    assert set(done.json["estimates"][0]) >= {"name", "value", "se", "mcse", "z", "p"}
    assert set(done.json["loglik"]) == {"value", "mcse"}
    assert done.json["stop"].items() >= {"converged": True, "reason": "precision"}.items()
    assert done.json["stop"]["ess"] >= 7529
    assert done.json["run"].items() >= {"seed": 1, "chains": 8, "engine": "threads"}.items()


def test_the_reported_seed_repeats_the_run(command):
    first = command(*HOPKINS, "--json").json
    second = command(*HOPKINS, "--json", "--seed", first["run"]["seed"]).json
    assert second["estimates"] == first["estimates"]


@pytest.mark.parametrize(
    ("budget", "reason"), [(("--max-draws", 5000), "max-draws"), (("--max-time", 1e-6), "max-time")]
)
def test_a_spent_budget_exits_3_with_what_there_is(command, budget, reason):
    done = command(*HOPKINS, *budget, "--json")
    assert (done.code, done.json["stop"]["reason"]) == (3, reason)
    assert done.json["estimates"][1]["value"] == pytest.approx(0.47, abs=0.1)
    assert "ran out" in done.err


def test_no_finite_estimate_exits_3(command, write):
    done = command("fit", "autologistic", write("1,1\n1,1\n"))
    assert done.code == 3
    assert "NOT CONVERGED" in done.out
    assert "Intercept goes to +infinity" in done.err


@pytest.mark.parametrize(
    "arguments",
    [
        ("fit", "autologistic", "nowhere.csv"),
        ("fit", "autologistic", "example:nothing"),
        ("fit", "autologistic"),
        ("fit", "spins", "example:hopkins"),
        (*HOPKINS, "--eps", "-1"),
        (*HOPKINS, "--start", "a,b"),
        (*HOPKINS, "--start", "1,2,3"),
        (*HOPKINS, "--engine", "threads", "--address", "localhost:1"),
        ("simulate", "ising", "--params", "0,0"),
        ("simulate", "ising", "--params", "0,0", "--shape", "0x3"),
    ],
)
def test_bad_input_is_one_line_and_exit_2(command, arguments):
    done = command(*arguments)
    assert (done.code, done.out) == (2, "")
    assert re.fullmatch(r"error: .*\n", done.err)


def test_statistics(command):
    done = command("statistics", "autologistic", "example:hopkins", "--json")
    assert done.json["estimates"][0] == {
        "name": "Intercept",
        "value": 618,
        "se": None,
        "mcse": None,
    }


@pytest.mark.parametrize(("draws", "response"), [(1, "y"), (3, "y3")])
def test_simulated_files_are_read_back(command, tmp_path, draws, response):
    path = tmp_path / "draws.csv"
    arguments = ("simulate", "ising", "--shape", "9x7", "--params", "-0.1,0.3", "--save", path)
    made = command(*arguments, "--draws", draws, "--json")
    read = command("statistics", "ising", path, "--formula", f"{response} ~ 1", "--json")
    assert [entry["value"] for entry in read.json["estimates"]] == made.json["statistics"][-1]
    content = path.read_text()
    assert command(*arguments).code == 2
    assert path.read_text() == content


def test_names_stay_text(command, write):
    nodes = write("id,y,soil\n=1+1,1,a\n007,0,\x1b[2Jb\nc,1,a\n")
    options = ("--edges", write("=1+1,007\n007,c\n", "edges"), "--formula", "y ~ soil")
    drawn = command("simulate", "ising", nodes, *options, "--params", "0,0,0")
    assert [line.split(",")[0] for line in drawn.out.split()] == ["id", "'=1+1", "007", "c"]
    assert "\x1b" not in command("statistics", "ising", nodes, *options[:3], "y ~ 0 + soil").out


def test_the_time_left_follows_the_pace():
    line = ProgressLine(0.05)
    line.describe(Progress("sampling"), now=100)
    text = line.describe(Progress("sampling", 1000, 0.1, 0.25), now=110)
    assert text == "sampling, 1,000 draws, eps 0.1 (target 0.05), about 30 s left"


def test_a_terminal_shows_progress_and_ctrl_c_exits_130():
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "distmcml", *HOPKINS, "--eps", "1e-5", "--max-time", "60"]
    with subprocess.Popen(
        command,
        stderr=terminal,
        env={**os.environ, "TERM": "xterm", "COLUMNS": "120"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(terminal)
        seen = b""
        while b" left" not in seen:
            seen += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=60) == 130
    os.close(screen)
    assert b"target 1e-05" in seen


def test_each_part_that_is_compiled_is_announced_once(capsys):
    from numba import njit

    from distmcml.cli.display import showing_progress

    def compile_in(module):
        def function(x):
            return x + 1

        function.__module__ = f"distmcml.{module}"
        return njit(function)(1)

    with showing_progress(quiet=False):
        modules = "graphs.names", "graphs.sorting", "mcmc.kernels", "models.ergm.kernels"
        assert [compile_in(module) for module in modules] == [2] * 4
    first, second = capsys.readouterr().err.splitlines()
    assert first.startswith("Compiling the reader of graphs. That is done once")
    assert second == "Compiling the sampler of networks."


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda p: p.name
)
def test_the_manuals_python_runs(page, capsys):
    with patch.dict(FIT_METHODS), patch.dict(FAMILIES), patch.dict(TERMS):  # pages add to them
        exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})
    assert capsys.readouterr().out


def test_the_readmes_first_command_runs(command):
    first = re.search(r"^scripts/run ([^#\n]*)", PAGES[0].read_text(), re.MULTILINE)[1]
    done = command(*shlex.split(first))
    assert done.code == 0
    assert "0/1 coding" in done.out


def test_the_manual_names_the_whole_api_and_its_links_lead_somewhere():
    api = (ROOT / "docs/api.md").read_text()
    assert [name for name in distmcml.__all__ if not re.search(rf"`{name}[`(]", api)] == []
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([\w-]+))?\)", page.read_text()):
            text = (page.parent / target if target else page).read_text(errors="ignore")
            headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
            slugs = {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}
            assert not anchor or anchor in slugs, (page.name, target, anchor)


def test_a_log_gets_progress_at_growing_intervals(capsys):
    log = display.ProgressLog(0.05, began=0.0)
    for second in range(3600):
        log.write(Progress("sampling", draws=second), float(second))
    lines = capsys.readouterr().err.splitlines()
    assert lines[:2] == ["[15 s] sampling, 15 draws", "[30 s] sampling, 30 draws"]
    assert len(lines) < 30


def test_a_spent_budget_says_what_is_in_reach_and_how_to_carry_on(command, tmp_path):
    job = "fit", "autologistic", "example:hopkins", "--eps", 0.002, "--seed", 1, "--json"
    found = command(*job, "--max-draws", 30_000, "--out", tmp_path / "run")
    assert found.code == 3
    assert all(0 < each["mcse"] < each["se"] for each in found.json["estimates"])
    for words in ("ran out at eps = 0.0", "eps = 0.002 is about", "distmcml resume"):
        assert words in found.err
    assert "With --out RUN" in command(*job, "--max-draws", 30_000).err
