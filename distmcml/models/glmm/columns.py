"""The response, offsets and random terms of a formula, read from a table and checked."""

import ast
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats, Integers, distinct_rows
from distmcml.errors import InputError
from distmcml.files import values
from distmcml.files.account import some
from distmcml.files.labels import match
from distmcml.files.table import Table
from distmcml.files.totals import is_total_label
from distmcml.formulas.syntax import arguments_of, column_name, spelled
from distmcml.models.design import INTERCEPT, Design
from distmcml.models.glmm.families import FAMILIES
from distmcml.models.glmm.formula import MixedFormula, RandomTerm

_LARGEST_COUNT = 1e12
_FOOTER_ROWS = 6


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
    """Reads a formula's columns from a table."""

    def __init__(self, table: Table, formula: MixedFormula) -> None:
        self._table, self._formula = table, formula
        self._rows = np.arange(len(table))

    def fixed(self) -> Design:
        return self._formula.fixed.design(self._table, self._rows)

    def offset(self) -> Floats:
        found = self._formula.fixed.offset(self._table, self._rows)
        return np.zeros(len(self._rows)) if found is None else found

    def _texts(self, name: str) -> list[str]:
        texts = list(self._table.texts(name))
        self._table.require_no_errors(name)
        missing = {text for text in set(texts) if values.is_missing(text)}
        if rows := [row for row, text in enumerate(texts) if text in missing]:
            raise InputError(
                f"{self._table.where(name)(rows[0])}: the value is missing ({len(rows)} gap(s) in "
                "this column). Fill the gaps or remove those rows; none is dropped for you."
            )
        return texts

    def _outcomes(self, name: str, *, is_binary: bool) -> Floats:
        texts = self._texts(name)
        meanings = {text: values.to_level(text) for text in dict.fromkeys(texts)}
        if not is_binary and any(meaning and meaning > 1 for meaning in meanings.values()):
            meanings = {
                text: values.to_number(text) for text in meanings
            }  # among counts, n is no 0
        words = [text for text, meaning in meanings.items() if meaning is None]
        if is_binary and len(words) == len(meanings) == 2:
            failure, success = self._failure_and_success(name, words)
            meanings = {failure: 0.0, success: 1.0}
        elif words:
            raise InputError(
                f"{self._table.where(name)(texts.index(words[0]))}: {words[0][:40]!r} is not "
                f"{'0 or 1, or one of two labels' if is_binary else 'a count'}. Correct it."
            )
        elif not is_binary:
            self._table.note_thousands(name)
            self._table.coded_gaps(name, np.array(list(meanings.values()), float))
        return np.array([meanings[text] for text in texts], float)

    def _failure_and_success(self, name: str, words: list[str]) -> tuple[str, str]:
        from distmcml.formulas.variables import in_locale_order

        table, found = self._table, self._table.find(name) or name
        order = table.categories.get(found, sorted(words))
        failure, success = (label for label in order if label in words)
        note = f"In {name}, {success!r} is a success and {failure!r} a failure."
        if found not in table.ordered and in_locale_order(words)[0] != failure:
            note += (
                f" R would usually take {failure!r} for the success. For that, write the response "
                f"as I({name} == {failure!r})."
            )
        table.note(note)
        return failure, success

    def _counts(self, node: ast.expr, support: str) -> Floats:
        is_binary = support == "binary"
        if (inner := arguments_of(node, "factor")) and len(inner) == 1:
            node = inner[0]
        name, table, expression = column_name(node), self._table, spelled(node)
        if name:
            found = self._outcomes(name, is_binary=is_binary)
        else:
            found = self._formula.fixed.numbers(node, table, self._rows)
        if support == "real":
            return found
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
        """The responses, and the trials behind each, which are 1 without cbind."""
        responses = self._formula.responses
        if len(responses) == 1:
            counts = self._counts(responses[0], FAMILIES[family].support)
            return counts, np.ones(len(counts))
        if family != "binomial":
            raise InputError(f"A response cbind(...) needs the family binomial, not {family}.")
        successes, failures = (self._counts(each, "count") for each in responses)
        return successes, successes + failures

    def _levels(self, name: str) -> tuple[list[str], Integers]:
        texts = self._texts(name)
        for row in {0, *range(max(0, len(texts) - _FOOTER_ROWS), len(texts))}:
            if is_total_label(texts[row]) and texts.count(texts[row]) == 1:
                raise InputError(
                    f"{self._table.where(name)(row)}: this row looks like a total. Remove it or, "
                    f"if it is data, rename {texts[row]!r}."
                )
        self._table.note_coded_labels(name)
        labels = sorted(set(texts), key=_in_order)
        self._table.note_lookalikes(name)
        indices = {label: index for index, label in enumerate(labels)}
        return labels, np.array([indices[text] for text in texts])

    def _groups(self, grouping: tuple[str, ...]) -> tuple[tuple[str, ...], Integers]:
        names, parts = zip(*map(self._levels, grouping), strict=True)
        distinct, codes = distinct_rows(np.column_stack(parts[::-1]))
        labels = tuple(
            ":".join(each[code] for each, code in zip(names, row[::-1], strict=True))
            for row in distinct.tolist()
        )
        return labels, codes

    def new_codes(self, grouping: tuple[str, ...], fitted: Effect) -> Integers:
        """Of new data: the levels of the fit's effect, and others numbered down from -1."""
        table = self._table
        if not all(map(table.find, grouping)):
            table.note(
                f"{table.source} has no {fitted.grouping!r}, so every row is in a new group."
            )
            return -1 - self._rows
        names, codes = self._groups(grouping)
        known = match(list(names), list(fitted.labels))
        if new := [name for name, code in zip(names, known, strict=True) if code < 0]:
            table.note(
                f"The fit has not seen {len(new):,} level(s) of {fitted.grouping}, whose effects "
                f"are therefore averaged over: {some(new)}."
            )
        return np.where(known < 0, -np.cumsum(known < 0, dtype=int), known)[codes]

    def effects(self, term: RandomTerm) -> list[Effect]:
        name, (labels, codes) = ":".join(term.grouping), self._groups(term.grouping)
        if len(labels) < 2:
            raise InputError(
                f"{self._table.source}: the grouping {name!r} has only one level, {labels[0]!r}, "
                "so its variance cannot be estimated. Drop that random term."
            )
        design = term.effects.design(self._table, self._rows)
        if not design.names:
            raise InputError(f"The term ({term.text} | {name}) has no effect in it. Drop it.")
        if len(design.names) > 1 and not term.is_split:
            raise InputError(
                f"The term ({term.text} | {name}) asks for correlated effects, which are not "
                f"offered. For independent ones, write ({term.text} || {name})."
            )
        if term.is_split and any("[" in covariate for covariate in design.names):
            self._table.note(
                f"Each column of ({term.text} || {name}) has an independent effect, as in glmmTMB. "
                "lme4 would correlate the levels of a factor."
            )
        return [
            Effect(name, covariate, labels, codes, column)
            for covariate, column in zip(design.names, design.matrix.T, strict=True)
        ]
