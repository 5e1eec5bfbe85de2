"""A summary as lines, prose and tables, and its forms as text and as HTML."""

import html
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from distmcml.engine.run import RunInfo
from distmcml.errors import printable, wrapped
from distmcml.results.stop import Stop


class Table(NamedTuple):
    """A table of text. The first row has the headings, and the first column the names."""

    rows: Sequence[Sequence[str]]

    def without(self, heading: str) -> "Table":
        index = list(self.rows[0]).index(heading)
        return Table([[*row[:index], *row[index + 1 :]] for row in self.rows])


class Prose(NamedTuple):
    """A paragraph, which is wrapped; and which HTML highlights if it `is_alarm`."""

    text: str
    is_alarm: bool = False


# A plain string is one line.
Part = str | Table | Prose


def decimals(error: float) -> int | None:
    """Enough decimal places to show two digits of `error`."""
    return max(0, 1 - math.floor(math.log10(error))) if 0 < error < math.inf else None


def show(value: float, places: int | None) -> str:
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    is_fixed = places is not None and places <= 9 and abs(value) <= 1e18
    return f"{value:.{places}f}" if is_fixed else f"{value:.6g}"


def criterion_decimals(error: float) -> int:
    """For a log-likelihood or an AIC: as far as the first digit of its error, and at most two."""
    return 2 if (places := decimals(error)) is None else min(max(places - 1, 0), 2)


def p_value(p: float) -> str:
    return "-" if math.isnan(p) else "<0.0001" if p < 1e-4 else f"{p:#.2g}"


def effective_size(ess: float) -> str:
    """It is itself an estimate. Beyond some millions, it says only that the error is negligible."""
    if not math.isfinite(ess):
        return "-"
    return "over 10 million" if ess > 1e7 else f"{float(f'{ess:.2g}'):,.0f}"


def ends(alpha: float) -> tuple[str, str]:
    """The headings of an interval."""
    return f"[{50 * alpha:.4g}%", f"{100 - 50 * alpha:.6g}%]"


def figures(
    names: Iterable[str], values: Any, se: Any, mcse: Any, intervals: Any
) -> list[list[str]]:
    """Each name, value, standard error, Monte Carlo error and interval, as text."""
    rows = []
    for name, *row in zip(names, values, se, mcse, *intervals.T, strict=True):
        fine, coarse = decimals(row[2] if row[2] > 0 else row[1] / 100), decimals(row[1] / 10)
        rows.append([name, *map(show, row, (fine, coarse, fine, coarse, coarse))])
    return rows


def error_table(headings: Sequence[str], names: Iterable[str], *columns: Any, error: int) -> Table:
    """A row for each name, with the decimals that the column numbered `error` justifies."""
    rows = [
        [name, *(show(cell, decimals(cells[error])) for cell in cells)]
        for name, *cells in zip(names, *columns, strict=True)
    ]
    return Table([headings, *rows])


def provenance(run: RunInfo) -> str:
    if run.engine == "none":
        return f"seed {run.seed}, " * (run.seed is not None) + f"{run.seconds:.1f} s"
    workers = f"{run.workers} {'Ray worker' if run.engine == 'ray' else 'thread'}(s)"
    return f"seed {run.seed}, {run.chains} chain(s) on {workers}, {run.seconds:.1f} s"


def notes(warnings: Sequence[str]) -> list[Part]:
    return [Prose(f"Note: {warning}") for warning in warnings]


def ending(stop: Stop, warnings: Sequence[str], reading: str) -> list[Part]:
    verdict = stop.message if stop.converged else f"{stop._headline.upper()}. {stop.message}"
    if math.isfinite(stop.ess):
        verdict += f" Effective sample size {effective_size(stop.ess)} from {stop.draws:,} draws."
    read = [Prose(reading)] if reading else []
    return [Prose(verdict, not stop.converged), *read, *notes(warnings)]


def _lines(part: Part) -> list[str]:
    if isinstance(part, str):
        return [printable(part)]
    if isinstance(part, Prose):
        return wrapped(part.text)
    rows = [[printable(cell).replace("\n", "\\n") for cell in row] for row in part.rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "   ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    ]


def as_text(parts: Sequence[Part]) -> str:
    return "\n".join(line for part in parts for line in _lines(part))


def escaped(text: str) -> str:
    """Notebooks would take text between dollar signs for TeX, unless they are in separate tags."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def _element(part: Part) -> str:
    if isinstance(part, str):
        return f'<div style="white-space:pre-wrap">{escaped(part)}</div>'
    if isinstance(part, Prose):
        text = escaped(part.text)
        return f'<p style="color:#c0392b"><b>{text}</b></p>' if part.is_alarm else f"<p>{text}</p>"

    def line(row: Sequence[str], tag: str) -> str:
        sides = ["left", *["right"] * (len(row) - 1)]
        cells = (
            f'<{tag} style="text-align:{side}">{escaped(cell)}</{tag}>'
            for cell, side in zip(row, sides, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    head, *body = part.rows
    rows = "\n".join(line(row, "td") for row in body)
    return f"<table><thead>{line(head, 'th')}</thead><tbody>{rows}</tbody></table>"


def as_html(parts: Sequence[Part]) -> str:
    return "\n".join(["<div>", *(_element(part) for part in parts if part != ""), "</div>"])
