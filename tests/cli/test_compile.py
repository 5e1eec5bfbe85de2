"""Filling the cache of kernels: by the command, and in a second process during a first job."""

import os
import subprocess
import sys

import pytest

from distmcml import Autologistic, fit

FIT = """
import distmcml
from distmcml.compiled import on_compilation
from distmcml.models.lattice import kernels
modules = []
with on_compilation(modules.append):
    found = distmcml.fit(distmcml.Autologistic("example:hopkins"), seed=1)
print(len(modules), len(kernels.advance.stats.cache_hits), found.params.tolist())
"""


def _run(cache, *arguments):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, check=False
    )


def test_a_first_job_gets_its_largest_kernel_from_a_second_process(tmp_path):
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("there is one core")
    compiled, loaded, params = _run(tmp_path, "-c", FIT).stdout.split(maxsplit=2)
    assert int(compiled) > 0
    assert int(loaded) == 1
    assert params.strip() == str(fit(Autologistic("example:hopkins"), seed=1).params.tolist())


def test_after_the_command_a_job_compiles_nothing(tmp_path):
    done = _run(tmp_path, "-m", "distmcml", "compile", "fields")
    assert (done.returncode, done.stdout.split()[:2]) == (0, ["fields", "ready"])
    assert _run(tmp_path, "-c", FIT).stdout.split()[0] == "0"
    assert _run(tmp_path, "-m", "distmcml", "compile", "everything").returncode == 2
