"""Scenarios, evaluation and the leaderboard. Each command of `spectrum-gym` is a function here."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spectrum_experiments.evaluation import evaluate, list_scenarios, solve
    from spectrum_experiments.training import train

__all__ = ["evaluate", "list_scenarios", "solve", "train"]

# Imported on first use, so that `spectrum-gym --help` loads no numerical library.
_HOMES = {
    "evaluate": "evaluation",
    "list_scenarios": "evaluation",
    "solve": "evaluation",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
