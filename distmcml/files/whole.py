"""Writing a file so that a crash leaves the old content or the new, and nothing between."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

UNFINISHED = ".partial"


@contextmanager
def open_whole(path: Path) -> Iterator[BinaryIO]:
    """What is written is on the disk when the block ends."""
    partial = path.with_name(path.name + UNFINISHED)
    try:
        with partial.open("wb") as stream:
            yield stream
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


def write_whole(path: Path, content: Any) -> None:
    """`content` is bytes, or a buffer."""
    with open_whole(path) as stream:
        stream.write(content)
