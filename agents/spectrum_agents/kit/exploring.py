"""Gathering steps for a learner that values the reward and each cost apart, from a `History` of them."""

import numpy as np
from gymnasium import spaces

from spectrum_agents.kit.multipliers import Feedback
from spectrum_agents.learner import Task
from spectrum_envs.core.arrays import Array, Flags, Floats

_MOST_LANES, _FEWEST_LANE_STEPS, _EPISODES_A_LANE = 256, 4096, 2
_LANES_A_GREEDY_ONE = 4


def lanes_for(task: Task) -> int:
    """Few enough that each sees whole episodes. Where a market ends them itself, a feature counts their steps."""
    episode = task.max_episode_steps or max(task.feature_sizes)
    return int(np.clip(task.steps // max(_EPISODES_A_LANE * episode, _FEWEST_LANE_STEPS), 1, _MOST_LANES))


class Explorer:
    """Plays a task on `lanes` lanes, for `length` steps each. They have just `seen` something, and share `multipliers`.

    Under constraints the first few lanes do not explore, and so tell what the policy really costs.
    """

    def __init__(self, task: Task, seed: int, feedback: Feedback) -> None:
        self.lanes = lanes_for(task)
        self.length = task.steps // self.lanes
        self.multipliers, self._feedback = feedback.multipliers.copy(), feedback
        self._greedy = self.lanes // _LANES_A_GREEDY_ONE if self.multipliers.size else 0
        self._masked, self._one_step = not isinstance(task.action_space, spaces.Box), task.max_episode_steps == 1
        self._env = task.make_vec(self.lanes, autoreset_mode="Disabled")
        self.seen = self._env.reset(seed=seed)[0]

    def masks(self) -> Flags | None:
        return self._env.action_masks() if self._masked else None

    def step(self, actions: Array) -> tuple[Floats, Flags, Flags]:
        """Returns `paid`, `ended` and `terminal`, as in a `History`. A lane whose episode ends begins the next."""
        paid = np.empty((self.lanes, 1 + len(self.multipliers)))
        self.seen, paid[:, 0], terminated, truncated, info = self._env.step(actions)
        if self.multipliers.size:
            paid[:, 1:] = self._feedback.tightened(info["costs"])
            self.multipliers = self._feedback.follow_together(self.multipliers, paid[: self._greedy or None, 1:])
        ended = terminated | truncated
        if ended.any():
            self.seen = self._env.reset(options={"reset_mask": ended})[0]
        return paid, ended, ended if self._one_step else terminated

    def exploration(self, floor: float, done: float, varied: bool = True) -> Floats:
        """Each lane's chance that a component explores. It falls from 1 to `floor` by the time that `done` is a half.

        If `varied`, that is only the mean of the lanes' floors. Some then hardly explore, or else exploration would do
        work that the policy never learns to do.
        """
        exploring = self.lanes - self._greedy
        shares = (np.arange(exploring) + 0.5) * 2 / exploring if varied else np.ones(exploring)
        floors = np.minimum(floor * shares, 1)
        return np.concatenate([np.zeros(self._greedy), floors + (1 - floors) * max(1 - 2 * done, 0.0) ** 2])
