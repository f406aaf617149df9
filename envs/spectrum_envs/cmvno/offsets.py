"""Where things lie in the kernel's flat arrays. Channels are numbered with the sensing band first."""

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.jit import kernel

MAX_BAND = 1024
MAX_QUEUES = 16
MAX_TECHNOLOGIES = 16
MAX_OUTCOMES = 1024

CONTINUOUS, DISCRETE, FULL = range(3)

# Parameters: scalars, then tables at their largest size.
(
    SENSING,
    CHANNELS,
    QUEUES,
    TECHNOLOGIES,
    FACE,
    PRICE_LEVELS,
    ENFORCED,
    MARKOV,
    MAX_POWER,
    TOP_PRICE,
    MAX_FILE,
    MAX_USERS,
    BUFFER,
    BACKLOG_UNIT,
    GAIN_UNIT,
    TOP_LEASE,
    PEAK_USERS,
    LEASE_COUNT,
    MARKET_COUNT,
    GAIN_SCALES,
) = range(20)
SENSING_COSTS = GAIN_SCALES + MAX_QUEUES
FALSE_ALARMS = SENSING_COSTS + MAX_TECHNOLOGIES
MISSES = FALSE_ALARMS + MAX_TECHNOLOGIES
LIMITS = MISSES + MAX_TECHNOLOGIES
IDLE_AT_START = LIMITS + MAX_BAND
IDLE_AFTER_BUSY = IDLE_AT_START + MAX_BAND
IDLE_AFTER_IDLE = IDLE_AFTER_BUSY + MAX_BAND
LEASE_PRICES = IDLE_AFTER_IDLE + MAX_BAND
USER_RATES = LEASE_PRICES + MAX_OUTCOMES
PARAMETERS = USER_RATES + MAX_OUTCOMES

# State: scalars, then one entry a queue in each of six tables, then rows of one entry a channel.
SLOT, LEASE_PRICE, TECHNOLOGY, OPEN, PEAK_BACKLOG, BACKLOG = range(6)
OWED, USER_RATE, PRICE, WEIGHT, RATE, ROWS = (BACKLOG + MAX_QUEUES * table for table in range(1, 7))
COLLISIONS, WAS_IDLE, OUTCOME, OWNER, WORTH, USED_GAIN, POWER, MERIT, ORDER, GAINS = range(10)
"""`GAINS` is the first of one row a queue."""

# Values in the `OUTCOME` row. Between reading the action and sensing, any but `UNUSED` means chosen.
UNUSED, CARRIED, SENSED_BUSY, COLLIDED = range(4)


@kernel
def row(p: Floats, which: int) -> slice:
    channels = int(p[CHANNELS])
    return slice(ROWS + which * channels, ROWS + (which + 1) * channels)


@kernel
def allowance(p: Floats, state: Floats, channel: int) -> float:
    """The collisions that the channel's limit has allowed so far, less those it has had."""
    return p[LIMITS + channel] * state[SLOT] - state[ROWS + COLLISIONS * int(p[CHANNELS]) + channel]
