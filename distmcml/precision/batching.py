"""Batch means from block sums, and the choice of batch size.

Draws are held as sums over *blocks* of equal length, in arrays of shape (chains, blocks, p).
Chains of different lengths go in different arrays. A batch is a whole number of blocks, and never
spans two chains.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.precision.matrices import is_singular, whitener


def regroup(blocks: Floats, size: int) -> Floats:
    """Sums over `size` blocks at a time. What is left over at the end is dropped."""
    chains, count, columns = blocks.shape
    complete = count // size
    return blocks[:, : complete * size].reshape(chains, complete, size, columns).sum(axis=2)


def count_batches(groups: Sequence[Floats], size: int) -> int:
    return sum(len(blocks) * (blocks.shape[1] // size) for blocks in groups)


def asymptotic_covariance(groups: Sequence[Floats], block: int, size: int) -> Floats:
    """Σ from batches of `size` blocks of draws that are centred on the mean of all chains."""
    sums = np.concatenate([regroup(blocks, size).reshape(-1, blocks.shape[2]) for blocks in groups])
    if len(sums) < 2:
        return np.full((sums.shape[1],) * 2, np.nan)
    return sums.T @ sums / (size * block * (len(sums) - 1))


def neighbour_correlation(groups: Sequence[Floats]) -> float | None:
    """The lag-1 correlation of blocks in its strongest direction; 0 if that could be chance.

    None when there are too few blocks to tell.
    """
    columns = groups[0].shape[2]
    before = np.concatenate([blocks[:, :-1].reshape(-1, columns) for blocks in groups])
    after = np.concatenate([blocks[:, 1:].reshape(-1, columns) for blocks in groups])
    spread = (before.T @ before + after.T @ after) / 2
    if len(before) < thresholds.MIN_BATCHES + columns or is_singular(spread):
        return None
    white = whitener(spread)
    lagged = white @ (before.T @ after) @ white.T
    strongest = float(np.abs(np.linalg.eigvalsh(lagged + lagged.T)).max() / 2)
    # The edge of the eigenvalues of pure noise, and two standard deviations more.
    chance = (math.sqrt(2 * columns) + 2) / math.sqrt(len(before))
    # One slow column among many stands out sooner by itself.
    single = float(np.abs((before * after).sum(axis=0) / np.diag(spread)).max())
    single_chance = math.sqrt(2 * math.log(columns) + 12) / math.sqrt(len(before))
    return max(strongest * (strongest > chance), single * (single > single_chance))


def _varies_between(groups: Sequence[Floats], parts: int, level: float) -> bool:
    """Whether any column's batches vary more between these parts of each chain than within them."""
    cut = [part for each in groups for part in np.array_split(each, parts, axis=1) if part.size]
    sizes = np.concatenate([np.full(len(part), part.shape[1]) for part in cut])
    if len(sizes) < 2 or sizes.sum() < 2 * len(sizes):
        return False
    means = np.concatenate([part.mean(axis=1) for part in cut])
    between = sizes @ (means - sizes @ means / sizes.sum()) ** 2 / (len(sizes) - 1)
    within = sum(part.var(axis=1).sum(axis=0) * part.shape[1] for part in cut)
    freedom = sizes.sum() - len(sizes)
    limit = special.fdtri(len(sizes) - 1, freedom, 1 - level / means.shape[1])
    # Batches of the size that is chosen may still miss this share of the variance.
    limit *= 1 + 2 / thresholds.BATCH_SIZE_PER_CORRELATION
    return bool((between > limit * within / freedom).any())


def is_still_rising(groups: Sequence[Floats]) -> bool:
    """Whether the variance that these batches give would be larger with much longer ones.

    A slow component may be too weak to correlate neighbouring batches, and yet be most of the
    error. It shows between the chains' means, and between those of their long parts.
    """
    whole, shared = thresholds.PLATEAU_LEVELS
    return _varies_between(groups, 1, whole) or any(
        _varies_between(groups, parts, shared / 3) for parts in (2, 4, 8)
    )


def choose_batch_size(groups: Sequence[Floats], block: int) -> tuple[int, bool]:
    """Blocks per batch for centred draws, and whether the chains are long enough for them.

    Every doubling of the block length is examined, because a slow component of small amplitude
    shows only once the fast ones have been averaged out.
    """
    longest = max(blocks.shape[1] for blocks in groups)
    needed = 2 * (count_batches(groups, 1) * block) ** (1 / 3) / block
    needed = min(needed, longest / 2)
    level, span = groups, 1
    while (correlation := neighbour_correlation(level)) is not None:
        needed = max(needed, thresholds.BATCH_SIZE_PER_CORRELATION * correlation * span)
        level, span = [regroup(blocks, 2) for blocks in level], 2 * span

    if needed < longest and is_still_rising([regroup(each, math.ceil(needed)) for each in groups]):
        needed = longest

    # Sizes that divide the longest chain evenly waste the fewest draws.
    pieces = max(1, int(longest / max(needed, 1)))
    wanted = pieces
    while pieces < longest and count_batches(groups, longest // pieces) < thresholds.MIN_BATCHES:
        pieces += 1
    # Whole chains are independent batches whatever their autocorrelation.
    return max(1, longest // pieces), pieces == wanted
