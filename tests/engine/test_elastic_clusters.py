"""Real Ray clusters whose workers come and go, and jobs that are sent to one over HTTP."""

import json
import os
import secrets
import select
import shlex
import signal
import subprocess
import time
from types import SimpleNamespace

import pytest
import yaml
from conftest import require
from machines import (
    LAUNCHERS,
    can_make_machines,
    ended,
    machines,
    needs_tokens,
    start_ray,
    wait_for,
)

HOPKINS = "fit autologistic example:hopkins --seed 1"
# A cloud machine takes 150 s or more. The usual run of the tests does not wait so long.
BOOT_SECONDS = float(os.environ.get("DISTMCML_TEST_BOOT_SECONDS", 3))
# What `ray dashboard` does through SSH.
TUNNEL = """
import asyncio
async def copy(reader, writer):
    while data := await reader.read(65536):
        writer.write(data)
        await writer.drain()
    writer.close()
async def join(reader, writer):
    other, back = await asyncio.open_connection("127.0.0.1", 8265)
    await asyncio.gather(copy(reader, back), copy(other, writer), return_exceptions=True)
async def main():
    server = await asyncio.start_server(join, port=8266)
    print(flush=True)
    await server.serve_forever()
asyncio.run(main())
"""
# It reports each round and then waits for a line, so that it cannot end before a fault is dealt.
GATED = """
import sys, distmcml
def gate(progress):
    print(progress.stage, flush=True)
    sys.stdin.readline()
model = distmcml.Autologistic("example:hopkins")
distmcml.fit(model, seed=1, eps=0.002, out="gated", address="auto", progress=gate)
"""


def answer(text):
    return {key: value for key, value in json.loads(text).items() if key != "run"}


@pytest.fixture(scope="module")
def cluster(isolated):
    """A head without cores, two machines that have yet to join, and a laptop with a tunnel."""
    require(can_make_machines(), "needs network, process and mount namespaces")
    with machines("head", "first", "second", "laptop") as (head, first, second, laptop):
        token = secrets.token_hex(32)

        def join(machine):
            started = ended(start_ray(machine, head, token, int(machine is not head)))
            assert started.returncode == 0, started.stdout + started.stderr

        def send(line, **environment):
            return laptop.start(
                f"exec distmcml {line}", RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=token, **environment
            )

        join(head)
        head.start(f"python -c {shlex.quote(TUNNEL)}").stdout.readline()
        url = f"http://{head.address}:8266"
        yield SimpleNamespace(**locals())


def read_until(stream, text):
    found = ""
    while text not in found:
        assert select.select([stream], [], [], 120)[0], f"waited in vain after {found}"
        more = os.read(stream.fileno(), 1 << 16).decode()
        assert more, found
        found += more


def test_a_job_waits_for_its_first_worker_and_again_when_all_are_lost(cluster, command):
    head = cluster.head
    driver = head.start(f"python -c {shlex.quote(GATED)}", subprocess.PIPE, RAY_AUTH_MODE="token")

    def goes_on():
        print(file=driver.stdin, flush=True)

    read_until(driver.stdout, "starting Ray")
    goes_on()
    read_until(driver.stderr, "The job waits for nodes to join")
    time.sleep(BOOT_SECONDS)
    assert driver.poll() is None
    cluster.join(cluster.first)
    read_until(driver.stdout, "\n")
    cluster.first.kill()
    print("\n" * 1000, file=driver.stdin, flush=True)
    read_until(driver.stderr, "The job waits for nodes to join")
    cluster.join(cluster.second)
    finished = ended(driver)
    assert finished.returncode == 0, finished.stderr
    expected = command(*HOPKINS.split(), "--eps", "0.002", "--json").out
    assert answer((head.home / "gated/result.json").read_text()) == answer(expected)


@pytest.fixture
def working(cluster):
    if not cluster.second.processes("raylet"):
        cluster.join(cluster.second)
    return cluster


