"""HotSpot: Kim and Shin, "Optimal Admission and Eviction Control of Secondary Users at Cognitive Radio HotSpots"."""

from spectrum_envs.core.registry import register_market, register_scenario

_ID = "Spectrum/HotSpot-v0"
_REFUNDS = {
    "channels": 6,
    "max_arrival_rates": [6, 8, 6],
    "mean_idle": 3,
    "mean_busy": 1.5,
    "reimbursement": 2,
    "lease_price": 0.01,
}

register_market(
    _ID,
    "spectrum_envs.hotspot.market:HotSpot",
    max_episode_steps=1000,
    suite="spectrum_baselines.hotspot.suite:HotSpotSuite",
    entry_point="spectrum_envs.hotspot.market:HotSpotEnv",
    vector_entry_point="spectrum_envs.hotspot.market:HotSpotVectorEnv",
)

register_scenario(
    "Spectrum/hotspot-small-v0",
    _ID,
    "2 channels and 2 classes, the paper's section V-A1",
    channels=2,
    bandwidths=[1, 2],
    prices=[2, 1.4],
    max_arrival_rates=[0.25, 1],
    service_rates=[1, 0.5],
)
register_scenario("Spectrum/hotspot-v0", _ID, "3 channels and 3 classes, the best lease in the paper's section V-A2")
register_scenario(
    "Spectrum/hotspot-qos-v0",
    _ID,
    "The paper's section V-B: no class may have more than 24% of its arrivals refused",
    channels=2,
    service_rates=0.5,
    max_blocking=0.24,
)
register_scenario(
    "Spectrum/hotspot-large-v0",
    _ID,
    "10 channels, with eight times the arrivals to keep them busy",
    channels=10,
    max_arrival_rates=[2, 8, 6],
)
register_scenario(
    "Spectrum/hotspot-refunds-v0",
    _ID,
    "A crowd, and refunds of twice the bill: admitting all who fit loses money, so room must be kept for lost channels",
    **_REFUNDS,
)
register_scenario(
    "Spectrum/hotspot-strict-v0",
    _ID,
    "No class may have over 5% of its users evicted or 80% refused: admitting all and refusing all both break a limit",
    channels=4,
    max_arrival_rates=[6, 6, 3],
    mean_idle=6,
    mean_busy=1.5,
    lease_price=0.02,
    max_blocking=0.8,
    max_dropping=0.05,
)
register_scenario(
    "Spectrum/hotspot-fleet-v0",
    _ID,
    "Crowded sites that differ in refunds and in how often channels are lost, so each must keep its own room spare",
    channels=4,
    max_arrival_rates=[6, 8, 6],
    lease_price=0.01,
    fleet={
        "vary": {"mean_idle": [1.5, 6], "mean_busy": [0.5, 2], "reimbursement": [0.5, 3]},
        "count": 128,
        "test": {"count": 16},
    },
)
register_scenario(
    "Spectrum/hotspot-strict-fleet-v0",
    _ID,
    "Each site has its own limit on evictions, which shows only in the costs, and loses its channels at its own rate",
    channels=4,
    max_arrival_rates=[6, 6, 3],
    mean_busy=1.5,
    lease_price=0.02,
    max_blocking=0.9,
    max_dropping=0.05,
    fleet={
        "vary": {"mean_idle": [4, 12], "max_dropping": [0.02, 0.08]},
        "count": 64,
        "test": {"count": 8},
        "context": "hidden",
    },
)
register_scenario(
    "Spectrum/hotspot-bursts-v0",
    _ID,
    "The mean rates of hotspot-refunds, with hidden bursts in which primary users come back three times as often",
    **_REFUNDS,
    regimes={
        "levels": [{"name": "calm", "mean_idle": 4.2}, {"name": "burst", "mean_idle": 1.4}],
        "durations": [40, 10],
    },
)
