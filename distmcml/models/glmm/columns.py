"""The response, offsets and random terms of a formula, read from a table and checked."""

import re
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats, Integers, distinct_rows
from distmcml.errors import InputError
from distmcml.files import values
from distmcml.files.table import Table
from distmcml.models.design import INTERCEPT, Design, Formula
from distmcml.models.glmm.formula import MixedFormula, RandomTerm, column_name

_LARGEST_COUNT = 1e12
_LARGEST_OFFSET = 80


class Effect(NamedTuple):
    """One variance: a random coefficient of `values` for each level of a grouping."""

    grouping: str
    covariate: str
    labels: tuple[str, ...]
    codes: Integers
    values: Floats

    @property
    def term(self) -> str:
        return self.grouping if self.covariate == INTERCEPT else f"{self.covariate}|{self.grouping}"


def _in_order(label: str) -> tuple[bool, float, str]:
    number = values.to_number(label)
    return number is None, number or 0.0, label


class Columns:
    def __init__(self, table: Table, formula: MixedFormula) -> None:
        self._table, self._formula = table, formula
        self.notes = table.notes

    def design(self, terms: str, response: str = "") -> Design:
        # R's ^ is a power both of numbers and of sums of terms, as ** is here.
        parts = re.split(r"(`[^`]*`)", terms)
        terms = "".join(
            part if place % 2 else part.replace("^", "**").replace("as.factor(", "factor(")
            for place, part in enumerate(parts)
        )
        formula = Formula.within(self._formula.text, terms, response)
        return formula.design(self._table, np.arange(len(self._table)))

    def fixed(self) -> Design:
        responses = self._formula.responses
        plain = column_name(responses[0]) if len(responses) == 1 else None
        return self.design(self._formula.fixed, plain or "")

    def _numbers(self, expression: str) -> Floats:
        try:
            design = self.design(f"0 + I(({expression}) + 0.0)", "")
        except InputError as error:  # so that it quotes what the user wrote
            message = re.sub(r"the term I\(.* \+ 0\.0\)", lambda _: expression, str(error))
            raise InputError(message) from None
        if len(design.names) != 1:
            raise InputError(f"{self._table.source}: {expression} must be numbers.")
        return design.matrix[:, 0]

    def offset(self) -> Floats:
        total = np.zeros(len(self._table))
        for expression in self._formula.offsets:
            total += self._numbers(expression)
            if (size := np.abs(total)).max() > _LARGEST_OFFSET:
                raise InputError(
                    f"{self._table.locate_row(int(size.argmax()))}: offset({expression}) is "
                    f"{total[size.argmax()]:g}. An offset is on the scale of the link, so an "
                    f"exposure is written offset(log({expression}))."
                )
        return total

    def _texts(self, name: str) -> list[str]:
        texts = list(self._table.texts(name))
        gaps = {text for text in set(texts) if values.is_missing(text)}
        if rows := [row for row, text in enumerate(texts) if text in gaps]:
            raise InputError(
                f"{self._table.where(name)(rows[0])}: the value is missing ({len(rows)} gap(s) in "
                "this column). Fill the gaps or remove those rows; none is dropped for you."
            )
        return texts

    def _outcomes(self, name: str, *, is_binary: bool) -> Floats:
        texts = self._texts(name)
        meanings = {text: values.to_level(text) for text in dict.fromkeys(texts)}
        words = [text for text, meaning in meanings.items() if meaning is None]
        if is_binary and len(words) == len(meanings) == 2:
            order = self._table.categories.get(self._table.find(name) or name, sorted(words))
            failure, success = (label for label in order if label in words)
            self.notes.append(f"In {name}, {success!r} is a success and {failure!r} a failure.")
            meanings = {failure: 0.0, success: 1.0}
        elif words:
            raise InputError(
                f"{self._table.where(name)(texts.index(words[0]))}: {words[0][:40]!r} is not "
                f"{'0 or 1, or one of two labels' if is_binary else 'a count'}. Correct it."
            )
        return np.array([meanings[text] for text in texts], float)

    def _counts(self, expression: str, *, is_binary: bool) -> Floats:
        name, table = column_name(expression), self._table
        found = self._outcomes(name, is_binary=is_binary) if name else self._numbers(expression)
        is_valid = (found >= 0) & (found <= (1 if is_binary else _LARGEST_COUNT))
        if len(rows := np.flatnonzero(~is_valid | (found != np.round(found)))):
            row = int(rows[0])
            where = table.where(name)(row) if name else f"{table.locate_row(row)}, {expression}"
            remedy = (
                "0 or 1. For counts choose the family poisson, or write cbind(successes, failures)"
                if is_binary
                else "a count, which is a whole number from 0 up. Correct it"
            )
            raise InputError(f"{where}: {found[row]:g} is not {remedy}.")
        return found

    def response(self, family: str) -> tuple[Floats, Floats]:
        """The counts, and the trials behind each, which are 1 for Poisson counts."""
        responses = self._formula.responses
        if len(responses) == 1:
            counts = self._counts(responses[0], is_binary=family != "poisson")
            return counts, np.ones(len(counts))
        if family != "binomial":
            raise InputError(f"A response cbind(...) needs the family binomial, not {family}.")
        successes, failures = (self._counts(each, is_binary=False) for each in responses)
        return successes, successes + failures

    def _levels(self, name: str) -> tuple[list[str], Integers]:
        texts = self._texts(name)
        if re.fullmatch(r"(?i)(grand )?(totals?|sum):?", texts[-1]) and texts[-1] not in texts[:-1]:
            raise InputError(
                f"{self._table.where(name)(len(texts) - 1)}: the last row looks like a total. "
                f"Remove it or, if it is data, rename {texts[-1]!r}."
            )
        labels = sorted(set(texts), key=_in_order)
        self._table.note_lookalikes(name)
        places = {label: place for place, label in enumerate(labels)}
        return labels, np.array([places[text] for text in texts])

    def effects(self, term: RandomTerm) -> list[Effect]:
        name = ":".join(term.grouping)
        names, parts = zip(*map(self._levels, term.grouping), strict=True)
        distinct, codes = distinct_rows(np.column_stack(parts[::-1]))
        labels = tuple(
            ":".join(each[code] for each, code in zip(names, row[::-1], strict=True))
            for row in distinct.tolist()
        )
        if len(labels) < 2:
            raise InputError(
                f"{self._table.source}: the grouping {name!r} has only one level, {labels[0]!r}, "
                "so its variance cannot be estimated. Drop that random term."
            )
        design = self.design(term.effects)
        if not design.names:
            raise InputError(f"The term ({term.effects} | {name}) has no effect in it. Drop it.")
        if len(design.names) > 1 and not term.is_split:
            raise InputError(
                f"The term ({term.effects} | {name}) asks for correlated effects, which are not "
                f"offered. For independent ones, write ({term.effects} || {name})."
            )
        return [
            Effect(name, covariate, labels, codes, column)
            for covariate, column in zip(design.names, design.matrix.T, strict=True)
        ]
