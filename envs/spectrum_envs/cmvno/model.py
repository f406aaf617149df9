"""The operator's parameters and state, as kernels read them. Channels are numbered with the sensing band first."""

from spectrum_envs.cmvno.fading import Fading
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.compile.jit import kernel
from spectrum_envs.core.fields import Fields, Matrix

CONTINUOUS, DISCRETE, FULL = range(3)

# A channel's outcome. Between reading the action and sensing, any but `UNUSED` means chosen.
UNUSED, CARRIED, SENSED_BUSY, COLLIDED = range(4)


class Detector(Fields):
    """A sensing technology."""

    cost: float
    false_alarm: float
    miss: float


class Known(Fields):
    """What the thesis's operator knows, and the units of the features."""

    sensing: int
    channels: int
    queues: int
    enforced: bool
    markov: bool
    max_power: float
    top_price: float
    backlog_unit: float
    gain_unit: float
    top_lease: float
    technologies: list[Detector]
    limits: Floats
    """By sensing channel."""
    idle_after: Matrix
    """Each sensing channel's chance of being idle after a busy slot (row 0) and an idle one (row 1)."""


class Parameters(Known):
    face: int
    price_levels: float
    max_file: float
    max_users: int
    buffer: float
    peak_users: float
    expected_idle_after: Matrix
    """`idle_after`, or under regimes its long-run value, so that no ranking gives a hidden regime away."""
    idle_at_start: Floats
    gain_scales: Floats
    """By queue."""
    gain_laws: list[Fading]
    """By channel; empty where all are the standard Rayleigh law."""
    lease_prices: Floats
    user_rates: Floats
    """What each slot draws from."""


class Queue(Fields):
    backlog: float
    owed: float
    """What the backlog will pay."""
    user_rate: float
    price: float
    weight: float
    rate: float


class State(Fields):
    slot: float
    lease_price: float
    technology: int
    open: float
    """The sensing channels that are within their allowance."""
    peak_backlog: float
    queues: list[Queue]
    gains: Matrix
    """A row a queue."""
    collisions: Floats
    was_idle: Floats
    """By sensing channel. The rest are by channel."""
    outcome: Floats
    owner: Floats
    worth: Floats
    used_gain: Floats
    power: Floats
    merit: Floats
    order: Floats


class Info(Fields):
    revenue: float
    cost: float
    admitted: float
    delivered: float
    backlog: float
    collisions: float
    invalid_action: bool
    queue_revenue: Floats
    queue_delivered: Floats
    """Empty with one queue."""
    channel_collisions: Floats
    """Empty where limits are enforced."""


@kernel
def allowance(p: Parameters, state: State, channel: int) -> float:
    """The collisions that the channel's limit has allowed so far, less those it has had."""
    return p.limits[channel] * state.slot - state.collisions[channel]
