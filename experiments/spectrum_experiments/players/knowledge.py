"""What an agent may be told of the market that it plays, and how a user's code asks for it."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from spectrum_envs import SpectrumError
from spectrum_envs.core.arrays import Observations
from spectrum_envs.core.errors import shown
from spectrum_envs.core.market import Market
from spectrum_envs.fleets.family import VARIES, Family
from spectrum_envs.regimes.market import Moving

KNOWN, UNITS = "known", "units"


class _NotKnownError(SpectrumError, KeyError):
    __str__ = SpectrumError.__str__


class Known(dict[str, Any]):
    """The market's id as `env`, and the arguments that a seller knows."""

    @classmethod
    def of(cls, market: Market) -> "Known":
        return cls({"env": market.env_id} | market.known_arguments())

    def __missing__(self, key: str) -> Any:
        if key in self.get(VARIES, ()):
            raise _NotKnownError(f"{key} differs between cells or levels: its values are in known[{VARIES!r}][{key!r}]")
        raise _NotKnownError(f"{shown(key)} is not known to a seller in this market: use one of {', '.join(self)}")


def asked_for(parameters: Iterable[inspect.Parameter]) -> list[str]:
    """A parameter asks for `known` or `units` by having that name and no default."""
    by_name = (p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY))
    return [p.name for p in by_name if p.name in (KNOWN, UNITS) and p.default is p.empty]


def answers(market: Market, names: Iterable[str]) -> dict[str, Any]:
    """Those that hold throughout the market."""
    return {name: Known.of(market) if name == KNOWN else market.units for name in names}


def answering(market: Market, names: list[str]) -> Callable[[Observations], dict[str, Any]]:
    """From one observation to the answers. Where a context shows the cell or the level, they are its own."""
    if not isinstance(market, Family) or not market.features:
        shared = answers(market, names)
        return lambda observation: shared
    by_context = {}
    for cell, context in zip(market.members, market.member_contexts.astype(np.float32), strict=True):
        own = {KNOWN: Known.of(cell.market), UNITS: market.units_of(cell.market)}
        by_context[context.tobytes()] = {name: own[name] for name in names}
    size = len(market.features)
    return lambda observation: by_context[observation[-size:].tobytes()]


def is_truth(candidate: Market, market: Market) -> bool:
    """Whether `candidate` has all that is not known of the market, of one of its members, or of their mean."""
    truths = {_unknowns(one) for one in _steady_forms(market)}
    return any(_unknowns(one) in truths for one in _steady_forms(candidate))


def _steady_forms(market: Market) -> list[Market]:
    if not isinstance(market, Family):
        return [market]
    return [cell.market for cell in market.members] + ([market.usual] if isinstance(market, Moving) else [])


def _unknowns(market: Market) -> tuple[str, str]:
    return market.env_id, market.model_dump_json(exclude={*market.known_to_seller, *market.face_arguments})
