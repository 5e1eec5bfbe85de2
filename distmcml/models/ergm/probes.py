"""The plan by which a formula's control variates are summed; see `residuals`."""

import numpy as np

from distmcml.arrays import Floats
from distmcml.models.ergm.census import DYADWISE, EDGEWISE
from distmcml.models.ergm.changes import Weights
from distmcml.models.ergm.compiled_formula import Blocks, CompiledFormula, Tables, read_only
from distmcml.models.ergm.residuals import EVERYWHERE, MORE_CONTROLS, ONE_STEP, TWO_STEPS, Probe

# As multiples of a step's proposals: the near dyads that are evaluated at most, the two-paths that
# may be followed to find them, and the far dyads that are sampled.
_NEAR, _TWO_PATHS, _FAR = 1.5, 40, 0.5
# What a two-path and an evaluated dyad cost, in proposals.
_PATH_COST, _DYAD_COST = 0.05, 1.2


def no_probe(weights: Weights) -> tuple[Probe, Floats]:
    """For steps without control variates. It has the types of any other."""
    table = np.zeros((0, 0))
    probe = Probe(weights, table, np.zeros(0, bool), ONE_STEP, 1.0, 0, np.zeros(0), table)
    return read_only(probe), np.zeros(0)


class ProbePlan:
    """Which dyads of a network like the data are visited after each step, and which sampled.

    Attributes
    ----------
    cost : float or None
        How many times as much a step then costs. None if it has too many two-paths.
    """

    def __init__(
        self, compiled: CompiledFormula, blocks: Blocks, is_barrier: Floats, proposals: int
    ) -> None:
        network, self._compiled, self._blocks = compiled.network, compiled, blocks
        counts = {getattr(part, "count", None) for part in compiled.parts}
        degrees = np.bincount(network.edges.ravel(), minlength=1).astype(float)
        paths = degrees @ (degrees - 1) * bool(counts & {EDGEWISE, DYADWISE})
        near = min(paths / (2 - network.has_arcs), network.dyad_count)
        self._reach = TWO_STEPS if counts & {EDGEWISE, DYADWISE} else ONE_STEP
        self._share = min(1.0, _NEAR * proposals / max(near, 1))
        self._is_far_known = counts <= {EDGEWISE}
        self._draws = int(_FAR * proposals) * (not self._is_far_known)
        evaluated = len(network.edges) + self._share * near + self._draws
        if network.dyad_count <= max(2 * evaluated, _NEAR * proposals):
            self._reach, self._is_far_known, self._draws = EVERYWHERE, False, 0
            evaluated, paths = network.dyad_count, 0
        cost = 1 + (_PATH_COST * paths + _DYAD_COST * evaluated) / proposals
        self.cost = cost if paths <= _TWO_PATHS * proposals else None
        self._columns = [column for column in compiled.varying_columns if not is_barrier[column]]
        self._types = compiled.types[blocks.examples()].T
        is_dyad = np.zeros((compiled.types.max() + 1,) * 2, bool)
        is_dyad[tuple(self._types)] = True
        self._is_dyad = (is_dyad if network.has_arcs else is_dyad | is_dyad.T).ravel()

    def at(self, tables: Tables, eta: Floats) -> tuple[Probe, Floats]:
        """The probe for the coefficients η, and the constant that its sums lack."""
        compiled, sizes = self._compiled, self._blocks.sizes
        given = compiled.weights(tables, np.vstack([eta, np.eye(compiled.width)[self._columns]]))
        logs, mixed, rows = given.logs.copy(), given.tables.copy(), tables.scales.rows
        levels = mixed[:, mixed.shape[1] - len(compiled.arrays.edgewise) :]
        # Change statistics are taken less those of a far dyad, so that those need no visit.
        logs[1:], levels[1:] = 0, levels[1:] - levels[1:, :, :1]
        far = np.exp(-np.logaddexp(0, -logs[0] - levels[0, :, 0].sum())) * self._is_far_known
        classes, members = compiled.classes_of(self._blocks.examples()), np.bincount(compiled.types)
        expected = sizes * far[classes]
        by_type = np.array([np.bincount(side, expected, len(members)) for side in self._types])
        by_type[0] += by_type[1] * (not compiled.network.has_arcs)
        weights = read_only(given._replace(logs=logs, tables=mixed))
        plan = self._is_dyad, self._reach, self._share, self._draws
        probe = read_only(Probe(weights, rows, *plan, far, by_type / np.maximum(members, 1)))
        return probe, np.pad(-expected @ rows[classes], (0, len(self._columns) + MORE_CONTROLS))
