"""Printing results, and the exit codes."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from distmcml.errors import printable

BAD_INPUT, NOT_TRUSTWORTHY, INTERRUPTED = 2, 3, 130


class WithCheck:
    """A posterior and its predictive check, printed as one result."""

    def __init__(self, result: Any, check: Any) -> None:
        self._result, self._check = result, check
        self.stop, self.converged, self.warnings = result.stop, result.converged, result.warnings

    def to_dict(self) -> dict[str, Any]:
        return {**self._result.to_dict(), "predictive": self._check.to_dict()}

    def summary(self) -> str:
        return f"{self._result.summary()}\n\n{self._check.summary()}"


def print_json(document: dict[str, Any]) -> None:
    click.echo(json.dumps(document, allow_nan=False, indent=2))


def print_notes(*notes: str) -> None:
    for note in notes:
        click.echo(printable(note), err=True)


class _Notices(logging.Handler):
    """Each once, though a job may take several runs."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (text := record.getMessage()) not in self._shown:
            self._shown.add(text)
            click.echo(text, sys.stderr)  # looked up late, because the live line redirects it


@contextmanager
def showing_notices() -> Iterator[None]:
    logger, handler = logging.getLogger("distmcml"), _Notices()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def print_summary(result: Any, as_json: bool) -> None:
    if as_json:
        print_json(result.to_dict())
        print_notes(*result.warnings)
    else:
        click.echo(result.summary())


def print_result(result: Any, as_json: bool) -> int:
    """Returns the exit code."""
    print_summary(result, as_json)
    if not result.converged and (as_json or not sys.stdout.isatty()):
        print_notes(f"{result.stop._headline}. {result.stop.message}")
    return 0 if result.converged else NOT_TRUSTWORTHY
