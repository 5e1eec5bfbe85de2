"""A run folder's job on a cluster that is reached over HTTP.

The folder and its data files are uploaded, and the cluster's head resumes the job. Ray's Jobs API
returns nothing but what a job prints, so progress and the finished folder come back as marked
lines.
"""

import base64
import hashlib
import io
import json
import logging
import re
import shutil
import tempfile
import time
import warnings
import zipfile
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path
from typing import Any

import distmcml
from distmcml.engine.journal import writing
from distmcml.errors import InputError, notice
from distmcml.files.atomic import write_atomic
from distmcml.files.examples import PREFIX
from distmcml.files.paths import relocated
from distmcml.progress import Progress
from distmcml.runs.arguments import ABSENT, find_inputs
from distmcml.runs.folder import RunFolder

_COMMAND = 'python -c "from distmcml.runs.remote import serve; serve()"'
_MARK, _SENDING = "distmcml> ", "sending.json"
_REPORT_SECONDS = 2
_SHAPEFILE_PARTS = ".dbf", ".shx", ".prj", ".cpg"
_SENT = "run.json", "arguments.arrow", "checkpoints"
# Nothing else that the cluster returns is written. The result comes last, since it marks the end.
_RETURNED = re.compile(r"checkpoints/\w[\w-]*/\w[\w.-]*|draws\.parquet|result\.(json|arrow)")


def _copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    (shutil.copytree if source.is_dir() else shutil.copyfile)(source, target)


def _stage(folder: RunFolder, job: dict[str, Any], workers: int | None, parcel: Path) -> None:
    for name in _SENT:
        if (folder.path / name).exists():
            _copy(folder.path / name, parcel / "run" / name)
    moved = {}
    for number, (name, path) in enumerate(find_inputs(job["inputs"], folder.path).items()):
        if not name.startswith(PREFIX):
            moved[name] = f"data/{number}/{path.name}"
            _copy(path, parcel / moved[name])
            if path.suffix.lower() == ".shp":  # a shapefile is several
                for part in path.parent.iterdir():
                    if part.stem == path.stem and part.suffix.lower() in _SHAPEFILE_PARTS:
                        _copy(part, (parcel / moved[name]).with_name(part.name))
    (parcel / _SENDING).write_text(json.dumps({"files": moved, "workers": workers}))


def _unpack(folder: RunFolder, text: str) -> None:
    with zipfile.ZipFile(io.BytesIO(base64.b64decode(text))) as files:
        names = sorted(filter(_RETURNED.fullmatch, files.namelist()))
        with writing(folder.path, folder.remedy):
            shutil.rmtree(folder.checkpoints, ignore_errors=True)
            for name in sorted(names, key="result.arrow".__eq__):
                (folder.path / name).parent.mkdir(parents=True, exist_ok=True)
                write_atomic(folder.path / name, files.read(name))


def _follow(remote: Any, folder: RunFolder, progress: Any) -> str:
    """Pass on what the job reports, and return its folder."""
    reports, last = dict[str, Any](), "it printed nothing"
    for line in remote.lines():
        if not line.startswith(_MARK):
            last = line.strip() or last
            continue
        kind, value = json.loads(line.removeprefix(_MARK))
        reports[kind] = value
        if kind == "notice":
            notice(value)
        elif kind == "progress" and progress:
            progress(Progress(*value))
    if "folder" not in reports:
        with suppress(OSError):  # an empty one only marked a job to be fetched
            folder.checkpoints.rmdir()
        raise InputError(reports.get("error") or f"The job failed on the cluster: {last[-300:]}")
    return str(reports["folder"])


def run_remotely(folder: RunFolder, address: str, placement: dict[str, Any], is_kept: bool) -> Any:
    """Run the job in `folder`, or wait for it if the cluster has it already, and store its result.

    Unless the folder `is_kept`, nobody could fetch the result later, so Ctrl-C ends the job there.
    """
    from distmcml.engine.ray_jobs import RemoteJob

    job = folder.read_job()
    for name, tree in job["arguments"].items():
        if isinstance(tree, dict) and ABSENT in tree:
            raise InputError(
                f"{name} ({tree[ABSENT]}) cannot be sent to an HTTP address. Run your program on "
                "the cluster, with 'ray job submit'."
            )
    key = hashlib.sha256(json.dumps([job, str(folder.path)]).encode()).hexdigest()
    remote = RemoteJob(address, f"distmcml-{key[:16]}")
    if not remote.exists():
        with tempfile.TemporaryDirectory(prefix="distmcml-") as parcel:
            with writing(Path(parcel), "Free some space, or set TMPDIR."):
                _stage(folder, job, placement.get("workers"), Path(parcel))
            remote.submit(_COMMAND, Path(parcel))
    folder.checkpoints.mkdir(exist_ok=True)  # so that the folder outlives a lost connection
    try:
        returned = _follow(remote, folder, placement.get("progress"))
    except (KeyboardInterrupt, SystemExit):
        if is_kept:
            notice(f"The job goes on at the cluster. To end it: ray job stop {remote.name}")
        else:
            remote.stop()
        raise
    _unpack(folder, returned)
    with suppress(InputError):
        remote.delete()
    return distmcml.load(folder.path)


def _say(kind: str, value: Any) -> None:
    print(f"\n{_MARK}{json.dumps([kind, value], default=float)}", flush=True)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if "distmcml resume" not in (text := record.getMessage()):  # it would name the head's copy
            _say("notice", text)


def serve() -> None:
    """The cluster's side, in the uploaded folder."""
    sending, due = json.loads(Path(_SENDING).read_text()), 0.0

    def report(progress: Progress) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _REPORT_SECONDS
            _say("progress", astuple(progress))

    logging.getLogger("distmcml").addHandler(_Notices())
    warnings.simplefilter("ignore", distmcml.ConvergenceWarning)
    files = {name: Path(path).absolute() for name, path in sending["files"].items()}
    with tempfile.TemporaryDirectory(prefix="distmcml-") as own, relocated(files):
        shutil.copytree("run", run := Path(own, "run"))
        try:
            given = {"workers": sending["workers"], "address": "auto", "progress": report}
            distmcml.resume(run, trust=True, **given)
        except InputError as error:
            _say("error", str(error))
            raise SystemExit(2) from None
        with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(run.rglob("*")):
                if _RETURNED.fullmatch(name := path.relative_to(run).as_posix()):
                    archive.write(path, name)
    _say("folder", base64.b64encode(packed.getvalue()).decode())
