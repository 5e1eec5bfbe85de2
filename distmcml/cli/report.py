"""The command that draws a run."""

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
@options.trust
@options.quiet
def _report(run: str, save: str | None, simulate: bool, trust: bool, quiet: bool) -> None:
    """Write one self-contained HTML page about the folder RUN, which --out made, and print its
    path."""
    from distmcml.cli import display

    with display.showing_progress(quiet) as progress:
        path = distmcml.report(run, save, simulate=simulate, trust=trust, progress=progress)
    click.echo(printable(str(path)))


COMMAND = _report
