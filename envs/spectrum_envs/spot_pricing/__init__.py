"""Spot pricing: Mutlu, Alanyali and Starobinski, "Spot Pricing of Secondary Spectrum Usage in Wireless
Cellular Networks"."""

from spectrum_envs.core.registry import register_market, register_scenario

_ID = "Spectrum/SpotPricing-v0"

register_market(
    _ID,
    "spectrum_envs.spot_pricing.market:SpotPricing",
    max_episode_steps=1000,
    suite="spectrum_baselines.spot_pricing.suite:SpotSuite",
    entry_point="spectrum_envs.spot_pricing.market:SpotPricingEnv",
    vector_entry_point="spectrum_envs.spot_pricing.market:SpotPricingVectorEnv",
)

register_scenario("Spectrum/spot-light-v0", _ID, "20 channels, primary rate 8, linear demand")
register_scenario("Spectrum/spot-busy-v0", _ID, "Primary rate 12.5: no fixed price makes a profit", primary_rate=12.5)
register_scenario("Spectrum/spot-gaussian-v0", _ID, "Primary rate 8, Gaussian demand", demand={"kind": "gaussian"})
register_scenario(
    "Spectrum/spot-large-v0",
    _ID,
    "250 channels at 90% primary load, the first row of the paper's Table II",
    channels=250,
    primary_rate=225,
    demand={"kind": "gaussian", "center": 5},
)

_FLEET = {
    "vary": {"primary_rate": [4, 14], "penalty": [20, 400], "demand.max_rate": [4, 30]},
    "count": 256,
    "test": {"count": 32},
}

register_scenario(
    "Spectrum/spot-fleet-v0",
    _ID,
    "Cells from nearly empty to too full to sell in: the right price depends on the context, and test cells are new",
    fleet=_FLEET,
)
register_scenario(
    "Spectrum/spot-fleet-hidden-v0",
    _ID,
    "The cells of spot-fleet with no context. The size of its rewards gives the cell away, unlike spot-fleet-blind",
    fleet=_FLEET | {"context": "hidden"},
)
register_scenario(
    "Spectrum/spot-fleet-outside-v0",
    _ID,
    "Trained on middling cells, and tested on cells whose load, penalty and demand all lie outside those ranges",
    fleet={
        "vary": {"primary_rate": [7, 11], "penalty": [60, 200], "demand.max_rate": [10, 20]},
        "count": 256,
        "test": {
            "cells": [
                {"primary_rate": primary_rate, "penalty": penalty, "demand.max_rate": demand}
                for primary_rate in (4, 6, 12, 13)
                for penalty in (20, 40, 300, 400)
                for demand in (5, 30)
            ]
        },
    },
)
register_scenario(
    "Spectrum/spot-fleet-blind-v0",
    _ID,
    "No context, and the same rewards in every cell: load and demand must be inferred from the episode so far",
    penalty=200,
    fleet=_FLEET
    | {"vary": {"primary_rate": [4, 14], "demand.max_rate": [4, 30]}, "context": "hidden", "rewards": "common"},
)
register_scenario(
    "Spectrum/spot-bursts-v0",
    _ID,
    "The mean load of spot-light, in hidden bursts of primary calls that are three times as strong as the rest",
    regimes={
        "levels": [{"name": "calm", "primary_rate": 40 / 7}, {"name": "burst", "primary_rate": 120 / 7}],
        "durations": [20, 5],
    },
)
