"""Learners that know no market: tabular Q-learning, and stable-baselines3 with the extra `[rl]`."""

from typing import TYPE_CHECKING, Any

from spectrum_agents.extras import require_rl

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

__all__ = ["make_sb3_env"]


def make_sb3_env(
    env_id: str, n_envs: int = 1, seed: int | None = None, *, threads: int = 1, **arguments: Any
) -> "VecEnv":
    """A stable-baselines3 `VecEnv` that steps all of its sub-environments in one compiled call.

    Args:
        env_id: The id of a market or a scenario, such as `Spectrum/spot-busy-v0`.
        n_envs: The number of sub-environments.
        seed: Seeds the first reset; sub-environment i gets `seed + i`.
        threads: The most threads that one step is shared among. Results do not depend on it.
        arguments: The market's arguments, `max_episode_steps` and `render_mode`, as for `gym.make_vec`.
    """
    require_rl("make_sb3_env")
    from spectrum_agents.vec_env import LanesVecEnv
    from spectrum_envs.core.market import market_type
    from spectrum_envs.core.registry import look_up

    scenario = look_up(env_id)
    arguments = scenario.arguments | arguments
    max_episode_steps, render_mode = arguments.pop("max_episode_steps", None), arguments.pop("render_mode", None)
    market = market_type(scenario.env).parse(arguments)
    env = LanesVecEnv(market, n_envs, market.env_limit(max_episode_steps), render_mode, threads=threads)
    if seed is not None:
        env.seed(seed)
    return env
