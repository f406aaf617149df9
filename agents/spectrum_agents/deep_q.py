"""Q-learning with a network and replay, for every kind of action space, with masks.

`learn(task, seed)` uses only what any user's task offers, so a copy of this file runs as `--learner copy.py:learn`.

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

from spectrum_agents.kit.multipliers import CellMultipliers
from spectrum_agents.learner import SavableAgent, Settings, Task, checkpoint_steps
from spectrum_envs.core.arguments import NonNegative, Positive, Probability
from spectrum_envs.core.arrays import Array, Flags, Observations
from spectrum_envs.thermometer import MAX_RAMPS, THERMOMETER, ramp_counts

ROUNDS = 256
"""A run is this many rounds of play, each followed by updates."""
REPLAY_BYTES = 2**28
COSINES = 8
"""A component with more choices than this is taken to be a scale, and gets up to this many cosines."""


class DeepQSettings(Settings):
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
    if isinstance(space, spaces.Box):
        return np.full(space.shape, points)
    return np.array([space.n]) if isinstance(space, spaces.Discrete) else space.nvec  # type: ignore[attr-defined]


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
        count, waves = torch.tensor(counts)[:, None, None], torch.arange(1, COSINES + 1)
        cosines = torch.cos(math.pi * (torch.arange(counts.max())[:, None] + 0.5) / count * waves) / waves.sqrt()
        self.cosines = 0.1 * cosines * ((count > COSINES) & (3 * waves <= count))
        self.own_scale = torch.where(count > COSINES, 0.02, 0.1)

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
    inverse_widths = np.where(counts > COSINES, 8 / counts, 0).astype(np.float32)[:, None, None]
    chances = allowed / (1 + np.square(distances * inverse_widths))
    chances *= np.float32(exploration) / chances.sum(axis=1, keepdims=True)
    return chances + (distances == 0) * np.float32(1 - exploration)


class Replay:
    """The latest steps, one record each, in at most `REPLAY_BYTES`."""

    def __init__(self, steps: int) -> None:
        self._steps, self._count = steps, 0

    def add(self, **fields: Array) -> None:
        """Each field has a row a lane."""
        lanes = len(fields["reward"])
        if not self._count:
            record = np.dtype([(name, rows.dtype, rows.shape[1:]) for name, rows in fields.items()], align=True)
            self._records = np.zeros(max(min(self._steps, REPLAY_BYTES // record.itemsize) // lanes, 1) * lanes, record)
        records = self._records[self._count % len(self._records) :][:lanes]
        for name, rows in fields.items():
            records[name] = rows
        self._count += lanes

    def latest(self, count: int) -> Array:
        return self._records.take(np.arange(self._count - count, self._count), mode="wrap")

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self._records.take(rng.integers(min(self._count, len(self._records)), size=count))


def learn(task: Task, seed: int, settings: DeepQSettings | None = None) -> Greedy:
    """Trains for `task.steps` steps on the task's default face."""
    settings, rng = settings or DeepQSettings(steps=task.steps), np.random.default_rng(seed)
    ramps = ramp_counts(task.feature_sizes, THERMOMETER, settings.ramps)
    counts = choice_counts(task.action_space, settings.points)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = QNetwork(sum(ramps), settings.hidden, counts)
    averaged = copy.deepcopy(network).requires_grad_(False)
    optimiser = torch.optim.Adam(network.parameters(), settings.learning_rate, foreach=True)
    agent = Greedy(ramps, task.action_space, settings.points, averaged.weights())

    # Lanes are few enough to play two episodes each. A market that ends its own episodes shows the time, so none
    # outlasts the values of its finest feature. First episodes are cut short, to spread the lanes over the episode.
    episode = task.max_episode_steps or max(*task.feature_sizes, 1)
    lanes = 2 ** round(math.log2(min(max(task.steps / (2 * episode), 4), 256, max(task.steps, 1))))
    length = task.steps // lanes
    restarts = rng.permutation(lanes) * min(episode, length // 3) // lanes
    env = task.make_vec(lanes, autoreset_mode="Disabled")
    observations = env.reset(seed=seed)[0]

    def current_masks() -> Flags:
        return np.ones((lanes, 0), bool) if isinstance(task.action_space, spaces.Box) else env.action_masks()

    # Multipliers must follow the costs of the policy that will be scored, so half of the lanes then play just that.
    greedy_lanes = lanes // 2 + lanes % 2 if task.constraints else 0
    exploration = settings.exploration * np.linspace(0, 1, lanes) * (np.arange(lanes) >= greedy_lanes)
    exploration /= math.sqrt(max(len(counts) / 4, 1))
    multipliers = CellMultipliers(
        task.cells,
        len(task.constraints),
        length * greedy_lanes,
        settings.multiplier_rate,
        settings.limit_errors,
        settings.limit_margin,
    )

    replay, masks, marks = Replay(task.steps), current_masks(), checkpoint_steps(task.steps)
    rounds = min(ROUNDS, length)
    mean_target, variance = 0.0, 0.0
    for done in range(rounds):
        steps = range(done * length // rounds, (done + 1) * length // rounds)
        for step in steps:
            allowed, cells = agent.allowed(masks), env.lane_cells()
            greedy = agent.choices(observations, allowed)
            chances = behaviour(greedy, counts, allowed, exploration if done > 2 else 1.0)
            totals = chances.cumsum(axis=1)
            choices = (totals < (1 - rng.random((len(counts), 1, lanes), np.float32)) * totals[:, -1:]).sum(axis=1)
            following, rewards, terminated, truncated, info = env.step(agent.actions(choices))
            masks = current_masks()
            replay.add(
                observation=observations,
                choices=choices.T.astype(np.int32),
                chances=torch.from_numpy(chances).half().numpy().transpose(2, 0, 1),
                reward=rewards,
                costs=info.get("costs", np.empty((lanes, 0))).astype(np.float32),
                cell=cells.astype(np.int32),
                following=following,
                masks=masks,
                terminated=terminated,
            )
            observations, ended = following, terminated | truncated | (restarts == step + 1)
            if ended.any():
                observations, masks = env.reset(options={"reset_mask": ended})[0], current_masks()

        played = replay.latest(len(steps) * lanes).reshape(-1, lanes)
        variance += (played["reward"].var() - variance) / (done + 1)
        if task.constraints:
            multipliers.update(*(played[name][:, :greedy_lanes] for name in ("reward", "costs", "cell")))

        optimiser.param_groups[0]["lr"] = settings.learning_rate * (1 - done / rounds)
        for _ in range(math.ceil(settings.updates * math.sqrt(task.steps) / rounds)):
            batch = replay.sample(settings.batch_size, rng)
            rewards = batch["reward"] - multipliers.charges(batch["costs"], batch["cell"])
            values, advantages = averaged(torch.from_numpy(agent.inputs(batch["following"])))
            advantages += torch.from_numpy(~agent.allowed(batch["masks"]) * np.float32(-1e9))
            later = (values + advantages.amax(1).sum(0)).numpy() * ~batch["terminated"]
            targets = rewards / (4 * math.sqrt(variance) or 1.0) + settings.gamma * later
            mean_target += 0.1 * (targets.mean() - mean_target)

            values, advantages = network(torch.from_numpy(agent.inputs(batch["observation"])))
            chosen = advantages.gather(1, torch.from_numpy(batch["choices"].T[:, None].astype(np.int64))).sum((0, 1))
            usual = (advantages * torch.from_numpy(batch["chances"].transpose(1, 2, 0).copy()).float()).sum((0, 1))
            # The last term is 0, but it takes the usual choice's gradient from the chosen one's. So an error that all
            # choices share moves only the state's value, and does not make a choice look better for being frequent.
            loss = nn.functional.mse_loss(
                values + chosen + (usual.detach() - usual), torch.from_numpy(targets - mean_target).float()
            )
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            for slow, fast in zip(averaged.parameters(), network.parameters(), strict=True):
                slow.lerp_(fast.detach(), settings.tau)

        agent.weights = averaged.weights()
        if marks and marks[0] <= task.steps_taken and done + 1 < rounds:
            marks = [mark for mark in marks if mark > task.steps_taken]
            task.checkpoint(agent)
    return agent
