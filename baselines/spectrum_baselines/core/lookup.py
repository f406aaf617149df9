"""From a market to its baselines: the suite that it was registered with."""

import functools
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from spectrum_baselines.core.made_for import mark_as_made_for
from spectrum_envs import Agent, SpectrumError

if TYPE_CHECKING:
    from spectrum_baselines.core.suite import Suite
    from spectrum_envs.core.market import Market


def suite_for(market: "Market", max_episode_steps: int | None = None) -> "Suite[Any]":
    """`max_episode_steps` is the steps after which an episode is truncated: 0 for never, None for the env's default."""
    from spectrum_envs.fleets.market import Fleet
    from spectrum_envs.regimes.market import Moving

    if isinstance(market, Moving):
        from spectrum_baselines.core.regimes.suite import moving_suite

        return moving_suite(market, max_episode_steps)
    return (_fleet_suite if isinstance(market, Fleet) else _own_suite)(market, max_episode_steps)


@functools.lru_cache(maxsize=32)
def _own_suite(market: "Market", max_episode_steps: int | None) -> "Suite[Any]":
    from spectrum_baselines.core.suite import registered_suite

    return registered_suite(market)(market, max_episode_steps)


@functools.lru_cache(maxsize=8)  # Each keeps a whole fleet alive, and one task has a few: by face and by split.
def _fleet_suite(fleet: Any, max_episode_steps: int | None) -> "Suite[Any]":
    from spectrum_baselines.core.fleet_suite import FleetSuite

    return FleetSuite(fleet, max_episode_steps)


def _forget_suites() -> None:
    from spectrum_baselines.core.regimes.suite import moving_suite

    moving_suite.cache_clear()
    _own_suite.cache_clear()
    _fleet_suite.cache_clear()


suite_for.cache_clear = _forget_suites  # type: ignore[attr-defined]


def make_baseline(name: str, env: gym.Env | gym.vector.VectorEnv, **options: Any) -> Agent:
    """The named baseline for `env`'s arguments, action face and time limit, reset and ready to act on a batch.

    For a single env the batch has one row: `agent.act(observation[None], None)[0]`. On a fleet it follows
    `env` from cell to cell, and under regimes from level to level.

    `evaluate` counts it as given the model if its name is. On a task with other arguments it keeps its plan, with its
    prices in money, as under `assume`.

    Args:
        name: one of the market's baselines, as `spectrum-gym list SCENARIO` shows them.
        env: an env from `gym.make` or `gym.make_vec`.
        options: the baseline's own settings.
    """
    from spectrum_envs.core.env_base import market_of
    from spectrum_envs.core.rollout import brief

    market = getattr(getattr(env, "unwrapped", None), "_market", None)
    if market is None and market_of(env) is not None:
        raise SpectrumError(
            f"a baseline cannot follow the single envs in {env!r}: leave vectorization_mode out of gym.make_vec, "
            "or make a baseline for each single env"
        )
    if market is None:
        raise SpectrumError(f"{env!r} is not a Spectrum env: pass one from gym.make or gym.make_vec")
    suite = suite_for(market, _episode_limit(env))
    agent = suite.agent(name, options)
    mark_as_made_for(agent, market, suite.baselines()[name].informed)
    brief(agent, lanes_of(env))
    agent.reset(market.layout.observation_space, market.layout.action_space, getattr(env, "num_envs", 1), 0)
    return agent


def lanes_of(env: Any) -> Any:
    return getattr(env.unwrapped, "_lanes", None) or getattr(env.unwrapped, "lanes", None)


def _episode_limit(env: Any) -> int:
    """The steps after which `env` truncates, 0 for never: a vector env does it itself, a single one by a wrapper."""
    limits = [getattr(lanes_of(env), "max_episode_steps", 0)]
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            limits.append(env._max_episode_steps)
        env = env.env
    return min((int(steps) for steps in limits if steps > 0), default=0)
