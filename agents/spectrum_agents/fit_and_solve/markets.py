"""The markets that `fit-and-solve` plays. Each one's part is imported only when it is played."""

FITS = {
    "Spectrum/SpotPricing-v0": "spectrum_agents.fit_and_solve.spot_pricing:SpotFit",
    "Spectrum/DatabaseAdmission-v0": "spectrum_agents.fit_and_solve.admission:AdmissionFit",
    "Spectrum/HotSpot-v0": "spectrum_agents.fit_and_solve.hotspot:HotSpotFit",
    "Spectrum/CMVNO-v0": "spectrum_agents.fit_and_solve.cmvno:CMVNOFit",
}
