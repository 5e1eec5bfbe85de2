"""lme4's formulas, split into response, fixed effects, offsets and random terms."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from distmcml.errors import InputError

_TOKENS = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|\|\||.""", re.DOTALL)
_COLUMN = re.compile(r"`[^`]+`|[^\W\d][\w.]*")


class RandomTerm(NamedTuple):
    """`(effects | a:b)`, or with `is_split`, `(effects || a:b)`."""

    effects: str
    grouping: tuple[str, ...]
    is_split: bool


def _split(text: str, *marks: str) -> list[tuple[str, str]]:
    """The pieces between `marks` that are outside brackets and quotes, each after its mark."""
    pieces, depth = [["", ""]], 0
    for token in _TOKENS.findall(text):
        depth += (token in "([{") - (token in ")]}")
        if depth == 0 and token in marks:
            pieces.append([token, ""])
        else:
            pieces[-1][1] += token
    return [(mark, piece.strip()) for mark, piece in pieces]


def _is_balanced(text: str) -> bool:
    depth = 0
    for token in _TOKENS.findall(text):
        if (depth := depth + (token == "(") - (token == ")")) < 0:
            break
    return depth == 0


def _inside(text: str, function: str = "") -> str | None:
    """The argument, if `text` is one call of `function`."""
    match = re.fullmatch(rf"{function}\s*\((.*)\)", text, re.DOTALL)
    return match[1].strip() if match and _is_balanced(match[1]) else None


def column_name(text: str) -> str | None:
    return text.strip("`") if _COLUMN.fullmatch(text) else None


class MixedFormula:
    """`responses` has one expression, or the successes and the failures."""

    def __init__(self, text: str) -> None:
        self.text = text
        sides = [side for _, side in _split(text, "~")] if isinstance(text, str) else []
        if sides and not _is_balanced(text):
            raise self._refuse("its brackets do not match.")
        if len(sides) != 2 or not all(sides):
            raise InputError(f"The formula {text!r} must have the form 'y ~ x + (1|group)'.")
        self.responses = self._responses(sides[0])
        self.offsets: list[str] = []
        self.random: list[RandomTerm] = []
        fixed = [f"{sign} {term}" for sign, term in self._sort_terms(sides[1])]
        self.fixed = " ".join(fixed).lstrip("+ ") or "1"
        if not self.random:
            raise self._refuse("it has no random effect. Add one, as in + (1|group).")

    def _refuse(self, reason: str) -> InputError:
        return InputError(f"The formula {self.text!r} cannot be used: {reason}")

    def _responses(self, text: str) -> tuple[str, ...]:
        if (both := _inside(text, "cbind")) is None:
            if len(_split(text, "/")) > 1:
                raise self._refuse("write a proportion as cbind(successes, failures).")
            return (text,)
        parts = tuple(part for _, part in _split(both, ","))
        if len(parts) != 2 or not all(parts):
            raise self._refuse("cbind takes two counts, the successes and the failures.")
        return parts

    def _sort_terms(self, text: str) -> Iterator[tuple[str, str]]:
        """Keeps the offsets and the random terms, and yields the others with their signs."""
        for place, (sign, term) in enumerate(_split(text, "+", "-")):
            bars = _split(_inside(term) or "", "|", "||")
            offset = _inside(term, "offset")
            if not term and place:
                raise self._refuse(f"a term is missing after a {sign}.")
            if sign == "-" and (offset or len(bars) > 1):
                raise self._refuse(f"{term} can only be added.")
            if offset:
                self.offsets.append(offset)
            elif len(bars) == 2 and bars[0][1]:
                self._add_random(bars[0][1], bars[1][1], is_split=bars[1][0] == "||")
            elif {"|", "||"} & set(_TOKENS.findall(term)):
                raise self._refuse("write each random term in its own brackets, as + (1|group).")
            elif term:
                yield sign, term

    def _add_random(self, effects: str, grouping: str, *, is_split: bool) -> None:
        names: list[str] = []
        for _, nested in _split(grouping, "/"):
            for _, part in _split(nested, ":"):
                name = column_name(_inside(part, r"(?:(?:as\.)?factor|C)") or part)
                if name is None:
                    raise self._refuse(
                        f"the grouping {grouping!r} must be a column, or columns as a:b or a/b."
                    )
                names.append(name)
            self.random.append(RandomTerm(effects, tuple(names), is_split))
