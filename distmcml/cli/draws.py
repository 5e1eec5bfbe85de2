"""Writing draws and maps to users' files, in forms that `fit` reads back."""

import csv
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

import numpy as np

from distmcml.arrays import Array
from distmcml.errors import InputError
from distmcml.files.atomic import open_new, require_writable
from distmcml.files.csv_writer import CsvWriter
from distmcml.files.export import RASTER, VECTOR, suffix_of
from distmcml.files.image import is_image
from distmcml.files.labels import whole_number
from distmcml.plotting.figure import require_picture_name

_GIS = *RASTER, *VECTOR


@contextmanager
def new_file(path: str | None) -> Iterator[TextIO]:
    """A file that appears whole or not at all; or standard output."""
    if path is None:
        yield sys.stdout
        return
    with open_new(path) as stream:
        text = io.TextIOWrapper(stream, "utf-8", "backslashreplace", newline="", write_through=True)
        try:
            yield text
        finally:
            with suppress(OSError):
                text.detach()


def require_new(files: dict[str, str]) -> None:
    """By their options. A bad name is to be refused before the run, not after it."""
    if len(set(map(os.path.abspath, files.values()))) < len(files):
        raise InputError("Two outputs have the same name. Choose another for one.")
    for option, path in files.items():
        others = {"labels": (".png", *_GIS), "probabilities": _GIS}.get(option, ())
        if option == "plot":
            require_picture_name(path)
        elif (is_image(path) or suffix_of(path) in _GIS) and suffix_of(path) not in others:
            listed = f" or as {', '.join(others)}" * bool(others)
            raise InputError(f"{path}: this is written as text{listed}. Rename it.")
        require_writable(path)


def write_posterior(stream: TextIO, result: Any) -> None:
    CsvWriter(stream).writerow(["chain", *result.names])
    for chain, rows in enumerate(result.chains.tolist(), 1):
        csv.writer(stream, lineterminator="\n").writerows([chain, *row] for row in rows)


def write_draws(stream: TextIO, result: Any, model: Any) -> None:
    if result.draws.dtype == object:
        _write_graphs(stream, result.draws, model, result.steps)
    else:
        (_write_fields if hasattr(model, "region") else _write_rows)(stream, result.draws, model)


def _write_rows(stream: TextIO, draws: Array, model: Any) -> None:
    """A mixed model's responses, with a line for each row of its data and a column for each
    draw."""
    writer = CsvWriter(stream)
    writer.writerow(
        ["row", *(["y"] if len(draws) == 1 else [f"y{k + 1}" for k in range(len(draws))])]
    )
    whole = draws if (draws % 1).any() else draws.astype(np.int64)
    for number, values in enumerate(whole.T.tolist(), 1):
        stream.write(",".join(map(str, [number, *values])) + "\n")


def _write_graphs(stream: TextIO, draws: Array, model: Any, steps: int) -> None:
    """An edge list, with columns for any values, networks or waves, and draws."""
    writer, collection = CsvWriter(stream), model.network.collection
    names, has_several = list(map(writer.cell, model.nodes)), len(draws) > (steps or 1)
    within = [f",{writer.cell(label)}" for label in model.node_networks] or [""] * len(names)
    headings = [model.response] * bool(model.response) + ([collection.column] if collection else [])
    writer.writerow(["source", "target", *headings, *["draw"] * has_several])
    last = whole_number(collection.labels[-1]) if collection else None
    for index, edges in enumerate(draws):
        count, step = divmod(index, steps or 1)
        end = f",{count + 1}\n" if has_several else "\n"
        if steps:
            within = [f",{int(last or 0) + step + 1}"] * len(names)
        stream.writelines(
            f"{names[tail]},{names[head]}{f',{value[0]}' if value else ''}{within[tail]}{end}"
            for tail, head, *value in edges.tolist()
        )


def write_labels(path: str, result: Any) -> None:
    """A picture has evenly spaced greys, and is transparent outside the region."""
    if suffix_of(path) in _GIS:
        result.save(path, probabilities=False)
        return
    labels, classes = result.labels, result.probabilities.shape[-1]
    with new_file(path) as stream:
        if suffix_of(path) != ".png":
            _write_grid(stream, labels, lambda values: values.astype(int).astype(str))
            return
        from PIL import Image, PngImagePlugin

        facts = PngImagePlugin.PngInfo()
        if result.is_provisional:
            facts.add_text("Warning", f"Provisional labels. {result.stop.message}")
        grey = np.round(np.nan_to_num(labels) * 255 / (classes - 1)).reshape(-1, labels.shape[-1])
        alpha = 255 * ~np.isnan(labels).reshape(grey.shape)
        picture = Image.fromarray(np.dstack([grey, alpha]).astype(np.uint8))
        picture.save(stream.buffer, "PNG", pnginfo=facts)


def write_probabilities(path: str, result: Any) -> None:
    if suffix_of(path) in _GIS:
        result.save(path)
        return
    chances, sites = (
        result._at_sites(),
        zip(*(each.tolist() for each in result._sites.values()), strict=True),
    )
    with new_file(path) as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow([*result._sites, "label", *(f"p[{k}]" for k in range(chances.shape[1]))])
        for site, row in zip(sites, chances, strict=True):
            writer.writerow([*site, row.argmax(), *(f"{chance:.4g}" for chance in row)])


def _write_grid(stream: TextIO, grid: Array, spell: Callable[[Array], Array]) -> None:
    """In 3-D, a table of the cells."""
    writer, inside = CsvWriter(stream), ~np.isnan(grid)
    texts = spell(grid[inside]).tolist()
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
        _write_grid(stream, draws[0], model.spell)
        return
    writer, labels = CsvWriter(stream), model.region.site_columns()
    by_site, one = model.region.by_site(draws).T, "value" if "y" in map(str.lower, labels) else "y"
    names = [one] if len(draws) == 1 else [f"y{count + 1}" for count in range(len(draws))]
    writer.writerow([*labels, *names])
    for site, values in zip(zip(*labels.values(), strict=True), by_site, strict=True):
        writer.writerow([*site, *model.spell(values).tolist()])
