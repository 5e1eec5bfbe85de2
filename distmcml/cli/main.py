"""The commands. Numerical modules are imported late, so that help and errors come at once."""

import errno
import os
import sys
import warnings
from contextlib import suppress

import click

import distmcml
from distmcml.cli import compile as compiling
from distmcml.cli import (
    diagnose,
    doctor,
    jobs,
    models,
    networks,
    predictions,
    report,
    segment,
    tables,
)
from distmcml.cli.output import BAD_INPUT, INTERRUPTED, showing_notices
from distmcml.errors import ConvergenceWarning, InputError, printable
from distmcml.files.examples import EXAMPLES, PREFIX, save_tutorial_files

_OUTPUT_FAULTS = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EPIPE, errno.EIO, errno.EROFS


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(distmcml.__version__, prog_name="distmcml")
def cli() -> None:
    """Monte Carlo likelihoods and network walks that stop by themselves, with true error bars.

    Try: distmcml fit autologistic example:hopkins
    """


for _command in (*models.COMMANDS, *predictions.COMMANDS, *tables.COMMANDS, *networks.COMMANDS):
    cli.add_command(_command)
for _module in (segment, diagnose, jobs, report, doctor, compiling):
    cli.add_command(_module.COMMAND)


@cli.command("examples")
@click.option("--save", metavar="FOLDER", help="Copy the files of the tutorials there.")
def _examples(save: str | None) -> None:
    """List the bundled data sets."""
    if save:
        click.echo(" ".join(path.name for path in save_tutorial_files(save)))
        return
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
            code = cli.main(arguments, prog_name="distmcml", standalone_mode=False) or 0
        sys.stdout.flush()  # here, a full disk can still be reported
        return code
    except click.exceptions.NoArgsIsHelpError as error:
        _complain(error.format_message())
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "distmcml"
        _complain(f"error: {error.format_message()} See '{path} --help'.")
    except InputError as error:
        _complain(f"error: {error}")
    except MemoryError:
        _complain(
            "error: out of memory. Use fewer chains or draws, or pack a large graph first with "
            "'distmcml graph pack'."
        )
    except OSError as error:
        if error.errno not in _OUTPUT_FAULTS:
            raise
        where = error.filename or "the output"
        _complain(f"error: {where} cannot be written: {error.strerror}. Send it elsewhere.")
    except click.Abort:
        _complain("Interrupted.")
        return INTERRUPTED
    return BAD_INPUT


def _complain(message: str) -> None:
    with suppress(OSError):
        click.echo(printable(message), err=True)


def run(arguments: list[str]) -> None:
    """As `execute`, and then ends the process."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    code = execute(arguments)
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:  # Python would try again as it exits, and print that failure
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    if code == INTERRUPTED:
        # A normal exit would wait for the threads that are still inside a kernel.
        os._exit(code)
    sys.exit(code)


def main() -> None:
    """The same entry as `distmcml.__main__`, for scripts that name this module."""
    from distmcml.__main__ import main as entry

    entry()
