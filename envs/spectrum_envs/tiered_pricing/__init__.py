"""Tiered pricing: chapter 2 of Li, "Pricing Communication Networks: Optimality and Incentives"."""

from spectrum_envs.core.registry import register

register("TieredPricing-v0", "spectrum_envs.tiered_pricing.market", max_episode_steps=100)
