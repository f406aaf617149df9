"""The `check` command as a function."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from spectrum_envs import SpectrumError
from spectrum_experiments.contract import env_rules, suite_rules
from spectrum_experiments.contract.case import Case, Rule
from spectrum_experiments.tasks.scenario import Scenario, Task, registered, resolve


def check_market(task: Task, *, arguments: Mapping[str, Any] | None = None, solver: bool = True) -> dict[str, Any]:
    """Hold a market to the contract, on each action face. A `SpectrumError` names every rule that it breaks.

    The rules cover array bounds, spaces, seeding, masks, decision points, copies, vector envs, rendering, and whether
    exact values and the reference agree with simulation. They cannot tell whether the model is the one you meant:
    test that against a closed form, brute force or a plain simulation.

    Args:
        task: as in `evaluate`. A market's id with no `arguments` also checks each of its scenarios.
        arguments: overrides of the env's arguments.
        solver: whether to include the rules that solve the market and simulate its baselines.

    Returns:
        cases: the scenarios and faces that were checked.
        rules: the names of the rules that they keep.
    """
    rules = env_rules.RULES + (suite_rules.RULES if solver else ())
    cases = dict(_cases(resolve(task, arguments)))
    broken: dict[str, tuple[str, Exception]] = {}
    for label, case in cases.items():
        for rule in rules:
            try:
                with warnings.catch_warnings():
                    # A rule's own time limit may be longer than the market's episodes, or shorter than a shift.
                    warnings.filterwarnings("ignore", r"max_episode_steps=\d+ has no effect|an episode ends after")
                    rule(case)
            except Exception as error:
                broken.setdefault(_name(rule), (label, error))
                if rule in env_rules.FIRST_RULES:
                    break
    if broken:
        lines = [f"{label} breaks the rule '{name}': {_reason(error)}" for name, (label, error) in broken.items()]
        raise SpectrumError("\n".join(lines)) from next(iter(broken.values()))[1]
    return {"cases": list(cases), "rules": list(map(_name, rules))}


def _cases(first: Scenario) -> Iterator[tuple[str, Case]]:
    scenarios = [first]
    if first.name == first.env and not first.arguments:
        scenarios += [other for other in registered().values() if other.env == first.env and other.arguments]
    for scenario in scenarios:
        faces = () if "actions" in scenario.arguments else scenario.market.faces()
        if not faces:
            yield scenario.name, Case(scenario)
        for face in faces:
            yield f"{scenario.name} ({face})", Case(resolve(scenario, {"actions": face}))


def _name(rule: Rule) -> str:
    return rule.__name__.replace("_", " ")


def _reason(error: Exception) -> str:
    text = " ".join(str(error).split())[:500]
    return text if isinstance(error, AssertionError | SpectrumError) else f"{type(error).__name__}: {text}"
