"""Predictions, effect curves and residuals."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.files.geography import Geography
from distmcml.plotting.estimates import band, intervals
from distmcml.plotting.figure import ACCENT, GREY, INK, MAX_SHOWN, PALE, Panel, Picture, label
from distmcml.plotting.maps import site_maps

_BINS, _MOST_POINTS = 10, 5000


def _class_maps(columns: Mapping[str, Array], geography: Geography) -> list[Panel]:
    shown = {name[2:-1]: each for name, each in columns.items() if name.startswith("p[")}
    table, names = np.column_stack(list(shown.values())), np.array(list(shown))
    likeliest = np.where(np.isnan(table[:, 0]), np.nan, table.argmax(axis=1))
    first = site_maps(
        geography,
        {"Likeliest class": likeliest},
        are_classes=True,
        spell=lambda x: names[x.astype(int)],
    )
    titled = {f"Class {label(name)}": each for name, each in list(shown.items())[: MAX_SHOWN - 1]}
    return first + site_maps(geography, titled, span=(0, 1), unit="probability")


def _maps(
    columns: Mapping[str, Array], geography: Geography, quantity: str, alpha: float
) -> list[Panel]:
    if columns["prediction"].dtype == object:
        return _class_maps(columns, geography)
    titles = {"prediction": "Predicted", "conditional": "Given the neighbours"}
    shown = {title: columns[name] for name, title in titles.items() if name in columns}
    width = {f"Width of the {1 - alpha:.0%} interval": columns["upper"] - columns["lower"]}
    return [
        *site_maps(geography, shown, unit=label(quantity)),
        *site_maps(geography, width, colours="Purples", unit=label(quantity)),
    ]


def _spread(values: Floats, quantity: str, axes: Any) -> None:
    axes.hist(values[np.isfinite(values)], 30, color=PALE, edgecolor="white", linewidth=0.3)
    axes.set(title="Predictions", xlabel=label(quantity), ylabel="number")


def _calibration(predicted: Floats, observed: Floats, quantity: str, axes: Any) -> None:
    edges = np.unique(np.quantile(predicted, np.linspace(0, 1, _BINS + 1)[1:-1]))
    bins = np.unique(np.searchsorted(edges, predicted), return_inverse=True)[1]
    means = [np.bincount(bins, each) / np.bincount(bins) for each in (predicted, observed)]
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8, linestyle=":")
    axes.plot(*means, "o", color=ACCENT, markersize=4)
    axes.set(
        title="In tenths of the predictions",
        xlabel=f"predicted {label(quantity)}",
        ylabel="observed mean",
    )


def prediction_pictures(
    columns: Mapping[str, Array], geography: Geography, quantity: str, alpha: float
) -> list[Picture]:
    if geography.has_map:
        caption = "The predicted map is marginal: it uses no observed value."
        return [Picture("Predictions", caption, _maps(columns, geography, quantity, alpha))]
    values = columns["prediction"]
    if values.dtype == object or not np.isfinite(values).any():
        return []
    panels: list[Panel] = [partial(_spread, values, quantity)]
    if "observed" in columns:
        is_seen = np.isfinite(columns["observed"])
        panels += [
            partial(_calibration, values[is_seen], columns["observed"][is_seen], quantity)
        ] * bool(is_seen.any())
    return [Picture("Predictions", "", panels)]


def effect_curve(
    name: str, quantity: str, at: Array, values: Floats, lower: Floats, upper: Floats
) -> Panel:
    if isinstance(at[0], str) or len(at) == 2:
        names = [each if isinstance(each, str) else f"{each:g}" for each in at]
        return intervals(
            label(name), names, values, np.column_stack([lower, upper]), label(quantity)
        )
    return band(at.astype(float), values, lower, upper, xlabel=label(name), ylabel=label(quantity))


def quantile_residuals(residuals: Floats, predictor: Floats) -> list[Panel]:
    """Against the uniform law, and against the fixed part of the linear predictor."""
    some = slice(None, None, 1 + len(residuals) // _MOST_POINTS)

    def uniformity(axes: Any) -> None:
        expected = (np.arange(len(residuals)) + 0.5) / len(residuals)
        axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, linestyle=":")
        axes.plot(expected[some], np.sort(residuals)[some], color=ACCENT)
        axes.set(title="Against the uniform law", xlabel="expected", ylabel="quantile residual")

    def trend(axes: Any) -> None:
        axes.scatter(predictor[some], residuals[some], 6, color=INK, alpha=0.4, linewidths=0)
        axes.set(
            title="Against the fixed effects", xlabel="linear predictor", ylabel="quantile residual"
        )

    return [uniformity, trend]
