"""The parts that the JSON form of every result shares."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from distmcml.arrays import Array, Floats
from distmcml.engine.run import RunInfo
from distmcml.results.stop import Stop


def number(value: float) -> float | None:
    """Strict JSON has no NaN and no infinity."""
    return float(value) if math.isfinite(value) else None


def listed(column: Array) -> list[Any]:
    return list(map(number, column.tolist())) if column.dtype.kind == "f" else column.tolist()


def matrix(rows: Floats) -> list[Any]:
    return [[number(value) for value in row] for row in rows]


def estimates(
    names: Sequence[str], values: Floats, se: Floats, mcse: Floats, **further: Floats
) -> list[Any]:
    columns = {"value": values, "se": se, "mcse": mcse, **further}
    return [
        {"name": name, **{key: number(column[index]) for key, column in columns.items()}}
        | ({"sign": int(math.copysign(1, values[index]))} if math.isinf(values[index]) else {})
        for index, name in enumerate(names)
    ]


def ending(stop: Stop, warnings: Sequence[str], run: RunInfo, reading: str) -> dict[str, Any]:
    return {
        "stop": {
            "converged": stop.converged,
            "reason": stop.reason,
            "message": stop.message,
            "ess": number(stop.ess),
            "draws": stop.draws,
        },
        **({"read": reading} if reading else {}),
        "warnings": list(warnings),
        "run": asdict(run) | {"notes": list(run.notes)},
    }


def table(leading: dict[str, Any], names: Sequence[str], rows: Floats) -> dict[str, Any]:
    """Columns of draws. A leading column gives way to a parameter of its name."""
    own = dict(zip(names, rows.T, strict=True))
    return {name + "_" * (name in own): column for name, column in leading.items()} | own
