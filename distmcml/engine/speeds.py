"""How much slower than usual each worker is, from the times of its calls."""

from collections.abc import Hashable, Iterable

# A worker is slow past this many times the usual seconds. Less could be noise.
_SLOW = 1.25
# A call of these seconds says half as much as a long one, whose weight is the second number.
_BRIEF_SECONDS, _WEIGHT = 0.01, 0.75


class Speeds:
    """A running geometric mean of each worker's seconds, over those usual for the same round."""

    def __init__(self) -> None:
        self._slowness: dict[Hashable, float] = {}

    def observe(self, worker: Hashable, seconds: float, usual: float) -> None:
        weight = _WEIGHT * usual / (usual + _BRIEF_SECONDS)
        ratio = (seconds + 1e-9) / (usual + 1e-9)
        self._slowness[worker] = self._slowness.get(worker, 1.0) ** (1 - weight) * ratio**weight

    def slowness(self, worker: Hashable) -> float:
        """1 for any worker that is not slow."""
        found = self._slowness.get(worker, 1.0)
        return found if found > _SLOW else 1.0

    def faster_capacity(self, worker: Hashable, others: Iterable[Hashable]) -> float:
        """The calls that those of `others` which are clearly faster end in a call's usual time."""
        limit = self.slowness(worker) / _SLOW
        return sum(1 / own for own in map(self.slowness, others) if own <= limit)
