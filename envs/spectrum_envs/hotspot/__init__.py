"""HotSpot: Kim and Shin, "Optimal Admission and Eviction Control of Secondary Users at Cognitive Radio HotSpots"."""

from spectrum_envs.core.registry import register

register("HotSpot-v0", "spectrum_envs.hotspot.market", max_episode_steps=1000)
