"""A cognitive mobile virtual network operator: chapter 3 of Li, "Pricing Communication Networks: Optimality and
Incentives"."""

from spectrum_envs.core.registry import register_market, register_scenario

_ID = "Spectrum/CMVNO-v0"
_SPIKES = {"sensing_channels": 4, "lease_prices": [0.3, 15, 15, 15], "idle_probability": 0.4, "persistence": 0.9}

register_market(
    _ID,
    "spectrum_envs.cmvno.market:CMVNO",
    max_episode_steps=10_000,
    suite="spectrum_baselines.cmvno.suite:CMVNOSuite",
    entry_point="spectrum_envs.cmvno.market:CMVNOEnv",
    vector_entry_point="spectrum_envs.cmvno.market:CMVNOVectorEnv",
)

register_scenario("Spectrum/cmvno-v0", _ID, "20 channels to sense and 12 to lease, as in the thesis's section 3.7")
register_scenario(
    "Spectrum/cmvno-small-v0", _ID, "4 channels to sense and 2 to lease", sensing_channels=4, leasing_channels=2
)
register_scenario(
    "Spectrum/cmvno-markov-v0",
    _ID,
    "Primary users who come and go in runs, with the last slot's activity known",
    persistence=0.7,
)
register_scenario(
    "Spectrum/cmvno-two-queues-v0", _ID, "Two groups of users, the second nearer to the base station", queues=2
)
register_scenario(
    "Spectrum/cmvno-soft-limits-v0",
    _ID,
    "Collision limits that the agent must keep by itself, as in the thesis",
    enforce_collisions=False,
)
register_scenario(
    "Spectrum/cmvno-spikes-v0",
    _ID,
    "Leases cost 50 times more in three slots of four and sensing finds little, so traffic must wait for cheap slots",
    **_SPIKES,
)
register_scenario(
    "Spectrum/cmvno-fleet-v0",
    _ID,
    "Lease spikes in cells that differ in idle spectrum, cheap lease price and power, so each can carry its own load",
    sensing_channels=4,
    lease_prices=[0.3, 15, 15, 15],
    persistence=0.9,
    fleet={
        "vary": {"idle_probability": [0.2, 0.6], "lease_prices.0": [0.1, 0.6], "max_power": [4, 12]},
        "count": 128,
        "test": {"count": 4},
    },
)
register_scenario(
    "Spectrum/cmvno-bursts-v0",
    _ID,
    "The lease prices of cmvno-spikes, with hidden bursts in which cheap slots come three times as often as otherwise",
    **_SPIKES,
    regimes={
        "levels": [
            {"name": "calm", "lease_prices": [0.3] * 5 + [15] * 23},
            {"name": "burst", "lease_prices": [0.3] * 15 + [15] * 13},
        ],
        "durations": [200, 50],
    },
)
