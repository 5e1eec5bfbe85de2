"""What a formula takes from the data of a fit, so that new data can be coded in the same way."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distmcml.arrays import Array, Integers
from distmcml.errors import InputError
from distmcml.files import values
from distmcml.files.table import Table

# A column for each variable: numbers, truths, or labels as objects.
Variables = dict[str, Array]


@dataclass
class FormulaMemory:
    """The variables that a formula read, and what it worked out from whole columns.

    Attributes
    ----------
    variables : dict of str to ndarray
        Copies, so that a user may change the data afterwards.
    orders : dict of str to list
        The labels of those variables whose order was declared.
    constants, states : dict
        By expression: values such as `mean(x)`, and what functions such as `scale` have learnt.
    """

    variables: Variables = field(default_factory=dict)
    orders: dict[str, list[str]] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)
    states: dict[str, dict[str, Any]] = field(default_factory=dict)


def read_like(own: Array, table: Table, name: str, rows: Integers) -> Array:
    """Some rows of a variable of new data, of the kind that it has in the fit's."""
    if own.dtype == object:
        table.covariate(name, rows, as_labels=True)  # refuses gaps
        return np.array(table.texts(name), object)[rows]
    if own.dtype == bool and not isinstance(table.raw(name), np.ndarray):
        table.columns[str(table.find(name))] = table.levels(name)
    table.categories.pop(str(table.find(name)), None)
    column = table.covariate(name, rows)
    if column.dtype == object:
        row = next((k for k, text in enumerate(column) if values.to_number(text) is None), 0)
        raise InputError(
            f"{table.where(name)(rows[row])}: {column[row][:40]!r} is not a number, as it was in "
            "the fit's data. Correct it."
        )
    return column.astype(own.dtype)
