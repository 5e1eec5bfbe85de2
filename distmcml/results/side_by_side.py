"""`table`: several models side by side, for a paper."""

import io
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from distmcml.errors import InputError, printable, require_choice
from distmcml.files.atomic import open_new
from distmcml.files.csv_writer import CsvWriter
from distmcml.plotting.estimates import estimates, normal_ends
from distmcml.plotting.figure import Picture, label
from distmcml.results import layout
from distmcml.results.base import Result
from distmcml.results.saved import read_all

FORMATS = {".txt": "text", ".md": "markdown", ".tex": "latex", ".csv": "csv"}
_STARS = {"***": 0.001, "**": 0.01, "*": 0.05}
_IN_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": "$<$", ">": "$>$", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"},
}


class Entry(NamedTuple):
    """One estimate. NaN stands for what it lacks."""

    value: float
    se: float
    p: float
    ratio: tuple[float, float, float]


class Column(NamedTuple):
    """One model: its estimates, and figures such as its AIC, each with its Monte Carlo error."""

    name: str
    entries: dict[str, Entry]
    figures: dict[str, tuple[float, float]]
    ratio_name: str
    is_posterior: bool


def _column(name: str, saved: Any) -> Column:
    if not saved["stop"]["converged"]:
        raise InputError(f"{name} has not converged. Leave it out.")

    def number(value: Any) -> float:
        return math.nan if value is None else float(value)

    entries, is_posterior = {}, "log_evidence" in saved
    kind = next((key for key in saved["estimates"][0] if key.endswith("ratio")), "")
    for each in saved["estimates"]:
        value, se, ratio = (number(each.get(key)) for key in ("value", "se", kind))
        ends = [number(each.get(f"{kind}_{end}")) for end in ("lower", "upper")]
        entries[str(each["name"])] = Entry(
            value, se, number(each.get("p")), (ratio, ends[0], ends[1])
        )
    own = saved["log_evidence" if is_posterior else "loglik"]
    value, error = number(own["value"]), number(own["mcse"])
    figures = {"Log evidence" if is_posterior else "Log-likelihood": (value, error)}
    figures |= {
        key.upper(): (number(saved[key]), 2 * error) for key in ("aic", "bic") if key in saved
    }
    figures["Observations"] = number(saved.get("nobs")), 0.0
    known = {key: pair for key, pair in figures.items() if math.isfinite(pair[0])}
    return Column(name, entries, known, kind.replace("_", " "), is_posterior)


def _merged(orders: Sequence[Sequence[str]]) -> list[str]:
    """A name that is new goes before the first of its successors that is known."""
    found: list[str] = []
    for order in orders:
        for index, name in enumerate(order):
            if name not in found:
                later = (found.index(each) for each in order[index:] if each in found)
                found.insert(next(later, len(found)), name)
    return found


def _for_markdown(text: str) -> str:
    return re.sub(r"([\\`*_<>|\[\]&$~])", r"\\\1", printable(text).replace("\n", " "))


def _for_latex(text: str) -> str:
    return "".join(_IN_LATEX.get(sign, sign) for sign in printable(text).replace("\n", " "))


def _latex_figure(cell: str) -> str:
    number, stars = cell.rstrip("*"), "*" * cell.count("*")
    return (
        cell
        and "$"
        + number.replace(",", "{,}").replace(" ", r"\ ")
        + (f"^{{{stars}}}" if stars else "")
        + "$"
    )


