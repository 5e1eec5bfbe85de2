"""Follows a tutorial as a reader would: its shell blocks in one shell, and then its Python in one
interpreter. A `text` block shows the output of the block before it, or after `...` its last
lines."""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs/tutorials").glob("*.md"))
_BLOCK = re.compile(r"```(sh|python)\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
# `ray stop` ends every Ray that it can see, and Ray must have no route out.
_APART = "unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"


def starts_ray(page):
    return "ray start" in page.read_text()


def pictures_of(page):
    return re.findall(r"!\[[^]]*\]\(([\w-]+\.png)\)", page.read_text())


def _outputs(command, script, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = {**os.environ, "PATH": path, "PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
    if command[0] == "unshare":
        environment |= {"HOME": str(folder), "RAY_USAGE_STATS_ENABLED": "0"}
    done = subprocess.run(
        [*command, "-c", script],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=900,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.split("\f\n")[:-1]


def follow(page, folder):
    """The page, with the output that its blocks give now."""
    text = page.read_text()
    blocks = {
        kind: [x[2] for x in _BLOCK.finditer(text) if x[1] == kind] for kind in ("sh", "python")
    }
    is_apart = starts_ray(page)
    script = "ip link set lo up\n" * is_apart + "".join(
        f"{x}printf '\\f\\n'\n" for x in blocks["sh"]
    )
    outputs = {"sh": _outputs([*_APART * is_apart, "bash", "-e"], script, folder)}
    script = "".join(f"{x}print('\\f')\n" for x in blocks["python"])
    outputs["python"] = _outputs([sys.executable], script, folder)

    def renewed(found):
        lines = outputs[found[1]].pop(0).splitlines(keepends=True)
        if (shown := found[3]) is None:
            return found[0]
        if shown.startswith("...\n"):
            lines = ["...\n", *lines[1 - shown.count("\n") :]]
        return f"```{found[1]}\n{found[2]}```\n\n```text\n{''.join(lines)}```"

    return _BLOCK.sub(renewed, text)


def words_of(text):
    """Times, and the last digits of figures, differ between machines."""
    return re.sub(r"[-<]?\d[\d,.e-]*|\*", " ", text).split()
