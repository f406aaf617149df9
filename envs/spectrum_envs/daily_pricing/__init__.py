"""Pricing through a day of changing load: sections V and VI-C of Mutlu, Alanyali, Starobinski and Turhan,
"Online Pricing of Secondary Spectrum Access with Unknown Demand Function"."""

from spectrum_envs.core.registry import register_market, register_scenario

_ID = "Spectrum/DailyPricing-v0"

register_market(
    _ID,
    "spectrum_envs.daily_pricing.market:DailyPricing",
    max_episode_steps=None,
    suite="spectrum_baselines.daily_pricing.suite:DailySuite",
    entry_point="spectrum_envs.daily_pricing.market:DailyPricingEnv",
    vector_entry_point="spectrum_envs.daily_pricing.market:DailyPricingVectorEnv",
)

register_scenario(
    "Spectrum/daily-together-v0", _ID, "A synthetic day in which primary and secondary loads peak together"
)
register_scenario(
    "Spectrum/daily-opposed-v0",
    _ID,
    "A synthetic day in which secondary demand peaks while primary load is low",
    secondary_profile="evening",
)
register_scenario(
    "Spectrum/daily-drawn-v0",
    _ID,
    "Each episode is another day, which hides how much callers will pay, how many come and at which hours",
    demand={"kind": "power", "exponent": 0.25},
    max_price=10,
    clock_rate=20,
    secondary_profile=[1, 1, 1, 1],
    fleet={
        "vary": {"demand.max_price": [2.5, 10], "demand.max_rate": [3, 8]}
        | {f"secondary_profile.points.{quarter}.1": [0.3, 1] for quarter in range(4)},
        "count": 256,
        "test": {"count": 16},
        "context": "hidden",
        "rewards": "common",
    },
)
