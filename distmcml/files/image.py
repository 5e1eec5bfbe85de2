"""Images, as grids of grey levels."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from distmcml.errors import InputError
from distmcml.files.grid import Grid, grid_from_memory
from distmcml.files.limits import MAX_CELLS
from distmcml.files.paths import locate

_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".gif", ".bmp", ".pgm", ".pbm", ".ppm")
_FORMATS = ("PNG", "TIFF", "JPEG", "GIF", "BMP", "PPM")


def is_image(source: str) -> bool:
    return Path(source).suffix.lower() in _SUFFIXES


def grey_levels(colours: Any, notes: list[str], source: str) -> Any:
    """From red, green and blue, along the last axis."""
    if (colours != colours[..., :1]).any():
        notes.append(f"{source}: colours were turned into grey levels.")
    return colours @ [299, 587, 114] / 1000


def _grey(image: Any, notes: list[str], source: str) -> Any:
    """Transparent pixels are masked."""
    if image.mode == "F" or image.mode.startswith("I"):
        levels = np.asarray(image)
        return np.ma.array(levels, mask=levels == image.info.get("transparency", np.nan))
    colours = np.asarray(image.convert("RGBA"))
    return np.ma.array(grey_levels(colours[..., :3], notes, source), mask=colours[..., 3] == 0)


def _coloured(image: Any) -> Any:
    colours = np.asarray(image.convert("RGBA"))
    return np.ma.array(colours[..., :3], mask=np.repeat(colours[..., 3:] == 0, 3, axis=-1))


def _read_pages(source: str, read: Callable[[Any], Any]) -> Any:
    """The pages of a stack are layers."""
    from PIL import Image, ImageSequence

    try:
        with (
            warnings.catch_warnings(action="ignore"),
            Image.open(locate(source), formats=_FORMATS) as file,
        ):
            if file.width * file.height * getattr(file, "n_frames", 1) > MAX_CELLS:
                raise ValueError(f"it has more than {MAX_CELLS:,} pixels")
            pages = [read(page) for page in ImageSequence.Iterator(file)]
            return np.ma.stack(pages) if len(pages) > 1 else pages[0]
    except Exception as error:  # a decoder can fail in any way
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{source}: cannot be read as an image: {reason}.") from None


def read_colours(source: str) -> Any:
    """A masked array, whose last axis has red, green and blue."""
    return _read_pages(source, _coloured)


def read_image(source: str) -> Grid:
    notes: list[str] = []
    grid = grid_from_memory(_read_pages(source, lambda page: _grey(page, notes, source)), source)
    grid.notes += dict.fromkeys(notes)
    return grid
