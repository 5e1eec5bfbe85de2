"""Laying panels out in a figure, and saving it."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, NamedTuple

from distmcml.errors import InputError, printable
from distmcml.files.atomic import open_new

# It draws on a Matplotlib axes.
Panel = Callable[[Any], None]
INK, PALE, ACCENT, GREY = "#1f5f8b", "#b8d3e6", "#d1495b", "#777777"
# Of a result's parameters, so many get panels of their own.
MAX_SHOWN = 12
FORMATS = ".png", ".pdf", ".svg"
_COLUMNS, _WIDTH, HEIGHT, _HEADING = 3, 3.9, 3.0, 0.35
_MOST_UNEVEN = 2.1
_LINE, _MOST_LINES = 30, 5


@dataclass(frozen=True)
class Sized:
    """A panel that takes so many columns of a figure, and is so many inches high."""

    draw: Panel
    columns: int = 1
    height: float = HEIGHT

    def __call__(self, axes: Any) -> None:
        self.draw(axes)


class Picture(NamedTuple):
    """A group of Matplotlib panels with a heading and a caption."""

    heading: str
    caption: str
    panels: Sequence[Panel]


def label(name: object) -> str:
    """A user's name, in lines that end at its blanks and signs. It is not taken for TeX."""
    lines = [""]
    for word in re.findall(
        rf".{{0,{_LINE - 1}}}?(?:[ :.,_|]|$)|.{{{_LINE}}}", printable(str(name)).replace("\n", " ")
    ):
        lines += [""] * (len(lines[-1] + word) > _LINE)
        lines[-1] += word
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 2 : -1] = ["…"]
    return "\n".join(lines).replace("$", r"\$")


def label_log_axes(axes: Any) -> None:
    """Plain numbers, since Matplotlib's own powers of ten run into each other."""
    from matplotlib import ticker

    for axis in (each for each in (axes.xaxis, axes.yaxis) if each.get_scale() == "log"):
        low, high = sorted(axis.get_view_interval())
        subs = (1,) if high > 100 * low else (1, 2, 5) if high > 4 * low else range(1, 10)
        axis.set_major_locator(ticker.LogLocator(subs=subs))
        plain = ticker.EngFormatter(sep="") if high > 10 else ticker.FormatStrFormatter("%g")
        axis.set_major_formatter(plain)
        axis.set_minor_formatter(ticker.NullFormatter())


def first_of(count: int, most: int = MAX_SHOWN) -> str:
    """For a caption."""
    return f" These are the first {most} of {count:,}." if count > most else ""


class _Grid(NamedTuple):
    """Rows of panels."""

    rows: list[list[Sized]]

    @classmethod
    def of(cls, panels: Sequence[Panel]) -> "_Grid":
        sized = [each if isinstance(each, Sized) else Sized(each) for each in panels]
        is_square = len(sized) == 4 and all(each.columns == 1 for each in sized)
        most, rows = 2 if is_square else _COLUMNS, [list[Sized]()]
        for panel in sized:
            rows += [[]] * (sum(each.columns for each in rows[-1]) + panel.columns > most)
            rows[-1].append(panel)
        return cls(rows)

    @property
    def columns(self) -> int:
        return max(sum(each.columns for each in row) for row in self.rows)

    @property
    def heights(self) -> list[float]:
        return [max(each.height for each in row) for row in self.rows]

    def draw(self, figure: Any) -> None:
        cells = figure.add_gridspec(len(self.rows), self.columns, height_ratios=self.heights)
        for index, row in enumerate(self.rows):
            first = 0
            for panel in row:
                axes = figure.add_subplot(cells[index, first : (first := first + panel.columns)])
                axes.spines[["top", "right"]].set_visible(False)
                panel(axes)
                axes.title.set_fontsize("medium")


def fill(figure: Any, panels: Sequence[Panel]) -> Any:
    """With one group of panels, and no heading."""
    grid = _Grid.of(panels)
    figure.set_size_inches(_WIDTH * max(grid.columns, 1.5), sum(grid.heights) + 0.3)
    figure.set_layout_engine("constrained")
    grid.draw(figure)
    return figure


def _fill_groups(figure: Any, pictures: Sequence[Picture]) -> None:
    """Each under its heading. Small ones share a band of the figure."""
    bands: list[list[tuple[str, _Grid]]] = [[]]
    for picture in pictures:
        grid = _Grid.of(picture.panels)
        tall = [sum(each.heights) for _, each in [*bands[-1], ("", grid)]]
        is_full = sum(each.columns for _, each in bands[-1]) + grid.columns > _COLUMNS
        bands += [[]] * (is_full or max(tall) > _MOST_UNEVEN * min(tall))
        bands[-1].append((picture.heading, grid))
    heights = [max(sum(grid.heights) for _, grid in band) + _HEADING for band in bands]
    columns = max(sum(grid.columns for _, grid in band) for band in bands)
    figure.set_size_inches(_WIDTH * columns, sum(heights))
    figure.set_layout_engine("constrained")
    cells = figure.add_gridspec(len(bands), columns, height_ratios=heights)
    for index, band in enumerate(bands):
        first = 0
        for heading, grid in band:
            part = figure.add_subfigure(cells[index, first : (first := first + grid.columns)])
            part.suptitle(heading, x=0.01, ha="left", weight="bold")
            grid.draw(part)


def find(pictures: Sequence[Picture], heading: str) -> Picture | None:
    """By the start of its heading, in any letter case."""
    shown = (picture for picture in pictures if picture.panels)
    return next((x for x in shown if x.heading.lower().startswith(str(heading).lower())), None)


def chosen(pictures: Sequence[Picture], heading: str | None) -> Sequence[Picture]:
    """The one with this heading, if any is given."""
    if heading is None:
        return pictures
    if found := find(pictures, heading):
        return [found]
    known = ", ".join(picture.heading for picture in pictures if picture.panels)
    raise InputError(f"There is no picture {heading!r}. There are: {known or 'none'}.")


def _nothing(axes: Any) -> None:
    axes.set_axis_off()
    axes.text(0.5, 0.5, "There is nothing to draw. See summary().", ha="center")


def plot(pictures: Sequence[Picture], alarm: str, figure: Any = None) -> Any:
    """On a new figure of pyplot's, unless one is given."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    shown = [picture for picture in pictures if picture.panels]
    if len(shown) > 1:
        _fill_groups(figure, shown)
    else:
        fill(figure, shown[0].panels if shown else [_nothing])
    if alarm:
        figure.suptitle(alarm, color=ACCENT, weight="bold")
    return figure


def require_picture_name(path: str | os.PathLike[str]) -> str:
    """Returns the format."""
    if (suffix := PurePath(path).suffix.lower()) not in FORMATS:
        raise InputError(f"{path}: a picture's name must end in .png, .pdf or .svg.")
    return suffix[1:]


def save(pictures: Sequence[Picture], alarm: str, path: str | os.PathLike[str]) -> None:
    """To a new file, whose text can be edited, as journals ask."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    kind = require_picture_name(path)
    with rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}), open_new(path) as stream:
        plot(pictures, alarm, Figure()).savefig(
            stream, format=kind, dpi=150 if kind == "png" else 300
        )
