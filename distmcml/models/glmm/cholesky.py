"""A sparse Cholesky factor L, held by columns, with solves for many right-hand sides at once.

SciPy has none, and these must run inside kernels, on thousands of small blocks.
"""

import math

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.compiled import inline, kernel, noalloc


@kernel
def find_pattern(keys: Integers, size: int, max_fill: int) -> tuple[Integers, Integers]:
    """The starts and rows of the columns of L; no rows if it fills in too much.

    `keys` are column·size + row for the matrix's entries below the diagonal, in order. A column has
    those, and the rows of each earlier column whose first entry below the diagonal is in its row.
    """
    starts, rows = np.zeros(size + 1, np.int64), np.empty(2 * size + len(keys), np.int64)
    seen, child, sibling = np.full(size, -1), np.full(size, -1), np.full(size, -1)
    key = end = 0
    for column in range(size):
        if end > max_fill + size:
            return starts, rows[:0]
        if end + size > len(rows):
            rows = np.concatenate((rows, rows))
        rows[end], seen[column] = column, column
        end += 1
        while key < len(keys) and keys[key] // size == column:
            rows[end], seen[keys[key] % size] = keys[key] % size, column
            key, end = key + 1, end + 1
        earlier = child[column]
        while earlier >= 0:
            for row in rows[starts[earlier] + 1 : starts[earlier + 1]]:
                if seen[row] != column:
                    rows[end], seen[row] = row, column
                    end += 1
            earlier = sibling[earlier]
        first, starts[column + 1] = starts[column] + 1, end
        if end > first:
            rows[first:end].sort()
            sibling[column], child[rows[first]] = child[rows[first]], column
    return starts, rows[:end]


@inline
def position_of(starts: Integers, rows: Integers, column: int, row: int, least: int) -> int:
    """That of an entry of the pattern, which is known to be `least` or later."""
    size, end = len(starts) - 1, starts[column + 1]
    if end - starts[column] == size - column:  # the column is full
        return end - (size - row)
    while rows[least] != row:
        least += 1
    return least


@noalloc
def factorise(starts: Integers, rows: Integers, factor: Floats, least: float) -> bool:
    """In place. A pivot below `least` is raised to that, and then the answer is False."""
    is_whole = True
    for column in range(len(starts) - 1):
        first, end = starts[column], starts[column + 1]
        is_whole &= factor[first] >= least
        factor[first] = math.sqrt(max(factor[first], least))
        for entry in range(first + 1, end):
            factor[entry] /= factor[first]
        for entry in range(first + 1, end):
            later, multiple = rows[entry], factor[entry]
            position = starts[later]
            if starts[later + 1] - position == end - entry:  # the same rows
                target, source = factor[position : position + end - entry], factor[entry:end]
                for index in range(len(source)):
                    target[index] -= multiple * source[index]
                continue
            for other in range(entry, end):
                position = position_of(starts, rows, later, rows[other], position)
                factor[position] -= multiple * factor[other]
    return is_whole


@noalloc
def invert(starts: Integers, rows: Integers, factor: Floats, inverse: Floats) -> None:
    """Fill `inverse` with the entries of (L·Lᵀ)⁻¹ that lie in the pattern of L.

    Takahashi's equations give each column from the later ones.
    """
    for column in range(len(starts) - 2, -1, -1):
        first, end = starts[column], starts[column + 1]
        for entry in range(first, end):
            inverse[entry] = 0.0
        for entry in range(first + 1, end):
            later, multiple = rows[entry], factor[entry]
            position = starts[later]
            total = multiple * inverse[position]
            for other in range(entry + 1, end):
                position = position_of(starts, rows, later, rows[other], position)
                inverse[other] += multiple * inverse[position]
                total += factor[other] * inverse[position]
            inverse[entry] += total
        total = 1 / factor[first]
        for entry in range(first + 1, end):
            inverse[entry] /= -factor[first]
            total -= factor[entry] * inverse[entry]
        inverse[first] = total / factor[first]


@noalloc
def solve_lower(starts: Integers, rows: Integers, factor: Floats, values: Floats) -> None:
    """Replaces the columns of `values` by L⁻¹ times them."""
    for column in range(len(values)):
        own, scale = values[column], 1 / factor[starts[column]]
        for lane in range(len(own)):
            own[lane] *= scale
        for entry in range(starts[column] + 1, starts[column + 1]):
            other, multiple = values[rows[entry]], factor[entry]
            for lane in range(len(own)):
                other[lane] -= multiple * own[lane]


@noalloc
def solve_upper(starts: Integers, rows: Integers, factor: Floats, values: Floats) -> None:
    """Replaces the columns of `values` by L⁻ᵀ times them."""
    for column in range(len(values) - 1, -1, -1):
        own, scale = values[column], 1 / factor[starts[column]]
        for entry in range(starts[column] + 1, starts[column + 1]):
            other, multiple = values[rows[entry]], factor[entry]
            for lane in range(len(own)):
                own[lane] -= multiple * other[lane]
        for lane in range(len(own)):
            own[lane] *= scale
