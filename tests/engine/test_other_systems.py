"""What can be tested on Linux of Windows, macOS and other releases of Ray and Numba."""

import json
import ntpath
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import filelock
import pytest
from jobs import answer
from systems import L3

from distmcml import Autologistic, InputError, blas, fit, resume
from distmcml.engine import address, ray_connection, ray_waiting


def test_data_on_another_drive_are_found_by_their_full_path(tmp_path, monkeypatch):
    (data := tmp_path / "map.csv").write_text("\n".join(",".join(map(str, row)) for row in L3))
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", lambda *_: ntpath.relpath("D:\\map.csv", "C:\\run"))
        fit(Autologistic(data), eps=0.3, seed=1, out=tmp_path / "run")
    assert json.loads((tmp_path / "run/run.json").read_text())["inputs"][str(data)]["paths"] == [
        str(data)
    ]
    assert answer(resume(tmp_path / "run", eps=0.2)) == answer(
        fit(Autologistic(data), eps=0.2, seed=1)
    )


def test_a_refused_job_removes_its_lock_only_after_releasing_it(tmp_path, monkeypatch):
    unlink, removed = Path.unlink, []

    def as_on_windows(path, missing_ok=False):
        if path.name == "lock":
            with filelock.FileLock(path, blocking=False):
                removed.append(path)
        unlink(path, missing_ok)

    monkeypatch.setattr(Path, "unlink", as_on_windows)
    with pytest.raises(InputError, match="eps"):
        fit(Autologistic(L3), eps=-1, out=tmp_path / "run")
    assert removed
    assert not list(tmp_path.iterdir())


def test_a_head_whose_reply_comes_in_pieces_is_recognised(monkeypatch):
    monkeypatch.delattr(socket, "MSG_WAITALL")
    with socket.create_server(("127.0.0.1", 0)) as server:

        def reply():
            with server.accept()[0] as connection:
                connection.recv(100)
                for byte in b"\0\0\0\4":
                    connection.sendall(bytes([byte]))
                    threading.Event().wait(0.02)

        (thread := threading.Thread(target=reply)).start()
        assert address.require_cluster(f"127.0.0.1:{server.getsockname()[1]}") is None
        thread.join()


def test_windows_keeps_its_own_temporary_folder_and_home(tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))
    assert ray_connection._temp_parent() == "/tmp"
    monkeypatch.setattr(ray_connection, "sys", SimpleNamespace(platform="win32"))
    assert ray_connection._temp_parent() == str(tmp_path)
    for name, value in ray_connection._private_home(tmp_path).items():
        monkeypatch.setenv(name, value)
    assert ntpath.expanduser("~") == str(tmp_path)


def test_accelerate_is_held_to_one_thread_on_every_worker_and_then_set_back(monkeypatch):
    modes = {}
    library = SimpleNamespace(
        BLASGetThreading=lambda: modes.get(threading.current_thread().name, 0),
        BLASSetThreading=lambda mode: modes.update({threading.current_thread().name: mode}),
    )
    monkeypatch.setattr(blas, "_accelerate", lambda: library)
    during = set()
    fit(Autologistic(L3), workers=1, progress=lambda _: during.add(library.BLASGetThreading()))
    assert during == {1}
    assert modes == {threading.current_thread().name: 0, "distmcml_0": 1}


def test_a_ray_without_a_private_name_gets_a_notice(caplog):
    with ray_connection._overriding("ray._private.gone", "NAME", False, "something is lost"):
        assert "something is lost" in caplog.text


def test_a_numba_without_its_cache_s_classes_still_compiles():
    script = (
        "import numba.core.caching as caching; del caching.IndexDataCacheFile\n"
        "import numba.core.codegen as codegen; del codegen.JITCodeLibrary\n"
        "import numpy as np; from distmcml.models.ergm.moves import alias_table\n"
        "print(alias_table(np.array([0.5, 1.5]))[1])"
    )
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert found.stdout == "[1 1]\n", found.stderr
    assert found.stderr.count("compiled kernels cannot be kept") == 1


def test_an_http_address_in_ray_s_variable_leaves_a_job_here_and_says_so(monkeypatch, caplog):
    monkeypatch.setenv("RAY_ADDRESS", "http://127.0.0.1:1")
    assert fit(Autologistic(L3), seed=1).run.engine == "threads"
    assert "RAY_ADDRESS" in caplog.text


def test_a_bad_address_in_ray_s_variable_is_traced_to_it(monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "nowhere")
    with pytest.raises(InputError, match="from RAY_ADDRESS"):
        fit(Autologistic(L3))


def test_a_job_is_kept_while_an_autoscaler_adds_nodes(monkeypatch):
    clock, reports = [0.0], ["Pending:\n worker, 2 launching\n", "Pending:\n (no pending nodes)\n"]
    context = SimpleNamespace(gcs_address="head:6379")
    monkeypatch.setattr(ray_waiting.ray, "get_runtime_context", lambda: context)
    monkeypatch.setattr(ray_waiting, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: SimpleNamespace(stdout=reports.pop(0)))
    patience = ray_waiting.Patience(ray_waiting.seconds_to_wait())
    for clock[0] in (150, 899, 901, 1800):
        patience.check(has_worker=False)
    clock[0] = 1802
    with pytest.raises(InputError, match="is adding no nodes"):
        patience.check(has_worker=False)


def test_a_retry_keeps_its_budget(tmp_path):
    with pytest.warns(match="budget"):
        first = fit(Autologistic(L3), "geyer", eps=0.01, max_draws=20_000, out=tmp_path)
    with pytest.warns(match="budget"):
        assert resume(tmp_path, keep_budget=True).run == first.run
    assert resume(tmp_path).stop.draws > 20_000
