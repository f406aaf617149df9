"""Q-learning with a network and replay, for every kind of action space, with masks.

- The value of an action is that of the state plus an advantage for each of its components, as in Tavakoli, Pardo and
  Kormushev, "Action Branching Architectures for Deep Reinforcement Learning". So each component is maximised by itself.
- A continuous component is a grid of points. Along a grid, or any long list of choices, the advantages are mostly a few
  cosines, so what is learned of one price carries over to its neighbours.
- Targets are centred, as in Naik, Wan, Tomar and Sutton, "Reward Centering". Otherwise values at a discount near 1 are
  mostly one large constant, whose errors swamp the differences between actions.
- A moving average of the network gives the targets, and is also what plays.
"""

import copy
import itertools
import math
from collections.abc import Mapping
from typing import Annotated

import numpy as np
import torch
from gymnasium import spaces
from pydantic import Field
from torch import nn

from spectrum_agents.kit.actions import COSINES, MOST_UNORDERED, choices_of, cosines
from spectrum_agents.kit.checkpoints import Checkpoints
from spectrum_agents.kit.multipliers import CellMultipliers
from spectrum_agents.kit.replay import Ring
from spectrum_agents.learner import SavableAgent, Settings, Task
from spectrum_envs.core.arguments import NonNegative, Positive, Probability
from spectrum_envs.core.arrays import Array, Flags, Observations
from spectrum_envs.thermometer import MAX_RAMPS, THERMOMETER, ramp_counts

ROUNDS = 256
"""A run is this many rounds of play, each followed by updates."""
_RANDOM_ROUNDS = 3
"""The first rounds, in which every lane plays at random."""
_FEWEST_LANES, _MOST_LANES = 4, 256
_FEW_COMPONENTS = 4
"""With more, each explores less, by the root of their number."""
_REWARD_DEVIATIONS = 4
"""The unit of values, in standard deviations of the reward."""
_CENTRING_STEP = 0.1
"""How far the mean target moves to that of a batch."""


class DeepQSettings(Settings):
    memory: bool = False
    """Train behind `Memory`, for a market that hides something."""
    hidden: Annotated[tuple[Annotated[int, Field(ge=1, le=4096)], ...], Field(max_length=8)] = (48,)
    ramps: Annotated[int, Field(ge=1, le=MAX_RAMPS)] = 4
    """The inputs that a continuous feature is spread over."""
    points: Annotated[int, Field(ge=2, le=1025)] = 33
    """The grid of a continuous action component."""
    gamma: Probability = 0.99
    learning_rate: Positive = 0.004
    """It falls linearly to 0 over the run."""
    batch_size: Annotated[int, Field(ge=2, le=65_536)] = 1024
    updates: NonNegative = 2.0
    """A run has this many times the root of its steps."""
    tau: Annotated[float, Field(gt=0, le=1)] = 0.05
    """How far the averaged network moves to the trained one after an update."""
    exploration: Probability = 0.8
    """Each lane has its own chance of changing an action component at random, from 0 up to this."""
    multiplier_rate: Positive = 0.1
    limit_errors: NonNegative = 4.0
    limit_margin: Annotated[float, Field(ge=0, lt=1)] = 0.2
    """It aims inside each constraint by `limit_errors` standard errors, and by this share of the allowance."""


def choice_counts(space: spaces.Space, points: int) -> Array:
    """The number of choices of each action component."""
    return np.array([count or points for count in choices_of(space)])


def _layers(sizes: list[int]) -> nn.Sequential:
    return nn.Sequential(*(part for pair in itertools.pairwise(sizes) for part in (nn.Linear(*pair), nn.ReLU())))


