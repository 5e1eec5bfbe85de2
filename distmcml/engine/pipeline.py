"""Planning a long stage's rounds ahead, and splitting its chains into branches.

Once a chain is in equilibrium, two copies of it can run at once. With k *branches*, a round starts
from the states of k rounds before, so k rounds can be in progress. The method still sees one series
for each replica, which is made of the branches' stretches in turn. Different replicas stay
independent. No state is used more than twice, and a stretch is long against the autocorrelation
time, so the stretches are nearly independent too.

The branches follow the work that is forecast, never the machine.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from distmcml.engine.options import UNLENGTHENED_CHAINS, round_length_factor
from distmcml.engine.routine import ROUNDS_AHEAD, Planned, Round
from distmcml.progress import Progress

# Each branch must have so many rounds to come; or the second number, if rounds are lengthened.
_ROUNDS_PER_BRANCH = 2, 6
# After so many rounds, a run's last need not be cut to length.
_MANY_ROUNDS = 16


class Span(NamedTuple):
    """A round's steps. With `is_copy`, the round before started from the same states."""

    first: int
    steps: int
    is_copy: bool = False


Maker = Callable[[Span], Any]


class Pipeline:
    """The rounds that a stage has planned. It must begin with chains that have one branch.

    Parameters
    ----------
    chains : int
    most_branches : int
    least_steps : int
        Those of a round, once there are branches.
    may_lengthen : bool
        Whether rounds may be made longer than usual, as very many branches need.
    """

    def __init__(
        self, chains: int, most_branches: int = 1, least_steps: int = 1, may_lengthen: bool = True
    ) -> None:
        if not may_lengthen:
            most_branches = min(most_branches, max(1, UNLENGTHENED_CHAINS // chains))
        self._chains, self._most, self._least = chains, most_branches, least_steps
        self._queue: deque[tuple[Span, Planned]] = deque()
        self._issued = 0
        # The branches after the last round that was issued, and whether it added one.
        self._branches, self._has_grown = 1, False

    def forget(self) -> None:
        """Drop the plan, since its tasks are out of date."""
        self._queue.clear()

    def join(self) -> None:
        """Take note that other rounds have left the chains with one branch."""
        self.forget()
        self._branches, self._has_grown = 1, False

    def _steps(self, usual: int, branches: int) -> int:
        factor = round_length_factor(self._chains * branches) // round_length_factor(self._chains)
        return max(usual * factor, self._least * (branches > 1))

    def _plan(self, steps: range, goal: float, limit: float, usual: int, make: Maker) -> None:
        queue, first, end = self._queue, steps.start, max(goal, steps.stop)
        while True:
            branches, has_grown = self._branches, self._has_grown
            if queue:
                first, before = sum(queue[-1][0][:2]), self._branches
                before = queue[-2][1].branches if len(queue) > 1 else before
                branches, has_grown = queue[-1][1].branches, queue[-1][1].branches > before
            # Early tasks know least, so the plan lengthens with the run.
            if len(queue) > min(ROUNDS_AHEAD * branches, ROUNDS_AHEAD + 2 * self._issued):
                return
            wider = self._steps(usual, branches + 1)
            is_enough = goal - first >= _ROUNDS_PER_BRANCH[wider > usual] * (branches + 1) * wider
            branches += is_enough and not has_grown and branches < self._most
            count = int(min(self._steps(usual, branches), limit - first))
            is_many = self._issued + len(queue) >= _MANY_ROUNDS
            if count <= 0 or first + (1 if is_many else count) > end:
                return
            span = Span(first, count, has_grown)
            queue.append((span, Planned(make(span), branches)))

    def _issue(self, progress: Progress) -> tuple[Span, Round]:
        span, (task, branches) = self._queue.popleft()
        self._branches, self._has_grown = branches, branches > self._branches
        return span, Round(task, progress, [planned for _, planned in self._queue], branches)

    def next_round(
        self,
        steps: range,
        usual: int,
        make: Maker,
        progress: Progress,
        goal: float,
        limit: float,
    ) -> tuple[Span, Round]:
        """The round that is due, with its forecast.

        Parameters
        ----------
        steps : range
            Those that are wanted before the run is next assessed. A round that was planned earlier
            may go past them.
        usual : int
            The steps of a full round. Only full ones are planned ahead.
        make : callable
            Gives the task for a `Span`.
        goal, limit : float
            The length that the run is expected to need, and the most that it may have. The
            branches follow the first, so it is 0 until the chains are known to mix.
        """
        if self._queue or len(steps) >= usual:
            self._plan(steps, min(goal, limit), limit, usual, make)
        self._issued += bool(self._queue)
        if not self._queue:
            count = min(len(steps), self._steps(usual, self._branches))
            span = Span(steps.start, count, self._has_grown)
            self._queue.append((span, Planned(make(span), self._branches)))
        return self._issue(progress)

    def rounds(
        self,
        steps: range,
        usual: int,
        make: Maker,
        progress: Callable[[], Progress],
        goal: float | None = None,
    ) -> Iterator[Round]:
        """Those that take exactly these `steps`, which by default are all the `goal`."""
        goal = steps.stop if goal is None else goal
        while steps:
            span, round_ = self.next_round(steps, usual, make, progress(), goal, steps.stop)
            steps = steps[span.steps :]
            yield round_

    def other_branches(self, first: int, make: Maker, progress: Progress) -> Iterator[Round]:
        """After `rounds`: one without steps on each branch but the latest."""
        for number in range(self._branches - 1):
            span = Span(first, 0, self._has_grown and not number)
            self._queue.append((span, Planned(make(span), self._branches)))
        while self._queue:
            yield self._issue(progress)[1]
