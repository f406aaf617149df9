"""The cognitive operator's upper bound, and Profit Maximization Control with its variants."""

from spectrum_baselines.cmvno.bound import upper_bound
from spectrum_baselines.cmvno.suite import CMVNOSuite

__all__ = ["upper_bound"]

SUITES = {"Spectrum/CMVNO-v0": CMVNOSuite}
