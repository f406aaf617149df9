"""The software and hardware that a figure was measured on."""

import platform
import re
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path

from spectrum_envs.core.cores import cores

__all__ = ["cores", "hardware", "versions"]

_LIBRARIES = ("spectrum-gym", "gymnasium", "numpy", "scipy", "numba", "torch", "stable-baselines3", "sb3-contrib")


def versions(libraries: Iterable[str] = _LIBRARIES) -> dict[str, str]:
    """Python's, and those of the libraries that are installed."""
    found = {name: one.version for name in libraries for one in metadata.distributions(name=name)}
    return {"python": platform.python_version()} | found


def hardware() -> str:
    details = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", details.read_text("utf-8", "replace")) if details.exists() else None
    processor = model[1] if model else platform.processor() or "unknown processor"
    return f"{processor}, {cores()} cores, {platform.system()} {platform.machine()}"
