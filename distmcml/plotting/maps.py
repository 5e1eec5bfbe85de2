"""Values on lattices and polygons."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array
from distmcml.files.geography import Geography, Georeference
from distmcml.plotting.figure import Panel, label

_MAX_CLASSES, _LONGEST_SIDE, _MOST_VECTOR_SHAPES = 20, 1000, 5000


class _Scale(NamedTuple):
    """The colours of some maps. `key` names classes, and `unit` is for numbers."""

    colours: Any
    span: Sequence[float]
    key: list[str]
    unit: str


def _flat(grid: Array) -> Array:
    """A volume's middle layer, with no more cells than there are pixels for."""
    grid = grid[len(grid) // 2] if grid.ndim == 3 else grid
    step = -(-max(grid.shape) // _LONGEST_SIDE)
    return np.asarray(grid[::step, ::step], float)


def _name_axes(axes: Any, crs: str) -> None:
    from matplotlib import ticker
    from rasterio.crs import CRS

    system = CRS.from_wkt(crs) if crs else None
    names, largest = ("x", "y"), np.abs([*axes.get_xlim(), *axes.get_ylim()]).max()
    axes.locator_params(nbins=4)
    axes.ticklabel_format(useOffset=False, style="plain")
    if system and system.is_geographic:
        names = "longitude", "latitude"
        axes.set_aspect(1 / max(np.cos(np.radians(np.mean(axes.get_ylim()))), 0.1))
    elif system and system.linear_units == "metre" and largest > 10_000:
        names = "easting (km)", "northing (km)"
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(ticker.FuncFormatter(lambda x, _: f"{x / 1000:.10g}"))
    axes.set(xlabel=names[0], ylabel=names[1])


def _finish(axes: Any, title: str, drawn: Any, scale: _Scale) -> None:
    axes.set_title(title)
    axes.tick_params(labelsize="small")
    height = 0.3 if len(scale.key) == 2 else 1
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes([1.04, (1 - height) / 2, 0.05, height]))
    bar.set_label(scale.unit)
    bar.ax.tick_params(labelsize="small")
    if scale.key:
        bar.set_ticks(range(len(scale.key)), labels=scale.key)


def _draw_grid(
    title: str, grid: Array, scale: _Scale, place: Georeference | None, axes: Any
) -> None:
    (height, width), shown = grid.shape[-2:], np.ma.masked_invalid(_flat(grid))
    extent = 0.5, width + 0.5, height + 0.5, 0.5
    if place and (place.transform[1] or place.transform[3]):
        place = None
    if place:
        (left, top), (right, bottom) = place.at(0, 0), place.at(height, width)
        extent = left, right, bottom, top
    is_strip = max(shown.shape) > 4 * min(shown.shape)
    image = axes.imshow(
        shown,
        scale.colours,
        vmin=scale.span[0],
        vmax=scale.span[1],
        interpolation="none",
        extent=extent,
        aspect="auto" if is_strip else "equal",
    )
    if place:
        axes.set(xlim=sorted(extent[:2]), ylim=sorted(extent[2:]))
        _name_axes(axes, place.crs)
    else:
        axes.set(xlabel="column", ylabel="row")
        axes.locator_params(integer=True, nbins=5)
    _finish(axes, title + ", middle layer" * (grid.ndim == 3), image, scale)


def _outline(shape: Any) -> Any:
    import shapely
    from matplotlib.path import Path

    # Holes must run against their shells, as they do in normal form.
    rings = shapely.get_rings(shapely.get_parts(shapely.normalize(shape)))
    return Path.make_compound_path(*(Path(shapely.get_coordinates(x), closed=True) for x in rings))


def _draw_polygons(title: str, values: Array, scale: _Scale, polygons: Any, axes: Any) -> None:
    from matplotlib.collections import PathCollection

    is_few = len(values) <= _MOST_VECTOR_SHAPES
    drawn = PathCollection(
        list(map(_outline, polygons.shapes)),
        array=np.ma.masked_invalid(values),
        cmap=scale.colours,
        clim=scale.span,
        edgecolors="#aaaaaa",
        linewidths=0.2 * is_few,
        rasterized=not is_few,
    )
    axes.add_collection(drawn)
    axes.autoscale_view()
    axes.set_aspect("equal")
    _name_axes(axes, polygons.crs)
    _finish(axes, title, drawn, scale)


def maps(
    grids: Mapping[str, Array],
    *,
    are_classes: bool = False,
    colours: str = "viridis",
    spell: Callable[[Array], Any] = lambda levels: levels.astype(int),
    geography: Geography | None = None,
    span: Sequence[float] | None = None,
    unit: str = "",
) -> list[Panel]:
    """In the same colours. Cells outside the region stay blank. Polygons have a value each."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    geography, shown = geography or Geography(), {k: np.asarray(x, float) for k, x in grids.items()}
    levels = np.unique(np.concatenate([each[np.isfinite(each)] for each in shown.values()]))
    if not len(levels):
        return []
    scale = _Scale(colours, span or (levels[0], levels[-1]), [], unit)
    if are_classes and len(levels) <= _MAX_CLASSES:
        named: Any = colormaps["tab10" if len(levels) <= 10 else "tab20"]
        palette = ListedColormap(
            ["#dde3e8", "#1f5f8b"] if len(levels) <= 2 else named.colors[: len(levels)]
        )
        scale = _Scale(palette, (-0.5, palette.N - 0.5), list(map(label, spell(levels))), unit)
        shown = {t: np.where(np.isnan(g), g, np.searchsorted(levels, g)) for t, g in shown.items()}
    draw: Any = _draw_polygons if geography.polygons else _draw_grid
    place = geography.polygons or geography.georeference
    return [partial(draw, title, each, scale, place) for title, each in shown.items()]


def site_maps(geography: Geography, by_site: Mapping[str, Array], **options: Any) -> list[Panel]:
    """As `maps`, from a value for each site."""
    if not geography.has_map:
        return []
    grids = {k: x if geography.polygons else geography.to_grid(x) for k, x in by_site.items()}
    return maps(grids, geography=geography, **options)


def residual_maps(geography: Geography, by_site: Mapping[str, Array], unit: str) -> list[Panel]:
    """Each on its own scale, which is white at 0."""
    panels: list[Panel] = []
    for title, values in by_site.items():
        reach = float(np.nanquantile(np.abs(values), 0.99)) or 1.0
        panels += site_maps(
            geography, {title: values}, colours="RdBu_r", span=(-reach, reach), unit=unit
        )
    return panels
