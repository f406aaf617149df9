"""Playing a model behind the wrappers of ours that it was trained behind, which its spaces record."""

from typing import NamedTuple, Self

from gymnasium import spaces

from spectrum_envs import Agent
from spectrum_envs.box_actions import BoxCode
from spectrum_envs.core.arrays import Array, Flags, Observations
from spectrum_envs.core.market import ActionSpace, Market
from spectrum_envs.memory import Recall, Remembering
from spectrum_envs.space_records import MEMORY, record_of
from spectrum_envs.thermometer import Code


class View(NamedTuple):
    """A market as a model sees it. The wrappers of the reward leave no mark on a policy, and so are not here."""

    market: Market
    encode: Code | None = None
    decode: BoxCode | None = None
    recall: Recall | None = None

    @classmethod
    def of(cls, model: object, market: Market) -> Self:
        """The market behind each wrapper that the model's spaces record, if it can be applied."""
        layout, record = market.layout, record_of(getattr(model, "observation_space", None)) or {}
        boxed = record_of(getattr(model, "action_space", None)) and layout.mask_size
        view = cls(
            market,
            decode=BoxCode(market, layout.action_space) if boxed else None,
            recall=Recall(layout, record[MEMORY]) if MEMORY in record else None,
        )
        if "thermometer" not in record:
            return view
        return view._replace(encode=Code.of(market, view.observation_space, record["thermometer"], record["ramps"]))

    @property
    def levels(self) -> tuple[int, ...]:
        """Those of the features that the model is shown, before any thermometer code."""
        return self.recall.levels if self.recall else self.market.layout.levels

    @property
    def observation_space(self) -> spaces.Box:
        outermost = self.encode or self.recall
        return outermost.space if outermost else self.market.layout.observation_space

    @property
    def action_space(self) -> ActionSpace:
        return self.decode.space if self.decode else self.market.layout.action_space

    def playing(self, agent: Agent) -> Agent:
        """An agent of this view as an agent of the market."""
        coded = _Wrapped(agent, self) if self.encode or self.decode else agent
        return Remembering(coded, self.recall) if self.recall else coded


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
