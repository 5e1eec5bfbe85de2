"""Opening users' files: the one place that decompresses and decodes."""

import bz2
import codecs
import gzip
import lzma
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from distmcml.errors import InputError
from distmcml.files.examples import locate

STANDARD_INPUT = "-"
# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ\0": lzma}
_PIECE = 1 << 22
_LONGEST_LINE = 1 << 24


@contextmanager
def open_bytes(source: str) -> Iterator[IO[bytes]]:
    """The content of a file, a pipe or standard input, decompressed."""
    try:
        with ExitStack() as stack:
            stream: Any = sys.stdin.buffer
            if source != STANDARD_INPUT:
                stream = stack.enter_context(locate(source).open("rb"))
            head = stream.peek(8)
            for magic, module in _COMPRESSIONS.items():
                if head.startswith(magic):
                    stream = stack.enter_context(module.open(stream))
            yield stream
    except (gzip.BadGzipFile, EOFError, zlib.error, lzma.LZMAError):
        raise InputError(
            f"{source}: the compressed file is damaged. Fetch or make it again."
        ) from None
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"{source}: cannot be read: {reason}. Check the path.") from None


def _wide_encoding(head: bytes) -> str | None:
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if marked or len(head) < 4:
        return marked
    if not any(head[1:200:2]):
        return "utf-16-le"
    return None if any(head[:200:2]) else "utf-16-be"


def _as_utf8(source: str, piece: bytes, notes: list[str]) -> bytes:
    if b"\0" in piece:
        raise InputError(f"{source} is not a text file. Save it as CSV.")
    if b"\r" in piece:
        # \r\r\n is what a program writes on Windows when it translates line ends twice.
        piece = piece.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    try:
        if not piece.isascii():
            piece.decode()
    except UnicodeDecodeError:
        if (note := f"{source} is not UTF-8, and was read as Windows-1252.") not in notes:
            notes.append(note)
        return piece.decode("cp1252", errors="replace").encode()
    return piece


def _raw_pieces(source: str) -> Iterator[bytes]:
    with open_bytes(source) as stream:
        piece = stream.read(_PIECE)
        if encoding := _wide_encoding(piece):
            decoder = codecs.getincrementaldecoder(encoding)("replace")
            while piece:
                yield decoder.decode(piece).encode()
                piece = stream.read(_PIECE)
        piece = piece.removeprefix(codecs.BOM_UTF8)
        while piece:
            yield piece
            piece = stream.read(_PIECE)


def line_pieces(source: str, notes: list[str]) -> Iterator[bytes]:
    """A text file of any size, in UTF-8 pieces of whole lines that each end in a line feed."""
    rest = b""
    for piece in _raw_pieces(source):
        piece = rest + piece
        # A carriage return at the very end may be half of a line end.
        cut = piece.rfind(b"\n") + 1 or piece.rstrip(b"\r").rfind(b"\r") + 1
        rest = piece[cut:]
        if len(rest) > _LONGEST_LINE:
            raise InputError(
                f"{source} has a line longer than {_LONGEST_LINE >> 20} MB. Is it the right file?"
            )
        if cut:
            yield _as_utf8(source, piece[:cut], notes)
    if rest := rest.rstrip(b"\x1a"):
        yield _as_utf8(source, rest + b"\n", notes)


def read_text(source: str, notes: list[str]) -> str:
    return b"".join(line_pieces(source, notes)).decode()
