"""`load` and `resume`."""

import inspect
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import distmcml
from distmcml.engine.checkpoints import CheckpointStore
from distmcml.engine.journal import WriteError
from distmcml.errors import InputError, join_names, notice, require_choice, require_positive
from distmcml.files.account import some
from distmcml.files.bundle import DAMAGE, UnknownValueError
from distmcml.files.labels import same_names
from distmcml.files.paths import relocated
from distmcml.progress import ProgressCallback
from distmcml.reasons import StopReason
from distmcml.runs import trust as signing
from distmcml.runs.arguments import (
    ABSENT,
    MADE_BY,
    ArgumentCodec,
    find_inputs,
    fingerprints,
    require_known_arguments,
)
from distmcml.runs.folder import DamagedFileError, RunFolder, StoredResult
from distmcml.runs.recorded import run_and_save, warn_if_unconverged
from distmcml.runs.source import ModelSource, with_source

_FUNCTIONS = (
    "fit",
    "bayes",
    "profile",
    "bootstrap",
    "simulate",
    "gof",
    "walk",
    "segment",
    "run_chain",
)


def load(run: str | os.PathLike[str], *, trust: bool = False) -> Any:
    """Load the result in a run folder. The data are read only for its predictions and maps.

    Parameters
    ----------
    run : str or path-like
        A run folder, made by a job's `out`.
    trust : bool, default False
        As for `resume`, when the model is made again.

    Returns
    -------
    object
        The result as the job's function returned it, such as a `FitResult`.

    Raises
    ------
    InputError
        If this is no run folder, or it has no result yet, is damaged or is from a newer release.
    """
    folder = RunFolder(run)
    folder.read_job()
    if (found := folder.read_result()) is None:
        raise InputError(
            f"The run in {folder.name} has no result yet. If it is not still going, carry it on "
            f"with 'distmcml resume {folder.name}'."
        )
    return with_source(found.result, _source_in(folder, trust))


def _model_in(run: Path, name: str, trust: bool) -> Any:
    job = StoredJob(run, trust=trust)
    job.folder.name = name
    if isinstance(stored := job.setting("model"), dict) and ABSENT in stored:
        raise InputError(
            f"{name} could not store its model ({stored[ABSENT]}). Give it in Python, as in "
            f"distmcml.predict({name!r}, model=model)."
        )
    return job.model()


def _source_in(folder: RunFolder, trust: bool) -> ModelSource:
    return ModelSource(make=partial(_model_in, folder.path, folder.name, trust))


