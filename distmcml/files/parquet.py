"""Opening Parquet files."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distmcml.errors import InputError
from distmcml.files.examples import locate
from distmcml.files.text import open_bytes


def magic(source: str) -> bytes:
    """A file's first bytes; none for a pipe, from which they could not be read again."""
    if not locate(source).is_file():
        return b""
    with open_bytes(source) as stream:
        return stream.read(16)


def is_parquet(source: str) -> bool:
    return magic(source).startswith(b"PAR1\x15")


@contextmanager
def open_parquet(source: str) -> Iterator[Any]:
    import pyarrow as pa
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(locate(source), pre_buffer=False, buffer_size=1 << 20) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source}: cannot be read as Parquet: {error}") from None