@dataclass(frozen=True, repr=False)
class ModelTable(Result):
    """Several models side by side, from `table`. `summary()` gives it as text.

    Attributes
    ----------
    names : tuple of str
        The models' names.
    """

    _columns: tuple[Column, ...]
    _has_ratios: bool
    _has_stars: bool
    warnings: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self._columns)

    @property
    def _terms(self) -> list[str]:
        return _merged([list(column.entries) for column in self._columns])

    @property
    def _figures(self) -> list[str]:
        return _merged([list(column.figures) for column in self._columns])

    def _cells(self, entry: Entry | None) -> tuple[str, str]:
        """The estimate, and what stands below it."""
        if entry is None:
            return "", ""
        stars = next((x for x, level in _STARS.items() if self._has_stars and entry.p < level), "")
        if self._has_ratios and math.isfinite(entry.ratio[0]):
            places = layout.decimals(min(entry.ratio[1], (entry.ratio[2] - entry.ratio[1]) / 4))
            ratio, lower, upper = (layout.show(each, places) for each in entry.ratio)
            return ratio + stars, f"[{lower}, {upper}]"
        places = layout.decimals(entry.se)
        error = f"({layout.show(entry.se, places)})" if entry.se > 0 else ""
        return layout.show(entry.value, places) + stars, error

    def _blocks(self) -> tuple[list[list[str]], list[list[str]]]:
        """The rows of the estimates, and those below them."""
        body, foot = [], []
        for term in self._terms:
            cells = [self._cells(column.entries.get(term)) for column in self._columns]
            body += [[term, *(above for above, _ in cells)], ["", *(below for _, below in cells)]]
        for name in self._figures:
            pairs = [column.figures.get(name) for column in self._columns]
            places = [
                0 if name == "Observations" else layout.criterion_decimals(x[1] if x else 0)
                for x in pairs
            ]
            foot.append(
                [name, *(f"{x[0]:.{k}f}" if x else "" for x, k in zip(pairs, places, strict=True))]
            )
            if name.startswith("Log") and any(x and x[1] for x in pairs):
                errors = (
                    layout.show(x[1], layout.decimals(x[1])) if x and x[1] else "" for x in pairs
                )
                foot.append(["  its Monte Carlo error", *errors])
        return body, foot

    def _legend(self) -> str:
        kinds = {column.is_posterior for column in self._columns}
        errors = " or ".join(
            ["Standard errors"] * (False in kinds) + ["posterior SDs"] * (True in kinds)
        )
        text = f"{errors[0].upper()}{errors[1:]} are in round brackets."
        if self._has_ratios:
            names = " or ".join(
                f"{x}s" for x in dict.fromkeys(c.ratio_name for c in self._columns) if x
            )
            is_all = all(
                math.isfinite(e.ratio[0]) for c in self._columns for e in c.entries.values()
            )
            text = f"{names.capitalize()} have 95% intervals in square brackets." + f" {text}" * (
                not is_all
            )
        levels = ", ".join(f"{stars} p < {level}" for stars, level in reversed(_STARS.items()))
        return text + f" {levels}." * (self._has_stars and False in kinds)

    def _parts(self) -> list[layout.Part]:
        body, foot = self._blocks()

        def aligned(cell: str) -> str:
            """So that the last digits are in line."""
            return cell + " " * (
                (3 if self._has_stars else 1) - len(cell) + len(cell.rstrip("*)]"))
            )

        rows = [[name, *map(aligned, cells)] for name, *cells in [["", *self.names], *body, *foot]]
        return [layout.Table(rows), "", layout.Prose(self._legend())]

    def to_markdown(self) -> str:
        """Return the table in Markdown."""
        body, foot = self._blocks()
        rows = [["", *map(_for_markdown, self.names)], [":--", *["--:"] * len(self.names)]]
        rows += [
            [_for_markdown(name.strip()), *(x.replace("*", r"\*") for x in cells)]
            for name, *cells in body + foot
        ]
        lines = [f"| {' | '.join(row)} |" for row in rows]
        return "\n".join([*lines, "", _for_markdown(self._legend())])

    def to_latex(self) -> str:
        """Return the table as a LaTeX `tabular`, which needs no package."""
        lines, count = (
            [rf"\begin{{tabular}}{{l{'c' * len(self.names)}}}", r"\hline"],
            len(self.names) + 1,
        )
        lines += [" & ".join(["", *map(_for_latex, self.names)]) + r" \\", r"\hline"]
        for block in self._blocks():
            lines += [
                " & ".join([_for_latex(name.strip()), *map(_latex_figure, cells)]) + r" \\"
                for name, *cells in block
            ]
            lines.append(r"\hline")
        for sentence in re.split(r"(?<=\.) ", self._legend()):
            lines.append(
                rf"\multicolumn{{{count}}}{{l}}{{\footnotesize {_for_latex(sentence)}}} \\"
            )
        return "\n".join([*lines, r"\end{tabular}"])

    def _numbers(self) -> dict[str, list[Any]]:
        """A column for each model's estimates, errors and p-values. A figure's error is its Monte
        Carlo error."""
        found: dict[str, list[Any]] = {"term": [*self._terms, *self._figures]}
        keys = ["estimate", "se", "p", *["ratio", "lower", "upper"] * self._has_ratios]
        for column in self._columns:
            rows: list[Any] = [
                (*x[:3], *x.ratio) if x else () for x in map(column.entries.get, self._terms)
            ]
            rows += [column.figures.get(name, ()) for name in self._figures]
            for index, key in enumerate(keys):
                found[f"{column.name} {key}"] = [
                    row[index] if index < len(row) else math.nan for row in rows
                ]
        return found

    def to_csv(self) -> str:
        """Return the numbers as CSV, with columns for each model's estimates, errors and
        p-values."""
        writer, columns = CsvWriter(text := io.StringIO()), self._numbers()
        writer.writerow(columns)
        for name, *row in zip(*columns.values(), strict=True):
            writer.writerow([name, *("" if math.isnan(x) else float(f"{x:.10g}") for x in row)])
        return text.getvalue().removesuffix("\n")

    def render(self, format: str = "text") -> str:
        """Return the table in a format: "text", "markdown", "latex" or "csv"."""
        require_choice("format", format, FORMATS.values())
        return self.summary() if format == "text" else str(getattr(self, f"to_{format}")())

    def save(self, path: str | os.PathLike[str], format: str | None = None) -> None:
        """Write the table to a new file.

        Parameters
        ----------
        path : path
            Its name.
        format : str, optional
            As for `render`. By default it follows the name: .txt, .md, .tex or .csv.
        """
        if not (format := format or FORMATS.get(PurePath(path).suffix.lower())):
            raise InputError(
                f"{path}: end the name in .txt, .md, .tex or .csv, or give the format."
            )
        text = self.render(format)
        with open_new(path) as stream:
            stream.write(f"{text}\n".encode(errors="backslashreplace"))

    def to_dict(self) -> dict[str, Any]:
        columns = self._numbers()
        return {
            "models": list(self.names),
            "table": {k: [None if x != x else x for x in own] for k, own in columns.items()},
        }

    def _frame(self) -> tuple[Any, Any]:
        return self._numbers(), "term"

    def _pictures(self) -> list[Picture]:
        found = []
        for column in self._columns:
            values, errors = np.array([each[:2] for each in column.entries.values()]).T
            given = list(column.entries), values, errors, normal_ends(values, errors)
            found += estimates(label(column.name), "With 95% intervals.", *given)
        return found


def table(
    *results: Any, names: Sequence[str] | None = None, ratios: bool = False, stars: bool = True
) -> ModelTable:
    """Set the estimates of several models side by side, as text, Markdown, LaTeX or CSV.

    Parameters
    ----------
    *results : FitResult, BayesResult, path or mapping
        Results, their run folders, or files with their JSON; or one mapping from names to those.
    names : sequence of str, optional
        The columns' headings. By default they are the paths, or "fit 1" and so on.
    ratios : bool
        Show odds or rate ratios with their 95% intervals, in place of coefficients.
    stars : bool
        Mark p-values below 0.05, 0.01 and 0.001.

    Returns
    -------
    ModelTable
        Its estimates have the digits that their standard errors justify.

    Raises
    ------
    InputError
        If a result has not converged, or is not one of `fit` or `bayes`.
    """
    columns = read_all(results, names, "fit or bayes", _column)
    if not columns:
        raise InputError("Give at least one result.")
    if ratios and not any(column.ratio_name for column in columns):
        raise InputError("None of these results has odds or rate ratios.")
    return ModelTable(tuple(columns), bool(ratios), bool(stars))
