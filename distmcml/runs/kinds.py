"""The objects that a run folder can hold. Their names and fields here are part of its format."""

import os
import sys
from dataclasses import fields, is_dataclass
from importlib import import_module
from typing import Any

import pyarrow as pa

from distmcml.files.bundle import Codec, UnstorableError

_HOMES = {
    "engine.run": ("RunInfo",),
    "likelihood.fit_tables": ("Goodness", "FitTable"),
    "likelihood.mixed.result": ("GLMMResult", "RandomEffects"),
    "likelihood.profiles.curve": ("Curve",),
    "likelihood.profiles.path": ("Knot",),
    "likelihood.profiles.result": ("Profile", "Axis"),
    "likelihood.result": ("FitResult",),
    "likelihood.settings": ("AdapIS", "ISReMC", "Younes"),
    "own.result": ("ChainResult",),
    "pictures.convergence": ("Traces",),
    "pooled.result": ("Bootstrap",),
    "posterior.result": ("BayesResult",),
    "posterior.settings": ("WangLandau", "MCMH", "AMCMH"),
    "posterior.surface_file": ("SavedSurface",),
    "precision.summary": ("Precision",),
    "results.stop": ("Stop",),
    "sampling.result": ("Simulation",),
    "segmentation.result": ("Segmentation",),
    "walks.estimate": ("DegreeDistribution",),
    "walks.result": ("WalkResult", "Component"),
}
_MODULES = {kind: f"distmcml.{home}" for home, kinds in _HOMES.items() for kind in kinds}


def _field_names(kind: Any) -> dict[str, str]:
    """By their names in the format, which has no private ones."""
    names = [field.name for field in fields(kind)] if is_dataclass(kind) else kind._fields
    return {name.removeprefix("_"): name for name in names}


def _as_table(value: Any) -> pa.Table:
    try:
        return value if isinstance(value, pa.Table) else pa.Table.from_pandas(value)
    except (pa.ArrowException, ValueError, TypeError):
        raise UnstorableError("a data frame with a column of mixed types") from None


class ObjectCodec(Codec):
    """Adds results, settings, paths and tables."""

    def encode_other(self, value: Any) -> Any:
        kind, pandas, polars = type(value), sys.modules.get("pandas"), sys.modules.get("polars")
        if _MODULES.get(kind.__name__) == kind.__module__:
            parts = {key: getattr(value, name) for key, name in _field_names(kind).items()}
            return {"kind": kind.__name__, "fields": self.encode(parts)["dict"]}
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if kind is pa.RecordBatch:
            return self.encode_other(pa.Table.from_batches([value]))
        if polars and kind in (polars.DataFrame, polars.LazyFrame):
            # Its Categorical has no order, and Arrow's dictionary would give it one.
            frame = value.lazy().cast({polars.Categorical: polars.String}).collect()
            return self.encode_other(frame.to_arrow())
        if kind is pa.Table or (pandas and kind is pandas.DataFrame):
            table, sink = _as_table(value), pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, table.schema) as writer:
                writer.write(table)
            return {"table": self.keep(bytes(sink.getvalue())), "pandas": kind is not pa.Table}
        return super().encode_other(value)

    def decode_other(self, tree: dict[str, Any]) -> Any:
        match tree:
            case {"kind": name, "fields": parts}:
                kind = getattr(import_module(_MODULES[name]), name)
                names = _field_names(kind)
                return kind(**{names[key]: self.decode(part) for key, part in parts.items()})
            case {"table": blob, "pandas": is_frame}:
                table = pa.ipc.open_stream(self.blobs[blob]).read_all()
                return table.to_pandas() if is_frame else table
        return super().decode_other(tree)
