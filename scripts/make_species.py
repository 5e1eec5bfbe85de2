"""Make the rasters of the species tutorial: real land, with a made-up climate and species.

.venv/bin/python scripts/make_species.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import rasterio
from matplotlib import cbook
from rasterio import warp
from scipy import ndimage

import distmcml

FORMULA = "y ~ scale(temperature) + I(scale(temperature)^2) + scale(rainfall)"
TRUTH = -1.2, 0.3, -0.6, 0.35, 0.8
WARMING = 2.0


def main(folder):
    sample, rng = cbook.get_sample_data("topobathy.npz"), np.random.default_rng(1)
    altitude = np.where(sample["topo"] > 0, sample["topo"], np.nan)[::-1]
    # Its rows are evenly spaced in Mercator's projection.
    corners = sample["longitude"][[0, -1]] - 360, sample["latitude"][[-1, 0]]
    xs, ys = warp.transform("EPSG:4326", "EPSG:3857", *corners)
    across, down = np.diff([xs, ys]).ravel() / (np.array(altitude.shape[::-1]) - 1)
    transform = rasterio.Affine(across, 0, xs[0] - across / 2, 0, down, ys[0] - down / 2)

    def smooth(cells):
        field = ndimage.gaussian_filter(rng.normal(size=altitude.shape), cells)
        return field / field.std()

    east = np.linspace(0, 1, altitude.shape[1])
    temperature = np.round(10.5 - altitude / 200 + 0.5 * smooth(6), 1)
    rainfall = np.round(2600 - 1200 * east + 350 * smooth(8) + 0 * altitude, -1)
    climate = {"temperature": temperature, "rainfall": rainfall}
    blank = distmcml.Autologistic(0 * altitude, FORMULA, covariates=climate)
    presence = distmcml.simulate(blank, TRUTH, seed=1).draws[0]
    place = {"crs": "EPSG:3857", "transform": transform, "compress": "deflate"}
    size = {"height": altitude.shape[0], "width": altitude.shape[1], "count": 1}
    for name, grid in {"presence": presence, **climate, "warmer": temperature + WARMING}.items():
        dtype, nodata = ("uint8", 255) if name == "presence" else ("float32", -9999)
        with rasterio.open(
            folder / f"{name}.tif", "w", dtype=dtype, nodata=nodata, **place, **size
        ) as file:
            file.write(np.nan_to_num(grid, nan=nodata).astype(dtype), 1)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
