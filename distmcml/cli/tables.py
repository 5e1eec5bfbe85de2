"""The commands that set several fits side by side."""

import os
from typing import Any

import click

import distmcml
from distmcml.cli import options, output

_results = click.argument("results", metavar="[NAME=]RUN...", nargs=-1, required=True)


def _named(results: tuple[str, ...]) -> tuple[list[str], dict[str, Any]]:
    """The paths, and their names as an argument if any is given."""
    pairs = [
        text.split("=", 1) if "=" in text and not os.path.exists(text) else [text, text]
        for text in results
    ]
    names, paths = map(list, zip(*pairs, strict=True))
    return paths, {} if names == paths else {"names": names}


@click.command("compare", short_help="Compare fits by AIC, BIC and likelihood ratio.")
@_results
@options.as_json
def _compare(results: tuple[str, ...], as_json: bool) -> int:
    """Compare fits of the same data: folders that --out made, or files of what --json printed."""
    paths, names = _named(results)
    output.print_summary(distmcml.compare(*paths, **names), as_json)
    return 0


@click.command("table", short_help="Set the estimates of several models side by side.")
@_results
@click.option(
    "--format",
    type=click.Choice(["text", "markdown", "latex", "csv"]),
    help="[default: text, or as the file's name says]",
)
@click.option("--ratios", is_flag=True, help="Odds or rate ratios, with 95% intervals.")
@click.option("--stars/--no-stars", default=True, help="Mark small p-values.")
@click.option("--save", metavar="FILE", help="A new file: .txt, .md, .tex or .csv.")
@options.as_json
def _table(
    results: tuple[str, ...], format: str | None, save: str | None, as_json: bool, **given: Any
) -> int:
    """Make a paper's table of fits or posteriors: folders that --out made, or files of what --json
    printed."""
    paths, names = _named(results)
    table = distmcml.table(*paths, **names, **given)
    if save:
        table.save(save, format)
    if as_json:
        output.print_json(table.to_dict())
    elif not save:
        click.echo(table.render(format or "text"))
    return 0


COMMANDS = _compare, _table
