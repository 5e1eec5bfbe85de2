"""The arrays that the kernels take: a block's data, and the parameters."""

from typing import NamedTuple

from distmcml.arrays import Floats, Integers
from distmcml.compiled import inline, kernel


class Structure(NamedTuple):
    """What all blocks share. There are K columns of random effects in all.

    Attributes
    ----------
    spans : ndarray, shape (K, 2)
        The first column of each one's term, and the one after its last.
    pairs : ndarray, shape (M, 2)
        The row and column in Σ of each natural parameter, with the row the greater.
    widest : int
        The most columns in one term.
    dispersions : int
        1 if there is an α, and otherwise 0.
    has_zeros : bool
        As for `Family`.
    """

    spans: Integers
    pairs: Integers
    widest: int
    dispersions: int
    has_zeros: bool


class Block(NamedTuple):
    """The data of one block, or of all end to end. Indices count from the start of their block.

    Attributes
    ----------
    counts, trials, weights : ndarray, shape (n,)
        y, the trials, and what each row's log density is multiplied by.
    offsets, fixed : ndarray, shapes (n,) and (n, p)
        The offset of η, and X in working units.
    zero_offsets, zero_design : ndarray, shapes (n,) and (n, r)
        The same for ζ. Without zero-inflation, r is 0.
    loads, levels : ndarray, shape (n, K)
        The nonzero entries of Z and their columns: a covariate, and the effect that it multiplies.
    entries : ndarray, shape (n, K·(K - 1)/2)
        For each pair of a row's effects, its index in the Cholesky factor.
    slots : ndarray, shape (n, pairs of terms)
        Rows that share the levels of two terms are a *cell*. This is twice the place in which the
        cell's sums are kept, plus 1 in its last row.
    columns : ndarray, shape (q,)
        The column of each effect. Those of one level are next to each other.
    starts, rows : ndarray
        The factor's pattern, by columns, each beginning with its diagonal.
    """

    counts: Floats
    trials: Floats
    weights: Floats
    offsets: Floats
    fixed: Floats
    zero_offsets: Floats
    zero_design: Floats
    loads: Floats
    levels: Integers
    entries: Integers
    slots: Integers
    columns: Integers
    starts: Integers
    rows: Integers
    structure: Structure


class BlockLayout(NamedTuple):
    """All the blocks of a model.

    Attributes
    ----------
    whole : Block
        The blocks end to end.
    edges : ndarray, shape (blocks + 1, 3)
        The first row, effect and entry of the factor of each block; and last, the totals.
    """

    whole: Block
    edges: Integers

    @property
    def costs(self) -> Floats:
        """The work of one draw in each block, in about nanoseconds."""
        whole, shared = self.whole, self.whole.structure
        density = 6 + 12 * shared.dispersions + 4 * bool(whole.zero_design.shape[1])
        by_row = density + whole.fixed.shape[1] / 4 + len(shared.pairs) ** 2 / 2
        return (self.edges[1:] - self.edges[:-1]) @ [by_row, 6, 0.3]


class Point(NamedTuple):
    """Values of the natural parameters.

    Attributes
    ----------
    coefficients : ndarray, shape (F,)
    root, inverse_root : ndarray, shape (K, K)
        Λ, with a block for each term and orthogonal columns; and its pseudo-inverse.
    readout : ndarray, shape (K, K)
        Turns a level's v into its effects in the user's units.
    density : int
        The family's `address`.
    """

    coefficients: Floats
    root: Floats
    inverse_root: Floats
    readout: Floats
    density: int


@kernel
def block_of(layout: BlockLayout, number: int) -> Block:
    whole = layout.whole
    row, effect, entry = layout.edges[number, 0], layout.edges[number, 1], layout.edges[number, 2]
    after = layout.edges[number + 1]
    last_row, last_effect = after[0], after[1]
    return Block(
        whole.counts[row:last_row],
        whole.trials[row:last_row],
        whole.weights[row:last_row],
        whole.offsets[row:last_row],
        whole.fixed[row:last_row],
        whole.zero_offsets[row:last_row],
        whole.zero_design[row:last_row],
        whole.loads[row:last_row],
        whole.levels[row:last_row],
        whole.entries[row:last_row],
        whole.slots[row:last_row],
        whole.columns[effect:last_effect],
        whole.starts[effect + number : last_effect + number + 1],
        whole.rows[entry : after[2]],
        whole.structure,
    )


@inline
def level_of(block: Block, effect: int) -> tuple[int, int, int]:
    """The first effect of this one's level, the first column of its term, and their number."""
    column = block.columns[effect]
    first = block.structure.spans[column, 0]
    return effect - (column - first), first, block.structure.spans[column, 1] - first
