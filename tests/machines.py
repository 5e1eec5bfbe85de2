"""Machines on one computer, each with its own network, processes, name and home folder.

They are joined by a bridge in a namespace of its own, so none has a route out.
"""

import json
import os
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from importlib import metadata
from pathlib import Path

import pytest
import yaml

LAUNCHERS = Path(__file__).parents[1] / "cluster"
HAS_TOKENS = tuple(map(int, metadata.version("ray").split(".")[:2])) >= (2, 52)
needs_tokens = pytest.mark.skipif(not HAS_TOKENS, reason="this Ray has no tokens")
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
# It collects orphans, and ends with the process that holds its standard input.
INIT = (
    "import signal, sys; signal.signal(signal.SIGCHLD, signal.SIG_IGN); "
    "print(flush=True); sys.stdin.read()"
)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def _hold(stack, *command):
    """A process that keeps namespaces alive."""
    init = [sys.executable, "-c", INIT]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = stack.enter_context(subprocess.Popen([*command, *init], **pipes))
    assert process.stdout.readline(), "no namespace could be made"
    return process


def can_make_machines():
    probe = "unshare --net --pid --uts --fork --mount-proc ip link add type veth"
    return subprocess.run(probe, shell=True, capture_output=True).returncode == 0


class Machine:
    """`home` is its home folder, as seen from outside."""

    def __init__(self, stack, switch, folder, name, address):
        self.name, self.address = name, address
        home = folder / "h"
        mounts = (
            f"mount -t tmpfs none {home} && mount -t tmpfs none /dev/shm && "
            f'mount --bind {folder}/hosts /etc/hosts && hostname {name} && exec "$@"'
        )
        apart = ["unshare", "--net", "--pid", "--uts", "--kill-child", "--mount-proc"]
        holder = _hold(stack, *apart, "sh", "-c", mounts, "-").pid
        self.pid = int(Path(f"/proc/{holder}/task/{holder}/children").read_text())
        self.home, self._home = Path(f"/proc/{self.pid}/root{home}"), home
        self.environment = {
            **{key: value for key, value in os.environ.items() if not key.startswith("RAY_AUTH")},
            **dict.fromkeys(["HOME", "TMPDIR", "RAY_TMPDIR"], str(home)),
            "XDG_CACHE_HOME": f"{home}/.cache",
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        }
        switch(f"link add name {name} type veth peer name eth0 netns {self.pid}")
        switch(f"link set dev {name} master switch up")
        self.check(f"ip link set lo up; ip address add {address}/24 dev eth0; ip link set eth0 up")
        assert "default" not in self.check("ip route")

    def start(self, line, stdin=subprocess.DEVNULL, **environment):
        """Begins a shell command."""
        enter = ["nsenter", "--target", str(self.pid), "--net", "--pid", "--uts", "--mount"]
        command = [*enter, "bash", "-c", f"cd {shlex.quote(str(self._home))}; {line}"]
        settings = self.environment | environment
        return subprocess.Popen(command, env=settings, stdin=stdin, **PIPES)

    def run(self, line, **environment):
        return ended(self.start(line, **environment))

    def check(self, line, **environment):
        result = self.run(line, **environment)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def processes(self, title):
        """The ids, as seen from outside, of its processes whose command has these words."""
        own, found = os.readlink(f"/proc/{self.pid}/ns/pid"), []
        for path in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                is_own = os.readlink(path / "ns/pid") == own
                if is_own and title.encode() in (path / "cmdline").read_bytes():
                    found.append(int(path.name))
        return found

    def kill(self):
        """Every process of a namespace dies with its first."""
        os.kill(self.pid, signal.SIGKILL)


def ended(process, seconds=240):
    out, err = process.communicate(timeout=seconds)
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


@contextmanager
def machines(*names):
    # A short path, for Ray's sockets.
    with tempfile.TemporaryDirectory(prefix="n", dir="/tmp") as path, ExitStack() as stack:
        (Path(path) / "h").mkdir()
        addresses = {name: f"10.77.0.{number}" for number, name in enumerate(names, 1)}
        hosts = [f"{address} {name}\n" for name, address in addresses.items()]
        (Path(path) / "hosts").write_text("".join(["127.0.0.1 localhost\n", *hosts]))
        enter = ["nsenter", "--net", "--target", str(_hold(stack, "unshare", "--net").pid)]

        def switch(words):
            subprocess.run([*enter, "ip", *words.split()], check=True)

        switch("link add name switch up type bridge")
        yield [Machine(stack, switch, Path(path), *pair) for pair in addresses.items()]


def launcher(name):
    return yaml.safe_load((LAUNCHERS / name).read_text())


def start_ray(machine, head, token, cores):
    """Does what `ray up` does on a node that is set up, with the launcher file's own commands."""
    settings = launcher("hosts.yaml")
    settings["provider"] |= {"head_ip": head.address, "worker_ips": []}
    settings |= {"file_mounts": {}, "auth": {}}
    (machine.home / "ray_bootstrap_config.yaml").write_text(json.dumps(settings))
    (machine.home / ".ray").mkdir(exist_ok=True)
    (machine.home / ".ray/auth_token").touch(0o600)
    (machine.home / ".ray/auth_token").write_text(token)
    commands = settings[f"{'head' if machine is head else 'worker'}_start_ray_commands"]
    return machine.start(
        "\n".join(commands),
        RAY_HEAD_IP=head.address,
        RAY_AUTH_MODE=settings["auth_mode"],
        RAY_OVERRIDE_RESOURCES=json.dumps({"CPU": cores}),
    )
