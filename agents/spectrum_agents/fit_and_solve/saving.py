"""A plan as plain arrays, and the agent that plays them."""

import json
from collections.abc import Mapping

import numpy as np
from gymnasium import spaces

from spectrum_agents.fit_and_solve.fit import Belief, fit_type
from spectrum_envs import Agent, SpectrumError
from spectrum_envs.core.arrays import Array
from spectrum_envs.core.kernel_agent import KernelAgent
from spectrum_envs.core.market import Layout
from spectrum_envs.core.table import TablePolicy

_DAMAGED = "these weights are not a plan of fit-and-solve: restore them, or train again"


def as_weights(belief: Belief, table: TablePolicy | None) -> dict[str, Array]:
    """A table is kept as it was solved, so that it plays the same under any later solver."""
    weights = {"belief": np.frombuffer(belief.model_dump_json().encode(), np.uint8)}
    return weights | ({"actions": table.actions, "chances": table.weights} if table else {})


def belief_in(weights: Mapping[str, Array]) -> Belief:
    try:
        return Belief.parse(json.loads(weights["belief"].tobytes()))
    except (KeyError, ValueError, TypeError):
        raise SpectrumError(_DAMAGED) from None


def agent_in(weights: Mapping[str, Array], layout: Layout) -> Agent:
    """It ignores a context. In a cell of another size a table goes by the nearest shares, like any learner's."""
    belief = belief_in(weights)
    try:
        if controller := fit_type(belief.env).controller(belief):
            return controller
        market = belief.market()
        if len(weights["chances"]) != len(market.decision_points()[0]):
            raise SpectrumError(_DAMAGED)
        table = _ContextBlind(market, weights["actions"], weights["chances"])
    except (KeyError, ValueError, TypeError, IndexError):
        raise SpectrumError(_DAMAGED) from None
    if layout.levels[: len(market.layout.levels)] == market.layout.levels:
        return table
    return table.as_any_agent()


class _ContextBlind(TablePolicy):
    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        KernelAgent.reset(self, observation_space, action_space, lanes, seed)

    def as_any_agent(self) -> KernelAgent:
        """One whose rows are not taken for those of the market that it plays."""
        agent = KernelAgent(self.behaviour, self.parameters)
        agent.parameters, agent.blocks, agent.stationary = self.parameters, self.blocks, self.weights.shape[1] == 1
        return agent
