"""Launching, timing and tabulating."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

missed = []


def judged(text, holds):
    if not holds:
        missed.append(text)
    return text if holds else f"{text} (missed)"


def launch(command, stdin=None, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, stdin=stdin, env={**os.environ, **environment}, **pipes)


def finish(process, code=0, is_json=True):
    out, err = process.communicate()
    if process.returncode != code:
        sys.exit(f"{process.args} ended with {process.returncode}:\n{err}")
    return json.loads(out) if out and is_json else None


def seconds(action):
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def draws_per_second(document):
    return document["stop"]["draws"] / document["run"]["sampling_seconds"]


def peak_megabytes(process):
    """The largest resident size that the kernel has recorded for a process and each descendant."""
    peaks, root = {}, psutil.Process(process.pid)
    while process.poll() is None:
        with suppress(psutil.Error, OSError, IndexError):
            for member in [root, *root.children(recursive=True)]:
                status = Path(f"/proc/{member.pid}/status").read_text()
                size = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
                peaks[member.pid] = " ".join(member.cmdline()), size
        time.sleep(0.2)
    workers = [size for name, size in peaks.values() if name.startswith("ray::Worker")]
    return peaks[root.pid][1], max(workers, default=peaks[root.pid][1])
