"""Two spot-pricing cells that compete for callers: an open problem in section 5.2 of Li, "Pricing Communication
Networks: Optimality and Incentives"."""

import json
from importlib import resources
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.registry import register_market, register_scenario

if TYPE_CHECKING:
    from spectrum_envs.duopoly.parallel import DuopolyParallelEnv

__all__ = ["parallel_env"]

_ID = "Spectrum/Duopoly-v0"

register_market(
    _ID,
    "spectrum_envs.duopoly.market:Duopoly",
    max_episode_steps=1000,
    suite="spectrum_baselines.duopoly.suite:DuopolySuite",
)

register_scenario("Spectrum/duopoly-v0", _ID, "Two cells of 20 channels; the rival asks 6 while fewer than 17 are busy")
register_scenario(
    "Spectrum/duopoly-equilibrium-v0",
    _ID,
    "The same cells; the rival plays its side of an equilibrium",
    rival=json.loads(resources.files(__name__).joinpath("equilibrium.json").read_text("utf-8")),
)
register_scenario(
    "Spectrum/duopoly-unequal-v0",
    _ID,
    "The rival has half the channels and primary calls, and asks 6 while fewer than 7 are busy",
    channels=[20, 10],
    primary_rate=[8, 4],
    rival={"price": 6, "below": 7},
)
register_scenario(
    "Spectrum/duopoly-rivals-v0",
    _ID,
    "Another rival in each episode, whose hidden price makes the demand unknown; the test rivals are new",
    fleet={
        "vary": {"rival.price": [1.5, 5.5], "rival.below": [14, 19]},
        "count": 64,
        "test": {"count": 8},
        "context": "hidden",
        "rewards": "common",
    },
)


def parallel_env(**arguments: Any) -> "DuopolyParallelEnv":
    """The market as a PettingZoo parallel env, with an agent on each side.

    It takes the market's arguments but `rival`, and `render_mode` and `max_cycles`.
    """
    if find_spec("pettingzoo") is None:
        raise SpectrumError(
            "parallel_env needs PettingZoo: install the extra, with pip install '.[multi]' in a checkout of "
            "spectrum-gym"
        )
    from spectrum_envs.duopoly.parallel import DuopolyParallelEnv

    return DuopolyParallelEnv(**arguments)
