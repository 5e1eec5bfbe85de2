"""The command that segments an image."""

from typing import Any

import click

from distmcml.cli import options
from distmcml.cli.jobs import run_job


@click.command("segment", short_help="Find the classes hidden under a noisy image.")
@click.argument("image")
@click.option("--classes", type=int, help="[default: 2]")
@click.option(
    "--bands",
    is_flag=False,
    flag_value="",
    callback=lambda ctx, param, given: given and given.split(",") if given != "" else True,
    metavar="[A,B,...]",
    help="Use a picture's colours, a raster's bands or a table's columns: all, or those named.",
)
@click.option("--class-variances", is_flag=True, default=None, help="A variance for each class.")
@click.option("--dependence", type=float, help="Hold it at this value.  [default: inferred]")
@options.lattice
@click.option(
    "--labels",
    metavar="FILE",
    help="Write the label map to a new CSV, PNG, GeoTIFF or GeoPackage file.",
)
@click.option(
    "--probabilities",
    metavar="FILE",
    help="Write those of each pixel to a new CSV, GeoTIFF or GeoPackage file.",
)
@click.option("--eps", type=float, help="Precision, in posterior SDs.  [default: 0.05]")
@options.rule
@options.sampling
def _segment(**given: Any) -> int:
    """Segment IMAGE, a picture or a grid of grey levels, by a hidden Ising or Potts model. The
    classes' means, the noise and the dependence are all inferred."""
    return run_job("segment", given)


COMMAND = _segment
