"""Coded multicast: chapter 4 of Li, "Pricing Communication Networks: Optimality and Incentives"."""

from spectrum_envs.core.registry import register

register("Multicast-v0", "spectrum_envs.multicast.market", max_episode_steps=1000)
