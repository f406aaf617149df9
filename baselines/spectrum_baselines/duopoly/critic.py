"""One side of the duopoly as a `Process`, against the other's stationary quotes."""

import numpy as np

from spectrum_baselines.core.choosing import Chooser, among_options
from spectrum_baselines.core.critic import Features, counted
from spectrum_baselines.core.process import SolvedProcess
from spectrum_baselines.duopoly.chain import Cells
from spectrum_baselines.duopoly.response import Quotes, options_against
from spectrum_baselines.spot_pricing.critic import price_levels, price_text
from spectrum_envs.core.arrays import Array, Floats, Observations
from spectrum_envs.duopoly.market import Duopoly


class DuopolyProcess(Cells, SolvedProcess[Duopoly]):
    """A choice is an index into the market's prices."""

    step_name = "callers"
    can_choose = True

    def __init__(self, market: Duopoly, rival: Quotes) -> None:
        super().__init__(market, options_against(market, rival))

    def best_choices(self) -> Floats:
        refusing = np.full(self.market.shape, self.market.price_levels)
        return self.best_from(refusing)[0].reshape(-1, 1).astype(float)

    def chooser(self, worth: float = 1.0, multipliers: Floats | None = None) -> Chooser:
        """Both faces have the same prices. A full cell's quotes all come to a refusal."""
        states, prices = np.indices((len(self.observations), len(self.market.prices))).reshape(2, -1)
        choices = prices[::-1, None].astype(float)  # The first of equal options is taken, so the refusal leads.
        return among_options(states, choices, *self.effects(states, choices)[:2])

    def actions_for(self, observations: Observations, choices: Floats) -> Array:
        return self.market.actions_for(choices)

    def state_text(self, features: Features) -> str:
        return f"{counted(features['busy'], 'channel')} busy, and {features['rival_busy']} of the rival's"

    def choice_text(self, choice: Floats) -> str:
        return price_text(self.market.prices[int(choice[0])])

    def axes(self, features: Features) -> dict[str, Array]:
        return {"busy channels": features["busy"], "the rival's busy channels": features["rival_busy"]}

    def levels(self, features: Features, choices: Floats) -> dict[str, Floats]:
        market = self.market
        full = features["busy"] == market.cells[0].channels
        return price_levels(market.prices[choices[:, 0].astype(int)], market.top_price, full)
