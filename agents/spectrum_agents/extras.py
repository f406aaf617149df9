"""Whether the optional deep-RL libraries are installed."""

from importlib.util import find_spec

from spectrum_envs import SpectrumError

INSTALL_RL = "install the extra, with pip install '.[rl]' in a checkout of spectrum-gym"


def has_rl() -> bool:
    return all(find_spec(module) for module in ("torch", "stable_baselines3", "sb3_contrib"))


def require_rl(what: str) -> None:
    if not has_rl():
        raise SpectrumError(f"{what} needs stable-baselines3: {INSTALL_RL}")
