"""Spectrum/CMVNO-v0: its arguments and spaces."""

import math
from functools import cached_property
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from gymnasium import spaces
from pydantic import Field, model_validator

from spectrum_envs.cmvno.dynamics import DYNAMICS, STREAMS
from spectrum_envs.cmvno.faces import RANKS_SHOWN, WEIGHT_LEVELS
from spectrum_envs.cmvno.fading import Fading, GainLaw, Rayleigh, coefficients
from spectrum_envs.cmvno.model import (
    CONTINUOUS,
    DISCRETE,
    FULL,
    Detector,
    Info,
    Known,
    Parameters,
    State,
)
from spectrum_envs.cmvno.picture import draw
from spectrum_envs.cmvno.units import CMVNOUnits
from spectrum_envs.core.arguments import Arguments, NonNegative, Positive, Probability, one_each
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.env import MarketEnv
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.fields import contents, entry_names, records
from spectrum_envs.core.market import ActionSpace, Layout, Market, Metric, RegimeRules, box
from spectrum_envs.core.render.scene import Scene
from spectrum_envs.core.vector import MarketVectorEnv

MAX_BAND = 1024
MAX_QUEUES = 16
MAX_TECHNOLOGIES = 16
MAX_OUTCOMES = 1024
MAX_USER_RATE = 10_000

Band = Annotated[int, Field(ge=0, le=MAX_BAND)]
Moderate = Annotated[float, Field(ge=1e-3, le=1e6)]
Correlation = Annotated[float, Field(ge=-1, lt=1)]
ByChannel = Annotated[tuple[Probability, ...], Field(max_length=MAX_BAND)]


class Technology(Arguments):
    cost: NonNegative
    """Per channel sensed."""
    false_alarm: Probability
    missed_detection: Probability


