"""The slot just played, as a scene."""

from spectrum_envs.cmvno import offsets as at
from spectrum_envs.cmvno.offsets import allowance, row
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.scene import Bars, Cells, Scene

_SENSED = ("not sensed", "idle, used", "sensed busy", "collision", "allowance overdrawn")
_OVERDRAWN = 4


def draw(p: Floats, state: Floats, info: dict[str, float]) -> Scene:
    sensing, channels, queues = int(p[at.SENSING]), int(p[at.CHANNELS]), int(p[at.QUEUES])
    outcomes = state[row(p, at.OUTCOME)].astype(int).tolist()
    names = [f"queue {queue}" for queue in range(queues)]
    panels: list[Bars | Cells] = []
    if sensing:
        technology = int(state[at.TECHNOLOGY])
        title = f"Sensing band: technology {technology}, {p[at.SENSING_COSTS + technology]:g} a channel"
        kinds = [outcomes[i] or _OVERDRAWN * bool(allowance(p, state, i) < 0) for i in range(sensing)]
        panels.append(Cells(title if info else "Sensing band", _SENSED, kinds))
    if channels > sensing:
        title = f"Leasing band: {state[at.LEASE_PRICE]:g} a channel in the next slot"
        panels.append(Cells(title, ("not leased", "leased"), outcomes[sensing:]))
    labels = [f"s{i}" for i in range(sensing)] + [f"l{i}" for i in range(channels - sensing)]
    power = state[row(p, at.POWER)].tolist()
    panels += [
        Bars("Power by channel (s sensing, l leasing)", labels, power, p[at.MAX_POWER] * min(8 / channels, 1)),
        Bars("Packets waiting", names, state[at.BACKLOG :][:queues].tolist(), 4 * p[at.BACKLOG_UNIT]),
        Bars("Price per packet", names, state[at.PRICE :][:queues].tolist(), p[at.TOP_PRICE]),
    ]
    caption = ""
    if info:
        caption = (
            f"Delivered {info['delivered']:.1f} packets for {info['revenue']:.1f}, spent {info['cost']:.1f} on "
            f"spectrum, and took orders for {info['admitted']:.0f} more."
        )
    return Scene(f"Cognitive operator: slot {state[at.SLOT]:.0f}", panels, caption)
