"""Progress on standard error: a live line on a terminal, and otherwise a line now and then."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import click

from distmcml.compiled import on_compilation
from distmcml.progress import Progress, ProgressCallback, duration

# What is said of a kernel whose module has these words, by the first that fits.
_KERNELS = {
    "biased": "the multicanonical sampler",
    "models.ergm": "the sampler of networks",
    "models.lattice": "the sampler of fields",
    "models.glmm": "the sampler of mixed models",
    "distmcml.walks": "the walkers",
    "graphs.adjacency": "the sampler of fields",
    "distmcml.graphs": "the reader of graphs",
}
_LOG_SECONDS = 15.0


class ProgressLine:
    """Turns progress into text, and forecasts the time left from the pace of the current stage."""

    def __init__(self, eps: float | None) -> None:
        self._eps = eps
        self._stage, self._since, self._draws_then, self._fraction_then = "", 0.0, 0, 0.0

    def describe(self, progress: Progress, now: float) -> str:
        if progress.stage != self._stage or progress.draws < self._draws_then:
            self._stage, self._since = progress.stage, now
            self._draws_then, self._fraction_then = progress.draws, progress.fraction or 0.0
        parts = [progress.stage]
        if progress.draws:
            parts.append(f"{progress.draws:,} draws")
        if progress.precision is not None:
            parts.append(f"eps {progress.precision:.3g} (target {self._eps:g})")
        if fraction := progress.fraction:
            # Draws measure the pace better than a forecast fraction, which is revised as it goes.
            new_draws = progress.draws - self._draws_then
            gained = (
                fraction * new_draws / progress.draws
                if new_draws
                else fraction - self._fraction_then
            )
            if gained > 0:
                parts.append(
                    f"about {duration((now - self._since) * (1 - fraction) / gained)} left"
                )
        return ", ".join(parts)


class ProgressLog:
    """Writes a line at intervals that lengthen with the job, so that a log file stays short."""

    def __init__(self, eps: float | None, began: float) -> None:
        self._line, self._began, self._due = ProgressLine(eps), began, _LOG_SECONDS

    def write(self, progress: Progress, now: float) -> None:
        text, seconds = self._line.describe(progress, now), now - self._began
        if seconds >= self._due:
            self._due = seconds + max(_LOG_SECONDS, seconds / 5)
            click.echo(f"[{duration(seconds)}] {text}", sys.stderr)


def announce_compilation(said: set[str], module: str) -> None:
    """Name each part once. Small kernels are named only if they come first."""
    known = (subject for words, subject in _KERNELS.items() if words in module)
    subject = next(known, "" if said else "the kernels")
    if subject and subject not in said:
        once = "" if said else " That is done once for each part, and takes 5 to 30 seconds."
        # sys.stderr is looked up late, because the live line redirects it.
        click.echo(f"Compiling {subject}.{once}", sys.stderr)
        said.add(subject)


@contextmanager
def showing_progress(quiet: bool, eps: float | None = None) -> Iterator[ProgressCallback | None]:
    with ExitStack() as stack:
        if not quiet:
            stack.enter_context(on_compilation(partial(announce_compilation, set())))
        if quiet or not sys.stderr.isatty():
            log = ProgressLog(eps, time.monotonic())
            yield None if quiet else lambda progress: log.write(progress, time.monotonic())
            return
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner

        spinner, line = Spinner("dots", "preparing"), ProgressLine(eps)
        console = Console(file=sys.stderr)
        stack.enter_context(Live(spinner, console=console, transient=True, redirect_stdout=False))
        yield lambda progress: spinner.update(text=line.describe(progress, time.monotonic()))
