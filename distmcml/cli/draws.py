"""Writing draws and maps to users' files, in forms that `fit` reads back."""

import csv
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from distmcml.arrays import Array
from distmcml.errors import InputError
from distmcml.files.image import is_image

_NUMBER = re.compile(r"[+-]?[\d.]+(e[+-]?\d+)?")


@contextmanager
def new_file(path: str | None) -> Iterator[TextIO]:
    """A file that did not exist, removed again if nothing is written to it; or standard output."""
    if path is None:
        yield sys.stdout
        return
    try:
        stream = open(path, "x", encoding="utf-8", newline="")  # noqa: SIM115
        try:
            with stream:
                yield stream
        except BaseException:
            Path(path).unlink()
            raise
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}. Choose another.") from None
    if not Path(path).stat().st_size:
        Path(path).unlink()


def require_new(files: dict[str, str]) -> None:
    """By their options. A bad name is to be refused before the run, not after it."""
    with ExitStack() as stack:
        for option, path in files.items():
            may_be_png = option == "labels"
            if is_image(path) and not (may_be_png and _is_png(path)):
                raise InputError(
                    f"{path}: this is written as text{' or as .png' * may_be_png}. Rename it."
                )
            stack.enter_context(new_file(path))


def _is_png(path: str) -> bool:
    return path.lower().endswith(".png")


def _as_text(name: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    text = str(name)
    is_risky = text.startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if is_risky else name


def write_posterior(stream: TextIO, result: Any) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(["chain", *map(_as_text, result.names)])
    for chain, rows in enumerate(result.chains.tolist(), 1):
        writer.writerows([chain, *row] for row in rows)


def write_draws(stream: TextIO, draws: Array, model: Any) -> None:
    (_write_graphs if draws.dtype == object else _write_fields)(stream, draws, model)


def _write_graphs(stream: TextIO, draws: Array, model: Any) -> None:
    """An edge list, with a column that numbers the draws if there are several."""
    writer, names = csv.writer(stream, lineterminator="\n"), list(map(_as_text, model.nodes))
    writer.writerow(["source", "target", *["draw"] * (len(draws) > 1)])
    for count, edges in enumerate(draws, 1):
        label = [count] * (len(draws) > 1)
        writer.writerows([names[tail], names[head], *label] for tail, head in edges.tolist())


def write_labels(path: str, result: Any) -> None:
    """A picture has evenly spaced greys, and is transparent outside the region."""
    labels, classes = result.labels, result.probabilities.shape[-1]
    with new_file(path) as stream:
        if not _is_png(path):
            _write_grid(stream, labels, lambda values: values.astype(int).astype(str))
            return
        from PIL import Image

        grey = np.round(np.nan_to_num(labels) * 255 / (classes - 1)).reshape(-1, labels.shape[-1])
        alpha = 255 * ~np.isnan(labels).reshape(grey.shape)
        Image.fromarray(np.dstack([grey, alpha]).astype(np.uint8)).save(stream.buffer, "PNG")


def write_probabilities(path: str, result: Any) -> None:
    places = np.array(list(result._sites.values()))
    chances = result.probabilities[*(places - result._origin[:, None])]
    with new_file(path) as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow([*result._sites, "label", *(f"p[{k}]" for k in range(chances.shape[1]))])
        for site, row in zip(places.T.tolist(), chances, strict=True):
            writer.writerow([*site, row.argmax(), *(f"{chance:.4g}" for chance in row)])


def _write_grid(stream: TextIO, grid: Array, spell: Callable[[Array], Array]) -> None:
    """In 3-D, a table of the cells."""
    writer, inside = csv.writer(stream, lineterminator="\n"), ~np.isnan(grid)
    texts = [_as_text(text) for text in spell(grid[inside]).tolist()]
    if grid.ndim == 3:
        writer.writerow(["layer", "row", "col", "y"])
        writer.writerows([*cell, y] for cell, y in zip(np.argwhere(inside) + 1, texts, strict=True))
        return
    cells = np.full(grid.shape, "NA" if grid.shape[1] == 1 else "", object)
    cells[inside] = texts
    writer.writerows(cells.tolist())


def _write_fields(stream: TextIO, draws: Array, model: Any) -> None:
    """One draw on a lattice is a grid. Anything else is a table, with a column for each draw."""
    if draws.ndim == 3 and len(draws) == 1:
        _write_grid(stream, draws[0], model._spell)
        return
    writer = csv.writer(stream, lineterminator="\n")
    names = ["y"] if len(draws) == 1 else [f"y{count + 1}" for count in range(len(draws))]
    labels, by_site = model._region.site_columns(), model._region.by_site(draws).T
    writer.writerow([*labels, *names])
    for site, values in zip(zip(*labels.values(), strict=True), by_site, strict=True):
        writer.writerow(map(_as_text, [*site, *model._spell(values).tolist()]))
