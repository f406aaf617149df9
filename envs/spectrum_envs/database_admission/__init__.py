"""Database admission: Jiang, Duan and Huang, "Joint Spectrum Pricing and Admission Control for Heterogeneous
Secondary Users"."""

from spectrum_envs.core.registry import register_market, register_scenario

_ID = "Spectrum/DatabaseAdmission-v0"


def _peaks(factor: float) -> dict[str, list[float]]:
    """The elasticities of a day with short peaks. Those of the other slots are multiplied by `factor`."""
    light, heavy = [1 * factor], [0.5 * factor]
    return {
        "light_elasticity": light * 7 + [0.25] * 2 + light * 8 + [0.25] * 2 + light * 5,
        "heavy_elasticity": heavy * 19 + [0.125] * 4 + heavy,
    }


register_market(
    _ID,
    "spectrum_envs.database_admission.market:DatabaseAdmission",
    max_episode_steps=None,
    suite="spectrum_baselines.database_admission.suite:AdmissionSuite",
    entry_point="spectrum_envs.database_admission.market:DatabaseAdmissionEnv",
    vector_entry_point="spectrum_envs.database_admission.market:DatabaseAdmissionVectorEnv",
)

register_scenario("Spectrum/admission-v0", _ID, "100 slots; the agent sets both prices and the admission rule")
register_scenario(
    "Spectrum/admission-rush-hour-v0",
    _ID,
    "24 slots with two rush hours, where changing prices beats fixed ones",
    slots=24,
    light_elasticity=[1] * 7 + [0.4] * 3 + [1] * 7 + [0.4] * 3 + [1] * 4,
    heavy_elasticity=[0.5] * 17 + [0.2] * 6 + [0.5],
)
register_scenario(
    "Spectrum/admission-fixed-prices-v0",
    _ID,
    "Admission only, at prices for which no stationary rule is optimal",
    prices=[0.5, 0.8],
)
register_scenario(
    "Spectrum/admission-peaks-v0",
    _ID,
    "Short peaks in which users pay four times as much: fixed prices must give up either the peaks or the rest",
    slots=24,
    **_peaks(1),
    price_levels=25,
)
register_scenario(
    "Spectrum/admission-fleet-v0",
    _ID,
    "Two sharp rush hours, and heavy users whose worth and length differ by cell: prices must follow slot and context",
    slots=24,
    light_elasticity=[1] * 7 + [0.2] * 3 + [1] * 7 + [0.2] * 3 + [1] * 4,
    fleet={"vary": {"heavy_elasticity": [0.05, 1], "heavy_slots": [2, 6]}, "count": 256, "test": {"count": 32}},
)
register_scenario(
    "Spectrum/admission-bursts-v0",
    _ID,
    "The mean elasticities of admission-peaks, with hidden bursts in which off-peak users pay three times as much",
    slots=24,
    **_peaks(1),
    price_levels=28,  # With 25, the discrete face would give up 0.8% of the optimum.
    regimes={
        "levels": [{"name": "calm", **_peaks(15 / 13)}, {"name": "burst", **_peaks(5 / 13)}],
        "durations": [24, 6],
    },
)
