"""Database admission: Jiang, Duan and Huang, "Joint Spectrum Pricing and Admission Control for Heterogeneous
Secondary Users"."""

from spectrum_envs.core.registry import register

register("DatabaseAdmission-v0", "spectrum_envs.database_admission.market", max_episode_steps=None)
