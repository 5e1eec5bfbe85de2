"""Writing a file so that a crash leaves the old content or the new, and nothing between."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

UNFINISHED = ".partial"


def write_whole(path: Path, content: Any) -> None:
    """`content` is bytes, or a buffer. It is on the disk when this returns."""
    partial = path.with_name(path.name + UNFINISHED)
    try:
        with partial.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    with suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
