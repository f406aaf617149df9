"""When a learner hands over its policy."""

from spectrum_agents.learner import checkpoint_steps


class Checkpoints:
    """The `checkpoint_steps` of a budget that have not yet been met.

    None is due once a run is at its `end`, by default the budget, since the agent that it returns ends the curve.
    """

    def __init__(self, budget: int, end: int | None = None) -> None:
        self._marks, self._end = checkpoint_steps(budget), budget if end is None else end

    def due(self, steps: int) -> bool:
        """Whether to hand over the policy after `steps`. One checkpoint stands for all that were reached meanwhile."""
        return steps < self._end and bool(self.reached(steps))

    def reached(self, steps: int) -> list[int]:
        """The marks up to `steps` that no earlier call has reached."""
        marks = []
        while self._marks and self._marks[0] <= steps:
            marks.append(self._marks.pop(0))
        return marks
