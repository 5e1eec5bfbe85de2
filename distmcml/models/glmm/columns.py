"""The covariates, offsets and random terms of a formula, read from a table and checked."""

from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats, Integers, distinct_rows
from distmcml.errors import InputError
from distmcml.files import values
from distmcml.files.account import some
from distmcml.files.labels import match
from distmcml.files.table import Table
from distmcml.files.totals import is_total_label
from distmcml.models.design import INTERCEPT, Covariates, Design
from distmcml.models.glmm.formula import RandomTerm
from distmcml.models.glmm.responses import whole_texts

_FOOTER_ROWS = 6


class Effect(NamedTuple):
    """One column of a term: a random coefficient of `values` for each level of a grouping."""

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

    def __init__(self, table: Table) -> None:
        self._table, self._rows = table, np.arange(len(table))

    def design(self, side: Covariates | None, *, is_log: bool = True) -> tuple[Design, Floats]:
        """The fixed effects of one formula, and its offset."""
        zeros = np.zeros(len(self._rows))
        if side is None:
            return Design((), np.zeros((len(zeros), 0))), zeros
        design, offset = (
            side.design(self._table, self._rows),
            side.offset(self._table, self._rows, is_log=is_log),
        )
        return design, zeros if offset is None else offset

    def _levels(self, name: str) -> tuple[list[str], Integers]:
        texts = whole_texts(self._table, name)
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

    def terms(self, term: RandomTerm) -> list[list[Effect]]:
        """Its columns, in sets that are correlated."""
        name, (labels, codes) = ":".join(term.grouping), self._groups(term.grouping)
        if len(labels) < 2:
            raise InputError(
                f"{self._table.source}: the grouping {name!r} has only one level, {labels[0]!r}, "
                "so its variance cannot be estimated. Drop that random term."
            )
        design = term.effects.design(self._table, self._rows)
        if not design.names:
            raise InputError(f"The term ({term.text} | {name}) has no effect in it. Drop it.")
        if term.is_split and any("[" in covariate for covariate in design.names):
            self._table.note(
                f"Each column of ({term.text} || {name}) has an independent effect, as in glmmTMB. "
                "lme4 would correlate the levels of a factor."
            )
        found = [
            Effect(name, covariate, labels, codes, column)
            for covariate, column in zip(design.names, design.matrix.T, strict=True)
        ]
        return [[each] for each in found] if term.is_split else [found]
