"""The entry point. Numerical modules are imported late, so that help and errors come at once."""

import os
import signal
import sys
import warnings

import click

import distmcml
from distmcml.cli import diagnose, doctor, jobs, models, networks, report, segment
from distmcml.cli.output import BAD_INPUT, INTERRUPTED, showing_notices
from distmcml.errors import ConvergenceWarning, InputError, printable
from distmcml.files.examples import EXAMPLES, PREFIX


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(distmcml.__version__, prog_name="distmcml")
def cli() -> None:
    """Monte Carlo likelihoods and network walks that stop by themselves, with true error bars.

    Try: distmcml fit autologistic example:hopkins
    """


for _command in (*models.COMMANDS, *networks.COMMANDS):
    cli.add_command(_command)
for _module in (segment, diagnose, jobs, report, doctor):
    cli.add_command(_module.COMMAND)


@cli.command("examples")
def _examples() -> None:
    """List the bundled data sets."""
    for name, example in EXAMPLES.items():
        click.echo(f"{PREFIX}{name}\n  {example.description}\n  {example.credit}")
        click.echo(f"  distmcml {example.command.format(PREFIX + name)}")


def execute(arguments: list[str]) -> int:
    """Run one command line, and return its exit code."""
    try:
        with (
            warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
            showing_notices(),
        ):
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
            "error: out of memory. Use fewer chains or draws, or pack a large graph first with "
            "'distmcml graph pack'.",
            err=True,
        )
    except click.Abort:
        click.echo("Interrupted.", err=True)
        return INTERRUPTED
    return BAD_INPUT


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    code = execute(sys.argv[1:])
    if code == INTERRUPTED:
        # A normal exit would wait for the threads that are still inside a kernel.
        sys.stdout.flush()
        os._exit(code)
    sys.exit(code)
