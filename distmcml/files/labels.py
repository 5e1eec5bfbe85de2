"""When two spellings are one name."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from decimal import Decimal

import numpy as np

from distmcml.arrays import Integers
from distmcml.errors import printable

_WHOLE = re.compile(r"\+?\d{1,18}(?:[.,]0*)?|\d(?:[.,]\d{1,17})?[eE]\+?[01]?\d", re.ASCII)
_NUMBER = re.compile(r"[+-]?[\d.]+(e[+-]?\d+)?")
# How a cell begins that a spreadsheet would run.
_FORMULA = re.compile(r"'*[=+\-@]")


def plain(heading: str) -> str:
    """`Node_1` and `node 1` are the same heading."""
    return re.sub(r"[\W_]", "", heading.lower())


def distinct(names: Iterable[str]) -> tuple[str, ...]:
    """The second that is called x becomes x#2, and so on."""
    found: dict[str, None] = {}
    for name in names:
        tried = (f"{name}#{k}" if k > 1 else name for k in itertools.count(1))
        found[next(each for each in tried if each not in found)] = None
    return tuple(found)


def same_names(one: Iterable[str], two: Iterable[str]) -> bool:
    """Of parameters. Stored results may repeat a name where a model now has `distinct` ones."""
    return distinct(one) == distinct(two)


def escaped(text: str) -> str:
    """With an apostrophe in front if a spreadsheet would run it. `unescaped` is the inverse."""
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def unescaped(cells: Collection[str]) -> dict[str, str]:
    """What `escaped` changed among a file's distinct cells, if they all look as it leaves them."""
    risky = [cell for cell in cells if escaped(cell) != cell]
    found = {cell: cell[1:] for cell in risky if escaped(cell[1:]) == cell}
    return found if len(found) == len(risky) else {}


def whole_number(text: str) -> str | None:
    """`54`, for `54.0`, `0054` or `5.4e+01`."""
    if not _WHOLE.fullmatch(text):
        return None
    number = Decimal(text.replace(",", "."))
    return str(int(number)) if number == int(number) else None


def canonical(text: str) -> str:
    """The same for the spellings that programs give one name as they save it."""
    if text.startswith("'") and _FORMULA.match(text):
        text = text.lstrip("'")
    # An accented letter has two encodings that look the same, and macOS favours the other.
    return whole_number(text) or printable(unicodedata.normalize("NFC", text)).replace("\n", "\\n")


def pair_off(wanted: Mapping[int, str], spare: Mapping[int, str]) -> dict[int, int]:
    """Pairs names that found no exact match. Both give each one's `canonical` form by its index.

    A form that two names of one side share pairs nothing: `007` and `07` stay apart.
    """
    shared = Counter(wanted.values()) + Counter(spare.values())
    indices, asked = {form: index for index, form in spare.items()}, set(wanted.values())
    return {
        index: indices[form]
        for index, form in wanted.items()
        if form in indices and form in asked and shared[form] == 2
    }


def match(wanted: Sequence[str], known: Sequence[str]) -> Integers:
    """The index in `known` of each of the `wanted`, or -1. Neither has a name twice."""
    indices = {name: index for index, name in enumerate(known)}
    found = np.array([indices.get(name, -1) for name in wanted], np.int64)
    if (found < 0).any() and len(taken := set(found.tolist())) <= len(known):
        pairs = pair_off(
            {k: canonical(wanted[k]) for k in np.flatnonzero(found < 0).tolist()},
            {k: canonical(name) for k, name in enumerate(known) if k not in taken},
        )
        found[list(pairs)] = list(pairs.values())
    return found


def respelling(pairs: Iterable[tuple[str, str]]) -> str | None:
    """An example of names that were matched as numbers, for a note."""
    found = next(((one, two) for one, two in pairs if one != two and whole_number(one)), None)
    return found and f"names were matched as numbers, so that {found[0]!r} is {found[1]!r}"


def is_counter(cells: Sequence[str]) -> bool:
    """Whether they are 0, 1, 2 and so on, or 1, 2, 3."""
    return any(all(cell == str(k) for k, cell in enumerate(cells, first)) for first in (0, 1))
