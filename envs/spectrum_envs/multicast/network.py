"""The network as kernels read it, for the env and its agents alike.

A flow is one session's information on its way to one sink. Node n's queue for flow f is entry
`n x flows + f` of the queues.
"""

import math

from spectrum_envs.core.actions import choice_action, choice_of, share_of
from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.jit import kernel

# Parameters: these scalars, where each table starts, where each group of features starts, then the tables.
NODES, SESSIONS, FLOWS, MOST_SINKS, BUFFER, LOG_BUFFER, TRADEOFF, FAIRNESS, SPREAD, RATE_LEVELS = range(10)
UPLOADS, LIMITS, SOURCES, WEIGHTS, FIRST_FLOWS, SINKS, LINKS, CHANCES = range(10, 18)
# The state begins with the same features, unscaled. The queues come first.
CAPACITIES, CREDITS, LINKS_UP, RATES, FEATURES, HEADER = range(18, 24)

# An entry of the links table is one of these, or the link's place among those that come and go.
NEVER, ALWAYS = -1, -2

# A node's part of the action. A flag for each sink follows.
NEIGHBOUR, SESSION, SERVED = range(3)


@kernel
def at(p: Floats, table: int, index: int) -> float:
    return p[int(p[table]) + index]


@kernel
def peak_upload(p: Floats, node: int) -> float:
    return at(p, UPLOADS, node) * (1.0 + p[SPREAD])


@kernel
def top_rate(p: Floats, session: int) -> float:
    """The most that a session can inject in a slot."""
    return peak_upload(p, int(at(p, SOURCES, session)))


@kernel
def first_component(p: Floats, node: int) -> int:
    """Where the node's part of the action starts."""
    return int(p[SESSIONS]) + node * (SERVED + int(p[MOST_SINKS]))


@kernel
def is_up(p: Floats, features: Array, sender: int, receiver: int) -> bool:
    """`features` is a state or an observation."""
    link = int(at(p, LINKS, sender * int(p[NODES]) + receiver))
    return link == ALWAYS or (link >= 0 and features[int(p[LINKS_UP]) + link] > 0)


@kernel
def utility(fairness: float, rate: float) -> float:
    """ln(1 + rate) at fairness 1, and in general the integral of (1 + rate) ^ -fairness."""
    if fairness == 1.0:
        return math.log1p(rate)
    return math.expm1((1.0 - fairness) * math.log1p(rate)) / (1.0 - fairness)


@kernel
def as_feature(p: Floats, packets: float) -> float:
    """On a logarithmic scale, so that one slot's worth shows beside a full buffer."""
    if packets >= p[BUFFER]:
        return 1.0
    return math.log(1.0 + packets) / p[LOG_BUFFER] if packets > 0 else 0.0


@kernel
def as_packets(p: Floats, feature: float) -> float:
    return math.exp(feature * p[LOG_BUFFER]) - 1.0 if feature > 0 else 0.0


@kernel
def as_choice(p: Floats, component: float, choices: int) -> int:
    return int(component) if p[RATE_LEVELS] else choice_of(component, choices)


@kernel
def as_component(p: Floats, choice: int, choices: int) -> float:
    return float(choice) if p[RATE_LEVELS] else choice_action(choice, choices)


@kernel
def as_rate(p: Floats, session: int, component: float) -> float:
    return top_rate(p, session) * share_of(component, p[RATE_LEVELS])
