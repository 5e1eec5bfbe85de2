"""The constants of each level that the scores for Σ need. See `scores` for the notation."""

from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.compiled import helper, noalloc
from distmcml.models.glmm import E2
from distmcml.models.glmm.block import Block, level_of
from distmcml.models.glmm.laplace import Laplace


class Shrinkage(NamedTuple):
    """A level's matrix has the rows of its effects, and as many columns as its term.

    Attributes
    ----------
    gradients, effects : ndarray, shape (q, W)
        A and A·F·Λ, so that ρ = A·g + A·F·Λ·v.
    constant : ndarray, shape (q, W)
        N.
    loads : ndarray, shape (n, K)
        z̃.
    """

    gradients: Floats
    effects: Floats
    constant: Floats
    loads: Floats


@noalloc
def _product(one: Floats, two: Floats, is_transposed: bool, width: int, into: Floats) -> None:
    """Of the leading squares of two matrices, the second perhaps transposed."""
    for row in range(width):
        for column in range(width):
            total = 0.0
            for index in range(width):
                total += one[row, index] * (
                    two[column, index] if is_transposed else two[index, column]
                )
            into[row, column] = total


@noalloc
def _invert_shifted(matrix: Floats, width: int, into: Floats) -> None:
    """(I + `matrix`)⁻¹, by Gauss and Jordan's method with pivoting. It destroys `matrix`."""
    for row in range(width):
        matrix[row, row] += 1
        for column in range(width):
            into[row, column] = row == column
    for pivot in range(width):
        best = pivot
        for row in range(pivot, width):
            best = row if abs(matrix[row, pivot]) > abs(matrix[best, pivot]) else best
        scale = 1 / matrix[best, pivot]
        for own in (matrix, into):
            for column in range(width):
                moved, own[best, column] = own[best, column] * scale, own[pivot, column]
                own[pivot, column] = moved
        for row in range(width):
            multiple = matrix[row, pivot] * (row != pivot)
            for column in range(width):
                matrix[row, column] -= multiple * matrix[pivot, column]
                into[row, column] -= multiple * into[pivot, column]


@helper
def shrinkage_of(block: Block, laplace: Laplace) -> Shrinkage:
    spans, widest, size = block.structure.spans, block.structure.widest, len(block.columns)
    shape, square = (size, widest), (widest, widest)
    found = Shrinkage(
        np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros(block.loads.shape)
    )
    information, root, one, two = (
        np.zeros(shape),
        np.zeros(square),
        np.zeros(square),
        np.zeros(square),
    )
    for row in range(len(block.counts)):
        for column in range(len(spans)):
            load, own = (
                -laplace.terms[row, E2] * block.loads[row, column],
                information[block.levels[row, column]],
            )
            for other in range(spans[column, 0], spans[column, 1]):
                own[other - spans[column, 0]] += load * block.loads[row, other]
    base = 0
    while base < size:
        (_, first, width), shrinkage = level_of(block, base), found.gradients[base:]
        for row in range(width):
            for column in range(width):
                root[row, column] = laplace.given.point.root[first + row, first + column]
        _product(information[base:], root, False, width, one)
        _product(one, root, True, width, two)
        _invert_shifted(two, width, shrinkage)
        _product(shrinkage, one, False, width, found.effects[base:])
        _product(shrinkage, information[base:], False, width, one)
        _product(one, shrinkage, True, width, two)
        for row in range(width):
            for column in range(width):
                found.constant[base + row, column] = two[row, column] - one[row, column]
        base += width
    for row in range(len(block.counts)):
        for column in range(len(spans)):
            own = found.gradients[block.levels[row, column]]
            for other in range(spans[column, 0], spans[column, 1]):
                found.loads[row, column] += own[other - spans[column, 0]] * block.loads[row, other]
    return found
