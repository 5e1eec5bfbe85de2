"""Gathering what a report shows."""

import os
import warnings
from pathlib import Path
from typing import Any

from distmcml.errors import ConvergenceWarning, InputError
from distmcml.files.atomic import open_atomic
from distmcml.plotting import figure
from distmcml.plotting.figure import Picture
from distmcml.progress import ProgressCallback
from distmcml.reports import page
from distmcml.reports.checks import model_checks
from distmcml.results.layout import Part, Prose, Table, as_html
from distmcml.runs.resume import StoredJob, load
from distmcml.runs.source import ModelSource, with_source

_NAME = "report.html"
_CHECKED = "fit", "bayes", "profile"


def _checks(fitted: Any, progress: ProgressCallback | None) -> tuple[list[Picture], list[Part]]:
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return model_checks(fitted, progress)
    except InputError as error:
        return [], [Prose(str(error))]


def _run_section(job: StoredJob, result: Any) -> str:
    run = result.run
    rows = [["setting", "value"], ["distmcml", run.version]]
    rows += [[name, str(value)] for name, value in job.plain_settings().items()]
    rows += [["data", name] for name in job.inputs]
    rows += [["rounds", f"{run.rounds:,}"], ["CPU-seconds", f"{run.worker_cpu_seconds:,.1f}"]]
    return page.section("The run", as_html([Table(rows), *map(Prose, run.notes)]))


def report(
    run: str | os.PathLike[str],
    save: str | os.PathLike[str] | None = None,
    *,
    simulate: bool = True,
    only: str | None = None,
    trust: bool = False,
    progress: ProgressCallback | None = None,
) -> Path:
    """Write one self-contained HTML page about a run folder.

    Parameters
    ----------
    run : str or path-like
        A run folder, made by a job's `out`.
    save : str or path-like, optional
        A new file. By default the page is `report.html` in the folder, which is replaced. A name
        that ends in .pdf, .svg or .png gets the pictures alone.
    simulate : bool, default True
        Compare the data with simulations from a fitted model, and draw its maps. This reads the
        data again and evaluates the stored formula.
    only : str, optional
        The heading of one group of pictures, such as "Maps", to `save` by itself.
    trust : bool, default False
        As for `resume`.
    progress : callable, optional
        Called now and then with a `Progress`.

    Returns
    -------
    pathlib.Path
        The page's path.

    Raises
    ------
    InputError
        If `load` would refuse the folder, the simulation needs `trust`, `save` exists, or the page
        cannot be written.
    """
    result, job = load(run, trust=trust), StoredJob(run, trust=trust)
    is_checked = simulate and job.function in _CHECKED and result.converged
    if uses_data := is_checked or (simulate and job.function == "gof"):
        job.require_trust(remedy=", or else --no-simulate", writes_in_folder=False)
    path = Path(job.folder.name, _NAME) if save is None else Path(save)
    if save is not None and os.path.lexists(path := path.expanduser()):
        raise InputError(f"{path} exists already. Choose a new name.")
    is_picture = path.suffix.lower() in figure.FORMATS
    if only is not None and not is_picture:
        raise InputError("One group of pictures is saved as .png, .pdf or .svg. Give such a name.")
    # A profile's own fit is stored without a way to the model.
    fitted = with_source(getattr(result, "fit", result), ModelSource(make=job.model))
    first = fitted._model_pictures() if uses_data else []
    own = result._pictures()
    is_checked &= only is None or figure.find([*first, *own], only) is None
    checks, verdict = _checks(fitted, progress) if is_checked else ([], [])
    pictures = [*own[:1], *checks, *own[1:]]  # the estimates, their check, and then the run
    if is_picture:
        figure.save(figure.chosen([*first, *pictures], only), result._alarm(), path)
        return path
    blocks = [
        *page.figures(first),
        result._repr_html_(),
        *page.figures(pictures),
    ]
    if verdict:
        heading = (
            ("Tests of fit", "") if checks else ("Goodness of fit", "No data could be simulated.")
        )
        blocks.append(page.section(heading[0], as_html(verdict), heading[1]))
    text = page.page(
        f"distmcml {job.function}: {job.folder.path.name}", [*blocks, _run_section(job, result)]
    )
    try:
        with open_atomic(path.expanduser(), is_new=save is not None) as stream:
            stream.write(text.encode())
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written: {error.strerror}. Choose another place with --save."
        ) from None
    return path
