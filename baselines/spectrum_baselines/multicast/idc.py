"""The thesis's IDC algorithm (section 4.4): back-pressure on information queues, with prices U / V."""

import numpy as np

from spectrum_baselines.multicast import control
from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.jit import kernel
from spectrum_envs.core.kernel_agent import Behaviour, KernelAgent
from spectrum_envs.multicast import network as net
from spectrum_envs.multicast.market import Multicast
from spectrum_envs.multicast.network import at


def idc(market: Multicast) -> KernelAgent:
    """Its memory is each node's virtual queue Y, then scratch space for the queues."""
    memory = np.zeros(market.nodes * (1 + len(market.flows)))
    return KernelAgent(Behaviour(_act), control.agent_parameters(market), memory)


def queue_bounds(market: Multicast) -> tuple[float, float]:
    """Theorem 4.2: the most that IDC lets an information queue and a virtual queue hold."""
    steepest = market.tradeoff * max(session.weight for session in market.sessions)
    return steepest + control.largest_change(market), market.most_sinks * steepest + float(market.peak_uploads.max())


@kernel
def _act(q: Floats, memory: Floats, rng: Streams, observation: Observations, mask: Flags, action: Floats) -> None:
    nodes, sessions, flows, margin = int(q[net.NODES]), int(q[net.SESSIONS]), int(q[net.FLOWS]), q[-1]
    queues, first_flows = memory[nodes:], q[int(q[net.FIRST_FLOWS]) :]
    for queue in range(len(queues)):
        queues[queue] = net.as_packets(q, observation[queue])
    for session in range(sessions):
        waiting = 0.0
        for flow in range(int(first_flows[session]), int(first_flows[session + 1])):
            waiting += queues[int(at(q, net.SOURCES, session)) * flows + flow]
        action[session] = control.admit(q, session, waiting / q[net.TRADEOFF])
    # Weights and the upload price are all left multiplied by V.
    for node in range(nodes):
        best, receiver, chosen = memory[node], node, 0
        for other in range(nodes):
            if not net.is_up(q, observation, node, other):
                continue
            for session in range(sessions):
                weight = 0.0
                for flow in range(int(first_flows[session]), int(first_flows[session + 1])):
                    weight += max(queues[node * flows + flow] - queues[other * flows + flow] - margin, 0.0)
                if weight > best:
                    best, receiver, chosen = weight, other, session
        control.address(q, action, node, receiver, chosen)
        first = int(first_flows[chosen])
        for flow in range(first, int(first_flows[chosen + 1])):
            if queues[node * flows + flow] - queues[receiver * flows + flow] > margin:
                control.serve(q, action, node, flow - first)
        control.note_upload(q, memory, node, control.capacity(q, observation, node) * (receiver != node))
