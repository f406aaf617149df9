import pytest

from spectrum_agents.kit.checkpoints import Checkpoints


@pytest.mark.parametrize(
    ("stride", "end", "expected"),
    [
        (1, None, list(range(10, 160, 10))),
        (7, None, [14, 21, 35, 42, 56, 63, 70, 84, 91, 105, 112, 126, 133, 140, 154]),
        (50, None, [50, 100, 150]),
        (50, 150, [50, 100]),
        (80, None, [80]),
    ],
)
def test_one_is_due_after_each_sixteenth_of_the_budget_until_the_run_ends(stride, end, expected):
    checkpoints = Checkpoints(160, end)
    assert [steps for steps in range(0, 200, stride) if checkpoints.due(steps)] == expected


def test_each_mark_is_reached_once():
    checkpoints = Checkpoints(160)
    assert [checkpoints.reached(steps) for steps in (9, 30, 30, 45)] == [[], [10, 20, 30], [], [40]]
    assert Checkpoints(3).reached(100) == [1, 2]
