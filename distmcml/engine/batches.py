"""NumPy arrays to Arrow record batches and back, without copies.

These go through buffers because pyarrow's own conversions import pandas, which would add half a
second to the start of every worker.
"""

import math
from typing import Any

import numpy as np
import pyarrow as pa

from distmcml.arrays import Array

_TYPES = {
    pa.float64(): np.float64,
    pa.float32(): np.float32,
    pa.int64(): np.int64,
    pa.uint8(): np.uint8,
}


def _to_arrow(values: Array) -> pa.Array:
    values = np.ascontiguousarray(values)
    kind = pa.from_numpy_dtype(values.dtype)
    array = pa.Array.from_buffers(kind, values.size, [None, pa.py_buffer(values.reshape(-1))])
    for axis in range(values.ndim - 1, 0, -1):
        kind = pa.list_(kind, values.shape[axis])
        array = pa.Array.from_buffers(
            kind, math.prod(values.shape[:axis]), [None], children=[array]
        )
    return array


def to_batch(**columns: Array) -> pa.RecordBatch:
    """A batch with a row for each index of the arrays' first axis; other axes become lists."""
    return pa.RecordBatch.from_arrays([_to_arrow(v) for v in columns.values()], list(columns))


def to_row(**arrays: Any) -> pa.RecordBatch:
    """A batch of one row, so that its columns may have any shapes."""
    return to_batch(**{name: np.asarray(array)[None] for name, array in arrays.items()})


def column(batch: pa.RecordBatch, name: str) -> Array:
    """A read-only view of a column of a batch that `to_batch` made."""
    array, shape = batch.column(name), [batch.num_rows]
    while pa.types.is_fixed_size_list(array.type):
        shape.append(array.type.list_size)
        array = array.flatten()
    dtype = np.dtype(_TYPES[array.type])
    if not len(array):
        return np.zeros(shape, dtype)
    offset = array.offset * dtype.itemsize
    return np.frombuffer(array.buffers()[1], dtype, len(array), offset).reshape(shape)


def gather(batches: list[pa.RecordBatch], name: str, axis: int = 0) -> Array:
    """One column of every chain's batch, joined in chain order."""
    return np.concatenate([column(batch, name) for batch in batches], axis=axis)


def to_bytes(batch: pa.RecordBatch) -> bytes:
    """An Arrow IPC stream, which is several times quicker to send than a pickled batch."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write(batch)
    return bytes(sink.getvalue())


def from_bytes(stream: bytes) -> pa.RecordBatch:
    return pa.ipc.open_stream(stream).read_next_batch()
