"""Nested values as a tree of JSON and a list of arrays' bytes, and both in one Arrow file.

Unlike a pickle, a bundle holds no code. docs/runs.md gives the format.
"""

import json
import math
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from distmcml.arrays import Array, as_objects, frozen
from distmcml.files.atomic import open_atomic

# What reading a damaged file can raise.
DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, pa.ArrowException)
BLOBS = pa.schema([("data", pa.large_binary())])
Blob = bytes | memoryview


class UnstorableError(TypeError):
    """A value that a bundle cannot store."""


class UnknownValueError(ValueError):
    """A stored form of value that this release does not know. The message names it."""


class Codec:
    """An encoder of plain values and arrays as JSON and blobs. A subclass can add other kinds.

    Arrays are not copied, so they must not change before the blobs are written.
    """

    def __init__(self, blobs: Sequence[Blob] = ()) -> None:
        self.blobs = list(blobs)

    def keep(self, blob: Blob) -> int:
        self.blobs.append(blob)
        return len(self.blobs) - 1

    def encode(self, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if isinstance(value, str | int | float | None):
            return value
        if type(value) in (list, tuple):
            items = [self.encode(item) for item in value]
            return items if isinstance(value, list) else {"tuple": items}
        is_mapping = isinstance(value, Mapping) and not hasattr(value, "coords")  # not xarray's
        if is_mapping and all(isinstance(key, str) for key in value):
            return {"dict": {key: self.encode(item) for key, item in value.items()}}
        if type(value) is np.ndarray:
            return self._encode_array(value)
        return self.encode_other(value)

    def _encode_array(self, array: Array) -> Any:
        if array.dtype == object:
            return {"objects": self.encode(list(array.flat)), "shape": list(array.shape)}
        if array.dtype.hasobject:
            raise UnstorableError(f"an array of {array.dtype}")
        # The order is kept, because sums may depend on it in their last bit.
        order: Any = "F" if np.isfortran(array) else "C"
        return {
            "array": self.keep(array.ravel(order).view(np.uint8).data),
            "dtype": self.encode(np.lib.format.dtype_to_descr(array.dtype)),
            "shape": list(array.shape),
            "order": order,
        }

    def encode_other(self, value: Any) -> Any:
        raise UnstorableError(f"a {type(value).__name__}")

    def decode(self, tree: Any) -> Any:
        match tree:
            case list():
                return [self.decode(item) for item in tree]
            case {"float": text}:
                return float(text)
            case {"tuple": items}:
                return tuple(self.decode(items))
            case {"dict": items}:
                return {key: self.decode(item) for key, item in items.items()}
            case {"objects": items, "shape": shape}:
                return frozen(as_objects(self.decode(items)).reshape(shape))
            case {"array": blob, "dtype": dtype, "shape": shape, "order": order}:
                kind = np.lib.format.descr_to_dtype(self.decode(dtype))
                if kind.hasobject:
                    raise ValueError("an array of pointers")
                return np.ndarray(shape, kind, self.blobs[blob], order=order)
            case dict():
                return self.decode_other(tree)
        return tree

    def decode_other(self, tree: dict[str, Any]) -> Any:
        raise UnknownValueError(f"a value with the keys {list(tree)}")


def blob_batch(blob: Blob) -> pa.RecordBatch:
    """One blob to a batch, because a column of several would be a copy of them all."""
    # Made from buffers, because `pa.array` imports pandas.
    buffers = [None, pa.py_buffer(np.array([0, len(blob)], np.int64)), pa.py_buffer(blob)]
    column = pa.Array.from_buffers(pa.large_binary(), 1, buffers)
    return pa.RecordBatch.from_arrays([column], schema=BLOBS)


def blobs_in(batches: Iterable[pa.RecordBatch]) -> Iterator[bytes]:
    for batch in batches:
        batch.validate(full=True)
        yield from batch["data"].to_pylist()


def checksum(blobs: Iterable[Blob], total: int = 0) -> int:
    for blob in blobs:
        total = zlib.crc32(blob, total)
    return total


def write_bundle(path: Path, tree: Any, blobs: Sequence[Blob]) -> None:
    text = json.dumps(tree, allow_nan=False).encode()
    schema = BLOBS.with_metadata({"tree": text, "crc32": str(checksum([text, *blobs]))})
    options = pa.ipc.IpcWriteOptions(compression="lz4")
    with open_atomic(path) as stream, pa.ipc.new_file(stream, schema, options=options) as writer:
        for blob in blobs:
            writer.write(blob_batch(blob))


def read_bundle(path: Path) -> tuple[Any, list[bytes]]:
    """The tree and the blobs. Raises one of `DAMAGE`."""
    file = pa.ipc.open_file(path.read_bytes())
    facts = file.schema.metadata
    blobs = list(blobs_in(map(file.get_batch, range(file.num_record_batches))))
    if checksum([facts[b"tree"], *blobs]) != int(facts[b"crc32"]):
        raise ValueError("wrong checksum")
    return json.loads(facts[b"tree"]), blobs
