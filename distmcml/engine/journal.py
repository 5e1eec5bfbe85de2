"""One run's checkpoints: a journal of every round's batches, and snapshots of the chains' states.

Nothing of the coordinator is stored. It is brought back by replaying the journal. Each record and
each snapshot carries a checksum of all rounds before it, so whatever a crash leaves can be judged.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from distmcml.engine.chains import State
from distmcml.engine.digests import RequestDigest
from distmcml.engine.session import JournalRecord
from distmcml.errors import InputError
from distmcml.files.bundle import (
    BLOBS,
    DAMAGE,
    Codec,
    blob_batch,
    blobs_in,
    checksum,
    read_bundle,
    write_bundle,
)

# Older snapshots stand in for a damaged one, and serve a run that is resumed to another precision.
_SNAPSHOTS = 6
# Large ones are kept only up to so many bytes, or the last two.
_SNAPSHOT_BYTES = 1 << 25


class WriteError(InputError):
    """A failure to write. What is already on the disk is sound, and the job can resume from it."""


@contextmanager
def writing(folder: Path, remedy: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise WriteError(f"{folder}: cannot be written: {error.strerror}. {remedy}") from None


class JournalPosition(NamedTuple):
    """A position in the journal: the rounds before it, its byte offset, and their checksum."""

    rounds: int = 0
    offset: int = 0
    crc: int = 0


def _crc_after(position: JournalPosition, record: JournalRecord) -> int:
    return checksum(chain([repr(tuple(record.digest)).encode()], record.batches), position.crc)


class Journal:
    """The write-ahead log of one run's rounds, with snapshots of the chains' states.

    `end` is the position after the last round in use. Whatever lies beyond it is dropped at the
    next `append`. `remedy` tells the user what to do about a full disk.
    """

    def __init__(self, folder: Path, remedy: str) -> None:
        self.folder, self._path, self._remedy = folder, folder / "rounds.arrows", remedy
        self.end = JournalPosition()
        self._is_truncated = False
        self.damaged: list[Path] = []

    def _snapshot(self, rounds: int) -> Path:
        return self.folder / f"states-{rounds}.arrow"

    def _snapshots(self) -> list[int]:
        numbers = (path.stem.removeprefix("states-") for path in self.folder.glob("states-*.arrow"))
        return sorted(int(number) for number in numbers if number.isdecimal())

    def records(self) -> Iterator[tuple[JournalRecord, JournalPosition]]:
        """The records up to the first damaged one, each with the position after it."""
        position, size = JournalPosition(), 0
        with suppress(*DAMAGE, MemoryError), pa.OSFile(os.fsencode(self._path)) as file:
            size = file.size()
            for header_bytes in (blobs := blobs_in(pa.ipc.open_stream(file))):
                header = json.loads(header_bytes)
                batches = list(islice(blobs, header["chains"]))
                record = JournalRecord(
                    RequestDigest(*header["order"]), batches, float(header["cpu_seconds"])
                )
                if _crc_after(position, record) != header["crc32"]:
                    break
                position = JournalPosition(position.rounds + 1, file.tell(), header["crc32"])
                yield record, position
        if position.offset < size or position.rounds < max(self._snapshots(), default=0):
            self.damaged.append(self._path)

    def states_at(self, position: JournalPosition) -> list[State] | None:
        if not (path := self._snapshot(position.rounds)).exists():
            return None
        with suppress(*DAMAGE):
            tree, blobs = read_bundle(path)
            if tree["crc32"] == position.crc:
                return list(Codec(blobs).decode(tree["states"]))
        self.damaged.append(path)
        return None

    def _truncate(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        for rounds in self._snapshots():
            if rounds > self.end.rounds:
                self._snapshot(rounds).unlink()
        with self._path.open("ab") as stream:
            stream.truncate(self.end.offset)
        self._is_truncated = True

    def move_to(self, position: JournalPosition) -> None:
        self.end, self._is_truncated = position, False

    def append(self, record: JournalRecord) -> None:
        crc = _crc_after(self.end, record)
        header = {
            "order": record.digest,
            "chains": len(record.batches),
            "crc32": crc,
            "cpu_seconds": record.cpu_seconds,
        }
        header_bytes = json.dumps(header).encode()
        with writing(self.folder, self._remedy):
            if not self._is_truncated:
                self._truncate()
            with self._path.open("ab") as stream:
                if not self.end.offset:
                    stream.write(BLOBS.serialize())
                blobs = chain([header_bytes], record.batches)
                stream.writelines(blob_batch(blob).serialize() for blob in blobs)
                offset = stream.tell()
        self.end = JournalPosition(self.end.rounds + 1, offset, crc)

    def save(self, states: list[State] | None) -> None:
        """Makes the rounds so far durable, with the states after them if those are given."""
        if not self.end.rounds:
            return
        with writing(self.folder, self._remedy):
            with self._path.open("ab") as stream:
                os.fsync(stream.fileno())
            if states is not None:
                codec = Codec()
                tree = {"crc32": self.end.crc, "states": codec.encode(states)}
                write_bundle(self._snapshot(self.end.rounds), tree, codec.blobs)
                self._thin()

    def _thin(self) -> None:
        """Delete surplus snapshots, leaving gaps that grow with the snapshots' age."""
        kept = [0, *self._snapshots()]
        fitting = _SNAPSHOT_BYTES // self._snapshot(kept[-1]).stat().st_size
        while len(kept) > 1 + min(_SNAPSHOTS, max(2, fitting)):
            spare = min(
                range(1, len(kept) - 2),
                key=lambda i: (kept[i + 1] - kept[i - 1]) / (kept[-1] - kept[i + 1]),
            )
            self._snapshot(kept.pop(spare)).unlink()
