import numpy as np
import pytest

from spectrum_agents.kit.exploring import Explorer, lanes_for
from spectrum_agents.kit.multipliers import Feedback
from spectrum_experiments import make_task


def explorer_on(name, steps, **arguments):
    task = make_task(name, steps=steps, seed=100, arguments=arguments)
    return Explorer(task, 100, Feedback.untrained(task, len(task.constraints), margin=0.0))


def test_each_lane_has_time_for_whole_episodes():
    assert [lanes_for(make_task("spot-light", steps=steps)) for steps in (0, 2**15, 2**30)] == [1, 8, 256]
    assert lanes_for(make_task("spot-light", steps=2**15, arguments={"max_episode_steps": 8000})) == 2


def test_it_plays_as_an_env_that_resets_itself():
    explorer = explorer_on("hotspot-strict", 2**14, max_episode_steps=7)
    task = make_task("hotspot-strict", seed=100, arguments={"max_episode_steps": 7})
    env = task.make_vec(4, autoreset_mode="SameStep")
    assert np.array_equal(explorer.seen, env.reset(seed=100)[0])
    for step in range(1, 21):
        actions = env.action_masks().argmax(axis=1)
        assert np.array_equal(explorer.masks(), env.action_masks())
        paid, ended, terminal = explorer.step(actions)
        seen, rewards, _, truncated, info = env.step(actions)
        assert np.array_equal(explorer.seen, seen) and not terminal.any()
        assert ended.tolist() == truncated.tolist() == [step % 7 == 0] * 4
        assert np.array_equal(paid, np.column_stack([rewards, info.get("final_info", info)["costs"]]))


def test_exploration_falls_to_a_mean_floor_and_spares_the_greedy_lanes():
    explorer = explorer_on("hotspot-strict", 2**15)
    assert explorer.exploration(0.3, 0.0) == pytest.approx([0, 0] + [1] * 6)
    assert explorer.exploration(0.3, 0.5) == pytest.approx([0, 0, 0.05, 0.15, 0.25, 0.35, 0.45, 0.55])
    assert explorer.exploration(0.2, 0.25, varied=False) == pytest.approx([0, 0] + [0.4] * 6)
    assert explorer_on("spot-light", 2**15).exploration(0.3, 1.0).mean() == pytest.approx(0.3)