class StoredJob:
    """The job that a run folder records: a function of the package, and its arguments."""

    def __init__(self, run: str | os.PathLike[str], *, trust: bool = False) -> None:
        require_choice("trust", trust, (True, False))
        self._is_trusted = trust
        self.folder = RunFolder(run)
        self._job = self.folder.read_job()
        self.function: str = self._job["function"]
        self.afterwards: dict[str, Any] = self._job["afterwards"]
        self.inputs = list(self._job["inputs"])
        if self.function not in _FUNCTIONS:
            raise self.folder.from_newer_release(f"a job of the function {self.function!r}")
        self._work = inspect.unwrap(getattr(distmcml, self.function))

    def require_trust(
        self, outputs: Sequence[str] = (), *, remedy: str = "", writes_in_folder: bool = True
    ) -> None:
        """Refuses somebody else's job if it would do more than compute. `outputs` are the files
        that it is to write."""
        if self._is_trusted or signing.is_own(self._job):
            return
        try:
            risks = [*signing.risks_of_inputs(self._job), *signing.risks_of_writing(list(outputs))]
        except DAMAGE:
            raise InputError(
                f"{self.folder.name} holds a job that distmcml did not write."
            ) from None
        risks += signing.risks_of_links(self.folder.path) if writes_in_folder else ()
        if risks:
            raise InputError(
                f"{self.folder.name} does not bear your signature, and would "
                f"{join_names(list(dict.fromkeys(risks))[:3])}. If you trust its maker, give "
                f"--trust (in Python, trust=True){remedy}."
            )

    def setting(self, name: str) -> Any:
        return self._job["arguments"].get(name)

    def plain_settings(self) -> dict[str, Any]:
        given = self._job["arguments"].items()
        return {name: value for name, value in given if isinstance(value, str | int | float)}

    @contextmanager
    def _arguments(self, supplied: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """Within the block, the files' names find them wherever they now are."""
        self.require_trust(writes_in_folder=False)
        job, name = self._job, self.folder.name
        absent = {
            key: tree[ABSENT]
            for key, tree in job["arguments"].items()
            if isinstance(tree, dict) and ABSENT in tree
        }
        if missing := [key for key in absent if key not in supplied]:
            listed = join_names([f"{key} ({absent[key]})" for key in missing])
            call = ", ".join([repr(name), *(f"{key}=..." for key in absent)])
            raise InputError(
                f"{name} could not store {listed}. Carry on in Python: distmcml.resume({call})."
            )
        stored = {key: tree for key, tree in job["arguments"].items() if key not in supplied}
        with relocated(find_inputs(job["inputs"], self.folder.path)):
            codec = ArgumentCodec(self.folder.read_blobs(job["arrays"]))
            try:
                require_known_arguments(self._work, stored)
                arguments = codec.decode({"dict": stored}) | supplied
            except UnknownValueError as error:
                raise self.folder.from_newer_release(error) from None
            self._require_same(arguments.get("model"), is_supplied="model" in supplied)
            yield arguments

    def _stored_names(self) -> list[str] | None:
        if "names" in self._job:
            return list(self._job["names"])
        with suppress(InputError):
            result = (found := self.folder.read_result()) and found.result
            return list(getattr(getattr(result, "fit", result), "names", ())) or None
        return None

    def _require_same(self, model: Any, *, is_supplied: bool) -> None:
        """One run must not hold two codings of its data."""
        job, name = self._job, self.folder.name
        # Another release may take fingerprints otherwise, and then uses no checkpoint.
        has_changed = (
            job["by"] == distmcml.__version__ and fingerprints(model) != job["fingerprints"]
        )
        then, now = self._stored_names(), list(getattr(model, "names", ()))
        # A simulation is named by its statistics, which need not be the parameters.
        is_renamed = bool(then and now) and not same_names(then or (), now)
        is_renamed &= "names" in job or self.function != "simulate"
        if is_supplied and (has_changed or is_renamed):
            raise InputError(
                f"The model or its data have changed since the run in {name} began. Give the "
                "same, or start a new run."
            )
        if has_changed or is_renamed:
            terms = f": it had {some(then or ())}, and now has {some(now)}" if is_renamed else ""
            raise InputError(
                f"The model has changed since the run in {name} began, because this distmcml reads "
                f"its data or codes its formula otherwise{terms}. What is stored still loads. For "
                "the corrected model, start a new run."
            )

    def model(self) -> Any:
        with self._arguments({}) as arguments:
            return arguments["model"]

    def _current(self) -> StoredResult | None:
        try:
            found = self.folder.read_result()
        except DamagedFileError:
            notice(f"The result in {self.folder.name} is truncated or damaged, and is made again.")
            return None
        return found if found and found.revision == self._job["revision"] else None

    def _check(self, wanted: dict[str, Any], supplied: dict[str, Any]) -> None:
        for key in wanted | supplied:
            if key not in self._job["arguments"]:
                raise InputError(f"This is a run of {self.function}, which has no {key}.")
        for key in supplied:
            if not isinstance(tree := self.setting(key), dict) or not {ABSENT, MADE_BY} & set(tree):
                raise InputError(f"A run's {key} cannot be changed. Start a new run.")

    def resume(
        self,
        wanted: dict[str, Any],
        placement: dict[str, Any],
        supplied: dict[str, Any],
        keep_budget: bool = False,
    ) -> Any:
        self.require_trust()
        self._check(wanted, supplied)
        if found := self._current():
            stop, eps = found.result.stop, self.setting("eps")
            if keep_budget:
                if all(value == self.setting(key) for key, value in wanted.items()):
                    return found.result
            elif found.ran_out_of_time or stop.reason == StopReason.MAX_TIME:
                wanted.setdefault("max_time", None)
            elif stop.reason == StopReason.MAX_DRAWS:
                wanted.setdefault("max_draws", None)
            elif stop.converged and ("eps" not in wanted or (eps and wanted["eps"] >= eps)):
                return found.result
        with self.folder.locked():
            self._job = self.folder.read_job()
            changes = {key: value for key, value in wanted.items() if value != self.setting(key)}
            with self._arguments(supplied) as arguments:
                # A graph has no fingerprint, and its array may have changed since it was read.
                is_unverified = bool(supplied) or isinstance(self.setting("graph"), dict)
                return self._continue(arguments | changes | placement, changes, is_unverified)

    def _continue(
        self, arguments: dict[str, Any], changes: dict[str, Any], is_unverified: bool
    ) -> Any:
        before = self._job
        folder, revision = self.folder, before["revision"] + bool(changes)
        store = CheckpointStore(
            folder.checkpoints, folder.remedy, is_unverified, is_revised=revision > 0
        )
        if store.is_from_other_code():
            notice(
                f"The checkpoints in {folder.name} are of other code than this distmcml's, so the "
                "run starts again from its seed. They are kept until it ends."
            )
        if changes:
            stored = before["arguments"] | ArgumentCodec().encode(changes)["dict"]
            revised = before | {"revision": revision, "arguments": stored}
            folder.write_job(signing.signed(revised) if signing.is_own(before) else revised)
        try:
            return run_and_save(self._work, arguments, folder, store, revision)
        except InputError as error:
            # Settings that are refused must not spoil the folder.
            if changes and not store.journals and not isinstance(error, WriteError):
                folder.write_job(before)
            raise


def resume(
    run: str | os.PathLike[str],
    *,
    eps: float | None = None,
    workers: int | None = None,
    engine: str = "auto",
    address: str | None = None,
    max_time: float | None = None,
    max_draws: int | None = None,
    keep_budget: bool = False,
    trust: bool = False,
    progress: ProgressCallback | None = None,
    **arguments: Any,
) -> Any:
    """Continue the job in a run folder, to the result that an uninterrupted run gives.

    A job that has already converged to `eps` returns its stored result.

    Parameters
    ----------
    run : str or path-like
        A run folder, made by a job's `out`.
    eps : float, optional
        Another precision. The result is that of a run which asked for it from the start.
    workers : int, optional
        The number of threads or Ray actors. It does not change the result.
    engine : {"auto", "threads", "ray"}, default "auto"
        Where the chains run. It need not be where they ran before.
    address : str, optional
        That of a Ray cluster, as HOST:PORT, "auto" or an HTTP address.
    max_time : float, optional
        A new budget of seconds. One that ended the run is otherwise lifted.
    max_draws : int, optional
        A new budget of draws. One that ended the run is otherwise lifted.
    keep_budget : bool, default False
        Lift no budget, and return a run that has ended as it is. This is for automatic retries.
    trust : bool, default False
        Let a folder that you did not make evaluate any formula, and fetch remote data.
    progress : callable, optional
        Called now and then with a `Progress`.
    **arguments
        The job's arguments that the folder could not store, such as your own functions.

    Returns
    -------
    object
        The job's result, which is also saved in the folder.

    Raises
    ------
    InputError
        If the folder is unreadable or in use, the data or model have changed, an argument that
        was not stored is missing, or the job needs `trust`.

    Warns
    -----
    ConvergenceWarning
        If the result cannot be trusted.
    """
    given = {"eps": eps, "max_time": max_time, "max_draws": max_draws}
    wanted = {name: value for name, value in given.items() if value is not None}
    for name, value in wanted.items():
        require_positive(name, value)
    placement = {"workers": workers, "engine": engine, "address": address, "progress": progress}
    require_choice("keep_budget", keep_budget, (True, False))
    job = StoredJob(run, trust=trust)
    result, model = job.resume(wanted, placement, arguments, keep_budget), arguments.get("model")
    source = _source_in(job.folder, trust) if model is None else ModelSource(model)
    return warn_if_unconverged(with_source(result, source))
