"""A benchmark's tags and statistics, and the names of its rows."""

from typing import Literal

Tag = Literal[
    "rare penalties",
    "memory",
    "limits",
    "constraints",
    "generalisation",
    "large actions",
    "competition",
    "planning",
    "steady",
    "bursts",
]

Statistic = Literal["iqm", "mean"]

LARGE = 2**21
"""The steps that the learner in a tag's ablation gets."""


def row_name(agent: str, budget: int) -> str:
    """A task's table has a row for each budget of an entrant."""
    return f"{agent} at {power(budget)}" if budget else agent


def power(budget: int) -> str:
    return f"2^{budget.bit_length() - 1}"
