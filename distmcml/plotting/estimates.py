"""Estimates with their intervals, likelihoods, samples and bands."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from distmcml.arrays import Floats
from distmcml.plotting.figure import (
    ACCENT,
    GREY,
    HEIGHT,
    INK,
    MAX_SHOWN,
    PALE,
    Panel,
    Picture,
    Sized,
    first_of,
    label,
    label_log_axes,
)

_MAX_NAMED, _FEW_NAMED, _MOST_PANELS = 60, 20, 4
# An interval is hidden if it takes less than this share of the axis.
_NARROWEST = 0.05


def normal_ends(values: Floats, errors: Floats) -> Floats:
    """95% intervals, shape (values, 2)."""
    return values[:, None] + 1.96 * np.outer(errors, [-1, 1])


def intervals(
    title: str, names: Sequence[str], values: Floats, ends: Floats, unit: str = ""
) -> Sized:
    """Of many rows, only some have room for their names, among them the first and the last."""
    is_few = len(names) <= _MAX_NAMED
    named = np.linspace(0, len(names) - 1, len(names) if is_few else _FEW_NAMED).round().astype(int)
    labels = [label(names[index]) for index in named]
    lines = len(labels) * max((1 + each.count("\n") for each in labels), default=0)

    def draw(axes: Any) -> None:
        positions, is_many = np.arange(len(names)), len(names) > 999
        axes.hlines(positions, *ends.T, color=INK if is_few else PALE, rasterized=is_many)
        axes.plot(values, positions, "o", color=INK, ms=4 if is_few else 1, rasterized=is_many)
        axes.set_yticks(named, labels, fontsize=10 if lines < 16 else 7)
        axes.set(title=title, xlabel=unit, ylim=(len(names) - 0.5, -0.5))
        axes.set_ylabel("" if is_few else f"{_FEW_NAMED} of {len(names):,} are named")
        axes.locator_params(axis="x", nbins=5)
        if np.prod(axes.get_xlim()) < 0:
            axes.axvline(0, color=GREY, linewidth=0.8, linestyle=":")

    return Sized(draw, height=max(HEIGHT, 1 + lines * (0.2 if lines < 16 else 0.125)))


def _coefficients(
    names: Sequence[str], values: Floats, errors: Floats, ends: Floats, unit: str
) -> Sized:
    """Where one axis would hide some, each is in units of its own error. The figures are beside."""
    widths, shown = np.diff(ends).ravel(), np.append(ends[np.isfinite(ends)], 0)
    is_scaled = bool((widths[widths > 0] < _NARROWEST * np.ptp(shown)).any())
    units = np.where(errors > 0, errors, np.nan) if is_scaled else np.ones(len(values))
    unit = f"{unit}, in its own standard errors" if is_scaled else unit
    points = np.where(np.isfinite(values), values, np.nan) / units
    panel = intervals("", names, points, ends / units[:, None], unit)

    def draw(axes: Any) -> None:
        panel(axes)
        axes.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
        places = [max(0, 1 - math.floor(math.log10(x / 4))) if x > 0 else 2 for x in widths]
        texts = [
            f"{value:.{k}f}  [{low:.{k}f}, {high:.{k}f}]" if low < high else f"{value:.3g}"
            for value, (low, high), k in zip(values, ends, places, strict=True)
        ]
        side = axes.secondary_yaxis("right")
        side.set_yticks(range(len(texts)), [x.replace("-", "−") for x in texts])
        side.tick_params(length=0, labelsize=9 if len(names) < 16 else 7)
        side.spines["right"].set_visible(False)

    return Sized(draw, 2, panel.height)


def estimates(
    heading: str,
    caption: str,
    names: Sequence[str],
    values: Floats,
    errors: Floats,
    ends: Floats,
    unit: str = "estimate",
) -> list[Picture]:
    if not np.isfinite(values).any():
        return []
    ends = np.where(np.isfinite(ends), ends, np.nan)
    parts = [slice(first, first + _MAX_NAMED) for first in range(0, len(names), _MAX_NAMED)]
    panels = [
        _coefficients(names[x], values[x], errors[x], ends[x], unit) for x in parts[:_MOST_PANELS]
    ]
    return [Picture(heading, caption + first_of(len(names), _MOST_PANELS * _MAX_NAMED), panels)]


def _outline(centre: Floats, cov: Floats, level: float) -> Floats:
    values, vectors = np.linalg.eigh(cov)
    angles = np.linspace(0, 2 * np.pi, 121)
    radii = np.sqrt(-2 * np.log1p(-level) * np.maximum(values, 0))
    return centre[:, None] + (vectors * radii) @ np.array([np.cos(angles), np.sin(angles)])


def likelihood(names: Sequence[str], top: Floats, cov: Floats, mc_cov: Floats) -> list[Picture]:
    """Its normal approximation, in the first and last parameters that have errors."""
    known = np.flatnonzero(np.diag(cov) > 0)

    def joint(axes: Any) -> None:
        pair = known[[0, -1]]
        for level in (0.95, 0.8, 0.5):
            axes.fill(*_outline(top[pair], cov[np.ix_(pair, pair)], level), color=INK, alpha=0.2)
        region = np.nan_to_num(mc_cov[np.ix_(pair, pair)])
        axes.fill(*_outline(top[pair], region, 0.95), color=ACCENT, linewidth=2)
        axes.set(
            title="Normal approximation", xlabel=label(names[pair[0]]), ylabel=label(names[pair[1]])
        )

    def single(axes: Any) -> None:
        only, deviations = int(known[0]), np.linspace(-3.5, 3.5, 141)
        axes.plot(
            top[only] + deviations * cov[only, only] ** 0.5, np.exp(-(deviations**2) / 2), INK
        )
        half = 1.96 * np.nan_to_num(mc_cov[only, only]) ** 0.5
        axes.axvspan(top[only] - half, top[only] + half, color=ACCENT)
        axes.set(title="Relative likelihood", xlabel=label(names[only]))

    caption = (
        "The normal approximation"
        + (", with its 50%, 80% and 95% regions" if len(known) > 1 else "")
        + ". The 95% Monte Carlo region of the maximum is in red. 'profile' gives the true curve."
    )
    panel = joint if len(known) > 1 else single
    return [Picture("Likelihood", caption, [panel])] if len(known) else []


def _histogram(
    name: str, draws: Floats, weights: Floats | None, reference: float, axes: Any
) -> None:
    is_kept = np.isfinite(draws)
    draws, weights = draws[is_kept], None if weights is None else weights[is_kept]
    low, high = np.quantile(draws, [0.0005, 0.9995], method="inverted_cdf", weights=weights)
    bins = np.linspace(low, high, int(np.clip(len(draws) ** 0.5, 8, 40)) + 1)
    if not (np.diff(bins) > 0).all() or (high - low < 60 and not (draws % 1).any()):
        bins = np.arange(-0.5, high - low + 1) * max(1, abs(low) * 1e-9) + low
    axes.hist(draws, bins, weights=weights, color=PALE, edgecolor="white", linewidth=0.3)
    axes.axvline(reference, color=ACCENT)
    axes.set(xlabel=label(name), yticks=[])
    axes.spines["left"].set_visible(False)
    axes.locator_params(axis="x", nbins=5)


def sample(
    heading: str,
    caption: str,
    names: Sequence[str],
    draws: Floats,
    references: Floats,
    weights: Floats | None = None,
) -> list[Picture]:
    """A histogram of each column, with a line at its reference value."""
    columns = np.flatnonzero(np.isfinite(draws).any(axis=0))
    panels = [
        partial(_histogram, names[k], draws[:, k], weights, references[k])
        for k in columns[:MAX_SHOWN]
    ]
    return [Picture(heading, caption + first_of(len(columns)), panels)] if panels else []


def band(x: Floats, y: Floats, lower: Floats, upper: Floats, /, **labels: str) -> Panel:
    def draw(axes: Any) -> None:
        order = np.argsort(x)
        axes.fill_between(x[order], lower[order], upper[order], color=PALE, linewidth=0)
        axes.plot(x[order], y[order], color=INK, linewidth=1.2, marker="." if len(x) < 20 else "")
        axes.set(**labels)
        label_log_axes(axes)

    return draw


def envelope(
    values: Sequence[str], observed: Floats, mean: Floats, low: Floats, high: Floats, **labels: str
) -> Panel:
    """The data's figures among simulated ones."""

    def draw(axes: Any) -> None:
        positions, axes.use_sticky_edges = np.arange(len(values)), False
        axes.bar(positions, high - low, 0.7, low, color=PALE, label="95% of simulations")
        axes.plot(positions, mean, "_", color=INK)
        axes.plot(
            positions, observed, "o-", color=ACCENT, markersize=3, linewidth=0.8, label="data"
        )
        shown = positions[:: -(-len(positions) * (2 + max(map(len, values))) // 48)]
        axes.set_xticks(shown, [label(values[position]) for position in shown])
        axes.set(**labels)
        if len(values) == 1:
            axes.set(xlim=(-2, 2), xticks=[])
        if values[-1] == "Inf":  # pairs that no path joins can far outnumber the rest
            axes.set_yscale("symlog")
            axes.set_ylim(bottom=0)

    return draw
