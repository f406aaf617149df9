"""The rules for a market's envs. A rule's name is what a failure reports."""

import copy
import pickle
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from spectrum_agents import make_sb3_env
from spectrum_agents.extras import has_rl
from spectrum_baselines.core.suite import episode_length
from spectrum_envs import SpectrumError
from spectrum_envs.core.compile.views import view
from spectrum_envs.core.lanes import Lanes
from spectrum_envs.core.market import RUNNING, TRUNCATED
from spectrum_envs.core.table import state_indices
from spectrum_envs.fleets.market import Fleet
from spectrum_envs.regimes.market import Moving
from spectrum_experiments.contract.case import Case, Rule, episode, play, refused, require, same, samples

_LANES = 16


def kernels_stay_inside_their_arrays(case: Case) -> None:
    """Compiled code checks no index, so the kernels first run as the plain functions that they also are."""
    layout = case.scenario.market.layout
    (reset, step, observe, mask), row = layout.dynamics, layout.row
    p, rng, status = view(layout.blocks[0], row, row), np.arange(layout.streams, dtype=np.uint64), TRUNCATED
    with np.errstate(all="ignore"):
        for action in samples(layout.action_space, 30):
            if status != RUNNING:
                state = layout.named(np.zeros(layout.state_size))
                reset(p, state, rng)
            observation = np.full(len(layout.levels), np.nan, np.float32)
            observe(p, state, observation)
            require(not np.isnan(observation).any(), f"observe leaves a feature unwritten, or NaN: {observation}")
            if layout.mask_size:
                mask(p, state, np.ones(layout.mask_size, bool))
            info = view(layout.blocks[2], row, np.zeros(len(layout.info_keys)))
            _, status = step(p, state, rng, np.array(action, float).ravel(), info)


def steps_stay_in_their_spaces(case: Case) -> None:
    env = case.make(disable_env_checker=True)
    layout = env.unwrapped.market.layout
    for observation, *rest in episode(env, 1, 400):
        require(observation in env.observation_space, f"the observation {observation} is not within [0, 1]")
        for feature, (value, levels) in enumerate(zip(observation, layout.levels, strict=True)):
            place = value * max(levels - 1, 0)
            require(abs(place - round(place)) <= 1e-2, f"feature {feature} is {value}, not one of its {levels} levels")
        if len(rest) > 1:
            reward, terminated, truncated, info = rest
            kinds = type(reward), type(terminated), type(truncated)
            require(kinds == (float, bool, bool), f"the reward and the two flags are {kinds}")
            require(np.isfinite(np.hstack([reward, *info.values()])).all(), f"{reward=} or {info=} is not finite")
    for metric in layout.metrics:
        for key in filter(None, (metric.total, metric.per)):
            require(key in layout.info_keys, f"the metric {metric.name} reads {key!r}, which is not in info")


def a_seed_fixes_the_episode(case: Case) -> None:
    env = case.make()
    first = episode(env, 7)
    require(same(first, episode(env, np.int64(7))), "the same seed and actions gave another episode")
    require(same(first, episode(case.make(), 7)), "a new env gave another episode for the same seed and actions")
    if env.unwrapped.market.layout.streams:
        for seed in (8, None):
            require(not same(first, episode(env, seed)), "seeds make no difference: with no luck, declare streams=0")


def episodes_end(case: Case) -> None:
    episode_length(case.scenario.market, case.scenario.market.episode_limit(None))


def masks_rule_out_just_the_invalid_actions(case: Case) -> None:
    env = case.make().unwrapped
    layout = env.market.layout
    env.reset(seed=2)
    for action in samples(env.action_space, 400 if layout.mask_size else 0):
        parts = np.split(env.action_masks(), np.cumsum(layout.choices[:-1]).astype(int))
        require(all(part.any() for part in parts), "a mask allows no choice at all")
        flagged = play(env, [action])[0][4].get("invalid_action")
        if not all(part[choice] for part, choice in zip(parts, np.atleast_1d(action), strict=True)):
            require(flagged, f"action {action} is masked, but does not set info['invalid_action']")
        elif len(parts) == 1:
            require(not flagged, f"action {action} sets info['invalid_action'], but is not masked")


def decision_points_cover_what_is_met(case: Case) -> None:
    env = case.make().unwrapped
    layout, points = env.market.layout, env.market.decision_points()
    if points is None:
        return
    observations, masks = points
    rows = {cell: row for row, cell in enumerate(state_indices(observations, layout.grid))}
    require(len(rows) == len(observations), "two decision points share a cell of the table")
    observation, _ = env.reset(seed=2)
    for action in samples(env.action_space, 400):
        row = rows.get(state_indices(observation[None], layout.grid)[0], 0)
        require(np.allclose(observation, observations[row], 1e-7, 1e-6), f"{observation} is met, but is not listed")
        mask = env.action_masks() if layout.mask_size else None
        require(same(mask, None if masks is None else masks[row]), f"the mask at {observation} is not the listed one")
        observation = play(env, [action])[-1][0]


