"""The compiled loop that splits an edge list's lines into two names and a weight."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.compiled import inline, kernel, noalloc
from distmcml.errors import InputError
from distmcml.files.values import WORDS
from distmcml.graphs.names import LabelBatch

_TAB, _NEWLINE, _SPACE, _QUOTE, _HASH, _PERCENT = b'\t\n "#%'
_PLUS, _COMMA, _MINUS, _POINT, _ZERO, _SEMICOLON, _LETTER_E = b"+,-.0;e"
_WRONG_COUNT, _EMPTY_NAME, _BAD_WEIGHT, _OPEN_QUOTE = range(1, 5)
_NO, _YES = (
    tuple(int.from_bytes(word.encode()) for word, level in WORDS.items() if level == wanted)
    for wanted in (0, 1)
)


class Dialect(NamedTuple):
    """The syntax of an edge list's lines.

    `delimiter` is a byte, and a space stands for any blanks. Columns count from 0.
    """

    delimiter: int
    columns: int
    first: int = 0
    second: int = 1
    weight: int = -1
    # Whether lines may have more than `columns` fields.
    is_ragged: bool = False
    # Whether a line such as "#python,#numba" is an edge and not a comment.
    has_hash_names: bool = False
    # A column that may say whether the pair is tied. What it does not spell is NaN.
    indicator: int = -1


class Lines(NamedTuple):
    """The parsed lines of a piece of text. `label_batch` has each edge's two names in turn."""

    label_batch: LabelBatch
    weights: Floats | None
    numbers: Integers
    comments: int
    indicators: Floats


def split_lines(
    source: str, pieces: Iterable[bytes], line: int, dialect: Dialect
) -> Iterator[Lines]:
    """`line` is the number of the first line of `pieces`."""
    for piece in pieces:
        data, room = np.frombuffer(bytearray(piece), np.uint8), piece.count(b"\n")
        begins, ends = np.empty(2 * room, np.int64), np.empty(2 * room, np.int64)
        weights, numbers = np.empty(room), np.empty(room, np.int64)
        indicators = np.empty(room * (dialect.indicator >= 0))
        found = _split(data, dialect, begins, ends, weights, indicators, numbers)
        count, comments, fault, done = found
        if fault:
            text = piece.split(b"\n", done + 1)[done].decode()
            raise InputError(f"{source}, line {line + done}: {_explain(fault, text, dialect)}")
        yield Lines(
            LabelBatch.of_slices(data, begins[: 2 * count], ends[: 2 * count]),
            weights[:count] if dialect.weight >= 0 else None,
            numbers[:count] + line,
            comments,
            indicators[:count],
        )
        line += room


def _explain(fault: int, text: str, dialect: Dialect) -> str:
    shown = repr(text[:60])
    delimiter = chr(dialect.delimiter)
    between = {" ": "blanks", "\t": "tabs"}.get(delimiter, repr(delimiter))
    return {
        _WRONG_COUNT: f"{shown} does not have {dialect.columns} fields separated by {between}, as "
        "an edge has in this file. Correct the line, and quote a name that holds the separator.",
        _EMPTY_NAME: f"{shown} has an empty node name. Give both ends, or remove the line.",
        _BAD_WEIGHT: f"field {dialect.weight + 1} of {shown} is not a weight. Write a finite "
        "number, with no thousands separator, or give --weight none.",
        _OPEN_QUOTE: f"{shown} has a quote that is not closed, or text after a closing quote.",
    }[fault]


@inline
def _at(data: Array, position: int) -> Any:
    return data[np.uint64(position)]  # unsigned, so that Numba does not test for a negative index


@inline
def _is_padding(byte: int, delimiter: int) -> bool:
    return byte == _SPACE or (byte == _TAB and delimiter != _TAB)


@inline
def _digits(data: Array, position: int, end: int, value: float) -> tuple[int, float]:
    while position < end and _ZERO <= data[position] <= _ZERO + 9:
        value = 10 * value + (data[position] - _ZERO)
        position += 1
    return position, value


@noalloc
def _to_float(data: Array, begin: int, end: int, delimiter: int) -> float:
    """Exact for up to 15 digits, and NaN for what is not a number."""
    sign = -1.0 if data[begin] == _MINUS else 1.0
    if data[begin] == _MINUS or data[begin] == _PLUS:
        begin += 1
    position, value = _digits(data, begin, end, 0.0)
    whole, decimals = position - begin, 0
    if position < end and (data[position] == _POINT or data[position] == _COMMA):
        point = position
        position, value = _digits(data, point + 1, end, value)
        decimals = position - point - 1
        could_be_thousands = decimals == 3 and 0 < whole <= 3 and data[begin] != _ZERO
        if data[point] == _COMMA and could_be_thousands and delimiter != _SEMICOLON:
            return np.nan
    power = -float(decimals)
    if position + 1 < end and data[position] | 32 == _LETTER_E:
        direction = -1 if data[position + 1] == _MINUS else 1
        position += 2 if data[position + 1] == _MINUS or data[position + 1] == _PLUS else 1
        if position == end:
            return np.nan
        position, exponent = _digits(data, position, end, 0.0)
        power += direction * exponent
    if position != end or whole + decimals == 0:
        return np.nan
    return sign * (value * 10.0**power if power >= 0 else value / 10.0**-power)


