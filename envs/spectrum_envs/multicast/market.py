"""Spectrum/Multicast-v0: its arguments, action faces and picture."""

import math
from functools import cached_property
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from spectrum_envs.core.arguments import Arguments, NonNegative, Positive, Probability, one_each
from spectrum_envs.core.arrays import Flags, Floats
from spectrum_envs.core.env import MarketEnv
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.core.fields import contents, entry_names, records
from spectrum_envs.core.market import Layout, Market, Metric, RegimeRules, box
from spectrum_envs.core.render.scene import Bars, Scene
from spectrum_envs.core.vector import MarketVectorEnv
from spectrum_envs.multicast import network as net
from spectrum_envs.multicast.dynamics import DYNAMICS, Info, Parameters, State
from spectrum_envs.multicast.units import MulticastUnits

MAX_NODES = 128
MAX_SESSIONS = 32
MAX_FLOWS = 128
MAX_RATE_LEVELS = 1001

Node = Annotated[int, Field(ge=0)]
PerNode = Annotated[tuple[NonNegative, ...], Field(min_length=2, max_length=MAX_NODES)]
LinkRow = Annotated[tuple[Probability, ...], Field(max_length=MAX_NODES)]


class Session(Arguments):
    source: Node
    sinks: Annotated[tuple[Node, ...], Field(min_length=1, max_length=MAX_NODES)]
    weight: Positive = 1.0


