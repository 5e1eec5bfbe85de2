"""The command that takes another sampler's output."""

from typing import Any

import click

import distmcml
from distmcml.cli import options, output


@click.command("diagnose", short_help="Say how precise any sampler's output is.")
@click.argument("files", metavar="CHAIN_FILE...", nargs=-1, required=True)
@click.option("--columns", metavar="A,B,...", help="Use only these.  [default: all]")
@click.option("--exclude", metavar="A,B,...", help="Leave these out.")
@click.option("--burn-in", type=int, help="Draws to drop from each chain.  [default: 0]")
@click.option("--batch-size", metavar="N|auto|sqrt|cuberoot", help="[default: auto]")
@click.option("--eps", type=float, help="Precision, in standard deviations.  [default: 0.05]")
@options.rule
@options.alpha
@options.as_json
@options.quiet
def _diagnose(files: tuple[str, ...], as_json: bool, quiet: bool, **given: Any) -> int:
    """Give the Monte Carlo errors and ESS of any sampler's output, and the draws still needed.

    Each file is CSV, Parquet, Stan CSV or CODA, and holds one chain, or several with a column
    called 'chain'. The exit code is 0 if the precision is reached, and 3 if it is not.
    """
    if (given["batch_size"] or "").isdecimal():
        given["batch_size"] = int(given["batch_size"])
    return output.print_result(distmcml.diagnose(files, **options.chosen(given)), as_json)


COMMAND = _diagnose