@noalloc
def _to_indicator(data: Array, begin: int, end: int, delimiter: int) -> float:
    """A number, or 1 and 0 for the words that `values.to_level` knows."""
    word = 0
    for position in range(begin, min(end, begin + 8)):
        word = word << 8 | int(data[position] | 32)
    if word in _YES or word in _NO:
        return 1.0 if word in _YES else 0.0
    return _to_float(data, begin, end, delimiter) if end > begin else np.nan


@inline
def _unquote(data: Array, position: int) -> tuple[int, int]:
    """Undouble quotes in place. Return the text's end (-1 if open), and the position after it."""
    end = position
    while data[position] != _NEWLINE:
        if data[position] == _QUOTE:
            position += 1
            if data[position] != _QUOTE:
                return end, position
        data[end] = data[position]
        end, position = end + 1, position + 1
    return -1, position


@inline
def _field(data: Array, position: int, delimiter: int) -> tuple[int, int, int]:
    """A field's begin and end (-1 if badly quoted), and where the next field or line is."""
    begin = position
    if _at(data, position) == _QUOTE:
        begin += 1
        end, position = _unquote(data, begin)
        if data[position] > _SPACE and data[position] != delimiter:
            end = -1
    elif delimiter == _SPACE:
        while _at(data, position) > _SPACE or not (
            _is_padding(_at(data, position), _SPACE) or _at(data, position) == _NEWLINE
        ):
            position += 1
        end = position
    else:
        while _at(data, position) != delimiter and _at(data, position) != _NEWLINE:
            position += 1
        end = position
        while end > begin and _is_padding(_at(data, end - 1), _SPACE):
            end -= 1
    while _is_padding(_at(data, position), delimiter):
        position += 1
    return begin, end, position


@kernel
def _split(
    data: Array,
    dialect: Dialect,
    begins: Integers,
    ends: Integers,
    weights: Floats,
    indicators: Floats,
    numbers: Any,
) -> tuple[int, int, int, int]:
    """The counts of edges and comments, the fault if there is one, and the count of lines done."""
    delimiter = dialect.delimiter
    position = count = comments = line = 0
    while position < len(data):
        while _is_padding(_at(data, position), delimiter):
            position += 1
        lead = _at(data, position)
        is_marked = lead in (_HASH, _PERCENT)
        is_comment = is_marked and (
            not dialect.has_hash_names or data[position + 1] <= _SPACE or data[position + 1] == lead
        )
        column = filled = fault = 0
        while not is_comment:
            begin, end, position = _field(data, position, delimiter)
            if end < 0:
                fault = _OPEN_QUOTE
                break
            if column >= dialect.columns and end > begin and _at(data, begin) == _HASH:
                break  # a comment after the edge
            if end > begin:
                filled = column + 1
            if column == dialect.first or column == dialect.second:
                word = 2 * count + (column == dialect.second)
                begins[word], ends[word] = begin, end
                fault = fault if end > begin else _EMPTY_NAME
            elif column == dialect.weight:
                weights[count] = _to_float(data, begin, end, delimiter) if end > begin else np.nan
                fault = fault if np.isfinite(weights[count]) else _BAD_WEIGHT
            if column == dialect.indicator:
                is_weight = column == dialect.weight
                indicators[count] = (
                    weights[count] if is_weight else _to_indicator(data, begin, end, delimiter)
                )
            column += 1
            if _at(data, position) == _NEWLINE:
                break
            if delimiter != _SPACE:
                position += 1
                while _is_padding(_at(data, position), delimiter):
                    position += 1
        if filled or fault == _OPEN_QUOTE:
            is_long = filled > dialect.columns and not dialect.is_ragged
            if fault != _OPEN_QUOTE and (column < dialect.columns or is_long):
                fault = _WRONG_COUNT
            if not fault:
                numbers[count] = line
                count += 1
            elif is_marked:
                is_comment = True
            else:
                return count, comments, fault, line
        comments += is_comment
        while _at(data, position) != _NEWLINE:
            position += 1
        position, line = position + 1, line + 1
    return count, comments, 0, line
