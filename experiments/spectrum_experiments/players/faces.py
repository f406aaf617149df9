"""The face of a scenario that a trained agent was made for, or why there is none."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spectrum_agents.catalogue import LEARNERS
from spectrum_agents.loading.wrapped import View
from spectrum_agents.saved import AgentRecord
from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import shown
from spectrum_envs.core.market import FAMILIES, Market
from spectrum_envs.fleets.family import Family
from spectrum_envs.fleets.market import Fleet
from spectrum_envs.regimes.market import Moving
from spectrum_envs.space_records import MEMORY, record_of
from spectrum_experiments.tasks.scenario import Scenario

_APPLY_WRAPPER = "score a function that applies the wrapper and calls the model (see docs/evaluating.md)"


class MismatchError(SpectrumError):
    """A trained agent that was made for another env, or for other spaces."""


def require_env(scenario: Scenario, name: str, env: str) -> None:
    if env != scenario.env:
        raise MismatchError(f"{name} was trained on {env}, not {scenario.env}: choose a task of its env")


def market_for_record(scenario: Scenario, name: str, record: AgentRecord) -> Market:
    """For an agent that one of our learners trained."""
    require_env(scenario, name, record.env)
    face = (record.arguments.keys() & set(scenario.market.face_arguments)) - scenario.arguments.keys()
    market = _on_its_scale(name, scenario.market.replace(**{key: record.arguments[key] for key in face}), record)
    if _spaces(market.layout) != _spaces(record):
        raise MismatchError(_mismatch(name, record, scenario, [market.layout]))
    steady = not isinstance(market, Family) and not FAMILIES.keys() & record.arguments.keys()
    if steady and record.arguments != market.to_json():
        learner = LEARNERS[record.learner]
        settings = learner.parse(record.settings)
        theirs, ours = (learner.feature_parts(one.layout, settings) for one in (market.parse(record.arguments), market))
        if theirs != ours:  # The weights fit only by their total size, as when two cells change places.
            raise MismatchError(
                f"{name} divides its features into {theirs} parts, but {scenario.name} needs {ours}: "
                "train a new agent on it, or --set the same arguments"
            )
    return market


def rescaling_notes(name: str, market: Market, record: AgentRecord) -> tuple[str, ...]:
    """Actions and features are shares of amounts, which need not be those that an agent has learned them for."""
    if record.arguments == market.to_json():
        return ()
    markets = market.parse(record.arguments), market
    if any(isinstance(one, Fleet) for one in markets):
        return ()
    trained, played = (one.usual if isinstance(one, Moving) else one for one in markets)
    tops = {
        top: [np.asarray(getattr(one, top)).tolist() for one in (trained, played)] for top in played.regime_rules.tops
    }
    return tuple(
        f"{name} was trained where {top} was {shown(then)}, and here it is {shown(now)}. Its actions and features are "
        "shares of that, so they stand for other amounts than in training."
        for top, (then, now) in tops.items()
        if then != now
    )


def view_for_policy(scenario: Scenario, name: str, policy: Any) -> View:
    """For a stable-baselines3 policy, whose spaces tell the face and the wrappers."""
    views = _views(scenario, policy)
    for view in views:
        theirs, ours = policy.observation_space, view.observation_space
        if view.action_space != policy.action_space or theirs.shape != ours.shape or not _same_records(view, policy):
            continue
        if not all(np.array_equal(getattr(theirs, bound, ()), getattr(ours, bound)) for bound in ("low", "high")):
            raise SpectrumError(
                f"{name} was trained on observations {theirs}, but {scenario.name} has {ours}: "
                f"it needs the wrapper it was trained behind, so {_APPLY_WRAPPER}"
            )
        return view
    raise MismatchError(
        f"{_mismatch(name, policy, scenario, views)}. If it was trained behind a wrapper that is not ours, "
        + _APPLY_WRAPPER
    )


def view_for_module(scenario: Scenario, name: str, module: Any) -> View:
    """A torch module plays the scenario's own face, unless it keeps the spaces of our wrappers."""
    if _records(module) == [None, None]:
        return View(scenario.market)
    views = _views(scenario, module)
    for view in views:
        if _same_records(view, module) and getattr(module, "action_space", view.action_space) == view.action_space:
            return view
    raise MismatchError(_mismatch(name, module, scenario, views))


def _views(scenario: Scenario, model: Any) -> list[View]:
    market = scenario.market
    faces = [market.replace(actions=face) for face in market.faces() if "actions" not in scenario.arguments]
    return [View.of(model, face) for face in faces or [market]]


def _records(holder: Any) -> list[dict[str, Any] | None]:
    return [record_of(getattr(holder, space, None)) for space in ("observation_space", "action_space")]


def _same_records(view: View, model: Any) -> bool:
    return _records(view) == _records(model)


def _on_its_scale(name: str, market: Market, record: AgentRecord) -> Market:
    """A context means to a trained agent what it meant in training, whatever cells or levels it now meets."""
    if not isinstance(market, Family) or not FAMILIES.keys() & record.arguments.keys():
        return market
    known = market.parse(record.arguments).features
    if not known or market.spec["context"] == "hidden" or market.features == known:
        return market
    ranges = {feature.name: [feature.low, feature.high] for feature in known if not feature.options}
    try:
        rescaled = market.replace(**{market.keyword: market.spec | {"ranges": ranges}})
    except SpectrumError as error:
        raise MismatchError(f"{name} was trained on another context: {error}, and train again") from None
    if rescaled.features != known:
        theirs, ours = (", ".join(feature.name for feature in features) for features in (known, market.features))
        raise MismatchError(
            f"{name} was trained on a context of {theirs}, but this task's is of {ours}, or has other options: "
            "vary the same arguments, or train again"
        )
    return rescaled


def _spaces(holder: Any) -> str:
    code, boxes = _records(holder)
    observations = getattr(holder, "observation_space", "as they are")
    if code and "counts" in code:
        observations = f"coded as {code['counts']} inputs"
    if code and MEMORY in code:
        observations = f"{observations}, from {code['features']} features and their memory,"
    actions = getattr(holder, "action_space", "as they are")
    if boxes:
        actions = f"{actions} that stand for {boxes['choices']} choices"
    return f"observations {observations} and actions {actions}"


def _mismatch(name: str, holder: Any, scenario: Scenario, offered: Sequence[Any]) -> str:
    return (
        f"{name} expects {_spaces(holder)}, but {scenario.name} has {', or '.join(map(_spaces, offered))}: "
        "choose the task it was trained on, and --set the same arguments or put them in a scenario file"
    )