def test_a_laptop_sends_its_data_and_gets_the_run_folder_back(
    working, command, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    home, line = working.laptop.home, "fit autologistic map.csv --seed 1 --eps 0.02 --json"
    drawing = "simulate autologistic --shape 20x20 --params -1,0.5 --save map.csv"
    assert command(*drawing.split()).code == 0
    (home / "map.csv").write_bytes((tmp_path / "map.csv").read_bytes())
    short = ended(working.send(f"{line} --max-draws 2000 --out run --address {working.url}"))
    assert short.returncode == 3, short.stderr
    assert answer(short.stdout) == answer(command(*line.split(), "--max-draws", "2000").out)
    assert f"distmcml resume run --address {working.url}" in short.stderr
    found = ended(working.send("resume run --engine ray --json", RAY_ADDRESS=working.url))
    assert found.returncode == 0, found.stderr
    assert answer(found.stdout) == answer(command(*line.split()).out)
    assert answer((home / "run/result.json").read_text()) == answer(found.stdout)
    run = json.loads(found.stdout)["run"]
    assert (run["engine"], run["reused_rounds"] > 0) == ("ray", True)
    assert not list(working.head.home.glob("map.csv"))


def test_a_job_outlives_the_laptop_s_command_which_can_fetch_it_later(working, command):
    line = "walk example:karate --features degree --seed 1 --json"
    sent = working.send(f"{line} --out walked --address {working.url}")
    wait_for((working.laptop.home / "walked/checkpoints").exists)
    os.kill(working.laptop.processes("walked")[0], signal.SIGINT)
    assert "The job goes on at the cluster" in ended(sent).stderr
    found = ended(working.send(f"resume walked --json --address {working.url}"))
    assert answer(found.stdout) == answer(command(*line.split()).out)


def test_a_job_that_the_cluster_refuses_gets_one_message_and_leaves_no_folder(working):
    line = f"{HOPKINS} --address {working.url}"
    refused = ended(working.send(f"{line} --eps -1 --out never"))
    assert (refused.returncode, refused.stderr.count("\n")) == (2, 1), refused.stderr
    assert "eps must be" in refused.stderr
    assert not (working.laptop.home / "never").exists()


@needs_tokens
def test_a_laptop_without_the_token_is_told_so(working):
    stranger = working.laptop.run(f"distmcml {HOPKINS} --address {working.url} --out never")
    assert stranger.returncode == 2
    assert "RAY_AUTH_MODE" in stranger.stderr
    assert "Traceback" not in stranger.stderr
    assert not (working.laptop.home / "never").exists()


def test_the_rayjob_s_retry_draws_no_more_once_its_budget_is_spent(working):
    _, job = yaml.safe_load_all((LAUNCHERS / "rayjob.yaml").read_text())
    line = (
        job["spec"]["entrypoint"].replace("/runs/", "").replace("--out", "--max-draws 20000 --out")
    )
    head, results = working.head, []
    for _ in range(2):
        assert "budget of draws" in head.check(line, RAY_AUTH_MODE="token")
        files = sorted(path for path in (head.home / "hopkins").rglob("*.*"))
        results.append([(path, path.stat().st_mtime_ns) for path in files])
    assert results[0] == results[1]
    assert json.loads((head.home / "hopkins/result.json").read_text())["stop"]["draws"] <= 20000
    assert (
        head.run(line.replace("run=hopkins", "run=other").replace("example:", "")).returncode == 2
    )


def test_ray_s_autoscaler_grows_a_cluster_from_nothing_and_takes_the_nodes_back(isolated, command):
    require(can_make_machines(), "needs network, process and mount namespaces")
    kinds = {"ray.head.default": (0, 0), "worker": (1, 2)}
    settings = {
        "cluster_name": "grown",
        "max_workers": 2,
        "idle_timeout_minutes": 0.1,
        "provider": {
            "type": "fake_multinode",
            "use_node_id_as_ip": True,
            "disable_node_updaters": True,
            "disable_launch_config_check": True,
        },
        "head_node_type": "ray.head.default",
        "available_node_types": {
            name: {
                "resources": {"CPU": cores, "object_store_memory": 10**8},
                "node_config": {},
                "max_workers": most,
            }
            for name, (cores, most) in kinds.items()
        },
        **{
            key: []
            for key in (
                "initialization_commands",
                "setup_commands",
                "head_setup_commands",
                "worker_setup_commands",
                "head_start_ray_commands",
                "worker_start_ray_commands",
                "cluster_synced_files",
            )
        },
        "auth": {},
        "file_mounts": {},
    }
    with machines("grown") as (head,):
        (head.home / "ray_bootstrap_config.yaml").write_text(json.dumps(settings))
        own = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        head.check(
            "ray start --head --num-cpus 0 --include-dashboard false --disable-usage-stats "
            "--autoscaling-config ray_bootstrap_config.yaml",
            RAY_FAKE_CLUSTER="1",
            RAY_enable_autoscaler_v2="0",
            AUTOSCALER_UPDATE_INTERVAL_S="1",
            **own,
        )
        assert len(head.processes("raylet/raylet")) == 1
        found = head.run(f"distmcml {HOPKINS} --address auto --json", **own)
        assert found.returncode == 0, found.stderr
        assert "The job waits for nodes" in found.stderr
        assert answer(found.stdout) == answer(command(*HOPKINS.split(), "--json").out)
        assert len(head.processes("raylet/raylet")) == 3
        wait_for(lambda: len(head.processes("raylet/raylet")) == 1)
