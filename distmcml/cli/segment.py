"""The command that segments an image."""

import csv
from typing import Any, TextIO

import click

import distmcml
from distmcml.cli import options, output


def _write_picture(stream: TextIO, labels: Any, classes: int) -> None:
    """Evenly spaced greys, transparent outside the region."""
    import numpy as np
    from PIL import Image

    grey = np.round(np.nan_to_num(labels) * 255 / (classes - 1)).reshape(-1, labels.shape[-1])
    alpha = 255 * ~np.isnan(labels).reshape(grey.shape)
    Image.fromarray(np.dstack([grey, alpha]).astype(np.uint8)).save(stream.buffer, "PNG")


def _write_probabilities(stream: TextIO, result: Any) -> None:
    import numpy as np

    places = np.array(list(result._sites.values()))
    chances = result.probabilities[*(places - result._origin[:, None])]
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow([*result._sites, "label", *(f"p[{k}]" for k in range(chances.shape[1]))])
    for site, row in zip(places.T.tolist(), chances, strict=True):
        writer.writerow([*site, row.argmax(), *(f"{chance:.4g}" for chance in row)])


@click.command("segment", short_help="Find the classes hidden under a noisy image.")
@click.argument("image")
@click.option("--classes", type=int, help="[default: 2]")
@options.lattice
@click.option("--labels", metavar="FILE", help="Write the label map to a new CSV or PNG file.")
@click.option(
    "--probabilities", metavar="FILE", help="Write those of each pixel to a new CSV file."
)
@click.option("--eps", type=float, help="Precision, in posterior SDs.  [default: 0.05]")
@options.rule
@options.sampling
def _segment(as_json: bool, quiet: bool, **given: Any) -> int:
    """Segment IMAGE, a picture or a grid of grey levels, by a hidden Ising or Potts model. The
    classes' means, the noise and the dependence are all inferred."""
    from distmcml.cli import display, draws

    labels, probabilities = given.pop("labels"), given.pop("probabilities")
    with (
        draws.new_file(labels, may_be_png=True) as label_stream,
        draws.new_file(probabilities) as stream,
    ):
        with display.showing_progress(quiet, given["eps"] or 0.05) as progress:
            result = distmcml.segment(progress=progress, **options.chosen(given))
        if has_maps := bool(len(result._points)):
            if labels and labels.lower().endswith(".png"):
                _write_picture(label_stream, result.labels, len(result.names) - 2)
            elif labels:
                draws.write_grid(label_stream, result.labels, draws.whole_numbers)
            if probabilities:
                _write_probabilities(stream, result)
    code = output.print_result(result, as_json)
    if has_maps and not (labels or probabilities or quiet):
        output.print_notes("To save the maps, add --labels FILE or --probabilities FILE.")
    return code


COMMAND = _segment
