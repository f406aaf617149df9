"""The network as kernels read it, for the env and its agents alike.

A flow is one session's information on its way to one sink.
"""

import math

from spectrum_envs.core.actions import choice_action, choice_of, share_of
from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.compile.jit import kernel
from spectrum_envs.core.fields import Fields, Matrix

# An entry of `Network.links` is one of these, or the link's place among those that come and go.
NEVER, ALWAYS = -1, -2

# A node's part of the action. A flag for each sink follows.
NEIGHBOUR, SESSION, SERVED = range(3)


class Route(Fields):
    """A session, whose flows are numbered from `first_flow` and stop short of `end_flow`."""

    source: int
    weight: float
    first_flow: int
    end_flow: int


class Network(Fields):
    nodes: int
    flows: int
    most_sinks: int
    buffer: float
    log_buffer: float
    tradeoff: float
    fairness: float
    spread: float
    rate_levels: int
    """0 on the continuous face."""
    sessions: list[Route]
    uploads: Floats
    peaks: Floats
    limits: Floats
    """By node."""
    sinks: Floats
    """By flow."""
    links: Matrix
    """From a row's node to a column's."""


@kernel
def first_features(p: Network) -> tuple[int, int, int]:
    """Where capacities, credits and links start in an observation. Queues come first, node by node, and rates last."""
    queues = p.nodes * p.flows
    return queues, queues + p.nodes, queues + 2 * p.nodes


@kernel
def peak_upload(p: Network, node: int) -> float:
    return p.peaks[node]


@kernel
def top_rate(p: Network, session: int) -> float:
    """The most that a session can inject in a slot."""
    return peak_upload(p, p.sessions[session].source)


@kernel
def first_component(p: Network, node: int) -> int:
    """Where the node's part of the action starts."""
    return len(p.sessions) + node * (SERVED + p.most_sinks)


@kernel
def is_up(p: Network, links_up: Array, sender: int, receiver: int) -> bool:
    """`links_up` has a flag for each link that comes and goes, from a state or an observation."""
    link = int(p.links[sender, receiver])
    return links_up[link] > 0 if link >= 0 else link == ALWAYS


@kernel
def utility(fairness: float, rate: float) -> float:
    """ln(1 + rate) at fairness 1, and in general the integral of (1 + rate) ^ -fairness."""
    if fairness == 1.0:
        return math.log1p(rate)
    return math.expm1((1.0 - fairness) * math.log1p(rate)) / (1.0 - fairness)


@kernel
def as_feature(p: Network, packets: float) -> float:
    """On a logarithmic scale, so that one slot's worth shows beside a full buffer."""
    if packets >= p.buffer:
        return 1.0
    return math.log(1.0 + packets) / p.log_buffer if packets > 0 else 0.0


@kernel
def as_packets(p: Network, feature: float) -> float:
    return math.exp(feature * p.log_buffer) - 1.0 if feature > 0 else 0.0


@kernel
def as_choice(p: Network, component: float, choices: int) -> int:
    return int(component) if p.rate_levels else choice_of(component, choices)


@kernel
def is_set(p: Network, component: float) -> bool:
    """`as_choice` between two."""
    return component + 1.0 >= (2.0 if p.rate_levels else 1.0)


@kernel
def as_component(p: Network, choice: int, choices: int) -> float:
    return float(choice) if p.rate_levels else choice_action(choice, choices)


@kernel
def as_rate(p: Network, session: int, component: float) -> float:
    return top_rate(p, session) * share_of(component, p.rate_levels)
