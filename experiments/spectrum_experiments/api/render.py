"""The `render` command as a function."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from PIL import Image

from spectrum_agents.learner import Progress
from spectrum_envs import SpectrumError
from spectrum_envs.core.actions import as_numbers
from spectrum_envs.core.errors import within
from spectrum_envs.core.io.locks import sole_writer
from spectrum_envs.core.io.stored import write_atomically
from spectrum_envs.core.lanes import Lanes
from spectrum_envs.core.render import modes
from spectrum_envs.core.rollout import brief
from spectrum_envs.core.seeds import Purpose, for_agent, lane_seeds
from spectrum_envs.fleets.family import scored
from spectrum_experiments.players.generators import globals_kept
from spectrum_experiments.players.lookup import AgentLike, Player, make_player
from spectrum_experiments.players.training import silently
from spectrum_experiments.reports.outputs import refuse_existing
from spectrum_experiments.tasks.scenario import Scenario, Task, resolve

MAX_STEPS = 2000


@globals_kept()
def render(
    task: Task,
    agent: AgentLike,
    out: str | os.PathLike[str],
    *,
    arguments: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    steps: int = 100,
    seed: int = 0,
    overwrite: bool = False,
    progress: Progress = silently,
) -> dict[str, Any]:
    """Draw an agent at play in one episode.

    Args:
        task: A scenario's name, an env id or a scenario file.
        agent: Any form of agent that `evaluate` takes.
        out: A `.gif` for every step, or a `.png` for the last alone.
        arguments: Env arguments to lay over the task's.
        options: The agent's own settings, as in `evaluate`.
        steps: The most steps to play, up to 2,000.
        seed: Chooses the episode, and seeds the agent.
        overwrite: Whether `out` may be replaced.
        progress: Called now and then with the share of the work that is done.

    Returns:
        task, agent: Their names.
        steps: The steps played, which are fewer than asked if the episode ended.
        out: The file that was written.
    """
    scenario, path = resolve(task, arguments), Path(out)
    within("steps", steps, 1, MAX_STEPS)
    if path.suffix.lower() not in (".gif", ".png"):
        raise SpectrumError(f"{path} is not a GIF or a PNG: end --out with .gif or .png")
    still = path.suffix.lower() == ".png"
    with sole_writer(path):
        refuse_existing([path], overwrite)
        player = make_player(scenario, agent, options or {}, seed, progress)
        frames, played = _play(scenario, player, steps, seed, still)
        with write_atomically(path) as file:
            milliseconds = 1000 // modes.METADATA["render_fps"]
            if still:
                frames[-1].save(file, "PNG", optimize=True)
            else:
                frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=milliseconds, loop=0)
    progress(1.0)
    return {"task": scenario.name, "agent": player.name, "steps": played, "out": str(path)}


def _play(scenario: Scenario, player: Player, steps: int, seed: int, still: bool) -> tuple[list[Image.Image], int]:
    """The frames of one episode, and the steps played. For a `still`, only the first and last are drawn."""
    layout, lanes = player.market.layout, Lanes(scored(player.market), 1, scenario.max_episode_steps)
    brief(player.agent, lanes)
    observations = lanes.reset(lane_seeds(seed, Purpose.EVALUATION, 1))
    player.agent.reset(layout.observation_space, layout.action_space, 1, for_agent(seed))
    frames, played = [_frame(lanes, None)], 0
    while played < steps and not lanes.ended[0]:
        actions = player.agent.act(observations, lanes.masks() if layout.mask_size else None)
        observations, rewards, _, info, _ = lanes.advance(actions)
        player.agent.observe(observations, rewards, dict(zip(layout.info_keys, info.T, strict=True)))
        action = as_numbers(actions, (1, *(layout.action_space.shape or ()))).ravel()
        played += 1
        if not still or played == steps or lanes.ended[0]:
            frames.append(_frame(lanes, (action if layout.mask_size else action.clip(-1, 1), info[0])))
    return frames, played


def _frame(lanes: Lanes, last: Any) -> Image.Image:
    return Image.fromarray(modes.render("rgb_array", lanes, 0, last)).quantize(128, Image.Quantize.FASTOCTREE)
