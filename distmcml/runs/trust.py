"""What a run folder may make the program do, if somebody else made it.

A job is signed with a key that only this user has. Any other job is data: it may compute, read
local files and write in the working folder.
"""

import hashlib
import hmac
import json
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from distmcml.errors import InputError
from distmcml.files.atomic import open_atomic
from distmcml.files.calls import COLLECTIONS, FILE_ARGUMENTS
from distmcml.files.home import state_home
from distmcml.graphs.copies import is_uri, without_secrets

SIGNATURE = "signature"
_KEY_BYTES = 32
_WITH_OWN_PARSER = "ERGM", "read_graph"
# The arguments that are evaluated, and what makes each a formula.
_CODE = {"formula": "", "ziformula": "", "offset": "~ "}


def _key(*, may_make: bool) -> bytes | None:
    path = state_home() / "key"
    if may_make and not os.path.exists(path):
        with suppress(OSError):  # another process may be first, and then its key holds
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with open_atomic(path, is_new=True) as stream:
                os.chmod(stream.name, 0o600)
                stream.write(secrets.token_bytes(_KEY_BYTES))
    with suppress(OSError):
        if len(key := path.read_bytes()) == _KEY_BYTES:
            return key
    return None


def _signature(job: Mapping[str, Any], key: bytes) -> str:
    text = json.dumps({name: value for name, value in job.items() if name != SIGNATURE})
    return hmac.new(key, text.encode(), hashlib.sha256).hexdigest()


def signed(job: dict[str, Any]) -> dict[str, Any]:
    """Unsigned if the user's home cannot be written."""
    key = _key(may_make=True)
    return job | {SIGNATURE: _signature(job, key)} if key else job


def is_own(job: Mapping[str, Any]) -> bool:
    key, given = _key(may_make=False), str(job.get(SIGNATURE)).encode(errors="replace")
    return key is not None and hmac.compare_digest(given, _signature(job, key).encode())


def _mappings(tree: Any) -> Iterator[dict[str, Any]]:
    if isinstance(tree, dict):
        yield tree
    for part in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from _mappings(part)


def _texts(tree: Any) -> Iterator[str]:
    if isinstance(tree, str):
        yield tree
    for part in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from _texts(part)


def _file_names(job: Mapping[str, Any]) -> Iterator[Any]:
    for name, facts in job["inputs"].items():
        yield from (name, *facts["paths"])
    for mapping in _mappings(job["arguments"]):
        yield from (mapping[name] for name in FILE_ARGUMENTS & set(mapping))
        for name in COLLECTIONS:
            yield from _texts(mapping.get(name))


def risks_of_inputs(job: Mapping[str, Any]) -> Iterator[str]:
    """What making the job's model again would do, beyond computing on local files."""
    for name in _file_names(job):
        # The second is a share on a Windows network.
        if is_uri(name) or (isinstance(name, str) and name.startswith(("\\\\", "//"))):
            yield f"fetch {without_secrets(name)}"
    for mapping in _mappings(job["arguments"]):
        if "made_by" in mapping and mapping["made_by"] not in _WITH_OWN_PARSER:
            for name, start in _CODE.items():
                if isinstance(text := mapping["arguments"].get(name), str):
                    yield from _risks_of_formula(start + text)


def _risks_of_formula(formula: str) -> Iterator[str]:
    from distmcml.formulas.purity import impure_name

    try:
        if name := impure_name(formula):
            yield f"evaluate the formula {formula[:200]!r}, in which {name} could do anything"
    except InputError:
        yield f"evaluate the formula {formula[:200]!r}, which cannot be checked"


def risks_of_links(folder: Path) -> Iterator[str]:
    for parent, folders, files in os.walk(folder):
        for path in (Path(parent, name) for name in (*folders, *files)):
            if path.is_symlink():
                yield f"write through the link {path}"


def risks_of_writing(paths: list[str]) -> Iterator[str]:
    """A hidden file may be a program's settings, even in the working folder."""
    here = Path.cwd().resolve()
    for path in paths:
        target = Path(os.path.realpath(path))
        if not target.is_relative_to(here):
            yield f"write {path}, outside the working folder"
        elif any(part.startswith(".") for part in target.relative_to(here).parts):
            yield f"write the hidden file {path}"
