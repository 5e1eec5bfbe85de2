"""The commands. The numerical modules are imported late, so that help and errors come at once."""

import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

import click

import distmcml
from distmcml.cli import options
from distmcml.errors import ConvergenceWarning, InputError, printable
from distmcml.files.examples import EXAMPLES, PREFIX
from distmcml.likelihood.settings import METHODS

BAD_INPUT, NOT_TRUSTWORTHY, INTERRUPTED = 2, 3, 130

_MODELS = {
    "autologistic": ("Autologistic", "A binary field with values 0 and 1."),
    "ising": ("Ising", "A binary field with values -1 and +1."),
}
_DATA_HELP = """
DATA is a grid whose empty cells are outside the region, a table with 'row' and 'col' columns, a
table of sites to go with --edges, or example:NAME.
"""


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(distmcml.__version__, prog_name="distmcml")
def cli() -> None:
    """Monte Carlo maximum likelihood that stops by itself, with true error bars.

    Try: distmcml fit autologistic example:hopkins
    """


class _ModelGroup(click.Group):
    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if args[0] not in self.commands:
            ctx.fail(f"Name the model first: {' or '.join(self.commands)}, not {args[0]!r}.")
        return super().resolve_command(ctx, args)


def _for_each_model(name: str, summary: str) -> Callable[[Callable[..., Any]], None]:
    """Make a command with a subcommand for each model, whose function is given the class name."""

    def register(function: Callable[..., Any]) -> None:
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
                    class_name, **{key: value for key, value in given.items() if value is not None}
                ),
                help=f"{description} {summary}\n{_DATA_HELP}",
                short_help=description,
            )
            group.add_command(command)
        cli.add_command(group)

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
@click.option("--rule", type=click.Choice(["volume", "width", "ess"]), help="[default: volume]")
@options.sampling
def _fit(class_name: str, as_json: bool, quiet: bool, **given: Any) -> int:
    from distmcml.cli import display, output

    with display.showing_progress(quiet, given.get("eps", 0.05)) as progress:
        result = distmcml.fit(_build_model(class_name, given), progress=progress, **given)
    if as_json:
        output.print_json(result.to_dict())
        output.print_notes(*result.warnings)
    else:
        click.echo(result.summary())
    if not result.converged and (as_json or not sys.stdout.isatty()):
        output.print_notes(f"Not converged. {result.stop.message}")
    return 0 if result.converged else NOT_TRUSTWORTHY


@_for_each_model("statistics", "Print the sufficient statistics of the data.")
@click.argument("data")
@options.lattice
@options.as_json
@options.quiet
def _statistics(class_name: str, as_json: bool, quiet: bool, **given: Any) -> int:
    from distmcml.cli import output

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
    from distmcml.cli import display, output

    with output.new_file(save) as stream:
        with display.showing_progress(quiet) as progress:
            model = _build_model(class_name, given)
            result = distmcml.simulate(model, progress=progress, **given)
        if len(result.draws) and (save or not as_json):
            output.write_fields(stream, result.draws, model)
    if as_json:
        output.print_json(
            {"model": model.description, "params": given["params"], **result.to_dict()}
        )
    output.print_notes(*result.warnings)
    if not (quiet and result.stop.converged):
        output.print_notes(f"{result.stop.message} The seed was {result.run.seed}.")
    return 0 if result.stop.converged else NOT_TRUSTWORTHY


@cli.command("examples")
def _examples() -> None:
    """List the bundled data sets."""
    for name, example in EXAMPLES.items():
        click.echo(f"{PREFIX}{name}\n  {example.description}\n  {example.credit}")
        click.echo(f"  distmcml fit {example.model} {PREFIX}{name}")


def execute(arguments: list[str]) -> int:
    """Run one command line, and return its exit code."""
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return cli.main(arguments, prog_name="distmcml", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "distmcml"
        click.echo(f"error: {error.format_message()} See '{path} --help'.", err=True)
    except InputError as error:
        click.echo(f"error: {printable(str(error))}", err=True)
    except MemoryError:
        click.echo(
            "error: out of memory. Use a smaller lattice, or fewer chains or draws.", err=True
        )
    except click.Abort:
        click.echo("Interrupted.", err=True)
        return INTERRUPTED
    return BAD_INPUT


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    code = execute(sys.argv[1:])
    if code == INTERRUPTED:
        # A normal exit would wait for the threads that are still inside a kernel.
        sys.stdout.flush()
        os._exit(code)
    sys.exit(code)
