"""The markets that `fit-and-solve` plays. Each one's part is imported only when it is played."""

_PARTS = {
    "SpotPricing": "spot_pricing:SpotFit",
    "DatabaseAdmission": "admission:AdmissionFit",
    "HotSpot": "hotspot:HotSpotFit",
    "CMVNO": "cmvno:CMVNOFit",
}
# A whole path in a string would make every leaderboard job depend on the code of all four markets.
FITS = {f"Spectrum/{name}-v0": f"{__package__}.{part}" for name, part in _PARTS.items()}
