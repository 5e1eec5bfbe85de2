"""What a report shows beside the result's own pictures, once it has read the data again."""

from typing import Any

from distmcml.likelihood.checks.gof import gof
from distmcml.models.custom.model import CustomModel
from distmcml.plotting.figure import Picture
from distmcml.progress import ProgressCallback
from distmcml.results.layout import Part

_SECONDS = 120


def model_checks(
    result: Any, progress: ProgressCallback | None
) -> tuple[list[Picture], list[Part]]:
    """The pictures of `gof`, and its verdict."""
    model = result.fitted_model()
    if isinstance(model, CustomModel) or getattr(model, "is_weighted", False):
        return [], []
    seed = result.run.seed or 0
    check = gof(result, seed=seed, max_time=_SECONDS, engine="threads", progress=progress)
    if not check.converged:
        return [], check._ending()
    maps = [picture for picture in check._model_pictures() if picture.heading != "Networks"]
    return check._pictures() + maps, check._verdict()