class QNetwork(nn.Module):
    def __init__(self, inputs: int, hidden: tuple[int, ...], counts: Array) -> None:
        super().__init__()
        sizes = [inputs, *hidden]
        self.body, self.value = _layers(sizes), nn.Sequential(*_layers(sizes), nn.Linear(sizes[-1], 1))
        self.value.get_parameter(f"{len(self.value) - 1}.weight").data *= 0.1
        # Every component is padded to the most choices. The last weight of a choice is its bias.
        self.own = nn.Parameter(torch.zeros(len(counts), counts.max(), sizes[-1] + 1))
        self.smooth = nn.Parameter(torch.zeros(len(counts), COSINES, sizes[-1] + 1))
        count = torch.tensor(counts)[:, None, None]
        self.cosines = 0.1 * cosines(count, counts.max(), torch)
        self.own_scale = torch.where(count > MOST_UNORDERED, 0.02, 0.1)

    def head(self) -> torch.Tensor:
        """The weights of the advantages, with a row for each choice of each component."""
        return torch.baddbmm(self.own_scale * self.own, self.cosines, self.smooth).flatten(0, 1)

    def forward(self, inputs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The values of a batch of states, and advantages of shape (components, choices, batch)."""
        head = self.head()
        advantages = torch.addmm(head[:, -1:], head[:, :-1], self.body(inputs).T)
        return self.value(inputs)[:, 0], advantages.view(*self.own.shape[:2], -1)

    @torch.no_grad()
    def weights(self) -> dict[str, Array]:
        """All that playing needs: each layer's weights, with its biases as a last column."""
        layers = [torch.column_stack([*layer.parameters()]) for layer in list(self.body)[::2]] + [self.head()]
        return {f"layer_{depth}": layer.numpy() for depth, layer in enumerate(layers)}


class Greedy(SavableAgent):
    """Plays the allowed choice with the highest advantage, in NumPy, which is faster than torch on a few lanes."""

    stationary = True

    def __init__(self, ramps: list[int], space: spaces.Space, points: int, weights: Mapping[str, Array]) -> None:
        self.weights, self._space = dict(weights), space
        self._slopes = np.diag(2 * np.array(ramps, np.float32)).repeat(ramps, axis=1)
        self._offsets = np.concatenate([-2 * np.arange(count) - 1 for count in ramps]).astype(np.float32)
        self.counts = counts = choice_counts(space, points)
        self._exists = np.arange(counts.max()) < counts[:, None]
        self._places = (counts.cumsum() - counts)[:, None] + np.arange(counts.max()) * self._exists

    def inputs(self, observations: Observations) -> Array:
        """The thermometer code: each feature is spread over ramps that rise from -1 to 1 one after another."""
        inputs = np.dot(np.ascontiguousarray(observations, np.float32), self._slopes)
        inputs += self._offsets
        return inputs.clip(-1, 1, out=inputs)

    def allowed(self, masks: Flags | None) -> Flags:
        """Masks of shape (components, choices, lanes), or with one lane for all."""
        exists = self._exists[:, :, None]
        return exists if masks is None or masks.all() else exists & masks.T[self._places]

    def choices(self, observations: Observations, allowed: Flags) -> Array:
        """Of shape (components, lanes)."""
        values = self.inputs(observations).T
        for depth in range(len(self.weights)):
            layer = self.weights[f"layer_{depth}"]
            values = layer[:, :-1] @ (np.maximum(values, 0) if depth else values) + layer[:, -1:]
        return np.where(allowed, values.reshape(*self._exists.shape, -1), -np.inf).argmax(axis=1)

    def actions(self, choices: Array) -> Array:
        if isinstance(self._space, spaces.Box):
            return (2 * choices.T / (self.counts - 1) - 1).astype(np.float32)
        return choices[0] if isinstance(self._space, spaces.Discrete) else choices.T

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        return self.actions(self.choices(observations, self.allowed(masks)))


def behaviour(greedy: Array, counts: Array, allowed: Flags, exploration: Array | float) -> Array:
    """The chance of each choice. A random one is any that is allowed, and on a scale mostly one near the greedy."""
    distances = (np.arange(counts.max())[:, None] - greedy[:, None]).astype(np.float32)
    inverse_widths = np.where(counts > MOST_UNORDERED, 8 / counts, 0).astype(np.float32)[:, None, None]
    chances = allowed / (1 + np.square(distances * inverse_widths))
    chances *= np.float32(exploration) / chances.sum(axis=1, keepdims=True)
    return chances + (distances == 0) * np.float32(1 - exploration)


class _Actor:
    """Plays the task on `lanes` lanes, for `length` steps each, and keeps the steps in `replay`."""

    def __init__(self, task: Task, seed: int, settings: DeepQSettings, agent: Greedy, rng: np.random.Generator) -> None:
        # A market that ends its own episodes shows the time, so none outlasts the values of its finest feature.
        episode = task.max_episode_steps or max(*task.feature_sizes, 1)
        self.lanes = lanes = _lanes_for(task.steps, episode)
        self.length, self.replay = task.steps // lanes, Ring(task.steps)
        # First episodes are cut short, to spread the lanes over the episode.
        self._restarts = rng.permutation(lanes) * min(episode, self.length // 3) // lanes
        # Multipliers must follow the costs of the policy that will be scored, so half of the lanes then play just that.
        self.greedy_lanes = math.ceil(lanes / 2) if task.constraints else 0
        self._exploration = settings.exploration * np.linspace(0, 1, lanes) * (np.arange(lanes) >= self.greedy_lanes)
        self._exploration /= math.sqrt(max(len(agent.counts) / _FEW_COMPONENTS, 1))
        self._agent, self._rng, self._masked = agent, rng, not isinstance(task.action_space, spaces.Box)
        self._env = task.make_vec(lanes, autoreset_mode="Disabled")
        self._observations, self._masks = self._env.reset(seed=seed)[0], self._current_masks()

    def play(self, steps: range, at_random: bool) -> Array:
        """Returns the records of these steps, by time and lane."""
        for step in steps:
            ended = self._step(1.0 if at_random else self._exploration) | (self._restarts == step + 1)
            if ended.any():
                self._observations = self._env.reset(options={"reset_mask": ended})[0]
                self._masks = self._current_masks()
        return self.replay.latest(len(steps) * self.lanes).reshape(-1, self.lanes)

    def _step(self, exploration: Array | float) -> Flags:
        """Returns whether each lane's episode ended."""
        agent, cells = self._agent, self._env.lane_cells()
        allowed = agent.allowed(self._masks)
        chances = behaviour(agent.choices(self._observations, allowed), agent.counts, allowed, exploration)
        totals = chances.cumsum(axis=1)
        draws = 1 - self._rng.random((len(totals), 1, self.lanes), np.float32)
        choices = (totals < draws * totals[:, -1:]).sum(axis=1)
        following, rewards, terminated, truncated, info = self._env.step(agent.actions(choices))
        self._masks = self._current_masks()
        self.replay.add(
            observation=self._observations,
            choices=choices.T.astype(np.int32),
            chances=torch.from_numpy(chances).half().numpy().transpose(2, 0, 1),
            reward=rewards,
            costs=info.get("costs", np.empty((self.lanes, 0))).astype(np.float32),
            cell=cells.astype(np.int32),
            following=following,
            masks=self._masks,
            terminated=terminated,
        )
        self._observations = following
        return terminated | truncated

    def _current_masks(self) -> Flags:
        return self._env.action_masks() if self._masked else np.ones((self.lanes, 0), bool)


def _lanes_for(steps: int, episode: int) -> int:
    """Few enough to play two episodes each. A power of two lets a budget that is one be met exactly."""
    wanted = min(max(steps / (2 * episode), _FEWEST_LANES), _MOST_LANES)
    return 2 ** round(math.log2(min(wanted, max(steps, 1))))


class _Critic:
    """The network that learns, its moving average, and the `agent` that plays by that."""

    def __init__(self, task: Task, seed: int, settings: DeepQSettings) -> None:
        ramps = ramp_counts(task.feature_sizes, THERMOMETER, settings.ramps)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self._network = QNetwork(sum(ramps), settings.hidden, choice_counts(task.action_space, settings.points))
        self.averaged = copy.deepcopy(self._network).requires_grad_(False)
        self.agent = Greedy(ramps, task.action_space, settings.points, self.averaged.weights())
        self._optimiser = torch.optim.Adam(self._network.parameters(), settings.learning_rate, foreach=True)
        self._settings, self._mean_target = settings, 0.0

    def update(self, batch: Array, rewards: Array, learning_rate: float) -> None:
        """`batch` has records of the replay, and `rewards` stand for their own."""
        targets = rewards + self._settings.gamma * self._later_values(batch)
        self._mean_target += _CENTRING_STEP * (targets.mean() - self._mean_target)
        loss = nn.functional.mse_loss(self._chosen_values(batch), torch.from_numpy(targets - self._mean_target).float())
        self._optimiser.param_groups[0]["lr"] = learning_rate
        self._optimiser.zero_grad()
        loss.backward()
        self._optimiser.step()
        for slow, fast in zip(self.averaged.parameters(), self._network.parameters(), strict=True):
            slow.lerp_(fast.detach(), self._settings.tau)

    def _later_values(self, batch: Array) -> Array:
        values, advantages = self.averaged(torch.from_numpy(self.agent.inputs(batch["following"])))
        advantages += torch.from_numpy(~self.agent.allowed(batch["masks"]) * np.float32(-1e9))
        return (values + advantages.amax(1).sum(0)).numpy() * ~batch["terminated"]

    def _chosen_values(self, batch: Array) -> torch.Tensor:
        values, advantages = self._network(torch.from_numpy(self.agent.inputs(batch["observation"])))
        chosen = advantages.gather(1, torch.from_numpy(batch["choices"].T[:, None].astype(np.int64))).sum((0, 1))
        usual = (advantages * torch.from_numpy(batch["chances"].transpose(1, 2, 0).copy()).float()).sum((0, 1))
        # The last term is 0, but it takes the usual choice's gradient from the chosen one's. So an error that all
        # choices share moves only the state's value, and does not make a choice look better for being frequent.
        return values + chosen + (usual.detach() - usual)


def learn(task: Task, seed: int, settings: DeepQSettings | None = None) -> Greedy:
    """Trains for `task.steps` steps on the task's default face."""
    settings, rng = settings or DeepQSettings(steps=task.steps), np.random.default_rng(seed)
    critic = _Critic(task, seed, settings)
    actor = _Actor(task, seed, settings, critic.agent, rng)
    multipliers = CellMultipliers(
        task.cells,
        len(task.constraints),
        actor.length * actor.greedy_lanes,
        settings.multiplier_rate,
        settings.limit_errors,
        settings.limit_margin,
    )
    checkpoints = Checkpoints(task.steps, end=task.steps_taken + actor.length * actor.lanes)
    rounds, variance = min(ROUNDS, actor.length), 0.0
    for done in range(rounds):
        steps = range(done * actor.length // rounds, (done + 1) * actor.length // rounds)
        played = actor.play(steps, at_random=done < _RANDOM_ROUNDS)
        variance += (played["reward"].var() - variance) / (done + 1)
        if task.constraints:
            greedy = played[:, : actor.greedy_lanes]
            multipliers.update(greedy["reward"], greedy["costs"], greedy["cell"])

        unit = _REWARD_DEVIATIONS * math.sqrt(variance) or 1.0
        for _ in range(math.ceil(settings.updates * math.sqrt(task.steps) / rounds)):
            batch = actor.replay.sample(settings.batch_size, rng)
            rewards = batch["reward"] - multipliers.charges(batch["costs"], batch["cell"])
            critic.update(batch, rewards / unit, settings.learning_rate * (1 - done / rounds))

        critic.agent.weights = critic.averaged.weights()
        if checkpoints.due(task.steps_taken):
            task.checkpoint(critic.agent)
    return critic.agent
