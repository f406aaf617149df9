"""One side against the other's fixed quotes: what a policy earns, and the best one."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from spectrum_baselines.core.process import Table
from spectrum_baselines.duopoly.chain import Cells, Flows
from spectrum_baselines.toolkit import Exact, TablePolicy
from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.duopoly.market import Duopoly


class Quotes(NamedTuple):
    """A side's stationary policy, which may be random."""

    prices: Floats
    chances: Floats
    """By its own busy channels, the other side's, and price."""

    @classmethod
    def of(cls, market: Duopoly, policy: "Policy") -> "Quotes":
        """`policy` plays the first cell of `market`."""
        if isinstance(policy, Quotes):
            return policy
        if isinstance(policy, TablePolicy):
            choices, weights = market.choices_of(policy.actions[..., 0]), policy.weights
        else:
            choices, weights = _checked(market, policy).reshape(-1, 1), np.ones(1)
        chances = np.zeros((*market.shape, len(market.prices)))
        np.add.at(chances.reshape(len(choices), -1), (np.arange(len(choices))[:, None], choices), weights)
        chances[-1] = np.isinf(market.prices)
        return cls(market.prices, chances)

    @classmethod
    def of_rival(cls, market: Duopoly) -> Self:
        quotes = market.rival_prices
        prices = np.unique(quotes)
        return cls(prices, (quotes[..., None] == prices).astype(float))

    @classmethod
    def absent(cls, market: Duopoly) -> Self:
        """A rival that refuses everyone."""
        return cls(np.array([np.inf]), np.ones((*market.shape[::-1], 1)))


Policy = ArrayLike | TablePolicy | Quotes


def options_against(market: Duopoly, rival: Quotes) -> Flows:
    """The flows that each of the agent's choices leads to."""
    prices, chances = market.prices, rival.chances.transpose(1, 0, 2)
    wins = (prices < rival.prices[:, None]) + 0.5 * (prices == rival.prices[:, None])
    own = chances @ wins * market.demand.rate(prices)
    lost = (chances * market.demand.rate(rival.prices)) @ (1 - wins)
    own[-1], lost[-1] = 0.0, lost[-1, :, -1:]  # A full cell refuses.
    return Flows(own, lost, own * np.nan_to_num(prices, posinf=0.0))


def outcome(market: Duopoly, own: Quotes, rival: Quotes) -> Exact:
    """The first cell's profit per unit time, and the env's metrics."""
    cells, chances = Cells(market, options_against(market, rival)), own.chances.reshape(-1, len(market.prices))
    prices = np.broadcast_to(market.actions_for(np.arange(chances.shape[1]))[:, None], (*chances.shape, 1))
    return cells.exact(Table(prices, chances))


def best_response(market: Duopoly, rival: Policy | None = None, start: Array | None = None) -> tuple[Array, float]:
    """The best policy on the price grid and its profit, against `rival` or else the market's own.

    Among equally good actions it keeps that of `start`, which by default refuses.
    """
    if rival is None:
        rival = Quotes.of_rival(market)
    options = options_against(market, rival if isinstance(rival, Quotes) else Quotes.of(market.swapped(), rival))
    first = np.full(market.shape, market.price_levels) if start is None else _checked(market, start)
    return Cells(market, options).best_from(first)


def monopoly(market: Duopoly) -> Array:
    """The best policy if there were no rival."""
    return best_response(market, Quotes.absent(market))[0]


def _checked(market: Duopoly, policy: ArrayLike) -> Array:
    try:
        table = np.asarray(policy)
    except ValueError:
        table = np.asarray(None)
    if table.shape != market.shape or not np.isin(table, range(market.price_levels + 1)).all():
        raise SpectrumError(
            f"the policy {shown(policy)} is not valid: pass actions from 0 to {market.price_levels} "
            f"in shape {market.shape}, by its own busy channels and then the other side's"
        )
    return table.astype(int)
