"""Spot pricing: Mutlu, Alanyali and Starobinski, "Spot Pricing of Secondary Spectrum Usage in Wireless
Cellular Networks"."""

from spectrum_envs.core.registry import register

register("SpotPricing-v0", "spectrum_envs.spot_pricing.market", max_episode_steps=1000)
