"""Solvers and policies for HotSpot."""

from spectrum_baselines.hotspot.optimal import UnmetLimitsError, optimum
from spectrum_baselines.hotspot.planning import best_channels, best_prices
from spectrum_baselines.hotspot.suite import HotSpotSuite

__all__ = ["UnmetLimitsError", "best_channels", "best_prices", "optimum"]

SUITES = {"Spectrum/HotSpot-v0": HotSpotSuite}
