"""The multicast kernel. One step is one slot, in which all nodes send at once from what they held at its start."""

from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.jit import kernel
from spectrum_envs.core.market import RUNNING, Dynamics
from spectrum_envs.core.streams import uniform
from spectrum_envs.multicast import network as net
from spectrum_envs.multicast.network import at

# After the features, the state holds these; then what each flow's sink has received, what each node last
# sent, and as scratch each queue's arrivals and departures. In place of a session's rate is its total.
SLOTS, _TOTAL_UTILITY, RECEIVED = range(3)

# After these come each session's keys, each node's earnings and each queue's price.
NETWORK_KEYS = ("delivered", "backlog", "uploaded", "invalid_action")
_DELIVERED, _BACKLOG, _UPLOADED, _INVALID, _PER_SESSION = range(5)
SESSION_KEYS = ("injected", "delivered", "paid")
_INJECTED, _DECODED, _PAID, _SESSION_WIDTH = range(4)

_CHANCE = 0


@kernel
def reset(p: Floats, state: Floats, rng: Streams) -> None:
    for node in range(int(p[net.NODES])):
        # A limited node starts with no credit, so that no stretch from the start exceeds its limit.
        if at(p, net.LIMITS, node) >= net.peak_upload(p, node):
            state[int(p[net.CREDITS]) + node] = p[net.BUFFER]
    _begin_slot(p, state, rng)


@kernel
def step(p: Floats, state: Floats, rng: Streams, action: Floats, info: Floats) -> tuple[float, int]:
    nodes, queues = int(p[net.NODES]), int(p[net.CAPACITIES])
    scratch = state[len(state) - 2 * queues :]
    scratch[:] = 0.0
    arriving, leaving = scratch[:queues], scratch[queues:]
    earnings = info[_PER_SESSION + _SESSION_WIDTH * int(p[net.SESSIONS]) :]
    for session in range(int(p[net.SESSIONS])):
        _inject(p, state, session, net.as_rate(p, session, action[session]), arriving, earnings, info)
    for node in range(nodes):
        _send(p, state, node, action[net.first_component(p, node) :], arriving, leaving, earnings, info)
    for queue in range(queues):
        earnings[nodes + queue] = state[queue] / p[net.TRADEOFF]
        state[queue] = min(state[queue] - leaving[queue] + arriving[queue], p[net.BUFFER])
    reward = _settle(p, state, info)
    _begin_slot(p, state, rng)
    return reward, RUNNING


@kernel
def observe(p: Floats, state: Floats, observation: Observations) -> None:
    capacities, credits, rates = int(p[net.CAPACITIES]), int(p[net.CREDITS]), int(p[net.RATES])
    for queue in range(capacities):
        observation[queue] = net.as_feature(p, state[queue])
    for node in range(int(p[net.NODES])):
        observation[capacities + node] = _fraction(state[capacities + node], net.peak_upload(p, node))
        observation[credits + node] = net.as_feature(p, state[credits + node])
    for link in range(int(p[net.LINKS_UP]), rates):
        observation[link] = state[link]
    slots = state[int(p[net.FEATURES]) + SLOTS]
    for session in range(int(p[net.SESSIONS])):
        observation[rates + session] = _fraction(state[rates + session], slots * net.top_rate(p, session))


@kernel
def mask(p: Floats, state: Floats, allowed: Flags) -> None:
    nodes, sessions, levels = int(p[net.NODES]), int(p[net.SESSIONS]), int(p[net.RATE_LEVELS])
    for session in range(sessions):
        room = _room_at_source(p, state, session)
        for level in range(levels):
            allowed[session * levels + level] = net.as_rate(p, session, level) <= room
    for node in range(nodes):
        first = sessions * levels + node * (nodes + sessions + 2 * int(p[net.MOST_SINKS]))
        for other in range(nodes):
            allowed[first + other] = other == node or net.is_up(p, state, node, other)


@kernel
def _fraction(part: float, whole: float) -> float:
    return min(part / whole, 1.0) if whole > 0 else 0.0


@kernel
def _begin_slot(p: Floats, state: Floats, rng: Streams) -> None:
    capacities, credits, links = int(p[net.CAPACITIES]), int(p[net.CREDITS]), int(p[net.LINKS_UP])
    for node in range(int(p[net.NODES])):
        swing = p[net.SPREAD] * (2.0 * uniform(rng, _CHANCE) - 1.0) if p[net.SPREAD] else 0.0
        state[capacities + node] = at(p, net.UPLOADS, node) * (1.0 + swing)
        most = max(p[net.BUFFER], net.peak_upload(p, node))
        state[credits + node] = min(state[credits + node] + at(p, net.LIMITS, node), most)
    for link in range(int(p[net.RATES]) - links):
        state[links + link] = uniform(rng, _CHANCE) < at(p, net.CHANCES, link)


