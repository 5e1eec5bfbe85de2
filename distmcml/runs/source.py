"""A result's way back to its model, which predictions and maps need."""

import pickle
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from distmcml.errors import InputError


class ModelSource:
    """The model itself, or a function that makes it again from a run folder."""

    def __init__(self, model: Any = None, make: Callable[[], Any] | None = None) -> None:
        self._model, self._make = model, make

    def __repr__(self) -> str:
        return "<the model>"

    def get(self) -> Any:
        if self._model is None and self._make:
            self._model = self._make()
        if self._model is None:
            raise InputError(
                "This result has lost its model, which could not be pickled. Give it again, as in "
                "distmcml.predict(result, model=model)."
            )
        return self._model

    def __reduce__(self) -> tuple[Any, ...]:
        """A result can be pickled though its model, with a user's functions in it, cannot."""
        try:
            pickle.dumps(model := None if self._make else self._model)
        except (pickle.PicklingError, AttributeError, TypeError):
            model = None
        return ModelSource, (model, self._make)


def with_source(result: Any, source: ModelSource) -> Any:
    """`result`, with a way to its model if it is of a kind that uses one."""
    return replace(result, _source=source) if hasattr(result, "_source") else result
