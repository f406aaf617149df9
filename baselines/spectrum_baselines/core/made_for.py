"""The mark by which an agent that we hand out is scored for what it is, on any task."""

from typing import TYPE_CHECKING, Any, NamedTuple

from spectrum_envs import Agent

if TYPE_CHECKING:
    from spectrum_envs.core.market import Market

MADE_FOR = "_made_for"
"""The attribute that holds a `MadeFor`."""


class MadeFor(NamedTuple):
    kind: "type[Market]"
    arguments: dict[str, Any]
    informed: bool

    @property
    def market(self) -> "Market":
        return self.kind.parse(self.arguments)


def mark_as_made_for(agent: Agent, market: "Market", informed: bool) -> None:
    from spectrum_envs.fleets.family import base_of

    vars(agent)[MADE_FOR] = MadeFor(type(base_of(market)), market.to_json(), informed)
