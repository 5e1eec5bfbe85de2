"""`scripts/run` for a system without bash, such as Windows:  py scripts/run.py ARGS"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def fail(reason):
    print(f"error: {reason}", file=sys.stderr)
    sys.exit(2)


def set_up():
    """A virtual environment does not survive a move, so the folder is part of its stamp."""
    pins, stamp = ROOT / "constraints.txt", ENVIRONMENT / "installed-by-python"
    made_from = os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes() + pins.read_bytes()
    wanted = hashlib.sha256(made_from).hexdigest()
    if PYTHON.exists() and stamp.exists() and stamp.read_text() == wanted:
        return
    if not PYTHON.exists():
        if sys.version_info < (3, 11):  # noqa: UP036
            fail("distmcml needs Python 3.11 or newer.")
        venv.create(ENVIRONMENT, with_pip=True, clear=True)
    print("Installing distmcml and what it needs into .venv (once) ...", file=sys.stderr)
    install = "-m", "pip", "install", "--quiet", "--constraint", pins, "--editable", ROOT
    if subprocess.run([PYTHON, *install], stdout=sys.stderr).returncode:
        fail("the installation failed; pip's reason is above.")
    stamp.write_text(wanted)


if __name__ == "__main__":
    set_up()
    with subprocess.Popen([PYTHON, "-P", "-m", "distmcml", *sys.argv[1:]]) as process:
        while process.returncode is None:
            try:
                process.wait()
            except KeyboardInterrupt:  # the command has had it too, and is saving its work
                continue
    sys.exit(process.returncode)