def natural_units_convert_both_ways(case: Case) -> None:
    env = case.make().unwrapped
    if isinstance(env.market, Fleet):  # Its cells need not share their units.
        return
    units, (observation, _) = env.market.units, env.reset(seed=3)
    for action in samples(env.action_space, 20):
        state, choice = units.state(observation), units.choice(action)
        redone = [units.state(units.observation(state)), units.choice(units.action(**choice))]
        for before, after in zip((state, choice), redone, strict=True):
            for name, amount in before.items():
                alike = np.array_equal(amount, after[name]) or np.allclose(amount, after[name], 1e-4, 1e-6)
                require(alike, f"{name}={amount} becomes {after[name]} when the market's units convert it and back")
        observation = play(env, [action])[-1][0]


def a_hidden_regime_shows_in_no_feature_or_mask(case: Case) -> None:
    """Each state that is met must look the same in every level."""
    market = case.scenario.market
    if not isinstance(market, Moving) or market.spec["context"] != "hidden":
        return
    lanes, space = Lanes(market, _LANES), batch_space(market.layout.action_space, _LANES)
    lanes.reset(range(_LANES))
    for actions in samples(space, 50):
        own, seen = lanes.states.copy(), lanes.observe()
        masks = lanes.masks() if market.layout.mask_size else None
        for level, name in enumerate(market.names):
            market.put_in_level(lanes.states, level)
            for feature in np.flatnonzero((lanes.observe() != seen).any(axis=0)):
                raise AssertionError(f"the feature {market.layout.feature_names[feature]} changes in {name}")
            require(masks is None or np.array_equal(lanes.masks(), masks), f"a mask changes in {name}")
        lanes.states[:] = own
        lanes.step(actions)


def the_libraries_checkers_pass(case: Case) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(case.make().unwrapped)
    if has_rl():
        from stable_baselines3.common.env_checker import check_env as sb3_check_env

        with warnings.catch_warnings():
            warnings.simplefilter("error")
            sb3_check_env(case.make())


def a_clone_continues_like_the_original(case: Case) -> None:
    for clone in (copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))):
        env = case.make(max_episode_steps=40)
        episode(env, 3, 25)
        twin, actions = clone(env), samples(env.action_space, 60, seed=1)
        require(same(play(env, actions), play(twin, actions)), "a copy of the env went another way")
        lanes = case.make_vec(3, max_episode_steps=10)
        lanes.reset(seed=3)
        batches = samples(lanes.action_space, 25)
        lanes.step(batches[0])
        twin = clone(lanes)
        require(
            same(*([one.step(b) for b in batches] for one in (lanes, twin))), "a copy of the lanes went another way"
        )


def lanes_replay_single_envs(case: Case) -> None:
    for mode in AutoresetMode:
        native = case.make_vec(3, max_episode_steps=17, autoreset_mode=mode)
        options = {"autoreset_mode": mode}
        singles = case.make_vec(3, max_episode_steps=17, vectorization_mode="sync", vector_kwargs=options)
        differ = f"with autoreset_mode={mode.value}, lanes and single envs differ"
        require(native.metadata["autoreset_mode"] is mode, f"{differ} in their metadata")
        require(same(native.reset(seed=5), singles.reset(seed=5)), f"{differ} at the first reset")
        for step, actions in enumerate(samples(native.action_space, 60)):
            ours = native.step(actions)
            require(same(_reported(ours), singles.step(actions)), f"{differ} at step {step}")
            # A reset of one lane puts the lanes out of step with each other.
            chosen = (ours[2] | ours[3]) & (mode is AutoresetMode.DISABLED)
            chosen[1] |= step == 4
            if chosen.any():
                restarts = (env.reset(options={"reset_mask": chosen}) for env in (native, singles))
                require(same(*restarts), f"{differ} at a partial reset")
            if native.market.layout.mask_size:
                require(same(native.action_masks(), np.array(singles.call("action_masks"))), f"{differ} in their masks")


def _reported(step: tuple[Any, ...]) -> tuple[Any, ...]:
    """A vector step less the `info` keys that no lane reports, which Gymnasium leaves out and lanes mask."""
    *outcome, info = step
    return *outcome, {key: value for key, value in info.items() if info["_" + key.removeprefix("_")].any()}


def the_sb3_adapter_replays_single_envs(case: Case) -> None:
    if not has_rl():
        return
    from stable_baselines3.common.vec_env import DummyVecEnv

    ours = make_sb3_env(case.scenario.env, 3, seed=4, **case.scenario.arguments | {"max_episode_steps": 9})
    theirs = DummyVecEnv([lambda: case.make(max_episode_steps=9)] * 3)
    theirs.seed(4)
    require(same(ours.reset(), theirs.reset()), "they differ at the first reset")
    for step, actions in enumerate(samples(case.make_vec(3).action_space, 30)):
        outcome = ours.step(actions)
        for info in outcome[-1]:
            info.pop("episode", None)  # Single envs leave it to `Monitor`.
        require(same(outcome, theirs.step(actions)), f"they differ at step {step}")
    if case.scenario.market.layout.mask_size:
        require(same(ours.env_method("action_masks"), theirs.env_method("action_masks")), "their masks differ")


