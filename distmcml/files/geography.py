"""Where on the Earth a raster's cells, or a table's polygons, lie."""

from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats, Integers

# Two grids are one if their corners are within this share of a cell.
_TOLERANCE = 0.01


class Georeference(NamedTuple):
    """A grid's place: x = a·col + b·row + c and y = d·col + e·row + f, from its outer corner.

    `crs` is the coordinate reference system as WKT, or empty if that is not known.
    """

    crs: str
    transform: tuple[float, ...]

    @classmethod
    def of_centres(
        cls, rows: Integers, ys: Floats, cols: Integers, xs: Floats, crs: str = ""
    ) -> "Georeference | None":
        """From the coordinates of some rows and columns. None unless they are evenly spaced."""
        lines = []
        for indices, values in ((cols, xs), (rows, ys)):
            if not np.ptp(indices):
                return None
            step, start = np.polyfit(indices, values - values[0], 1)
            if np.abs(values - values[0] - start - step * indices).max() > abs(step) / 4:
                return None
            lines.append([float(f"{x:.12g}") for x in (step, values[0] + start - step / 2)])
        (across, left), (down, top) = lines
        return cls(crs, (across, 0.0, left, 0.0, down, top))

    def at(self, rows: Any, cols: Any) -> tuple[Any, Any]:
        """x and y, for positions counted in cells from the corner."""
        a, b, c, d, e, f = self.transform
        return a * cols + b * rows + c, d * cols + e * rows + f


class Polygons(NamedTuple):
    """A Shapely geometry for each row of a table."""

    shapes: Array
    crs: str


class Geography(NamedTuple):
    """What is needed to draw or to write a value at each site.

    Attributes
    ----------
    shape, places : tuple of int and ndarray of shape (axes, sites), or None
        Of a lattice: its size, and each site's indices.
    """

    shape: tuple[int, ...] = ()
    places: Integers | None = None
    georeference: Georeference | None = None
    polygons: Polygons | None = None

    @property
    def has_map(self) -> bool:
        return self.places is not None or self.polygons is not None

    def to_grid(self, values: Array, dtype: Any = float) -> Array:
        """With NaN outside the region."""
        assert self.places is not None
        grid = np.full(self.shape, np.nan, dtype)
        grid[*self.places] = values
        return grid


def crs_name(wkt: str) -> str:
    from rasterio.crs import CRS

    authority = CRS.from_wkt(wkt).to_authority()
    return ":".join(authority) if authority else repr([*wkt.split('"'), ""][1])


def _is_same_crs(one: str, other: str) -> bool:
    from rasterio.crs import CRS

    first, second = CRS.from_wkt(one), CRS.from_wkt(other)
    return bool(first == second or (first.to_authority() or 0) == second.to_authority())


def differences(
    shapes: tuple[tuple[int, ...], tuple[int, ...]],
    one: Georeference | None,
    other: Georeference | None,
) -> list[str]:
    """How the first of two grids differs from the second. What either leaves unsaid does not."""
    sizes = [" x ".join(map(str, shape)) for shape in shapes]
    found = [f"it has {sizes[0]} cells, not {sizes[1]}"] * (sizes[0] != sizes[1])
    if one is None or other is None:
        return found
    if one.crs and other.crs and not _is_same_crs(one.crs, other.crs):
        return [*found, f"its CRS is {crs_name(one.crs)}, not {crs_name(other.crs)}"]
    own, wanted = (np.reshape(each.transform, (2, 3)) for each in (one, other))
    slack = _TOLERANCE * np.abs(wanted[:, :2]).max(axis=1)

    def pairs(*values: Floats) -> list[str]:
        return [f"({x:.12g}, {y:.12g})" for x, y in values]

    if (np.abs(own - wanted)[:, :2] @ shapes[1][:-3:-1] > slack).any():
        steps = pairs(own.diagonal(), wanted.diagonal())
        is_turned = steps[0] == steps[1]
        found.append(
            "it is rotated" if is_turned else "its cells step by {}, not {}".format(*steps)
        )
    if (np.abs(own - wanted)[:, 2] > slack).any():
        found.append("its corner is at {}, not {}".format(*pairs(own[:, 2], wanted[:, 2])))
    return found
