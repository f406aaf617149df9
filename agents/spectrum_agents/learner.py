"""What every learner offers, what it is given, and what training produces."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Protocol

import gymnasium as gym
from gymnasium.vector import AutoresetMode
from pydantic import Field

from spectrum_envs import Agent, SpectrumError
from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.arrays import Array
from spectrum_envs.core.kernel_agent import KernelAgent
from spectrum_envs.core.lanes import Lanes
from spectrum_envs.core.market import ActionSpace, Layout, Metric
from spectrum_envs.core.rollout import Rollout
from spectrum_envs.core.units import Units

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

    from spectrum_agents.vec_env import LanesVecEnv

_POINTS = 16
"""The points of a built-in learner's curve, the final one included."""
MAX_CHECKPOINTS = 100
MAX_STEPS = 10**12

Progress = Callable[[float], None]
"""Told the share of the work that is done."""


def checkpoint_steps(budget: int) -> list[int]:
    """Evenly spaced steps at which a learner hands over its policy. The last point of a curve is the returned agent."""
    return sorted({budget * i // _POINTS for i in range(1, _POINTS)} - {0})


def diverged(symptom: str) -> SpectrumError:
    """The error for NaN in an agent. Left alone it would choose the first action, and be scored as if it meant to."""
    return SpectrumError(f"{symptom}, so training diverged: lower the learning rate, or score an earlier checkpoint")


class Task(Protocol):
    """What `learn(task, seed)` trains on. `spectrum_experiments.players.metered.TrainingTask` documents each member."""

    name: str
    steps: int
    face_arguments: tuple[str, ...]
    observation_space: gym.spaces.Box
    action_space: ActionSpace
    feature_names: tuple[str, ...]
    feature_sizes: tuple[int, ...]
    feature_bins: tuple[int, ...]
    max_episode_steps: int
    rate: float
    continuing: bool
    constraints: tuple[str, ...]
    constraint_terms: tuple[Metric, ...]
    cells: int
    context_size: int

    @property
    def known(self) -> dict[str, Any]: ...

    @property
    def units(self) -> Units[Any]: ...

    @property
    def steps_taken(self) -> int: ...

    @property
    def faces(self) -> dict[str, ActionSpace]: ...

    @property
    def face(self) -> dict[str, Any]: ...

    def with_face(self, **face: Any) -> "Task": ...

    def make(self, **face: Any) -> Any: ...

    def make_vec(self, n: int = 1, *, autoreset_mode: AutoresetMode | str = ..., **face: Any) -> Any: ...

    def make_sb3(self, n: int = 1, **face: Any) -> "VecEnv": ...

    def checkpoint(self, agent: Any) -> None: ...


class BuiltInTask(Task, Protocol):
    """What a built-in learner trains on: a user's task, with faster ways to play it that count steps too.

    These take seeds as they are, so give them only those of `Purpose.TRAINING`. A last rollout may pass the budget.
    """

    layout: Layout
    time_limit: int
    """The steps after which its envs cut an episode short; 0 for never."""

    def make_lanes(self, n: int) -> Lanes:
        """The lanes beneath a vector env."""

    def make_bare_sb3(self, n: int) -> "LanesVecEnv":
        """As `make_sb3`, with only what learning needs in `info`."""

    def make_rollout(
        self, agent: KernelAgent, lane_seeds: Sequence[int], agent_seed: int, time_limit: int, restart: bool
    ) -> Rollout:
        """The agent and the market in one compiled loop."""

    def checkpoint_at(self, steps: int, agent: Any) -> None:
        """As `checkpoint`, for the agent that would have been returned after an earlier count of `steps`."""


class Settings(Arguments):
    steps: Annotated[int, Field(ge=0, le=MAX_STEPS)]
    """Env steps to train for."""
    arguments: dict[str, Any] = Field(default_factory=dict)
    """The action face to train on, such as `{"actions": "continuous"}`."""


class Snapshot(NamedTuple):
    """Stands for a `SavableAgent` that there is no need to build."""

    weights: dict[str, Array]


class SavableAgent(Agent):
    """An agent that its learner's `agent` makes again from `weights` alone."""

    weights: dict[str, Array]


class Learner(ABC):
    """Reads a market's spaces, masks, rewards and costs, and of its arguments at most those in `task.known`."""

    deep = False

    def refusal(self, env_id: str) -> str:
        """Why it plays no market of this id, whatever the spaces; empty if it may."""
        return ""

    def modules(self, env_id: str) -> list[str]:
        """Those that it imports by name for this market. A leaderboard's job is run again if they have changed."""
        return []

    @abstractmethod
    def fits(self, layout: Layout) -> bool: ...

    def configured(self, settings: Mapping[str, Any]) -> "Learner":
        """The learner whose `fits` and `preference` choose the face under these settings."""
        return self

    def preference(self, layout: Layout) -> float:
        """Among the faces that fit, the highest is trained on; among equals, the first."""
        return 0.0

    @abstractmethod
    def parse(self, settings: Mapping[str, Any]) -> Settings: ...

    @abstractmethod
    def learn(self, task: BuiltInTask, settings: Any, seed: int) -> SavableAgent | Snapshot:
        """`task` is on the face that was chosen for the learner, and `settings` is what `parse` returned.

        Checkpoints take the same forms as the result. Their weights are copied.
        """

    @abstractmethod
    def agent(self, layout: Layout, settings: Any, weights: Mapping[str, Array]) -> Agent: ...

    def feature_parts(self, layout: Layout, settings: Any) -> list[int]:
        """By feature, how many inputs of a network or bins of a table stand for it. Empty if the learner has neither.

        Saved weights suit another market only if these agree: their total size alone does not show it.
        """
        return []

    def estimates(self, weights: Mapping[str, Array]) -> dict[str, Any] | None:
        """What it found out about the market, for the agent's record."""
        return None

    def notes(self, layout: Layout, settings: Any) -> tuple[str, ...]:
        """What a result should say of a run with these settings, such as that they chose another trainer."""
        return ()

    def learns_while_scored(self, settings: Mapping[str, Any]) -> bool:
        """Whether with these settings it learns in the scored episodes, so that one training seed is enough."""
        return False


TaskLearner = Learner
"""The name that users' copies of an earlier release's `model_based.py` import."""
