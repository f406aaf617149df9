"""The rules for a market's solver and baselines. A solver never calls a kernel, so their agreement is a test."""

import numpy as np

from spectrum_baselines.core.lookup import suite_for
from spectrum_experiments.contract.case import Case, Rule, require
from spectrum_experiments.players.lookup import make_player, playable_baselines
from spectrum_experiments.players.training import silently
from spectrum_experiments.scoring.measurement import measure

_SEED, _ERRORS, _ROUNDING = 1000, 4.5, 1e-6


def the_paper_agent_is_a_baseline(case: Case) -> None:
    suite = suite_for(case.scenario.market, case.scenario.max_episode_steps)
    require(suite.paper_agent in suite.baselines(), f"{suite.paper_agent!r} is not among {list(suite.baselines())}")


def the_solver_agrees_with_simulation(case: Case) -> None:
    scenario = case.scenario
    for name in playable_baselines(scenario):
        player = make_player(scenario, name, {}, _SEED, silently)
        suite = suite_for(player.market, scenario.max_episode_steps)
        found = measure(scenario, player, _SEED, None, silently)
        mean, noise = _estimate(found.values, found.reference)
        earns = f"{name} earns {mean:.6g} +- {noise:.2g} in simulation"
        if found.exact is not None:
            require(abs(mean - found.exact) <= noise, f"{earns}, but exact() says {found.exact:.6g}")
        if found.reference is None:
            continue
        if name == "idle":
            require(abs(mean - suite.idle_value()) <= noise, f"{earns}, but idle_value() says {suite.idle_value():.6g}")
        if found.feasible and found.kind in ("exact", "bound"):
            score, spread = _estimate(found.scores) if found.scores else (0.0, 0.0)
            beaten = score - spread > 1 if found.scores else mean - noise > found.reference
            beaten |= (found.exact_score or 0) > 1 + _ROUNDING
            require(not beaten, f"{earns}, more than the reference {found.reference:.6g}")
        if name == "optimal" and found.kind == "exact":
            # A discrete face may give up 0.5% of the optimum.
            short = found.reference - 0.005 * abs(found.reference) - mean - noise
            require(found.feasible, "optimal breaks a limit")
            require(short <= 0, f"{earns}, less than the reference {found.reference:.6g}")


def _estimate(sample: tuple[float, ...], reference: float | None = None) -> tuple[float, float]:
    """The mean, and how far from the truth luck could put it. A small `reference` shows that the unit is large."""
    mean, usual = float(np.mean(sample)), float(np.clip(abs(reference or 1.0), _ROUNDING, 1.0))
    return mean, _ERRORS * float(np.std(sample, ddof=1)) / len(sample) ** 0.5 + _ROUNDING * max(abs(mean), usual)


RULES: tuple[Rule, ...] = (the_paper_agent_is_a_baseline, the_solver_agrees_with_simulation)
