"""The parts that the printed form of every result shares."""

import math
import textwrap
from collections.abc import Sequence

from distmcml.engine.run import RunInfo
from distmcml.errors import printable
from distmcml.sampling.stop import Stop

_WIDTH = 88


def decimals(error: float) -> int | None:
    """Enough decimal places to show two digits of `error`."""
    return max(0, 1 - math.floor(math.log10(error))) if 0 < error < math.inf else None


def show(value: float, places: int | None) -> str:
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    return f"{value:.6g}" if places is None or places > 9 else f"{value:.{places}f}"


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Names to the left, and numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        row[0].ljust(widths[0])
        + "".join(cell.rjust(width + 3) for cell, width in zip(row[1:], widths[1:], strict=True))
        for row in rows
    ]


def provenance(run: RunInfo) -> str:
    if run.engine == "none":
        return f"{run.seconds:.1f} s"
    return (
        f"seed {run.seed}, {run.chains} chain(s) on {run.workers} "
        f"{'Ray worker' if run.engine == 'ray' else 'thread'}(s), {run.seconds:.1f} s"
    )


def wrap(text: str) -> list[str]:
    return textwrap.wrap(printable(text), _WIDTH, break_on_hyphens=False)


def ending(stop: Stop, warnings: Sequence[str]) -> list[str]:
    verdict = stop.message if stop.converged else f"{stop._headline.upper()}. {stop.message}"
    if math.isfinite(stop.ess):
        verdict += f" Effective sample size {stop.ess:,.0f} from {stop.draws:,} draws."
    texts = [verdict, *(f"Note: {warning}" for warning in warnings)]
    return [line for text in texts for line in wrap(text)]
