"""How a run got to its answer."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats, frozen
from distmcml.plotting.figure import (
    ACCENT,
    GREY,
    INK,
    MAX_SHOWN,
    Picture,
    first_of,
    label,
    label_log_axes,
)

_LINES, _POINTS, _LAGS, _CORRELATED = 4, 400, 200, 1 << 18


def precision_history(points: Sequence[tuple[int, float]], target: float) -> list[Picture]:
    """`points` are the draws so far, and the ε that they gave."""

    def draw(axes: Any) -> None:
        draws, reached = np.transpose(points)
        axes.loglog(draws, reached, "o-", color=INK, markersize=4, label="reached")
        axes.axhline(target, color=ACCENT, linestyle="--", label=f"target, {target:g}")
        axes.set(title="Monte Carlo region", xlabel="draws", ylabel="size, ε")
        axes.set_xlim(draws[0] / 2.5, draws[-1] * 2.5)
        axes.set_ylim(min(reached.min(), target) / 2.1, max(reached.max(), target) * 2.1)
        label_log_axes(axes)
        axes.legend(frameon=False)

    caption = (
        "The size of the Monte Carlo region, each time it was measured since the last warm-up. "
        "It should halve whenever the draws grow fourfold."
    )
    return [Picture("Precision", caption, [draw])] if points else []


class Traces(NamedTuple):
    """Thinned traces of a few chains, and the autocorrelation of many, for plotting.

    `values` has shape (lines, times, columns), with NaN past a line's end, and keeps every
    `stride`-th draw. `correlations` has a row for each lag. `columns` counts those not kept too.
    """

    subject: str
    names: tuple[str, ...]
    values: Floats
    stride: int
    correlations: Floats
    columns: int
    unit: str = ""

    @classmethod
    def of(cls, subject: str, names: Sequence[str], chains: Any) -> "Traces | None":
        """Each of `chains` has shape (times, columns)."""
        longest, shown = max(map(len, chains), default=0), min(len(names), MAX_SHOWN)
        if longest < 4:
            return None
        stride, lags = -(-longest // _POINTS), min(longest // 2, _LAGS) + 1
        values = np.full((min(len(chains), _LINES), -(-longest // stride), shown), np.nan)
        for line, chain in zip(values, chains, strict=False):
            line[: -(-len(chain) // stride)] = chain[::stride, :shown]
        used = [chain[:_CORRELATED, :shown] for chain in chains[: 1 + _CORRELATED // longest]]
        padded = np.zeros((len(used), 1 << (min(longest, _CORRELATED) + lags).bit_length(), shown))
        with np.errstate(all="ignore"):
            # About the mean of all, so that chains which stay apart show as correlated.
            mean = np.concatenate(used).mean(axis=0)
            for line, chain in zip(padded, used, strict=True):
                line[: len(chain)] = chain - mean
            power = (np.abs(np.fft.rfft(padded, axis=1)) ** 2).sum(axis=0)
            pairs = np.maximum(np.array([len(each) for each in used]) - np.c_[:lags], 0).sum(axis=1)
            covariances = np.fft.irfft(power, axis=0)[:lags] / pairs[:, None]
            correlations = covariances / covariances[0]
        return cls(subject, tuple(names[:shown]), frozen(values), stride, correlations, len(names))


def _trace(found: Traces, column: int, axes: Any) -> None:
    lines = found.values[..., column].T
    axes.plot(1 + found.stride * np.arange(len(lines)), lines, linewidth=0.8, alpha=0.8)
    axes.set(title=f"Traces: {label(found.names[column])}", xlabel="draw", ylabel=found.unit)
    axes.locator_params(axis="x", integer=True, nbins=5)


def _correlations(found: Traces, axes: Any) -> None:
    # To a little past where all have died away.
    is_low = (np.abs(np.nan_to_num(found.correlations)) < 0.05).all(axis=1)
    shown = (
        found.correlations[: 8 + 2 * int(is_low.argmax())] if is_low.any() else found.correlations
    )
    lines = axes.plot(shown, ".-" if len(shown) < 30 else "-")
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(title="Autocorrelation", xlabel="lag")
    axes.locator_params(axis="x", integer=True)
    if len(lines) <= 6:
        axes.legend(lines, [f" {label(name)}" for name in found.names], frameon=False, fontsize=8)


def traces(found: Traces | None) -> list[Picture]:
    if found is None:
        return []
    panels = [partial(_trace, found, column) for column in range(len(found.names))]
    caption = (
        f"{found.subject} The lines should cross often, and the autocorrelation fall to 0."
        + first_of(found.columns)
    )
    return [
        Picture("Traces and autocorrelation", caption, [*panels, partial(_correlations, found)])
    ]
