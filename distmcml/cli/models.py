"""The commands that take a model."""

from collections.abc import Callable
from typing import Any

import click

import distmcml
from distmcml.cli import options, output
from distmcml.errors import printable
from distmcml.likelihood.settings import METHODS

_MODELS = {
    "autologistic": ("Autologistic", "A binary field with values 0 and 1."),
    "ising": ("Ising", "A binary field with values -1 and +1."),
}
_DATA_HELP = """
DATA is a grid whose empty cells are outside the region, a table with 'row' and 'col' columns, a
table of sites to go with --edges, or example:NAME.
"""


class _ModelGroup(click.Group):
    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if args[0] not in self.commands:
            ctx.fail(f"Name the model first: {' or '.join(self.commands)}, not {args[0]!r}.")
        return super().resolve_command(ctx, args)


def _for_each_model(name: str, summary: str) -> Callable[[Callable[..., Any]], click.Group]:
    """Make a command with a subcommand for each model, whose function is given the class name."""

    def register(function: Callable[..., Any]) -> click.Group:
        group = _ModelGroup(
            name,
            help=f"{summary} For the options, see 'distmcml {name} MODEL --help'.",
            options_metavar="",
            subcommand_metavar="MODEL DATA [OPTIONS]",
        )
        parameters = click.command()(function).params
        for model, (class_name, description) in _MODELS.items():
            command = click.Command(
                model,
                params=parameters,
                callback=lambda class_name=class_name, **given: function(
                    class_name, **options.chosen(given)
                ),
                help=f"{description} {summary}\n{_DATA_HELP}",
                short_help=description,
            )
            group.add_command(command)
        return group

    return register


def _build_model(class_name: str, given: dict[str, Any]) -> Any:
    """Takes the model's own options out of `given`."""
    own = {name: given.pop(name) for name in ("data", *options.LATTICE) if name in given}
    return getattr(distmcml, class_name)(**own)


@_for_each_model("fit", "Find the maximum-likelihood estimate.")
@click.argument("data")
@options.lattice
@click.option("--method", type=click.Choice(METHODS), help="[default: auto]")
@click.option("--start", type=options.Numbers(), help="[default: the pseudo-likelihood estimate]")
@options.scan
@click.option("--eps", type=float, help="Precision, in standard errors.  [default: 0.05]")
@options.rule
@options.sampling
def _fit(class_name: str, as_json: bool, quiet: bool, **given: Any) -> int:
    from distmcml.cli import display

    with display.showing_progress(quiet, given.get("eps", 0.05)) as progress:
        result = distmcml.fit(_build_model(class_name, given), progress=progress, **given)
    return output.print_result(result, as_json)


@_for_each_model("statistics", "Print the sufficient statistics of the data.")
@click.argument("data")
@options.lattice
@options.as_json
@options.quiet
def _statistics(class_name: str, as_json: bool, quiet: bool, **given: Any) -> int:
    model = _build_model(class_name, given)
    found = distmcml.statistics(model)
    if as_json:
        estimates = [{"name": k, "value": v, "se": None, "mcse": None} for k, v in found.items()]
        output.print_json(
            {"model": model.description, "estimates": estimates, "warnings": list(model.notes)}
        )
    else:
        click.echo(model.description)
        width = max(len(printable(name)) for name in found)
        for name, value in found.items():
            click.echo(f"{printable(name):<{width}}  {value:.12g}")
    output.print_notes(*model.notes)
    return 0


@_for_each_model("simulate", "Draw from the model, on a rectangle or on the sites of DATA.")
@click.argument("data", required=False)
@click.option("--params", type=options.Numbers(), required=True, help="The dependence is last.")
@click.option("--shape", type=options.Shape(), help="A rectangle, in place of DATA.")
@click.option("--draws", type=int, help="[default: 1]")
@click.option("--save", metavar="FILE", help="Write the draws to a new CSV file.")
@options.lattice
@options.scan
@click.option("--eps", type=float, help="Draw until the mean statistics have this precision.")
@options.sampling
def _simulate(
    class_name: str, as_json: bool, quiet: bool, save: str | None = None, **given: Any
) -> int:
    from distmcml.cli import display, fields

    with fields.new_file(save) as stream:
        with display.showing_progress(quiet) as progress:
            model = _build_model(class_name, given)
            result = distmcml.simulate(model, progress=progress, **given)
        if len(result.draws) and (save or not as_json):
            fields.write_fields(stream, result.draws, model)
    if as_json:
        output.print_json(
            {"model": model.description, "params": given["params"], **result.to_dict()}
        )
    output.print_notes(*result.warnings)
    if not (quiet and result.stop.converged):
        output.print_notes(f"{result.stop.message} The seed was {result.run.seed}.")
    return 0 if result.stop.converged else output.NOT_TRUSTWORTHY


COMMANDS = _fit, _statistics, _simulate
