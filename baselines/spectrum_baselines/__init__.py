"""Exact solvers, bounds and the papers' policies, one folder a market."""

from spectrum_baselines.core.lookup import make_baseline

__all__ = ["make_baseline"]
