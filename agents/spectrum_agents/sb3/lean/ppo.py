"""Schulman, Wolski, Dhariwal, Radford and Klimov, "Proximal Policy Optimization Algorithms"."""

import math

import numpy as np

from spectrum_agents.kit.checkpoints import Checkpoints
from spectrum_agents.kit.memory import recall_of
from spectrum_agents.learner import BuiltInTask, Snapshot, Task
from spectrum_agents.sb3.lean.mlp import Mlp
from spectrum_agents.sb3.lean.policies import Categorical, Gaussian, Policy
from spectrum_agents.sb3.lean.rollouts import Collector, Rollout
from spectrum_agents.sb3.settings import DeepSettings, LeanOptions
from spectrum_envs.core.arrays import Array
from spectrum_envs.core.seeds import for_agent
from spectrum_envs.thermometer import Code

_EPISODES_A_LANE, _FEWEST_LANES = 3, 4
_CRITIC_GAIN = 0.1
_KL_SLACK = 1.5
"""As in stable-baselines3, an update stops once the divergence is this many times `target_kl`."""
_MEAN_MEMORY, _SCALE_MEMORY = 12, 50
"""The rollouts over which the mean and the deviation of rewards are averaged."""
_LONGEST_RETURN = 50
"""Rewards are scaled so that a sum of this many, or of fewer under a low discount, has a deviation near 1."""


