import numpy as np
import pytest

from spectrum_agents.kit import replay


@pytest.mark.parametrize("by_lane", [False, True])
@pytest.mark.parametrize(("room", "capacity"), [(1, 4), (7 * 3 * 10, 7), (10**6, 30)])
def test_a_history_holds_the_end_of_a_plain_list_of_steps(monkeypatch, by_lane, room, capacity):
    monkeypatch.setattr(replay, "HISTORY_BYTES", room)
    rng = np.random.default_rng(0)
    seen, paid = rng.random((31, 3, 2), np.float32), rng.random((30, 3, 1), np.float32)
    history, held = replay.History(seen[0], 1, 30, step_bytes=10, fewest=4, by_lane=by_lane), []
    for t in range(30):
        history.add(seen[t + 1], paid=paid[t])
        held = [*(held[capacity // 2 :] if len(held) == capacity else held), t]
        assert np.array_equal(history.paid[: history.count], paid[held])
        assert np.array_equal(history.seen[: history.count + 1], seen[[*held, t + 1]])
        assert history.added == t + 1 and held[history.since(5) :] == [time for time in held if time >= 5]
    assert (history.seen.swapaxes(0, 1) if by_lane else history.seen).flags.c_contiguous


def test_a_ring_forgets_its_oldest_steps(monkeypatch):
    monkeypatch.setattr(replay, "RING_BYTES", 6 * 8)
    ring = replay.Ring(100)
    for step in range(4):
        ring.add(reward=np.array([2.0 * step, 2.0 * step + 1]))
    assert ring.latest(4)["reward"].tolist() == [4, 5, 6, 7]
    assert set(ring.sample(200, np.random.default_rng(0))["reward"]) == {2, 3, 4, 5, 6, 7}
