"""Scenarios, evaluation and the leaderboard. Each command of `spectrum-gym` is a function here, defined in `api`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spectrum_experiments.api.bench import bench
    from spectrum_experiments.api.check_market import check_market
    from spectrum_experiments.api.evaluate import evaluate
    from spectrum_experiments.api.explain import explain
    from spectrum_experiments.api.finite_model import finite_model
    from spectrum_experiments.api.leaderboard import leaderboard
    from spectrum_experiments.api.list_scenarios import list_scenarios
    from spectrum_experiments.api.load_agent import load_agent
    from spectrum_experiments.api.make_task import make_task
    from spectrum_experiments.api.render import render
    from spectrum_experiments.api.report import report
    from spectrum_experiments.api.reproduce import reproduce
    from spectrum_experiments.api.score_arrays import score_arrays
    from spectrum_experiments.api.solve import solve
    from spectrum_experiments.api.sweep import sweep
    from spectrum_experiments.api.train import train

__all__ = [
    "bench",
    "check_market",
    "evaluate",
    "explain",
    "finite_model",
    "leaderboard",
    "list_scenarios",
    "load_agent",
    "make_task",
    "render",
    "report",
    "reproduce",
    "score_arrays",
    "solve",
    "sweep",
    "train",
]


def __getattr__(name: str) -> Any:
    """Each function is imported on first use, so that `spectrum-gym --help` loads no numerical library."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.api.{name}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
