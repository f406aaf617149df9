"""A market that moves is scored as its told market, whose observations name the level. No agent sees more for that."""

from spectrum_baselines.core.regimes.agents import on_told
from spectrum_envs.regimes.market import Moving
from spectrum_experiments.players.lookup import Player


def as_scored(player: Player) -> Player:
    """The player as it plays the scored split of the told market. Any other player stays as it is."""
    if not isinstance(player.market, Moving) or player.market.is_told:
        return player
    market, stationary = player.market.scored, player.as_stationary
    return player._replace(
        market=market.told,
        agent=on_told(market, player.agent),
        as_stationary=None if stationary is None else lambda: on_told(market, stationary()),
    )
