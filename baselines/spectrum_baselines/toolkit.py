"""What it takes to give a market a solver and baselines. docs/adding-a-market.md walks through one."""

from spectrum_baselines.core.finite import FiniteModel
from spectrum_baselines.core.process import Exact
from spectrum_baselines.core.suite import Baseline, Curve, Plan, Reference, Suite
from spectrum_envs.core.compile.jit import compiled
from spectrum_envs.core.errors import TooLargeError
from spectrum_envs.core.kernel_agent import Behaviour, KernelAgent
from spectrum_envs.core.table import TablePolicy

__all__ = [
    "Baseline",
    "Behaviour",
    "Curve",
    "Exact",
    "FiniteModel",
    "KernelAgent",
    "Plan",
    "Reference",
    "Suite",
    "TablePolicy",
    "TooLargeError",
    "compiled",
]
