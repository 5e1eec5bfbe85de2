"""The launcher files, and a Ray cluster of three machines that their commands start."""

import copy
import json
import os
import re
import secrets
import select
import shlex
import signal
import subprocess
from types import SimpleNamespace

import pytest
import yaml
from conftest import require
from machines import (
    LAUNCHERS,
    can_make_machines,
    ended,
    launcher,
    machines,
    needs_tokens,
    start_ray,
    wait_for,
)
from networks import town

from distmcml import pack_graph

CONFIGURATIONS = ["aws.yaml", "gcp.yaml", "hosts.yaml"]
HOPKINS = "autologistic example:hopkins --seed 1"


def validated(settings):
    from ray.autoscaler._private.util import prepare_config, validate_config

    validate_config(prepared := prepare_config(copy.deepcopy(settings)))
    return prepared


@needs_tokens
@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_ray_accepts_a_launcher_file_and_it_starts_nodes_as_the_test_cluster_does(name):
    prepared, tested = validated(launcher(name)), launcher("hosts.yaml")
    for key in ("head_start_ray_commands", "worker_start_ray_commands", "auth_mode"):
        assert prepared[key] == tested[key]
    assert prepared["auth_mode"] == "token"
    # Ray's defaults would open the dashboard, and install another Ray.
    assert not re.search(r"0\.0\.0\.0|ray-wheels", json.dumps(prepared))
    assert "cluster/install" in prepared["worker_setup_commands"][0]


def test_rays_validation_can_fail():
    from jsonschema import ValidationError

    with pytest.raises(ValidationError):
        validated(launcher("aws.yaml") | {"max_workers": "many"})


def test_no_port_is_open_to_the_world():
    for kind in launcher("aws.yaml")["available_node_types"].values():
        assert kind["node_config"]["SecurityGroupIds"]
    for kind in launcher("gcp.yaml")["available_node_types"].values():
        assert [list(each) for each in kind["node_config"]["networkInterfaces"]] == [["subnetwork"]]
    _, job = yaml.safe_load_all((LAUNCHERS / "rayjob.yaml").read_text())
    cluster = job["spec"]["rayClusterSpec"]
    assert cluster["headGroupSpec"]["serviceType"] == "ClusterIP"
    assert cluster["authOptions"] == {"mode": "token"}
    assert job["spec"]["shutdownAfterJobFinishes"]
    assert f"\nray=={cluster['rayVersion']}\n" in (LAUNCHERS.parent / "constraints.txt").read_text()


@pytest.mark.parametrize("name", ["install", "slurm.sh"])
def test_the_shell_scripts_parse(name):
    assert subprocess.run(["bash", "-n", LAUNCHERS / name]).returncode == 0


@pytest.fixture(scope="module")
def cluster(isolated):
    """A head without cores, a node with one, and a spare machine that has yet to join."""
    require(can_make_machines(), "needs network, process and mount namespaces")
    with machines("head", "first", "spare") as (head, first, spare):
        token = secrets.token_hex(32)

        def join(machine):
            started = ended(start_ray(machine, head, token, int(machine is not head)))
            assert started.returncode == 0, started.stdout + started.stderr

        def start(line):
            return head.start(f"distmcml {line} --json --address {head.address}:6379")

        join(head)
        join(first)
        yield SimpleNamespace(head=head, first=first, spare=spare, join=join, start=start)


def answer(document):
    return {key: value for key, value in document.items() if key != "run"}


def result_of(process):
    found = ended(process)
    assert found.returncode == 0, found.stderr
    document = json.loads(found.stdout)
    assert document["run"]["engine"] == "ray"
    return document


@needs_tokens
def test_a_client_without_the_token_is_refused(cluster):
    line = f"distmcml fit {HOPKINS} --address {cluster.head.address}:6379"
    clients = [cluster.spare.start(line, **token) for token in ({}, {"RAY_AUTH_TOKEN": "wrong"})]
    for refused in list(map(ended, clients)):
        assert (refused.returncode, refused.stdout) == (2, "")
        assert "token" in refused.stderr
        assert "Traceback" not in refused.stderr


def test_doctor_sees_every_node(cluster):
    document = json.loads(ended(cluster.start("doctor")).stdout)
    assert [(node["host"], node["cores"]) for node in document["nodes"]] == [
        ("head", 0),
        ("first", 1),
    ]
    assert document["matches"]


def test_a_fit_gives_the_answer_of_threads(cluster, command):
    line = f"fit {HOPKINS}"
    assert answer(result_of(cluster.start(line))) == answer(command(*line.split(), "--json").json)


def test_a_packed_graph_reaches_a_node_that_cannot_see_it(cluster, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pack_graph(town(2000), "town")
    cluster.head.check(f"cp -r {tmp_path}/town town")
    line = "walk town --features degree,clustering,age --seed 1"
    assert answer(result_of(cluster.start(line))) == answer(command(*line.split(), "--json").json)
    assert not (cluster.first.home / "town").exists()
    assert len(list(cluster.first.home.glob(".cache/distmcml/graphs/*/neighbours.bin"))) == 1


# It reports each round and then waits for a line, so that it cannot end before a fault is dealt.
GATED = """
import sys, distmcml
def gate(progress):
    if progress.stage != "reading the checkpoint":
        print("round", flush=True)
        sys.stdin.readline()
model = distmcml.Autologistic("example:hopkins")
options = dict(eps=0.2, chains=4, seed=1, out="run", address=sys.argv[1], progress=gate)
distmcml.bayes(model, method="wang-landau", **options)
"""


def test_a_posterior_outlives_every_fault(cluster, command):
    """One run meets them all, since each costs seconds. This method has many short rounds."""
    head, first, spare = cluster.head, cluster.first, cluster.spare
    driver = head.start(f"python -c {shlex.quote(GATED)} {head.address}:6379", subprocess.PIPE)

    def send(number, machine, title):
        os.kill(wait_for(lambda: machine.processes(title))[0], number)

    def round_ends():
        assert select.select([driver.stdout], [], [], 120)[0], "waited in vain"
        assert driver.stdout.readline() == "round\n", ended(driver).stderr

    def goes_on():
        for _ in range(3):  # workers may be a round ahead
            print(file=driver.stdin, flush=True)
            round_ends()

    round_ends()
    goes_on()
    send(signal.SIGKILL, first, "ray::Worker")
    goes_on()
    send(signal.SIGKILL, head, "ray::CoordinatorActor")
    goes_on()
    cluster.join(spare)
    wait_for(lambda: spare.processes("ray::Worker"))
    # From here on, only the node that joined can do the work.
    send(signal.SIGSTOP, first, "ray::Worker")
    goes_on()
    first.kill()
    finished = ended(driver)
    assert finished.returncode == 0, finished.stderr
    document = json.loads((head.home / "run/result.json").read_text())
    line = f"bayes {HOPKINS} --method wang-landau --eps 0.2 --chains 4"
    assert answer(document) == answer(command(*line.split(), "--json").json)
    notes = " ".join(document["run"]["notes"])
    assert "A worker on first was lost" in notes
    assert "The coordinator was lost" in notes
    assert document["run"]["workers"] == 2
