"""The command that draws a run."""

from typing import Any

import click

import distmcml
from distmcml.cli import options
from distmcml.errors import printable


@click.command("report", short_help="Write a page of pictures about a run.")
@click.argument("run")
@click.option(
    "--save",
    metavar="FILE",
    help="A new file: HTML, or PDF, SVG or PNG for the pictures alone.  [default: RUN/report.html]",
)
@click.option("--simulate/--no-simulate", default=True, help="Set simulated data beside the real.")
@click.option("--only", metavar="HEADING", help="Save one group of pictures, such as maps.")
@options.trust
@options.quiet
def _report(run: str, quiet: bool, **given: Any) -> None:
    """Write one self-contained HTML page about the folder RUN, which --out made, and print its
    path."""
    from distmcml.cli import display

    with display.showing_progress(quiet) as progress:
        path = distmcml.report(run, progress=progress, **given)
    click.echo(printable(str(path)))


COMMAND = _report
