"""The path that users' copies of an earlier release's `deep_q.py` import."""

from spectrum_agents.kit.multipliers import CellMultipliers

__all__ = ["CellMultipliers"]