def actions_outside_the_space_change_nothing(case: Case) -> None:
    env, lanes = case.make(disable_env_checker=True), case.make_vec(2)
    layout, (good,) = env.unwrapped.market.layout, samples(env.action_space, 1)
    bad = [np.full(np.shape(good), np.nan), np.append(good, 0), None, "1"]
    if layout.mask_size:
        bad += [good * 0 - 1, layout.choices.astype(int).reshape(np.shape(good)), good * 0 + 0.5]
    expected = (env.reset(seed=0), lanes.reset(seed=0), env.step(good), lanes.step([good, good]))
    starts = env.reset(seed=0), lanes.reset(seed=0)
    for action in bad:
        with refused(SpectrumError, "action", f"the action {action!r}"):
            env.step(action)
        with refused(SpectrumError, "action", f"the action {action!r} in one lane"):
            lanes.step([good, action])
    require(same(expected, (*starts, env.step(good), lanes.step([good, good]))), "a refused action changed the state")


def actions_are_choices_or_a_clipped_box(case: Case) -> None:
    env = case.make()
    space = env.action_space
    if not isinstance(space, gym.spaces.Box):
        require(isinstance(space, gym.spaces.Discrete | gym.spaces.MultiDiscrete), f"{space} is not supported")
        require(not np.any(space.start), f"{space} does not start at 0")
        return
    require(space == gym.spaces.Box(-1, 1, space.shape, np.float32), f"{space} is not box(size)")
    wild = [5.0 * action.astype(float) for action in samples(space, 30)]
    env.reset(seed=0)
    clipped = play(env, np.clip(wild, -1, 1))
    env.reset(seed=0)
    require(same(clipped, play(env, wild)), "actions past the box do not play as its edge")
    require(np.abs(wild).max() > 1, "the caller's actions were changed")


def the_spec_survives_json(case: Case) -> None:
    env = case.make()
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    require(same(episode(env, 0, 20), episode(again, 0, 20)), "the env made from its spec plays differently")
    market = env.unwrapped.market
    parameters = market.parse(market.to_json()).layout.parameters
    require(np.array_equal(parameters, market.layout.parameters), "to_json() reads back as other parameters")


def frames_keep_their_size_and_follow_the_state(case: Case) -> None:
    images, texts = case.make(render_mode="rgb_array"), case.make(render_mode="ansi")
    first, _ = images.reset(seed=0)
    texts.reset(seed=0)
    frames, lines, moved = [images.render()], {texts.render()}, False
    for action in samples(images.action_space, 8):
        moved |= not same(first, play(images, [action])[-1][0])
        play(texts, [action])
        frames.append(images.render())
        lines.add(texts.render())
    require(len({frame.shape for frame in frames}) == 1, "the frames of one episode differ in size")
    changed = len({frame.tobytes() for frame in frames}) > 1 and len(lines) > 1
    require(changed or not moved, "the observation changes, but the picture does not")


def misuse_is_refused(case: Case) -> None:
    with refused(SpectrumError, "no_such_argument", "an unknown argument"):
        case.make(no_such_argument=1)
    env, lanes = case.make().unwrapped, case.make_vec(2, max_episode_steps=1, autoreset_mode="Disabled")
    for unstarted in (env, lanes):
        with refused(ResetNeeded, "reset", "a step before the first reset"):
            unstarted.step(unstarted.action_space.sample())
    lanes.reset(seed=[np.int64(3), None])
    lanes.step(lanes.action_space.sample())
    with refused(ResetNeeded, "reset", "a step after the end"):
        lanes.step(lanes.action_space.sample())


FIRST_RULES: tuple[Rule, ...] = (kernels_stay_inside_their_arrays, steps_stay_in_their_spaces)
"""Where one of these is broken, the others would only stumble on the same fault."""

RULES: tuple[Rule, ...] = (
    *FIRST_RULES,
    a_seed_fixes_the_episode,
    episodes_end,
    masks_rule_out_just_the_invalid_actions,
    decision_points_cover_what_is_met,
    natural_units_convert_both_ways,
    a_hidden_regime_shows_in_no_feature_or_mask,
    the_libraries_checkers_pass,
    a_clone_continues_like_the_original,
    lanes_replay_single_envs,
    the_sb3_adapter_replays_single_envs,
    actions_outside_the_space_change_nothing,
    actions_are_choices_or_a_clipped_box,
    the_spec_survives_json,
    frames_keep_their_size_and_follow_the_state,
    misuse_is_refused,
)
