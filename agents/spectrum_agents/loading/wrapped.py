"""Playing a model behind the wrappers of ours that it was trained behind, which its spaces record."""

from typing import NamedTuple, Self

from gymnasium import spaces

from spectrum_envs import Agent
from spectrum_envs.box_actions import BoxCode
from spectrum_envs.core.arrays import Array, Flags, Observations
from spectrum_envs.core.market import ActionSpace, Market
from spectrum_envs.space_records import record_of
from spectrum_envs.thermometer import Code


class View(NamedTuple):
    """A market as a model sees it. The wrappers of the reward leave no mark on a policy, and so are not here."""

    market: Market
    encode: Code | None = None
    decode: BoxCode | None = None

    @classmethod
    def of(cls, model: object, market: Market) -> Self:
        """The market behind each wrapper that the model's spaces record, if it can be applied."""
        layout, code = market.layout, record_of(getattr(model, "observation_space", None))
        boxed = record_of(getattr(model, "action_space", None)) and layout.mask_size
        return cls(
            market,
            Code(market, layout.observation_space, code["thermometer"], code["ramps"]) if code else None,
            BoxCode(market, layout.action_space) if boxed else None,
        )

    @property
    def observation_space(self) -> spaces.Box:
        return self.encode.space if self.encode else self.market.layout.observation_space

    @property
    def action_space(self) -> ActionSpace:
        return self.decode.space if self.decode else self.market.layout.action_space

    def playing(self, agent: Agent) -> Agent:
        """An agent of this view as an agent of the market."""
        return _Wrapped(agent, self) if self.encode or self.decode else agent


class _Wrapped(Agent):
    def __init__(self, agent: Agent, view: View) -> None:
        self._agent, self._encode, self._decode, self.stationary = agent, view.encode, view.decode, agent.stationary
        self._spaces = view.observation_space, view.action_space

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        self._agent.reset(*self._spaces, lanes, seed)

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        inputs = self._encode(observations) if self._encode else observations
        if self._decode is None or masks is None:
            return self._agent.act(inputs, masks)
        return self._decode(self._agent.act(inputs, None), masks)
