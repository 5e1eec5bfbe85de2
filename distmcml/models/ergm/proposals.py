"""How often each kind of move, and each block of dyads, is proposed."""

import numpy as np

from distmcml.arrays import Floats
from distmcml.models.ergm import parts
from distmcml.models.ergm.census import EDGEWISE
from distmcml.models.ergm.compiled_formula import Blocks, CompiledFormula, read_only
from distmcml.models.ergm.moves import MOVE_SCALE, Moves, alias_table

# Out of MOVE_SCALE. Measured on school networks, where the optimum is broad.
_EDGE_MOVES, _TRIAD_MOVES, _REVERSE_MOVES = 112, 64, 32
_UNIFORM_SHARE = 0.05


class MovePlan:
    """The `Moves` of one part of a sampler. With `imputes`, it keeps to the unknown dyads."""

    def __init__(
        self, compiled: CompiledFormula, proposals: int, most_edges: int, imputes: bool
    ) -> None:
        network = compiled.network
        self.blocks = Blocks.of(network, compiled.types)
        if imputes:
            ends = np.arange(network.unknown.size, dtype=np.int32).reshape(-1, 2)
            table = np.insert(ends, [1, 2], 1, axis=1)
            self.blocks = Blocks(network.unknown.ravel(), table, np.ones(len(table)))
        has_triads = any(getattr(part, "count", None) == EDGEWISE for part in compiled.parts)
        is_mutual = any(isinstance(part, parts.MutualPairs) for part in compiled.parts)
        self._shares = _EDGE_MOVES, _TRIAD_MOVES * has_triads, _REVERSE_MOVES * is_mutual
        self._sizes, self._classes = (
            (proposals, most_edges),
            compiled.classes_of(self.blocks.examples()),
        )
        free = network.keys(network.unknown[: imputes * len(network.unknown)])
        self._limits = len(network.edges) * imputes, free
        self._last: tuple[bytes, Moves] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_last": None}

    def at(self, logs: Floats) -> Moves:
        """Blocks are proposed about as often as their classes' log-odds would fill them."""
        fills = -np.logaddexp(0, -logs)
        # Coarse, so that rounding errors from the units of a covariate cannot alter the chain.
        levels = np.round(8 * np.minimum(fills - fills[self._classes].max(), 0)) / 8
        last = self._last
        if last is None or last[0] != levels.tobytes():
            last = self._last = levels.tobytes(), self._moves_for(np.exp(levels))
        return last[1]

    def _moves_for(self, fills: Floats) -> Moves:
        (members, table, sizes), classes = self.blocks, self._classes
        chances = (1 - _UNIFORM_SHARE) * fills / (fills[classes] @ sizes)
        chances += _UNIFORM_SHARE / sizes.sum()
        cuts, aliases = np.array([2**32]), np.array([0])
        if len(classes) > 1:
            cuts, aliases = alias_table(chances[classes] * sizes * len(classes))
        chances *= MOVE_SCALE - sum(self._shares)
        counts = *self._sizes, *self._shares
        return read_only(Moves(*counts, members, table, cuts, aliases, chances, *self._limits))
