"""Pricing under an unknown demand: Mutlu, Alanyali, Starobinski and Turhan, "Online Pricing of Secondary
Spectrum Access with Unknown Demand Function"."""

from spectrum_envs.core.registry import register

register("OnlinePricing-v0", "spectrum_envs.online_pricing.market", max_episode_steps=4000)
