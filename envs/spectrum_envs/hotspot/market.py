"""Spectrum/HotSpot-v0: its spaces and picture."""

from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces

from spectrum_envs.core.arrays import Flags, Floats, Observations
from spectrum_envs.core.env import MarketEnv
from spectrum_envs.core.fields import entry_names, records
from spectrum_envs.core.market import Layout, Metric, RegimeRules
from spectrum_envs.core.render.scene import Bars, Cells, Scene
from spectrum_envs.core.vector import MarketVectorEnv
from spectrum_envs.hotspot.dynamics import (
    DYNAMICS,
    FIRST_EVICTION,
    STREAMS,
    Counts,
    Group,
    Info,
    Parameters,
    State,
    UserClass,
    recount,
)
from spectrum_envs.hotspot.site import Site
from spectrum_envs.hotspot.states import excess, list_points
from spectrum_envs.hotspot.units import HotSpotUnits

_UNITS_DRAWN = 200
_RATES = ("prices", "max_arrival_rates", "price_sensitivity", "service_rates", "mean_idle", "mean_busy")


class HotSpot(Site):
    known_to_seller: ClassVar[tuple[str, ...]] = (
        "channels",
        "channel_capacity",
        "bandwidths",
        "prices",
        "reimbursement",
        "lease_price",
        "lease_exponent",
        "max_blocking",
        "max_dropping",
    )
    units_type: ClassVar[type] = HotSpotUnits
    regime_rules: ClassVar[RegimeRules] = RegimeRules(
        fixed=("channel_capacity", "bandwidths", "grouping"), mean_times=("mean_idle", "mean_busy"), carry_over=recount
    )

    @property
    def bills_on_leaving(self) -> bool:
        return bool(self.as_level and self.as_level.concealed & set(_RATES))

    def lay_out(self) -> Layout:
        groups, clock, most = self.groups, self.clock, self.capacity // np.array(self.bandwidths)
        arrivals = np.cumsum(self.arrival_rates)
        tops = np.concatenate([most, groups.sizes, [self.classes]])
        scales = 1 / tops.clip(1)
        numbers, counts = range(1, self.classes + 1), entry_names(Counts.zeros())
        return Layout(
            dynamics=DYNAMICS,
            parameters=Parameters(
                channel_capacity=self.channel_capacity,
                arrival_rate=arrivals[-1],
                lease=self.lease / clock,
                event_scale=scales[-1],
                bills_on_leaving=self.bills_on_leaving,
                classes=records(
                    UserClass,
                    bandwidth=self.bandwidths,
                    arrivals_so_far=arrivals,
                    service_rate=self.per_class("service_rates"),
                    fee=self.fees,
                    bill=self.fees / self.per_class("service_rates"),
                    refund=self.refunds,
                    scale=scales[: self.classes],
                ),
                groups=records(
                    Group,
                    size=groups.sizes,
                    take_rate=groups.take_rates,
                    release_rate=groups.release_rates,
                    scale=scales[self.classes : -1],
                ),
                evictions=self.evictions,
            ),
            state=State.zeros(users=self.classes, idle=len(groups.sizes)),
            info=Info.zeros(classes=self.classes),
            streams=STREAMS,
            action_space=spaces.Discrete(FIRST_EVICTION + len(self.evictions)),
            levels=tuple((tops + 1).tolist()),
            info_keys=("invalid_action", *(f"{count}_{number}" for number in numbers for count in counts)),
            feature_names=(
                *(f"users_{number}" for number in numbers),
                *(f"idle_{group + 1}" for group in range(len(groups.sizes))),
                "event",
            ),
            action_names=("decision",),
            rate=clock,
            metrics=tuple(
                Metric(f"{name}_{number}", f"{total}_{number}", f"{per}_{number}", limit=limit if limit < 1 else None)
                for name, total, per in (("blocking", "blocked", "arrived"), ("dropping", "dropped", "admitted"))
                for number, limit in zip(numbers, self.per_class(f"max_{name}").tolist(), strict=True)
            ),
        )

    def pay_for_events(self, parameters: Parameters) -> tuple[float, dict[str, Any]]:
        """Fees are paid for the mean wait between events, which every rate changes. A bill is for the mean stay."""
        constant, parameters.lease = -parameters.lease, 0.0
        if self.bills_on_leaving:
            return constant, {"service_rates": self.per_class("service_rates").tolist()}
        return constant, {name: getattr(self, name) for name in ("channels", *_RATES)}

    def decision_points(self) -> tuple[Observations, Flags] | None:
        if excess(self):
            return None
        counts, events, masks = list_points(self)
        scales = np.maximum(np.array(self.layout.levels) - 1, 1)
        return (np.column_stack([counts, events]) / scales).astype(np.float32), masks

    def scene(self, state: State, action: Floats | None, info: dict[str, float]) -> Scene:
        users, idle = state.users.astype(int), state.idle.astype(int)
        room, event, names = int(state.room), state.event, [f"class {k + 1}" for k in range(self.classes)]
        used = users * self.bandwidths
        # Users who no longer fit are drawn where the primary user has come back.
        ends = np.cumsum([*used, max(room, 0)])
        drawn = np.linspace(0, self.capacity - 1, min(self.capacity, _UNITS_DRAWN)).round()
        units = np.array([*range(2, self.classes + 2), 0, 1])[np.searchsorted(ends, drawn, side="right")]
        channels = np.repeat(np.tile([0, 1], len(idle)), np.column_stack([idle, self.groups.sizes - idle]).ravel())
        if event < self.classes:
            now = f"A {names[event]} user asks for {self.bandwidths[event]}, and {room} is spare."
        elif state.change > 0:
            now = "A primary user leaves a channel."
        else:
            now = "A primary user takes a channel back" + (f": {-room} must be freed." if room < 0 else ".")
        panels = (
            Cells(f"Channels: {idle.sum()} of {self.channels} idle", ("idle", "primary user"), channels.tolist()),
            Cells(
                f"Bandwidth: {used.sum()} in use of {used.sum() + room}", ("spare", "primary", *names), units.tolist()
            ),
            Bars("Users", ("primary", *names), (self.channels - idle.sum(), *users), max(self.layout.levels[:-1]) - 1),
        )
        done = [
            f"{verb} {info[f'{count}_{k + 1}']:.0f} of {name}."
            for verb, count in (("Admitted", "admitted"), ("Refused", "blocked"), ("Evicted", "dropped"))
            for k, name in enumerate(names)
            if info.get(f"{count}_{k + 1}")
        ]
        return Scene("HotSpot", panels, " ".join([*done, now]))


class HotSpotEnv(MarketEnv):
    """Admit users of several bandwidths to leased channels, and evict some when a primary user comes back.

    Observation: the users of each class, the idle channels in each group of alike ones, and the event:
        which class is arriving, or 1 when a channel has just been taken or released.
    Action: `Discrete`. 0 refuses or evicts nobody, 1 admits, and 2 + i is row i of `market.evictions`.
    Reward: the fees earned until the next step, less refunds to evicted users and the step's share of the lease.
    Start: no users, and the channels in their long-run state.
    End: truncated after 1,000 steps; never terminated.
    Arguments: the fields of `HotSpot`; see docs/markets/hotspot.md.
    """

    market_type = HotSpot


class HotSpotVectorEnv(MarketVectorEnv):
    market_type = HotSpot
