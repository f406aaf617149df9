"""The `list` command as a function."""

import os
from importlib.util import find_spec
from typing import Any

from spectrum_envs.core.errors import SpectrumError, unknown
from spectrum_experiments.players.lookup import baselines_of
from spectrum_experiments.players.metered import action_faces
from spectrum_experiments.players.training import fitting_learners
from spectrum_experiments.scoring.ablations import published_ablations
from spectrum_experiments.tasks.presets import PRESETS, Preset, preset_named, preset_scenarios
from spectrum_experiments.tasks.scenario import Scenario, built_in, registered
from spectrum_experiments.tasks.user_modules import import_source


def list_scenarios(only: str | None = None, *, preset: str | None = None, agents: bool = True) -> dict[str, Any]:
    """The registered scenarios, each with its spaces, its constraints and the agents that fit it.

    Args:
        only: A scenario's name, a part of some names or env ids, or a module or `.py` file that registers its own.
        preset: List only the scenarios that this preset of `leaderboard` plays.
        agents: Finding the agents and faces takes seconds. If False, it is done only for a scenario listed alone,
            and those keys are None for the rest.

    Returns:
        A dict by scenario name, in which each entry has these keys.

        env: The id of its market.
        description: One line.
        arguments: Those in which it differs from the market's defaults.
        observation_space, action_space: As text, on the default face.
        faces: Each value of `actions` with its action space as text; empty where there is no choice.
        max_episode_steps: The steps after which an episode is truncated; 0 for never.
        constraints: The constraints' names, in the order of `info["costs"]`.
        benchmarks: The benchmark presets that play it.
        baselines, learners: The names of the built-in agents that fit it.
        tags: With a benchmark's `preset`, its tags there; otherwise empty.
        ablations: With a benchmark whose tags are proven, by tag, the score of the best agent that has the model but
            lacks what the tag names.
    """
    chosen = _matching(only) if only else registered()
    if preset is not None:
        played = [scenario.name for scenario in preset_scenarios(preset)]
        chosen = {name: chosen[name] for name in played if name in chosen}
        if not chosen:
            raise SpectrumError(f"no scenario of the {preset} preset matches {only!r}: leave one of them out")
    in_full, playing = agents or len(chosen) == 1, preset_named(preset) if preset else None
    return {name: _entry(scenario, in_full) | _skills(name, playing) for name, scenario in chosen.items()}


def _skills(name: str, preset: Preset | None) -> dict[str, Any]:
    proofs = published_ablations().tasks[name] if preset and preset.proven else {}
    return {
        "tags": list(preset.tasks[name].tags) if preset and preset.budgets else [],
        "ablations": {tag: proof.score for tag, proof in proofs.items()},
    }


def _entry(scenario: Scenario, in_full: bool) -> dict[str, Any]:
    layout = scenario.market.layout
    return {
        "env": scenario.env,
        "description": scenario.description,
        "arguments": dict(scenario.arguments),
        "observation_space": str(layout.observation_space),
        "action_space": str(layout.action_space),
        "faces": {name: str(space) for name, space in action_faces(scenario, {}).items()} if in_full else None,
        "max_episode_steps": scenario.truncated_after,
        "constraints": [metric.name for metric in layout.constraints],
        "benchmarks": [name for name, one in PRESETS.items() if one.version and scenario.name in one.tasks],
        "baselines": list(baselines_of(scenario)) if in_full else None,
        "learners": fitting_learners(scenario) if in_full else None,
    }


def _matching(word: str) -> dict[str, Scenario]:
    known = registered()
    if word in known:
        return {word: known[word]}
    if found := {name: one for name, one in known.items() if word.lower() in f"{name} {one.env}".lower()}:
        return found
    if word.isidentifier() and not (find_spec(word) or os.path.exists(word) or os.path.exists(f"{word}.py")):
        raise unknown("scenario or module", word, known)
    if "-" in word and not word.endswith(".py"):
        raise unknown("scenario", word, known)
    import_source(word)
    return {name: one for name, one in registered().items() if name not in built_in()} or known
