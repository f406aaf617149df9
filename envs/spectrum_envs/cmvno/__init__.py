"""A cognitive mobile virtual network operator: chapter 3 of Li, "Pricing Communication Networks: Optimality and
Incentives"."""

from spectrum_envs.core.registry import register

register("CMVNO-v0", "spectrum_envs.cmvno.market", max_episode_steps=10_000)