def learn(task: BuiltInTask, settings: DeepSettings, seed: int) -> Snapshot:
    layout, options, rng = task.layout, LeanOptions.parse(settings.algorithm), np.random.default_rng(for_agent(seed))
    # A market that ends its own episodes shows the time, so no episode outlasts the values of its finest feature.
    episode = task.time_limit or max(*layout.levels, 1)
    lanes, length = _rollout_shape(settings, options.n_steps, episode)
    rollouts = -(-settings.steps // (lanes * length))
    env, space = task.make_lanes(lanes), layout.observation_space
    encode = Code(layout.levels, settings.thermometer, settings.ramps) if settings.thermometer else None
    spread = min(episode, rollouts * length // _EPISODES_A_LANE)
    collector = Collector(env, encode, spread, seed)

    (inputs,) = (encode.space if encode else space).shape
    networks, relu = options.policy_kwargs, settings.activation == "relu"
    sizes, first_log_std = [inputs, *networks.widths("pi", settings.hidden)], networks.log_std_init
    policy: Policy = (
        Categorical(sizes, layout.choices.astype(int).tolist(), rng, relu)
        if layout.mask_size
        else Gaussian(sizes, len(layout.choices), first_log_std, rng, relu)
    )
    # Any error in how the critic weighs a record of the actions would pass for an advantage of the last one.
    unread = recall.of_actions if (recall := recall_of(task)) else 0
    critic = Mlp([inputs, *networks.widths("vf", settings.hidden), 1], _CRITIC_GAIN, rng, relu=relu, unread=unread)
    shaping = _Shaping(task, settings, options.gamma)

    checkpoints = Checkpoints(task.steps)
    for done in range(rollouts):
        share = done / rollouts
        if isinstance(policy, Gaussian) and settings.final_std and share > 0.5:
            ceiling = first_log_std + (2 * share - 1) * (math.log(settings.final_std) - first_log_std)
            np.minimum(policy.log_std, ceiling, out=policy.log_std)
        rollout = collector.play(policy, length, rng)
        fading = 1 - share if settings.decay else 1.0
        advantages, targets = estimate(critic, rollout, shaping(rollout), options.gamma, options.gae_lambda)
        _improve(policy, critic, rollout, advantages, targets, options, settings.learning_rate * fading, fading**2)
        if checkpoints.due(task.steps_taken):
            task.checkpoint(Snapshot(_weights(policy, critic)))
    return Snapshot(_weights(policy, critic))


def _rollout_shape(settings: DeepSettings, length: int, episode: int) -> tuple[int, int]:
    """Lanes and their steps. Where lanes are ours to choose, they are few enough for each to play whole episodes."""
    lanes = settings.lanes
    while (
        settings.auto_lanes and lanes > _FEWEST_LANES and lanes * episode * _EPISODES_A_LANE > settings.steps * 2**0.5
    ):
        lanes, length = lanes // 2, length * 2
    return lanes, length


class _Shaping:
    """Rewards less the price of the constraints, centred and scaled."""

    def __init__(self, task: Task, settings: DeepSettings, gamma: float) -> None:
        self._settings, self._terms = settings, 1 / max(1 - gamma**2, 1 / _LONGEST_RETURN)
        self._mean, self._square, self._rollouts = 0.0, 0.0, 0
        self._multipliers = settings.cell_multipliers(task) if settings.lagrangian else None

    def __call__(self, rollout: Rollout) -> Array:
        rewards = rollout.rewards
        if self._multipliers and rollout.costs.size:
            rewards = rewards - self._multipliers.charges(rollout.costs, rollout.cells)
            self._multipliers.update(rollout.rewards, rollout.costs, rollout.cells)
        self._rollouts += 1
        if self._settings.centre_rewards:
            self._mean += (rewards.mean() - self._mean) / min(self._rollouts, _MEAN_MEMORY)
            rewards = rewards - self._mean
        if self._settings.normalize_rewards:
            self._square += (np.square(rewards).mean() - self._square) / min(self._rollouts, _SCALE_MEMORY)
            rewards = rewards / (math.sqrt(self._square * self._terms) or 1.0)
        return rewards.astype(np.float32)


def estimate(critic: Mlp, rollout: Rollout, rewards: Array, gamma: float, trace: float) -> tuple[Array, Array]:
    """Generalised advantage estimates and the critic's targets, step after step in one row each."""
    values = critic(rollout.inputs.reshape(-1, rollout.inputs.shape[2])).reshape(-1, rewards.shape[1])
    following = values[1:] * ~rollout.ended
    following[rollout.cut] = critic(rollout.cut_inputs)[0]
    advantages = rewards + gamma * following - values[:-1]
    # Each pass doubles the steps that a sum reaches, so few lanes with long rollouts need no long Python loop.
    carried, reach = ~rollout.ended * np.float32(gamma * trace), 1
    while reach < len(advantages):
        advantages[:-reach] += carried[:-reach] * advantages[reach:]
        carried[:-reach] *= carried[reach:]
        reach *= 2
    return advantages.ravel(), (advantages + values[:-1]).ravel()


def _improve(
    policy: Policy,
    critic: Mlp,
    rollout: Rollout,
    advantages: Array,
    targets: Array,
    options: LeanOptions,
    learning_rate: float,
    fading: float,
) -> None:
    """A minibatch is a stretch of time on all lanes, which needs no copy.

    `fading` is the share of the entropy bonus that is left. It falls faster than the learning rate, which leaves time
    to adapt to playing without it.
    """
    count = len(advantages)
    inputs, actions = rollout.inputs[:-1].reshape(count, -1), rollout.actions.reshape(-1, count)
    masks = None if rollout.masks is None else rollout.masks.reshape(count, -1)
    parts = [slice(first, first + options.batch_size) for first in range(0, count, options.batch_size)]

    def log_probabilities(part: slice) -> Array:
        return policy.log_probabilities(inputs[part], None if masks is None else masks[part], actions[:, part])

    # Those of the first part are still the rollout's own when its turn comes.
    before = {part.start: log_probabilities(part) for part in parts[1:]}
    for part in parts * options.n_epochs:
        now, gains = log_probabilities(part), advantages[part]
        if options.normalize_advantage:
            gains = (gains - gains.mean()) / (gains.std() + 1e-8)
        log_ratios = np.minimum(now - before.setdefault(part.start, now), 10)
        ratios = np.exp(log_ratios)
        if options.target_kl and (ratios - 1 - log_ratios).mean() > _KL_SLACK * options.target_kl:
            break
        unclipped = np.sign(gains) * (ratios - 1) < options.clip_range
        policy.backward(gains * ratios * unclipped / len(gains), options.ent_coef * fading)
        policy.network.descend(learning_rate, options.max_grad_norm)
        critic.backward(value_slopes(critic(inputs[part]), targets[part], advantages[part], options))
        critic.descend(learning_rate, options.max_grad_norm)


def value_slopes(values: Array, targets: Array, advantages: Array, options: LeanOptions) -> Array:
    """The slope, in each value, of `vf_coef` times the mean squared error."""
    errors = values - targets
    if options.clip_range_vf:
        in_rollout = targets - advantages
        errors *= abs(values - in_rollout) <= options.clip_range_vf
    return 2 * options.vf_coef * errors / len(targets)


def _weights(policy: Policy, critic: Mlp) -> dict[str, Array]:
    """The state dict of a stable-baselines3 `ActorCriticPolicy`."""
    layers = {"value_net": critic.layers[-1]}
    for name, network in (("policy_net", policy.network), ("value_net", critic)):
        layers |= {f"mlp_extractor.{name}.{2 * depth}": layer for depth, layer in enumerate(network.layers[:-1])}
    weights = policy.output_weights()
    for name, (weight, bias) in layers.items():
        weights |= {f"{name}.weight": weight, f"{name}.bias": bias[:, 0]}
    return weights
