import json
import os
import random
import socket
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings
from jobs import short_warmup

from distmcml.cli.main import execute
from distmcml.engine import options

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")

# Ray's workers would otherwise starve beside the tests that run in parallel.
os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112
# The key that signs run folders is made here, and not in the home of whoever runs the tests.
_STATE = tempfile.TemporaryDirectory(prefix="distmcml-state-")
os.environ["XDG_STATE_HOME"] = _STATE.name
SHARED = Path(__file__).parents[2] / "shared" / "data"
QUICK = {
    *("methods", "schema", "precision", "exact", "protocol", "fit", "sampler", "simulate", "input"),
    *("formulas", "ergm_terms", "glmm_families", "diagnose", "walk", "bootstrap", "importance"),
}
SEED = os.environ.get("DISTMCML_TEST_SEED", "")


def require(condition, reason):
    if not condition:
        (pytest.fail if os.environ.get("DISTMCML_TEST_EVERYTHING") else pytest.skip)(reason)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """In parallel, a file's tests share kernels and results, and only one Ray runs at a time."""
    for item in items:
        starts_ray = "isolated" in item.fixturenames or item.name.endswith("[ray]")
        group = "ray" if starts_ray else item.path.stem
        item.add_marker(pytest.mark.xdist_group(group))
        if item.path.parent.name == "engine":
            item.add_marker(pytest.mark.engine)
        if not starts_ray and item.path.stem.removeprefix("test_") in QUICK:
            item.add_marker(pytest.mark.quick)
    # Ray's are the longest group, so they must not be left to the end.
    items.sort(key=lambda item: item.get_closest_marker("xdist_group").args != ("ray",))


@pytest.fixture(autouse=True)
def _no_outside_cluster(monkeypatch):
    monkeypatch.delenv("RAY_ADDRESS", raising=False)


@pytest.fixture(autouse=True)
def _repeatable_seeds(request, monkeypatch):
    """A job that is given no seed draws it from the test's name, so that a failure repeats."""
    seeds = random.Random(request.node.name.partition("@")[0] + SEED)
    monkeypatch.setattr(options, "secrets", SimpleNamespace(randbits=seeds.getrandbits))


@pytest.fixture(scope="session")
def shared():
    require(SHARED.is_dir(), "needs the public data sets in ../shared/data")
    return SHARED


@pytest.fixture(scope="session")
def isolated():
    """Guards every test that starts Ray."""
    routes = Path("/proc/net/route")
    interfaces = {name for _, name in socket.if_nameindex()}
    no_route = interfaces == {"lo"} or (routes.exists() and routes.read_text().count("\n") <= 1)
    require(no_route, "Ray is started only where there is no route out: use scripts/test")


@pytest.fixture
def give_up_after(monkeypatch):
    def shorten(steps):
        for target, budget in short_warmup(steps).items():
            monkeypatch.setattr(target, budget)

    return shorten


@pytest.fixture
def write(tmp_path):
    def write_file(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return write_file


@pytest.fixture
def command(capsys):
    """Runs a command line in this process. `json` is parsed strictly."""

    def run(*arguments):
        code = execute([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        document = json.loads(out, parse_constant=pytest.fail) if out.startswith("{") else None
        return SimpleNamespace(code=code, out=out, err=err, json=document)

    return run