class Multicast(Market):
    face_arguments: ClassVar[tuple[str, ...]] = ("actions", "rate_levels")
    known_to_seller: ClassVar[tuple[str, ...]] = (
        "upload",
        "average_upload",
        "sessions",
        "fairness",
        "buffer",
        "tradeoff",
    )
    units_type: ClassVar[type] = MulticastUnits
    regime_rules: ClassVar[RegimeRules] = RegimeRules(
        fixed=("sessions", "fairness", "buffer"), shown=("tradeoff",), tops=("peak_uploads",)
    )

    upload: PerNode = (6.0, 1.0, 1.0, 1.0, 3.0, 3.0)
    upload_spread: Probability = 0.0
    average_upload: NonNegative | PerNode | None = None
    link_probability: Probability | Annotated[tuple[LinkRow, ...], Field(max_length=MAX_NODES)] = 1.0
    sessions: Annotated[tuple[Session, ...], Field(min_length=1, max_length=MAX_SESSIONS)] = (
        Session(source=0, sinks=(1, 2, 3)),
    )
    fairness: Annotated[float, Field(ge=0, le=10)] = 1.0
    buffer: Annotated[float, Field(ge=1, le=1e9)] = 2000.0
    tradeoff: Positive = 1000.0
    actions: Literal["discrete", "continuous"] = "discrete"
    rate_levels: Annotated[int, Field(ge=2, le=MAX_RATE_LEVELS)] = 11

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        nodes, links = self.nodes, self.link_probability
        _ = self.upload_limits  # Checks the length of `average_upload`.
        if isinstance(links, tuple) and {len(links), *map(len, links)} != {nodes}:
            raise SpectrumError(
                f"link_probability={shown([list(row) for row in links])} does not match upload: "
                f"give one number, or {nodes} rows of {nodes}"
            )
        for index, session in enumerate(self.sessions):
            members = [session.source, *session.sinks]
            if max(members) >= nodes:
                raise SpectrumError(f"sessions[{index}] names node {max(members)}: use nodes 0 to {nodes - 1}")
            if len(set(members)) < len(members):
                raise SpectrumError(
                    f"sessions[{index}].sinks={shown(members[1:])} repeats a node or holds the source: "
                    "name each other node at most once"
                )
        if len(self.flows) > MAX_FLOWS:
            raise SpectrumError(f"sessions has {len(self.flows)} sinks in all: use at most {MAX_FLOWS}")
        return self

    @property
    def nodes(self) -> int:
        return len(self.upload)

    @property
    def flows(self) -> list[tuple[int, int]]:
        """Every (session, sink), in the order of each node's queues."""
        return [(index, sink) for index, session in enumerate(self.sessions) for sink in session.sinks]

    @property
    def most_sinks(self) -> int:
        return max(len(session.sinks) for session in self.sessions)

    @property
    def links(self) -> Floats:
        """The chance that the link from a row's node to a column's is up. No node links to itself."""
        return np.asarray(self.link_probability, float) * (1 - np.eye(self.nodes))

    @cached_property
    def peak_uploads(self) -> Floats:
        return np.array(self.upload) * (1 + self.upload_spread)

    @property
    def upload_limits(self) -> Floats:
        """Each node's limit on its mean upload; its peak where nothing less is asked."""
        asked = math.inf if self.average_upload is None else self.average_upload
        return np.minimum(self.peak_uploads, one_each("average_upload", asked, self.nodes, "node"))

    def utility(self, rates: ArrayLike) -> float:
        """The objective when the sessions deliver at these mean rates."""
        pairs = zip(self.sessions, np.asarray(rates, float), strict=True)
        return sum(session.weight * net.utility(self.fairness, rate) for session, rate in pairs)

    def queues_of(self, states: Floats) -> Floats:
        """The information queues in a state, or in each of many: a row a node, a column a flow."""
        return self.layout.named(states).queues

    @property
    def network(self) -> net.Network:
        """The parameters that an agent may be told: all but the links' chances."""
        kinds = np.where(self.links > 0, net.ALWAYS, net.NEVER)
        kinds[self._changing] = np.arange(self._changing.sum())
        edges = np.cumsum([0, *(len(session.sinks) for session in self.sessions)])
        return net.Network(
            nodes=self.nodes,
            flows=len(self.flows),
            most_sinks=self.most_sinks,
            buffer=self.buffer,
            log_buffer=math.log1p(self.buffer),
            tradeoff=self.tradeoff,
            fairness=self.fairness,
            spread=self.upload_spread,
            rate_levels=self.rate_levels * (self.actions == "discrete"),
            sessions=records(
                net.Route,
                source=[session.source for session in self.sessions],
                weight=[session.weight for session in self.sessions],
                first_flow=edges[:-1],
                end_flow=edges[1:],
            ),
            uploads=np.array(self.upload),
            peaks=self.peak_uploads,
            limits=self.upload_limits,
            sinks=np.array([sink for _, sink in self.flows]),
            links=kinds,
        )

    @property
    def _changing(self) -> Flags:
        """Which links come and go."""
        return (self.links > 0) & (self.links < 1)

    def lay_out(self) -> Layout:
        nodes, sessions, flows, chances = self.nodes, self.sessions, self.flows, self.links[self._changing]
        queues, shape = [f"{node}_{i}_{sink}" for node in range(nodes) for i, sink in flows], (nodes, len(flows))
        features = {f"queue_{queue}": 0 for queue in queues}
        features |= {f"{name}_{node}": 0 for name in ("capacity", "credit") for node in range(nodes)}
        features |= {f"link_{sender}_{receiver}": 2 for sender, receiver in np.argwhere(self._changing)}
        features |= {f"rate_{index}": 0 for index in range(len(sessions))}
        choices = {f"inject_{index}": self.rate_levels for index in range(len(sessions))}
        for node in range(nodes):
            choices |= {f"neighbour_{node}": nodes, f"session_{node}": len(sessions)}
            choices |= {f"serve_{node}_{position}": 2 for position in range(self.most_sinks)}
        unpriced = entry_names(Info.zeros(sessions=len(sessions), earnings=nodes, prices=(0, 0)))
        return Layout(
            dynamics=DYNAMICS,
            parameters=Parameters(**contents(self.network), chances=chances),
            state=State.zeros(
                queues=shape,
                arriving=shape,
                leaving=shape,
                capacities=nodes,
                credits=nodes,
                sent=nodes,
                links_up=len(chances),
                received=len(flows),
                delivered=len(sessions),
            ),
            info=Info.zeros(sessions=len(sessions), earnings=nodes, prices=shape),
            streams=int(len(chances) > 0 or self.upload_spread > 0),
            action_space=spaces.MultiDiscrete([*choices.values()]) if self.actions == "discrete" else box(len(choices)),
            levels=tuple(features.values()),
            feature_names=tuple(features),
            action_names=tuple(choices),
            info_keys=(*unpriced, *(f"price_{queue}" for queue in queues)),
            rate=1.0,
            metrics=(
                *(Metric(f"rate_{index}", f"delivered_{index}") for index in range(len(sessions))),
                Metric("delay", "backlog", per="delivered"),
                Metric("upload", "uploaded"),
            ),
        )

    def scene(self, state: State, action: Floats | None, info: dict[str, float]) -> Scene:
        p, flows, sessions = self.layout.parameters, self.flows, self.sessions
        rates, sent = state.received / max(state.slots, 1), state.sent
        roles = {sink: "sink" for _, sink in flows} | {session.source: "source" for session in sessions}
        names = [f"{roles.get(node, 'helper')} {node}" for node in range(self.nodes)]
        moves = list(names)
        for node in range(self.nodes):
            if action is not None and sent[node]:
                moves[node] += f" to {net.as_choice(p, action[net.first_component(p, node)], self.nodes)}"
        held = state.queues.max(axis=1)
        panels = (
            Bars("Longest information queue", names, held.tolist(), max(2 ** math.ceil(math.log2(held.max() + 1)), 16)),
            Bars("Packets sent in the last slot", moves, sent.tolist(), float(self.peak_uploads.max())),
            Bars(
                "Mean rate received; a session is paid for its slowest sink",
                [f"session {index}, sink {sink}" for index, sink in flows],
                rates.tolist(),
                max(self.upload[session.source] for session in sessions),
            ),
        )
        worth = self.utility(state.delivered / max(state.slots, 1))
        return Scene("Coded multicast", panels, f"Slot {state.slots:.0f}. Utility of the mean rates: {worth:.3f}.")


class MulticastEnv(MarketEnv):
    """Carry each session to all its sinks over nodes with limited uploads, with coding within a session.

    Observation: every information queue, each node's upload capacity and credit, the links that come and
        go, and each session's mean delivered rate.
    Action: `MultiDiscrete` or `Box`. An injection rate for each session; then for each node a neighbour
        (itself to stay silent), a session, and a flag for each of that session's sinks that it serves.
    Reward: the growth of slots x utility of the mean delivered rates, so the mean reward since the reset is
        that utility. A packet is delivered once every sink of its session has it.
    Start: empty queues, and no upload credit.
    End: truncated after 1,000 slots; never terminated.
    Arguments: the fields of `Multicast`; see docs/markets/multicast.md.
    """

    market_type = Multicast


class MulticastVectorEnv(MarketVectorEnv):
    market_type = Multicast