@kernel
def _room_at_source(p: Floats, state: Floats, session: int) -> float:
    first, fullest = int(at(p, net.SOURCES, session) * p[net.FLOWS]), 0.0
    for flow in range(int(at(p, net.FIRST_FLOWS, session)), int(at(p, net.FIRST_FLOWS, session + 1))):
        fullest = max(fullest, state[first + flow])
    return p[net.BUFFER] - fullest


@kernel
def _inject(
    p: Floats, state: Floats, session: int, wanted: float, arriving: Floats, earnings: Floats, info: Floats
) -> None:
    source, packets = int(at(p, net.SOURCES, session)), min(wanted, _room_at_source(p, state, session))
    paid = 0.0
    for flow in range(int(at(p, net.FIRST_FLOWS, session)), int(at(p, net.FIRST_FLOWS, session + 1))):
        queue = source * int(p[net.FLOWS]) + flow
        arriving[queue] += packets
        paid += packets * state[queue] / p[net.TRADEOFF]
    earnings[source] += paid
    info[_PER_SESSION + _SESSION_WIDTH * session + _INJECTED] = packets
    info[_PER_SESSION + _SESSION_WIDTH * session + _PAID] = paid
    if packets < wanted:
        info[_INVALID] = 1.0


@kernel
def _send(
    p: Floats, state: Floats, node: int, part: Floats, arriving: Floats, leaving: Floats, earnings: Floats, info: Floats
) -> None:
    """One coded packet carries a unit of every served flow, so the upload is the largest amount moved."""
    flows, credit = int(p[net.FLOWS]), int(p[net.CREDITS]) + node
    received = state[int(p[net.FEATURES]) + RECEIVED :]
    receiver, sent = net.as_choice(p, part[net.NEIGHBOUR], int(p[net.NODES])), 0.0
    if net.is_up(p, state, node, receiver):
        budget = min(state[int(p[net.CAPACITIES]) + node], state[credit])
        session = net.as_choice(p, part[net.SESSION], int(p[net.SESSIONS]))
        first = int(at(p, net.FIRST_FLOWS, session))
        for flow in range(first, int(at(p, net.FIRST_FLOWS, session + 1))):
            if not net.as_choice(p, part[net.SERVED + flow - first], 2):
                continue
            here, there = node * flows + flow, receiver * flows + flow
            packets = min(budget, state[here])
            if at(p, net.SINKS, flow) == receiver:
                received[flow] += packets
            else:
                packets = min(packets, max(p[net.BUFFER] - state[there] - arriving[there], 0.0))
                arriving[there] += packets
                payment = packets * state[there] / p[net.TRADEOFF]
                earnings[receiver] += payment
                earnings[node] -= payment
            leaving[here] = packets
            sent = max(sent, packets)
    elif receiver != node:
        info[_INVALID] = 1.0
    state[credit] -= sent
    received[flows + node] = sent
    info[_UPLOADED] += sent


@kernel
def _settle(p: Floats, state: Floats, info: Floats) -> float:
    """The growth of slots x utility of the mean delivered rates, so that rewards average to that utility."""
    flows, totals, books = int(p[net.FLOWS]), state[int(p[net.RATES]) :], state[int(p[net.FEATURES]) :]
    books[SLOTS] += 1.0
    worth = 0.0
    for session in range(int(p[net.SESSIONS])):
        slowest = int(at(p, net.FIRST_FLOWS, session))
        for flow in range(slowest + 1, int(at(p, net.FIRST_FLOWS, session + 1))):
            if books[RECEIVED + flow] < books[RECEIVED + slowest]:
                slowest = flow
        delivered = books[RECEIVED + slowest] - totals[session]
        totals[session] = books[RECEIVED + slowest]
        info[_PER_SESSION + _SESSION_WIDTH * session + _DECODED] = delivered
        info[_DELIVERED] += delivered
        for node in range(int(p[net.NODES])):
            info[_BACKLOG] += state[node * flows + slowest]
        worth += at(p, net.WEIGHTS, session) * net.utility(p[net.FAIRNESS], totals[session] / books[SLOTS])
    reward = books[SLOTS] * worth - books[_TOTAL_UTILITY]
    books[_TOTAL_UTILITY] = books[SLOTS] * worth
    return reward


DYNAMICS = Dynamics(reset, step, observe, mask)
