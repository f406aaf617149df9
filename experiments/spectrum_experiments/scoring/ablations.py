"""The format of the published `ablations.json`, which proves a benchmark's tags."""

import functools
from typing import Literal

from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.io.stored import read_record
from spectrum_experiments.scoring.results import PUBLISHED


class Ablation(Arguments):
    agent: str
    score: float
    """That of the best agent that has the model but lacks the skill; 0 if it breaks a constraint."""
    skilled_agent: str
    skilled_score: float


class Ablations(Arguments):
    format: Literal["spectrum-gym-ablations"] = "spectrum-gym-ablations"
    version: Literal[1] = 1
    tasks: dict[str, dict[str, Ablation]]
    """By task and tag."""


@functools.cache
def published_ablations() -> Ablations:
    return read_record(PUBLISHED / "ablations.json", Ablations)
