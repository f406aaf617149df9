"""Back-pressure that copies packets but never codes them: the best that multicast trees can do.

The agent keeps its own books, in which each packet is labelled with the set of sinks that it is still bound
for. A node sends packets of one label on behalf of some of those sinks, and keeps a copy for the rest.
Serving one sink at a time would be weaker than this, and would overstate what coding gains.
"""

import numpy as np

from spectrum_baselines.multicast import control
from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.jit import kernel
from spectrum_envs.core.kernel_agent import Behaviour, KernelAgent
from spectrum_envs.multicast import network as net
from spectrum_envs.multicast.market import Multicast
from spectrum_envs.multicast.network import at

MAX_SINKS = 6
"""A session with T sinks has 3^T ways to send."""


def routing(market: Multicast) -> KernelAgent:
    """Its memory is each node's virtual queue, the books, and the books as the slot will leave them."""
    books = market.nodes * len(market.sessions) << market.most_sinks
    return KernelAgent(Behaviour(_act), control.agent_parameters(market), np.zeros(market.nodes + 2 * books))


@kernel
def _act(q: Floats, memory: Floats, rng: Streams, observation: Observations, mask: Flags, action: Floats) -> None:
    nodes = int(q[net.NODES])
    size = (len(memory) - nodes) // 2
    books, updated = memory[nodes : nodes + size], memory[nodes + size :]
    for entry in range(size):
        books[entry] = updated[entry]
    # Keeping clear of full queues makes the env move just what the books say.
    nearly_full = net.as_feature(q, q[net.BUFFER] - q[-1])
    for session in range(int(q[net.SESSIONS])):
        source, everyone = int(at(q, net.SOURCES, session)), (1 << _sink_count(q, session)) - 1
        entry = _row(q, source, session) + everyone
        crowded = _labels(q, observation, nearly_full, source, session)[1]
        action[session] = control.admit(q, session, np.inf if crowded else books[entry] / q[net.TRADEOFF])
        updated[entry] += net.as_rate(q, session, action[session])
    for node in range(nodes):
        offered = control.capacity(q, observation, node)
        packets = min(offered, net.as_packets(q, observation[int(q[net.CREDITS]) + node]))
        best, receiver, chosen, held, served, onward = memory[node], node, 0, 0, 0, 0
        for other in range(nodes):
            if not net.is_up(q, observation, node, other):
                continue
            for session in range(int(q[net.SESSIONS])):
                here, there = _row(q, node, session), _row(q, other, session)
                own, crowded = _labels(q, observation, nearly_full, other, session)
                for label in range(1, 1 << _sink_count(q, session)):
                    if books[here + label] < packets or books[here + label] <= best:
                        continue
                    part = label
                    while part:
                        weight = books[here + label] - books[here + (label ^ part)] - books[there + (part & ~own)]
                        if weight > best and not part & crowded:
                            best, receiver, chosen = weight, other, session
                            held, served, onward = label, part, part & ~own
                        part = (part - 1) & label
        control.address(q, action, node, receiver, chosen)
        control.note_upload(q, memory, node, offered * (receiver != node))
        for position in range(_sink_count(q, chosen)):
            if served >> position & 1:
                control.serve(q, action, node, position)
        if served:
            updated[_row(q, node, chosen) + held] -= packets
            updated[_row(q, node, chosen) + (held ^ served)] += packets * (held != served)
            updated[_row(q, receiver, chosen) + onward] += packets * (onward != 0)


@kernel
def _sink_count(q: Floats, session: int) -> int:
    return int(at(q, net.FIRST_FLOWS, session + 1) - at(q, net.FIRST_FLOWS, session))


@kernel
def _row(q: Floats, node: int, session: int) -> int:
    """Where the node's books for the session start. A label is a bit a sink, and the empty one stays at 0."""
    return (node * int(q[net.SESSIONS]) + session) << int(q[net.MOST_SINKS])


@kernel
def _labels(q: Floats, observation: Observations, nearly_full: float, node: int, session: int) -> tuple[int, int]:
    """The node's own bit if it is a sink, and the sinks for which its queue could overflow in this slot."""
    first, own, crowded = int(at(q, net.FIRST_FLOWS, session)), 0, 0
    for position in range(_sink_count(q, session)):
        if at(q, net.SINKS, first + position) == node:
            own = 1 << position
        elif observation[node * int(q[net.FLOWS]) + first + position] >= nearly_full:
            crowded |= 1 << position
    return own, crowded
