"""Training a learner on a scenario."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from spectrum_agents.catalogue import LEARNERS, default_settings
from spectrum_agents.learner import Progress, Settings
from spectrum_agents.saved import AgentRecord, TrainedAgent
from spectrum_envs import SpectrumError
from spectrum_envs.core.arrays import Array
from spectrum_envs.core.errors import unknown
from spectrum_envs.core.market import Market
from spectrum_envs.core.seeds import Purpose, lane_seeds
from spectrum_envs.fleets.family import base_of
from spectrum_experiments.players.generators import globals_kept
from spectrum_experiments.players.ledger import Ledger
from spectrum_experiments.players.meter import Meter, OnCheckpoint
from spectrum_experiments.players.metered import DirectTask
from spectrum_experiments.tasks.scenario import Scenario


def silently(share: float) -> None:
    """The `Progress` that shows nothing."""


@globals_kept()
def fit(
    scenario: Scenario,
    name: str,
    options: Mapping[str, Any],
    seed: int,
    progress: Progress,
    on_checkpoint: OnCheckpoint | None = None,
    ledger: Ledger | None = None,
) -> TrainedAgent:
    """`on_checkpoint` is handed a `TrainedAgent` now and then. The time that it takes is not the training's."""
    market, settings = prepare(scenario, name, options, seed)
    started = time.process_time()

    def so_far(weights: Mapping[str, Array], steps: int) -> TrainedAgent:
        seconds = time.process_time() - started - meter.checkpoint_seconds
        record = AgentRecord(
            learner=name,
            settings=settings.to_json(),
            env=scenario.env,
            arguments=market.to_json(),
            observation_space=str(market.layout.observation_space),
            action_space=str(market.layout.action_space),
            seed=seed,
            steps=steps,
            seconds=seconds,
            curve=(),
            estimates=LEARNERS[name].estimates(weights),
        )
        return TrainedAgent(record, {key: np.array(values) for key, values in weights.items()})

    told = on_checkpoint and (lambda _, agent, steps: on_checkpoint(scenario, so_far(agent.weights, steps), steps))
    meter = Meter(settings.steps, seed, progress, on_checkpoint=told, strict=False, ledger=ledger)
    agent = LEARNERS[name].learn(DirectTask(scenario, meter, market), settings, seed)
    meter.make_entry()
    return so_far(agent.weights, meter.count)


def settings_for(scenario: Scenario, name: str, options: Mapping[str, Any]) -> dict[str, Any]:
    if name not in LEARNERS:
        raise unknown("learner", name, LEARNERS)
    return default_settings()[name] | scenario.learners.get(name, {}) | dict(options)


def training_market(scenario: Scenario, name: str, settings: Mapping[str, Any]) -> Market | None:
    """The scenario on the face that suits the learner best. Arguments the scenario states are kept."""
    if LEARNERS[name].refusal(scenario.env):
        return None
    market, face = scenario.market, settings.get("arguments", {})
    for key in face.keys() - set(market.face_arguments):
        raise unknown("face argument", key, market.face_arguments)
    wanted = {key: value for key, value in face.items() if key not in scenario.arguments}
    if "actions" in wanted and wanted["actions"] in set(Market.faces(base_of(market))) - set(market.faces()):
        del wanted["actions"]  # Tuned for the env, but ruled out by this scenario's arguments.
    fixed = "actions" in scenario.arguments or "actions" in wanted or not market.faces()
    choices = [{}] if fixed else [{"actions": actions} for actions in market.faces()]
    learner, best = LEARNERS[name].configured(settings), None
    for choice in choices:
        try:
            candidate = market.replace(**wanted, **choice)
            fits = learner.fits(candidate.layout)
        except SpectrumError:
            if best is None:
                raise
            continue  # Too large on this face, and an earlier one will do.
        if fits and (best is None or learner.preference(candidate.layout) > learner.preference(best.layout)):
            best = candidate
    return best


def fitting_learners(scenario: Scenario) -> list[str]:
    return [name for name in LEARNERS if training_market(scenario, name, settings_for(scenario, name, {})) is not None]


def prepare(scenario: Scenario, name: str, options: Mapping[str, Any], seed: int) -> tuple[Market, Settings]:
    """What to train on and how, with every mistake in the request refused."""
    merged = settings_for(scenario, name, options)
    settings = LEARNERS[name].parse(merged)
    market = training_market(scenario, name, merged | {"arguments": settings.arguments})
    if market is None:
        fault = f"does not suit the observations and actions of {scenario.name}"
        if reason := LEARNERS[name].refusal(scenario.env):
            fault = f"cannot play {scenario.name}, as {reason}"
        raise SpectrumError(f"{name} {fault}: choose from {', '.join(fitting_learners(scenario))}")
    lane_seeds(seed, Purpose.TRAINING, 1)
    return market, settings
