"""Nested values as a tree of JSON and a list of arrays' bytes, and both in one Arrow file.

Unlike a pickle, a bundle holds no code. docs/runs.md gives the format.
"""

import json
import math
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from distmcml.arrays import Array, as_objects, frozen
from distmcml.files.whole import write_whole

# What reading a damaged file can raise.
DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, pa.ArrowException)


class UnstorableError(TypeError):
    """A value has no form in a bundle."""


class Codec:
    """For plain values and arrays. A subclass can add other kinds."""

    def __init__(self, blobs: Sequence[bytes] = ()) -> None:
        self.blobs = list(blobs)

    def keep(self, blob: bytes) -> int:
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
        if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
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
            "array": self.keep(array.tobytes(order)),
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
        raise ValueError(f"unknown value {list(tree)}")


def binary_column(blobs: Sequence[bytes]) -> pa.Array:
    """Made from buffers, because `pa.array` imports pandas."""
    offsets = np.cumsum([0, *map(len, blobs)], dtype=np.int64)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(blobs))]
    return pa.Array.from_buffers(pa.large_binary(), len(blobs), buffers)


def checksum(blobs: Sequence[bytes], total: int = 0) -> int:
    for blob in blobs:
        total = zlib.crc32(blob, total)
    return total


def write_bundle(path: Path, tree: Any, blobs: Sequence[bytes]) -> None:
    text = json.dumps(tree, allow_nan=False).encode()
    facts = {"tree": text, "crc32": str(checksum([text, *blobs]))}
    batch = pa.RecordBatch.from_arrays([binary_column(blobs)], ["data"], metadata=facts)
    whole, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="lz4")
    with pa.ipc.new_file(whole, batch.schema, options=options) as writer:
        writer.write(batch)
    write_whole(path, whole.getvalue())


def read_bundle(path: Path) -> tuple[Any, list[bytes]]:
    """The tree and the blobs. Raises one of `DAMAGE`."""
    batch = pa.ipc.open_file(path.read_bytes()).get_batch(0)
    batch.validate(full=True)
    facts, blobs = batch.schema.metadata, batch["data"].to_pylist()
    if checksum([facts[b"tree"], *blobs]) != int(facts[b"crc32"]):
        raise ValueError("wrong checksum")
    return json.loads(facts[b"tree"]), blobs
