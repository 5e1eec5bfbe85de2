"""What the sampling commands share: running a job, and what is printed and written after it."""

import os
import warnings
from collections.abc import Callable
from typing import Any

import click

import distmcml
from distmcml.cli import options, output
from distmcml.errors import ConvergenceWarning, InputError

# Options that name a file to write when the job ends.
_FILES = "save", "save_surface", "labels", "probabilities", "plot"
_PLACEMENT = "workers", "engine", "address"


class _Ending:
    """`afterwards` has the options that are not the function's own."""

    def __init__(self, afterwards: dict[str, Any], as_json: bool, quiet: bool) -> None:
        self._afterwards, self._as_json, self._quiet = afterwards, as_json, quiet

    def _bayes(self, result: Any, model: Callable[[], Any], placement: dict[str, Any]) -> int:
        from distmcml.cli import display, draws
        from distmcml.engine.address import job_server

        shown = result
        if self._afterwards.get("predictive") and result.converged:
            is_sent = job_server(placement.get("engine"), placement.get("address"))
            placement = {"engine": "threads"} if is_sent else placement
            running = {"seed": result.run.seed, **placement}
            running |= {"chains": result.run.chains} if result.run.chains else {}
            with display.showing_progress(self._quiet) as progress:
                check = distmcml.predictive(model(), result, progress=progress, **running)
            shown = output.WithCheck(result, check)
        try:
            if save := self._afterwards.get("save"):
                with draws.new_file(save) as stream:
                    draws.write_posterior(stream, result)
            if (surface := self._afterwards.get("save_surface")) and result.converged:
                result.save_surface(surface)
        finally:  # a failure of the files or of the printing must not lose the other
            code = output.print_result(shown, self._as_json)
        return code

    def _simulate(self, result: Any, model: Callable[[], Any], is_monitored: bool) -> int:
        from distmcml.cli import draws

        save, has_summary = self._afterwards.get("save"), self._as_json or is_monitored
        if len(result.draws) and (save or not (has_summary or "save" in self._afterwards)):
            with draws.new_file(save) as stream:
                draws.write_draws(stream, result, model())
        if self._as_json:
            output.print_json(result.to_dict())
        elif is_monitored:
            return output.print_result(result, False)
        output.print_notes(
            *[result.reading] * (not self._as_json and not self._quiet and bool(result.reading))
        )
        output.print_notes(*result.warnings)
        if not (self._quiet and result.stop.converged):
            output.print_notes(f"{result.stop.message} The seed was {result.run.seed}.")
        return 0 if result.stop.converged else output.NOT_TRUSTWORTHY

    def _segment(self, result: Any) -> int:
        from distmcml.cli import draws

        has_maps = len(result._by_pixel()) > 0
        try:
            if has_maps and (labels := self._afterwards.get("labels")):
                draws.write_labels(labels, result)
            if has_maps and (probabilities := self._afterwards.get("probabilities")):
                draws.write_probabilities(probabilities, result)
        finally:
            code = output.print_result(result, self._as_json)
        if has_maps and not (self._afterwards or self._quiet):
            output.print_notes("To save the maps, add --labels FILE or --probabilities FILE.")
        return code

    def present(
        self, function: str, result: Any, model: Callable[[], Any], given: dict[str, Any]
    ) -> int:
        """Returns the exit code."""
        code = self._present(function, result, model, given)
        if picture := self._afterwards.get("plot"):
            result.save_plot(picture)
        return code

    def _present(
        self, function: str, result: Any, model: Callable[[], Any], given: dict[str, Any]
    ) -> int:
        if function == "bayes":
            return self._bayes(result, model, {k: given[k] for k in _PLACEMENT if k in given})
        if function == "simulate":
            return self._simulate(result, model, bool(given.get("monitor")))
        if function == "segment":
            return self._segment(result)
        return output.print_result(result, self._as_json)


def _fitted(given: dict[str, Any], progress: Any) -> Any:
    """The estimate at which to simulate."""
    if not getattr(given["model"], "has_data", True):
        raise InputError("There are no data to fit. Give --params, in the order of the formula.")
    running = {name: given[name] for name in ("seed", "max_time", *_PLACEMENT) if name in given}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = distmcml.fit(given["model"], progress=progress, **running)
    if not found.converged:
        raise InputError(f"The model could not be fitted, so give --params. {found.stop.message}")
    return found.params


def run_job(
    function: str, given: dict[str, Any], build: Callable[[dict[str, Any]], Any] | None = None
) -> int:
    """`given` are a command's options. `build` takes the model's out of them."""
    from distmcml.cli import display, draws
    from distmcml.runs.folder import RunFolder
    from distmcml.runs.recorded import Destination

    given = options.chosen(given)
    as_json, quiet = given.pop("as_json"), given.pop("quiet")
    afterwards = {name: given.pop(name) for name in (*_FILES, "predictive") if name in given}
    files = {name: afterwards[name] for name in _FILES if name in afterwards}
    draws.require_new(files)
    if "out" in given:
        RunFolder(given["out"]).require_unused()
        absolute = {name: os.path.abspath(path) for name, path in files.items()}
        given["out"] = Destination(given["out"], afterwards | absolute)
    with display.showing_progress(quiet, given.get("eps", 0.05)) as progress:
        if build:
            given["model"] = build(given)
        if function == "simulate" and "params" not in given:
            given["params"] = _fitted(given, progress)
        result = getattr(distmcml, function)(progress=progress, **given)
    ending = _Ending(afterwards, as_json, quiet)
    code = ending.present(function, result, lambda: given["model"], given)
    if result.stop.reason in ("max-time", "max-draws") and not (quiet or "out" in given):
        output.print_notes("With --out RUN, 'distmcml resume RUN' would carry on from here.")
    return code


@click.command("resume", short_help="Carry on a run, or take it to a tighter precision.")
@click.argument("run")
@click.option("--eps", type=float, help="[default: as before]")
@click.option("--max-draws", type=int, help="Budget of draws.")
@click.option("--keep-budget", is_flag=True, help="Leave a run that has ended as it is.")
@options.placement
@options.trust
@options.as_json
@options.quiet
def _resume(run: str, trust: bool, as_json: bool, quiet: bool, **given: Any) -> int:
    """Carry on the job in the folder RUN, which --out made, on any engine. The result is that of an
    undisturbed run. A budget that ended the run is lifted, unless it is given again or
    --keep-budget is.

    For a run that is finished, this prints its result.
    """
    from distmcml.cli import display
    from distmcml.runs.resume import StoredJob

    job, given = StoredJob(run, trust=trust), options.chosen(given)
    afterwards = dict(job.afterwards)
    files = {name: str(path) for name in _FILES if (path := afterwards.get(name))}
    job.require_trust([path for path in files.values() if not os.path.lexists(path)])
    with display.showing_progress(quiet, given.get("eps", job.setting("eps"))) as progress:
        result = distmcml.resume(run, trust=trust, progress=progress, **given)
    for name, path in files.items():
        if os.path.lexists(path):
            afterwards[name] = None
            output.print_notes(f"{path} exists already, and is left as it is.")
    return _Ending(afterwards, as_json, quiet).present(job.function, result, job.model, given)


COMMAND = _resume
