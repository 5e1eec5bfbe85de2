"""A mixed model's response and weights, read from a table and checked against the family."""

import ast
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.errors import InputError
from distmcml.files import values
from distmcml.files.table import Table
from distmcml.formulas.syntax import arguments_of, column_name, spelled
from distmcml.models.glmm.family import Family
from distmcml.models.glmm.formula import MixedFormula

_LARGEST_COUNT, _LARGEST_NUMBER = 1e12, 1e100
# A proportion may have been rounded to two decimals, but its count must still be plain.
_ROUNDED, _FURTHEST = 0.0051, 0.1
_COUNT = "a count, which is a whole number from 0 up. Correct it"


class Response(NamedTuple):
    """The responses, the trials behind each, and the prior weights."""

    counts: Floats
    trials: Floats
    weights: Floats


def whole_texts(table: Table, name: str) -> list[str]:
    """A column in which no cell is missing."""
    texts = list(table.texts(name))
    table.require_no_errors(name)
    missing = {text for text in set(texts) if values.is_missing(text)}
    if rows := [row for row, text in enumerate(texts) if text in missing]:
        raise InputError(
            f"{table.where(name)(rows[0])}: the value is missing ({len(rows)} gap(s) in "
            "this column). Fill the gaps or remove those rows; none is dropped for you."
        )
    return texts


def _failure_and_success(table: Table, name: str, words: list[str]) -> tuple[str, str]:
    from distmcml.formulas.variables import in_locale_order

    found = table.find(name) or name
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


def _outcomes(table: Table, name: str, support: str) -> Floats:
    texts, is_binary = whole_texts(table, name), support == "binary"
    meanings = {text: values.to_level(text) for text in dict.fromkeys(texts)}
    if not is_binary and any(meaning not in (0, 1, None) for meaning in meanings.values()):
        meanings = {text: values.to_number(text) for text in meanings}  # among counts, n is no 0
    words = [text for text, meaning in meanings.items() if meaning is None]
    if is_binary and len(words) == len(meanings) == 2:
        failure, success = _failure_and_success(table, name, words)
        meanings = {failure: 0.0, success: 1.0}
    elif words:
        kinds = {"binary": "0 or 1, or one of two labels", "count": "a count"}
        raise InputError(
            f"{table.where(name)(texts.index(words[0]))}: {words[0][:40]!r} is not "
            f"{kinds.get(support, 'a number')}. Correct it."
        )
    elif not is_binary:
        table.note_thousands(name)
        table.coded_gaps(name, np.array(list(meanings.values()), float))
    return np.array([meanings[text] for text in texts], float)


class _Column:
    """The numbers of one expression."""

    def __init__(self, table: Table, formula: MixedFormula, node: ast.expr, support: str) -> None:
        if (inner := arguments_of(node, "factor")) and len(inner) == 1:
            node = inner[0]
        self._table, self._name, self._text = table, column_name(node), spelled(node)
        if self._name and support in ("binary", "count"):
            self.values = _outcomes(table, self._name, support)
        else:
            self.values = formula.fixed.numbers(node, table, np.arange(len(table)))

    def require(self, is_valid: Array, what: str) -> None:
        if not is_valid.all():
            row, table = int(is_valid.argmin()), self._table
            where = (
                table.where(self._name)(row)
                if self._name
                else f"{table.locate_row(row)}, {self._text}"
            )
            raise InputError(f"{where}: {self.values[row]:g} is not {what}.")

    def counts(self, what: str = _COUNT) -> Floats:
        found = self.values
        self.require((found >= 0) & (found <= _LARGEST_COUNT) & (found == np.round(found)), what)
        return found


def _proportions(response: _Column, weights: _Column) -> Response:
    shares = response.values
    response.require((shares >= 0) & (shares <= 1), "a proportion, from 0 to 1. Correct it")
    trials = weights.counts("a number of trials, as the weights of a proportion are. Correct it")
    counts = np.round(shares * trials)
    response.require(
        np.abs(shares * trials - counts) <= np.minimum(_ROUNDED * trials, _FURTHEST),
        "a whole number of successes over this row's weight, which is its number of trials. "
        "Correct it, or write cbind(successes, failures)",
    )
    return Response(counts, trials, np.ones(len(counts)))


def _check_range(response: _Column, family: Family, name: str, is_inflated: bool) -> None:
    found = response.values
    if family.support == "binary":
        shares = "For a proportion give its trials as the weights, with the family binomial"
        is_share = ((found >= 0) & (found <= 1)).all()
        advice = shares if is_share else "For counts choose the family poisson"
        response.require(
            np.isin(found, (0, 1)), f"0 or 1. {advice}, or write cbind(successes, failures)"
        )
    elif family.support == "count":
        response.counts()
    response.require(np.abs(found) < _LARGEST_NUMBER, "of a size that can be fitted. Correct it")
    if family.support == "positive":
        response.require(found >= 0, f"above 0, as the family {name} needs. Correct it")
    if not (family.has_zeros or is_inflated or family.support == "real"):
        hurdle = f"above 0, as the family {name} needs. For a hurdle model, add the ziformula '~ 1'"
        response.require(found > 0, hurdle)


def read_response(
    table: Table, formula: MixedFormula, family: Family, name: str, weights: str | None
) -> Response:
    """`name` is the family's."""
    ones, nodes, given = np.ones(len(table)), formula.responses, None
    if weights is not None:
        table.raw(weights)  # so that it is a column, and no code
        given = _Column(table, formula, ast.Name(f"`{weights}`"), "real")
        is_valid = (given.values >= 0) & (given.values <= _LARGEST_COUNT)
        given.require(is_valid, "a weight, which is a number from 0 up. Correct it")
    prior, has_trials = (
        ones if given is None else given.values,
        family.support == "binary" and name != "bernoulli",
    )
    if len(nodes) > 1:
        if not has_trials:
            raise InputError(
                f"A response cbind(...) needs the family binomial or betabinomial, not {name}."
            )
        successes, failures = (_Column(table, formula, each, "count").counts() for each in nodes)
        return Response(successes, successes + failures, prior)
    response = _Column(table, formula, nodes[0], family.support)
    # Where every proportion is 0 or 1, a binomial's trials and its prior weights are the same
    # thing.
    is_plain = (
        family.is_additive and formula.zero is None and np.isin(response.values, (0, 1)).all()
    )
    if given and has_trials and not (is_plain and (prior % 1).any()):
        table.add_fact(f"the trials are {weights!r}")
        return _proportions(response, given)
    _check_range(response, family, name, formula.zero is not None)
    return Response(response.values, ones, prior)
