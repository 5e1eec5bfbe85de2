"""The functions of a formula that make and change factors."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from distmcml.files.values import to_number
from distmcml.formulas import vectors
from distmcml.formulas.syntax import FormulaError


class Contrasted(NamedTuple):
    """A factor, with one of formulaic's contrasts in place of the comparison with a baseline."""

    factor: Any
    contrasts: Any


def as_factor(values: Any) -> Any:
    """Levels are sorted, and whole numbers are labelled 1 and 2 rather than 1.0 and 2.0."""
    if isinstance(values, Contrasted):
        return values.factor
    if vectors.is_factor(values):
        return pd.Series(values)
    cells = np.asarray(values)
    if cells.ndim != 1:
        raise FormulaError("a factor needs one value for each row.")
    if cells.dtype.kind == "f" and (cells % 1 == 0).all() and (abs(cells) < 2**53).all():
        cells = cells.astype(int)
    return pd.Series(pd.Categorical(cells))


def _index_of(level: Any, factor: Any) -> int:
    """-1 if it is not a level."""
    labels, wanted = vectors.comparable(factor.cat.categories.to_numpy(), level)
    return int(np.argmax(labels == wanted)) if np.any(labels == wanted) else -1


def _relabelled(factor: Any, labels: Any) -> Any:
    labels = vectors.texts(labels).ravel().tolist()
    if len(labels) != len(factor.cat.categories):
        raise FormulaError(
            f"there are {len(factor.cat.categories)} levels, but {len(labels)} labels."
        )
    order = list(dict.fromkeys(labels))
    codes = np.array([*map(order.index, labels), -1])[factor.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, order))


def factor(
    x: Any,
    levels: Any = None,
    labels: Any = None,
    *,
    ordered: bool = False,
    contrasts: Any = None,
    spans_intercept: bool = True,
) -> Any:
    if levels is not None and np.ndim(levels) != 1 and not isinstance(levels, str):
        levels, contrasts = None, levels
    found = as_factor(x)
    if levels is not None:
        indices = [_index_of(level, found) for level in np.ravel(np.array(levels, object))]
        own = found.cat.categories
        found = found.cat.set_categories(
            [own[index] if index >= 0 else f"unused {k}" for k, index in enumerate(indices)]
        )
    if labels is not None:
        found = _relabelled(found, labels)
    if not spans_intercept:
        return pd.get_dummies(found, dtype=float)
    if ordered and contrasts is None:
        contrasts = contrast("poly")
    return found if contrasts is None else Contrasted(found, contrasts)


def with_contrasts(x: Any, contrasts: Any = None, *, base: Any = None, **options: Any) -> Any:
    """R's and formulaic's `C`."""
    if base is not None:
        return relevel(as_factor(x), base)
    return factor(x, contrasts=options.pop("contr", contrasts), **options)


def contrast(name: str) -> Any:
    from formulaic.transforms import ContrastsRegistry

    return getattr(ContrastsRegistry, name)


def relevel(x: Any, ref: Any) -> Any:
    """As in R, a number is the position of a level, and text is its label."""
    if not (vectors.is_factor(x) or vectors.is_text(x) or vectors.is_logical(x)):
        raise FormulaError("relevel is for factors. Write relevel(factor(x), ref = '2').")
    found = as_factor(x)
    levels = list(found.cat.categories)
    index = _index_of(ref, found) if isinstance(ref, str | bool) else int(ref) - 1
    if not 0 <= index < len(levels):
        listed = ", ".join(repr(str(level)) for level in levels[:20])
        raise FormulaError(f"{ref!r} is not one of the levels {listed}, nor the place of one.")
    return found.cat.reorder_categories([levels.pop(index), *levels])


def _interval_labels(breaks: Any, right: bool, closed: bool, digits: int) -> list[str]:
    for figures in range(digits, 18):
        ends = [f"{end + 0.0:.{figures}g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(ends)]
    if closed:
        end = 0 if right else -1
        labels[end] = f"[{labels[end][1:-1]}]"
    return labels


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
    *,
    _state: dict[str, Any],
) -> Any:
    """A number of breaks divides the range evenly, and widens it by a thousandth, as in R."""
    x = np.asarray(vectors.numbers(x))
    if np.size(breaks) == 1:
        count = vectors.width(float(np.ravel(breaks)[0]), "the number of intervals")
        if count < 2:
            raise FormulaError("cut needs at least two intervals.")
        breaks = np.linspace(x.min(), x.max(), count + 1)
        breaks[[0, -1]] += np.array([-1, 1]) * np.ptp(x) / 1000
    breaks = _state.setdefault("breaks", np.sort(np.asarray(breaks, float)))
    if (np.diff(breaks) == 0).any():
        raise FormulaError("the breaks of cut are not all different.")
    codes = np.searchsorted(breaks, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == breaks[0 if right else -1]] = 0 if right else len(breaks) - 2
    codes[codes >= len(breaks) - 1] = -1
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1))
    names = _interval_labels(breaks, right, include_lowest, dig_lab)
    return factor(pd.Categorical.from_codes(codes, names), labels=labels, ordered=ordered_result)


def interaction(*factors: Any, drop: bool = True, sep: str = ".") -> Any:
    """The first factor varies fastest, as in R."""
    parts = list(map(as_factor, factors))
    codes = np.column_stack([part.cat.codes for part in reversed(parts)])
    if (codes < 0).any():
        raise FormulaError("a factor of interaction has no level in some rows.")
    cells, which = np.unique(codes, axis=0, return_inverse=True)
    labels = [
        sep.join(str(part.cat.categories[code]) for part, code in zip(parts, cell, strict=True))
        for cell in cells[:, ::-1]
    ]
    return pd.Series(pd.Categorical.from_codes(which.ravel(), labels))


def level_numbers(x: Any) -> Any:
    """R's `as.numeric`: the numbers that text spells, or the positions of a factor's levels."""
    if vectors.spells_truths(x) or not (vectors.is_factor(x) or vectors.is_text(x)):
        return vectors.numbers(x)
    if not vectors.is_factor(x):
        found = [to_number(str(label)) for label in np.ravel(x)]
        if None not in found:
            return pd.Series(found, dtype=float) if np.ndim(x) else found[0]
    codes = as_factor(x).cat.codes
    return (codes + 1.0).where(codes >= 0)