class CMVNO(Market):
    face_arguments: ClassVar[tuple[str, ...]] = ("actions", "price_levels")
    known_to_seller: ClassVar[tuple[str, ...]] = (
        "sensing_channels",
        "leasing_channels",
        "collision_limits",
        "enforce_collisions",
        "technologies",
        "max_power",
        "queues",
        "top_price",
        "buffer",
    )
    units_type: ClassVar[type] = CMVNOUnits
    regime_rules: ClassVar[RegimeRules] = RegimeRules(
        fixed=("buffer", "limits", "top_price", "markov"),
        tops=("gain_unit", "top_lease", "peak_users"),
        usual=("expected_idle_after",),
        outcomes=("lease_prices", "market_states"),
    )

    sensing_channels: Band = 20
    leasing_channels: Band = 12
    idle_probability: Probability | ByChannel = 0.6
    persistence: Correlation | Annotated[tuple[Correlation, ...], Field(max_length=MAX_BAND)] = 0.0
    """P(idle after idle) - P(idle after busy). At 0 primary activity is i.i.d."""
    collision_limits: Probability | ByChannel | None = None
    """None is 0.001 on the first half of the sensing band and 0.005 on the rest."""
    enforce_collisions: bool = True
    technologies: Annotated[tuple[Technology, ...], Field(min_length=1, max_length=MAX_TECHNOLOGIES)] = (
        Technology(cost=0.0, false_alarm=0.5, missed_detection=0.5),
        Technology(cost=0.1, false_alarm=0.1, missed_detection=0.08),
        Technology(cost=0.5, false_alarm=0.008, missed_detection=0.005),
    )
    lease_prices: Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=MAX_OUTCOMES)] = (0.5, 1.0, 1.5)
    max_power: Moderate = 8.0
    queues: Annotated[int, Field(ge=1, le=MAX_QUEUES)] = 1
    gain_scales: Moderate | Annotated[tuple[Moderate, ...], Field(max_length=MAX_QUEUES)] | None = None
    """None is 4.5 for the first queue, 5.5 for the second, and so on."""
    market_states: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=MAX_OUTCOMES)] = (1.0, 2.0)
    top_price: Moderate = 5.0
    max_file: Annotated[int, Field(ge=1, le=1_000_000)] = 10
    buffer: Annotated[int, Field(ge=1, le=10**9)] = 2000
    actions: Literal["continuous", "discrete", "full"] = "continuous"
    price_levels: Annotated[int, Field(ge=2, le=10_001)] = 41
    gain_laws: GainLaw | Annotated[tuple[GainLaw, ...], Field(max_length=2 * MAX_BAND)] | None = None
    """One law, or one a channel with the sensing band first. None is Rayleigh's."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.channels:
            raise SpectrumError("sensing_channels=0 and leasing_channels=0 leave no spectrum: raise one of them")
        _ = self.limits, self.scales, self.laws  # Checks the lengths of lists.
        for channel in np.flatnonzero((np.abs(self._transitions() - 0.5) > 0.5 + 1e-12).any(axis=0)):
            idle, persistence = self.idle_chances[channel], self._by_channel("persistence")[channel]
            raise SpectrumError(
                f"persistence={persistence:g} is impossible at idle_probability={idle:g}: "
                f"use at least {1 - 1 / max(idle, 1 - idle):g}"
            )
        if self.user_rates.max() > MAX_USER_RATE:
            raise SpectrumError(
                f"top_price={self.top_price:g} and market state {min(self.market_states):g} bring "
                f"{self.user_rates.max():.0f} users a slot: keep top_price^2 / state at most {MAX_USER_RATE}"
            )
        return self

    @property
    def channels(self) -> int:
        return self.sensing_channels + self.leasing_channels

    @property
    def idle_chances(self) -> Floats:
        """Each sensing channel's long-run chance of being idle."""
        return self._by_channel("idle_probability")

    @property
    def idle_after(self) -> Floats:
        """Each sensing channel's chance of being idle after a busy slot (row 0) and an idle one (row 1)."""
        return self._transitions().clip(0, 1)

    @cached_property
    def expected_idle_after(self) -> Floats:
        """The `idle_after` by which channels are ranked and power is spread."""
        return self.idle_after

    @cached_property
    def gain_unit(self) -> float:
        return float(self.scales.max() * max(law.scale for law in self.laws))

    @cached_property
    def top_lease(self) -> float:
        return max(self.lease_prices)

    @cached_property
    def peak_users(self) -> float:
        return float(self.user_rates.max())

    @property
    def markov(self) -> bool:
        return bool(self._by_channel("persistence").any())

    @property
    def limits(self) -> Floats:
        """Each sensing channel's tolerated collisions per slot."""
        if self.collision_limits is None:
            return np.where(2 * np.arange(self.sensing_channels) < self.sensing_channels, 0.001, 0.005)
        return self._by_channel("collision_limits")

    @property
    def technology_rows(self) -> Floats:
        """Rows of costs, false-alarm chances and missed-detection chances."""
        return np.array([(each.cost, each.false_alarm, each.missed_detection) for each in self.technologies]).T.copy()

    @property
    def scales(self) -> Floats:
        """The factor on each queue's gains: by default, their Rayleigh parameter."""
        if self.gain_scales is None:
            return 4.5 + np.arange(self.queues, dtype=float)
        return one_each("gain_scales", self.gain_scales, self.queues, "queue")

    @property
    def laws(self) -> tuple[GainLaw, ...]:
        """Each channel's gain law."""
        if not isinstance(self.gain_laws, tuple):
            return (self.gain_laws or Rayleigh(),) * self.channels
        if len(self.gain_laws) != self.channels:
            raise SpectrumError(
                f"gain_laws has length {len(self.gain_laws)}: pass one law, or {self.channels}, "
                "one for each sensing channel and then each leasing channel"
            )
        return self.gain_laws

    @property
    def user_rates(self) -> Floats:
        """The mean users a slot at price 0, in each market state."""
        return self.top_price**2 / np.array(self.market_states)

    @property
    def max_users(self) -> int:
        """A cap on one queue's users in a slot, which the Poisson law passes with a chance under 1e-12."""
        mean = self.peak_users
        return math.ceil(mean + 7.5 * math.sqrt(mean) + 12)

    def _by_channel(self, name: str) -> Floats:
        return one_each(name, getattr(self, name), self.sensing_channels, "sensing channel")

    def _transitions(self) -> Floats:
        idle, persistence = self.idle_chances, self._by_channel("persistence")
        return np.array([idle * (1 - persistence), idle + persistence * (1 - idle)])

    def lay_out(self) -> Layout:
        queues, sensing = self.queues, self.sensing_channels
        features, several = self._features(), queues * (queues > 1)
        by_queue = [f"{key}_{queue}" for key in ("revenue", "delivered") for queue in range(queues) if queues > 1]
        totals = entry_names(Info.zeros(queue_revenue=0, queue_delivered=0, channel_collisions=0))
        soft = {} if self.enforce_collisions else {f"collisions_{i}": float(cap) for i, cap in enumerate(self.limits)}
        return Layout(
            dynamics=DYNAMICS,
            parameters=self._parameters(),
            state=State.zeros(
                queues=queues,
                gains=(queues, self.channels),
                collisions=sensing,
                was_idle=sensing,
                **dict.fromkeys(("outcome", "owner", "worth", "used_gain", "power", "merit", "order"), self.channels),
            ),
            info=Info.zeros(queue_revenue=several, queue_delivered=several, channel_collisions=len(soft)),
            streams=STREAMS,
            action_space=self._action_space(),
            levels=tuple(features.values()),
            feature_names=tuple(features),
            action_names=self._action_names(),
            info_keys=(*totals, *by_queue, *soft),
            rate=1.0,
            metrics=(
                Metric("mean_backlog", "backlog"),
                Metric("mean_delay", "backlog", per="admitted"),
                *(Metric(key, key) for key in ("revenue", "cost", "delivered", "collisions", *by_queue)),
                *(Metric(key, key, limit=limit) for key, limit in soft.items()),
            ),
        )

    def _features(self) -> dict[str, int]:
        """Each feature's levels, by name."""
        queues, sensing = range(self.queues), range(self.sensing_channels)
        names = [f"{name}_{queue}" for name in ("backlog", "mean_price", "user_rate") for queue in queues]
        names.append("lease_price")
        if self.actions != "full":
            merits = [f"{band}_merit_{k}" for band in ("sensing", "leasing") for k in range(RANKS_SHOWN)]
            return dict.fromkeys([*names, "open_channels", "mean_allowance", *merits], 0)
        names += [f"gain_{queue}_{i}" for queue in queues for i in range(self.channels)]
        names += [f"allowance_{i}" for i in sensing]
        flags = [f"{name}_{i}" for name in ("collided", "was_idle")[: 1 + self.markov] for i in sensing]
        return dict.fromkeys(names, 0) | dict.fromkeys(flags, 2)

    def _action_names(self) -> tuple[str, ...]:
        queues, channels, full = range(self.queues), range(self.channels), self.actions == "full"
        names = [*(f"price_{queue}" for queue in queues), "technology"]
        names += [f"take_{i}" for i in channels] if full else ["sensed", "leased"]
        if self.queues > 1:
            names += [f"weight_{queue}" for queue in queues] + [f"queue_of_{i}" for i in channels if full]
        return tuple(names)

    def _action_space(self) -> ActionSpace:
        queues, several = self.queues, self.queues > 1
        if self.actions == "full":
            return box(len(self._action_names()))
        counts = [len(self.technologies), self.sensing_channels + 1, self.leasing_channels + 1]
        choices = [self.price_levels] * queues + counts + [WEIGHT_LEVELS] * (queues * several)
        return spaces.MultiDiscrete(choices) if self.actions == "discrete" else box(len(choices))

    @property
    def known(self) -> Known:
        """The parameters that an agent may be told."""
        costs, false_alarms, misses = self.technology_rows
        return Known(
            sensing=self.sensing_channels,
            channels=self.channels,
            queues=self.queues,
            enforced=self.enforce_collisions,
            markov=self.markov,
            max_power=self.max_power,
            top_price=self.top_price,
            backlog_unit=self.buffer / 20,
            gain_unit=self.gain_unit,
            top_lease=self.top_lease or 1.0,
            technologies=records(Detector, cost=costs, false_alarm=false_alarms, miss=misses),
            limits=self.limits,
            idle_after=self.idle_after,
        )

    def _parameters(self) -> Parameters:
        laws = [] if self.gain_laws is None else [coefficients(law) for law in self.laws]
        shadowed, scales, direct, spread = np.reshape(laws, (-1, 4)).T
        return Parameters(
            **contents(self.known),
            face={"continuous": CONTINUOUS, "discrete": DISCRETE, "full": FULL}[self.actions],
            price_levels=self.price_levels,
            max_file=self.max_file,
            max_users=self.max_users,
            buffer=self.buffer,
            peak_users=self.peak_users,
            expected_idle_after=self.expected_idle_after,
            idle_at_start=self.idle_chances,
            gain_scales=self.scales,
            gain_laws=records(Fading, shadowed=shadowed, scale=scales, direct=direct, spread=spread),
            lease_prices=np.array(self.lease_prices),
            user_rates=self.user_rates,
        )

    def scene(self, state: State, action: Floats | None, info: dict[str, float]) -> Scene:
        return draw(self.layout.parameters, state, info)


class CMVNOEnv(MarketEnv):
    """Sell downloads, and carry them on spectrum that is sensed or leased slot by slot.

    Observation: each queue's backlog, mean agreed price and market state, and the lease price. Then a
        summary of each band, or with `actions="full"` every channel's gains and collision allowance.
    Action: each queue's price, where the top price refuses; the sensing technology; how many of the best
        channels to sense and to lease, or with `actions="full"` which ones; with several queues, their
        weights in power allocation, and with `actions="full"` each channel's queue.
    Reward: what the packets delivered in the slot pay, less the cost of sensing and leasing.
    Start: empty queues, no collisions, and primary users in their long-run state.
    End: truncated after 10,000 slots; never terminated.
    Arguments: the fields of `CMVNO`; see docs/markets/cmvno.md.
    """

    market_type = CMVNO


class CMVNOVectorEnv(MarketVectorEnv):
    market_type = CMVNO
