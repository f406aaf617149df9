"""All that has been learned, and the agent that plays by it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from gymnasium import spaces

from spectrum_agents.kit.multipliers import Feedback
from spectrum_agents.learner import SavableAgent
from spectrum_agents.model_based.belief import Belief, Factors
from spectrum_agents.model_based.counts import Table, state_codes
from spectrum_agents.model_based.network import Network
from spectrum_agents.model_based.options import Options, best_allowed
from spectrum_envs.core.arrays import Array, Flags


@dataclass
class Policy:
    """The fields of `Options`, `Factors`, `Table` and `Scales` are saved under their own names, which must stay."""

    options: Options
    sizes: Array
    """The task's `feature_sizes`."""
    feedback: Feedback
    factors: Factors | None = None
    plan: Table | Network | None = None

    @classmethod
    def load(cls, weights: Mapping[str, Array]) -> Self:
        options = Options(*(weights[key] for key in Options._fields))
        policy = cls(options, weights["sizes"], Feedback.load(weights))
        if "loadings" in weights:
            policy.factors = Factors(*(weights[key] for key in Factors._fields))
        if "states" in weights:
            policy.plan = Table(weights["states"], weights["advantages"])
        elif "drift" in weights:
            policy.plan = Network.load(weights)
        return policy

    def arrays(self) -> dict[str, Array]:
        arrays = self.options._asdict() | {"sizes": self.sizes} | self.feedback.arrays()
        if self.factors:
            arrays |= self.factors._asdict()
        if self.plan:
            arrays |= self.plan._asdict() if isinstance(self.plan, Table) else self.plan.arrays()
        return arrays

    def best(self, seen: Array, beliefs: Array, multipliers: Array, allowed: Flags) -> Array:
        """The options of highest advantage, less each cost's times its multiplier. Lanes may share `multipliers`."""
        if self.plan is None:
            return allowed.argmax(axis=2)
        if isinstance(self.plan, Table):
            return best_allowed(_priced(self.plan.look_up(state_codes(seen, self.sizes)), multipliers), allowed)
        terms = self.plan.forward(seen, beliefs).terms * self.plan.scales.unit[:, None]
        return best_allowed(_priced(terms, multipliers) @ self.options.flat_basis.T, allowed)


def _priced(outputs: Array, multipliers: Array) -> Array:
    if not multipliers.size:
        return outputs[:, 0]
    return outputs[:, 0] - (multipliers[..., None, :] @ outputs[:, 1:])[:, 0]


class Planned(SavableAgent):
    """Plays a `Policy`'s arrays. Each lane has its own belief, and multipliers that go on following its costs."""

    def __init__(self, weights: Mapping[str, Array]) -> None:
        self.weights = dict(weights)
        self.stationary = "loadings" not in weights and not weights["multipliers"].size

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        self._policy, self._space = Policy.load(self.weights), action_space
        self.belief = Belief(self._policy.factors, self._policy.options, lanes)
        self.multipliers = np.tile(self._policy.feedback.multipliers, (lanes, 1))

    def act(self, observations: Array, masks: Flags | None) -> Array:
        options, self._seen = self._policy.options, np.array(observations)
        allowed = options.allowed(masks, len(observations))
        self._chosen = self._policy.best(observations, self.belief.mean, self.multipliers, allowed)
        return options.played(self._chosen, self._space)

    def observe(self, observations: Array, rewards: Array, info: dict[str, Array]) -> None:
        self.belief.update(self._seen, self._chosen, np.array(observations))
        if self.multipliers.size:
            self.multipliers = self._policy.feedback.follow(self.multipliers, info["costs"])
