"""What it takes to define a market. docs/adding-a-market.md walks through one.

This imports Numba. A package that should be quick to import registers its ids with `spectrum_envs.register_market`
and paths as strings, and keeps the toolkit to the modules that those name.
"""

from spectrum_envs.core.actions import choice_of, share_of
from spectrum_envs.core.arguments import Arguments, NonNegative, Positive, Probability
from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.jit import kernel
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.fields import Fields, Matrix
from spectrum_envs.core.market import RUNNING, TERMINATED, TRUNCATED, Dynamics, Layout, Market, Metric, RegimeRules, box
from spectrum_envs.core.registry import register_market, register_scenario
from spectrum_envs.core.render.scene import Bars, Cells, Scene
from spectrum_envs.core.scales import Price, Share
from spectrum_envs.core.streams import exponential, normal, uniform
from spectrum_envs.core.units import Units

__all__ = [
    "RUNNING",
    "TERMINATED",
    "TRUNCATED",
    "Arguments",
    "Bars",
    "Cells",
    "Dynamics",
    "Fields",
    "Flags",
    "Floats",
    "Layout",
    "Market",
    "Matrix",
    "Metric",
    "NonNegative",
    "Observations",
    "Positive",
    "Price",
    "Probability",
    "RegimeRules",
    "Scene",
    "Share",
    "SpectrumError",
    "Streams",
    "Units",
    "box",
    "choice_of",
    "exponential",
    "kernel",
    "normal",
    "register_market",
    "register_scenario",
    "share_of",
    "uniform",
]
