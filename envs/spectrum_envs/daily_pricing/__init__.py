"""Pricing through a day of changing load: sections V and VI-C of Mutlu, Alanyali, Starobinski and Turhan,
"Online Pricing of Secondary Spectrum Access with Unknown Demand Function"."""

from spectrum_envs.core.registry import register

register("DailyPricing-v0", "spectrum_envs.daily_pricing.market", max_episode_steps=None)
