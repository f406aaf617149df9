"""HotSpot's `Model` with its optimum, and the words in which `explain` gives its states and choices."""

from functools import cached_property

import numpy as np

from spectrum_baselines.core.critic import Features
from spectrum_baselines.core.process import SolvedProcess
from spectrum_baselines.hotspot.model import Model
from spectrum_baselines.hotspot.optimal import policy_and_multipliers
from spectrum_envs.core.arrays import Array, Floats, Observations
from spectrum_envs.hotspot.market import HotSpot

_CLASSES_DRAWN = 3


class HotSpotProcess(Model, SolvedProcess[HotSpot]):
    step_name = "events"
    can_choose = True

    @cached_property
    def _solution(self) -> tuple[Floats, Floats]:
        return policy_and_multipliers(self)

    @property
    def optimal(self) -> Floats:
        """Each option's chance."""
        return self._solution[0]

    @property
    def multipliers(self) -> Floats:
        return self._solution[1]

    def best_choices(self) -> Floats:
        charges = self.refunds + self.step_costs @ self.multipliers
        return np.flatnonzero(self.best_policy(self.fees, charges, self.optimal))[:, None].astype(float)

    def actions_for(self, observations: Observations, choices: Floats) -> Array:
        return self.actions[choices.astype(int)]

    def state_text(self, features: Features) -> str:
        market, (used, idle) = self.market, self.axes(features).values()
        users = "+".join(str(features[f"users_{k + 1}"]) for k in range(market.classes))
        site = f"users {users} take {used} of {idle * market.channel_capacity}"
        if len(market.groups.sizes) > 1:
            site += f", idle channels {'+'.join(str(count) for count in list(features.values())[market.classes : -1])}"
        if features["event"] < market.classes:
            return f"class {features['event'] + 1} arrives, {site}"
        return f"a channel {'is lost' if used > idle * market.channel_capacity else 'changes'}, {site}"

    def choice_text(self, choice: Floats) -> str:
        option = int(choice[0])
        dropped = [f"{count:.0f} of class {k + 1}" for k, count in enumerate(self.dropped[option]) if count]
        if dropped:
            return f"evict {' and '.join(dropped)}"
        return "admit" if self.admitted[option].any() else "refuse" if self.blocked[option].any() else "wait"

    def axes(self, features: Features) -> Features:
        counts, market = list(features.values()), self.market
        used = sum(users * width for users, width in zip(counts, market.bandwidths, strict=False))
        return {"bandwidth in use": used, "idle channels": sum(counts[market.classes : -1])}

    def levels(self, features: Features, choices: Floats) -> dict[str, Floats]:
        options, classes = choices[:, 0].astype(int), self.market.classes
        admitted, due = self.admitted[options].any(axis=1), self.dropped[options].any(axis=1)
        levels = {}
        for kinds in np.array_split(np.arange(classes), min(classes, _CLASSES_DRAWN)):
            name = f"class {kinds[0] + 1}" if len(kinds) == 1 else f"classes {kinds[0] + 1} to {kinds[-1] + 1}"
            levels[f"share of {name} admitted"] = np.where(np.isin(features["event"], kinds), admitted, np.nan)
        return levels | {"users evicted": np.where(due, self.dropped[options].sum(axis=1), np.nan)}
