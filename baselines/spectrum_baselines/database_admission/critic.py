"""Database admission as a `Process`. Its afterstates are the next slot and the slots that are then still held."""

from functools import cached_property

import numpy as np
from scipy import sparse

from spectrum_baselines.core.choosing import Chooser
from spectrum_baselines.core.critic import Features, counted
from spectrum_baselines.core.process import REWARD, Effects, Exact, SolvedProcess, Table, Tally, Wait
from spectrum_baselines.database_admission.dynamic import best_offer, optimal_schedule
from spectrum_baselines.database_admission.schedule import admissions, demand, free_chances, heavy_fits
from spectrum_envs.core.arrays import Array, Floats, Observations
from spectrum_envs.core.compile.jit import kernel
from spectrum_envs.core.fields import Fields, Matrix
from spectrum_envs.database_admission.dynamics import HEAVY, LIGHT, LIGHT_ONLY, NOBODY
from spectrum_envs.database_admission.market import RULES, DatabaseAdmission

_ASKING = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], bool)
"""Whether a light and a heavy user ask, in the order of the states."""
_WORK_OF_AN_OFFER = 30


class _Day(Fields):
    heavy_slots: int
    elasticities: Matrix


@kernel
def _choose_offers(p: _Day, values: Floats, worth: Floats, choices: Floats) -> None:
    slots, length = len(p.elasticities), p.heavy_slots
    for slot in range(slots):
        first, following = slot * length, (slot + 1) * length
        last = slot + 1 == slots
        cost = np.inf if slot + length > slots else 0.0 if last else values[following] - values[following + length - 1]
        gain, light_price, heavy_price, rule = best_offer(p.elasticities[slot, 0], p.elasticities[slot, 1], cost)
        for held in range(length):
            later = 0.0 if last else values[following + max(held - 1, 0)]
            worth[first + held] = later if held else later + gain
            choices[first + held, 0], choices[first + held, 1], choices[first + held, 2] = (
                light_price,
                heavy_price,
                rule,
            )


def admission_process(market: DatabaseAdmission) -> "AdmissionProcess":
    return _Admitting(market) if market.prices else _Pricing(market)


def admitted(market: DatabaseAdmission, rules: Array) -> Array:
    """At given prices, the action at each decision point that follows each slot's rule."""
    masks = market.decision_points()[1]
    assert masks is not None
    light, heavy = admissions(masks[:, LIGHT], masks[:, HEAVY], np.repeat(rules, len(masks) // market.slots))
    return np.select([light > 0, heavy > 0], [LIGHT, HEAVY], NOBODY)


def _sales(light: Floats, heavy: Floats, light_price: Floats | float, heavy_price: Floats | float) -> Tally:
    """From the chances that each kind of user takes the slot."""
    return {REWARD: light * light_price + heavy * heavy_price, "admitted_light": light, "admitted_heavy": heavy}


class AdmissionProcess(SolvedProcess[DatabaseAdmission]):
    continuing = False
    step_name = "slots"
    outcome_keys = ("admitted_light", "admitted_heavy")
    can_choose = True

    def __init__(self, market: DatabaseAdmission) -> None:
        super().__init__(market)
        self._elasticities, self._fits = market.elasticities, heavy_fits(market)

    @cached_property
    def _showing(self) -> Floats:
        """A row a slot: the chance of each of the states that one of its afterstates can lead to."""
        return np.ones((self.market.slots, 1))

    def effects(self, states: Array, choices: Floats) -> Effects:
        tally = self.tally(states, choices)
        chances = np.column_stack([1 - tally["admitted_heavy"], tally["admitted_heavy"]])
        return Effects.of(tally[REWARD], self._targets(states), chances, self.market.slots * self.market.heavy_slots)

    def outcomes(self, states: Array, choices: Floats) -> tuple[Array, Floats]:
        tally = self.tally(states, choices)
        light, heavy = (tally[key] for key in self.outcome_keys)
        return self._targets(states)[:, [0, 0, 1]], np.column_stack([1 - light - heavy, light, heavy])

    def _targets(self, states: Array) -> Array:
        """The afterstate if no heavy user is admitted, and if one is."""
        length = self.market.heavy_slots
        slot, held = np.divmod(states // self._showing.shape[1], length)
        return (slot[:, None] + 1) * length + np.column_stack([np.maximum(held - 1, 0), np.full(len(held), length - 1)])

    def waiting(self) -> Wait:
        chances = np.repeat(self._showing, self.market.heavy_slots, axis=0)
        firsts = np.arange(0, chances.size + 1, chances.shape[1])
        return Wait.none(sparse.csr_array((chances.ravel(), np.arange(chances.size), firsts)))

    def exact(self, table: Table) -> Exact:
        """Nothing happens while the channel is held, so it is enough to carry the chance of a free slot forward."""
        tally = self.free_slots(table)
        free = free_chances(tally["admitted_heavy"], self.market.heavy_slots)
        totals = {key: float(free @ amounts) for key, amounts in tally.items()}
        return Exact(totals[REWARD], self.metrics(totals))

    def free_slots(self, table: Table) -> Tally:
        """The table's mean `tally` in each slot, if it begins free."""
        slots, width = shape = self._showing.shape
        free = np.add.outer(width * self.market.heavy_slots * np.arange(slots), np.arange(width)).ravel()
        tally = self.expected(Table(table.actions.take(free, axis=0), table.weights.take(free, axis=0)), free)
        return {key: np.einsum("ij,ij->i", self._showing, amounts.reshape(shape)) for key, amounts in tally.items()}

    def start(self) -> Floats:
        return self.wait.triggers[[0]].toarray()[0]

    def state_text(self, features: Features) -> str:
        held = f"held for {counted(features['held'], 'more slot')}" if features["held"] else "free"
        return f"{features['slot']} of {counted(self.market.slots, 'slot')} gone, channel {held}"

    def axes(self, features: Features) -> dict[str, Array]:
        return {"slots gone": features["slot"]}


class _Pricing(AdmissionProcess):
    """A choice is the light price, the heavy price and the rule."""

    def tally(self, states: Array, choices: Floats) -> Tally:
        slot, held = np.divmod(states, self.market.heavy_slots)
        asks, free = demand(self._elasticities.take(slot, axis=0), choices[:, :2]), held == 0
        light, heavy = admissions(asks[:, 0] * free, asks[:, 1] * (free & self._fits[slot]), choices[:, 2])
        return _sales(light, heavy, choices[:, 0], choices[:, 1])

    def best_choices(self) -> Floats:
        prices, rules, _ = optimal_schedule(self.market)
        return np.repeat(np.column_stack([prices, rules]), self.market.heavy_slots, axis=0)

    def chooser(self, worth: float = 1.0, multipliers: Floats | None = None) -> Chooser:
        day = _Day(heavy_slots=self.market.heavy_slots, elasticities=self._elasticities)
        return Chooser(_choose_offers, day, 3, self.market.slots * (_WORK_OF_AN_OFFER + day.heavy_slots), True)

    def chosen(self, states: Array, actions: Floats) -> Floats:
        return np.column_stack(self.market.offers_of(actions[:, 0] if self.market.actions == "discrete" else actions))

    def actions_for(self, observations: Observations, choices: Floats) -> Array:
        return self.market.actions_for(choices[:, :2], choices[:, 2].astype(int))

    def choice_text(self, choice: Floats) -> str:
        light, heavy, rule = choice
        if rule == LIGHT_ONLY:
            return f"ask {light:.3g} of light users only"
        return f"ask {light:.3g} of light and {heavy:.3g} of heavy users ({RULES[int(rule)]})"

    def levels(self, features: Features, choices: Floats) -> dict[str, Floats]:
        free, top = features["held"] == 0, self.market.top_prices[1]
        heavy = np.where(choices[:, 2] == LIGHT_ONLY, top, choices[:, 1])
        return {
            "light price": np.where(free, choices[:, 0], np.nan),
            f"heavy price ({top:.3g} refuses)": np.where(free & self._fits[features["slot"]], heavy, np.nan),
        }


class _Admitting(AdmissionProcess):
    """At given prices, a state also shows who asks. A choice is whom to admit."""

    def tally(self, states: Array, choices: Floats) -> Tally:
        assert self.market.prices
        afterstates, asking = np.divmod(states, len(_ASKING))
        slot, held = np.divmod(afterstates, self.market.heavy_slots)
        light = (held == 0) & _ASKING[:, 0].take(asking) & (choices[:, 0] == LIGHT)
        heavy = (held == 0) & _ASKING[:, 1].take(asking) & (choices[:, 0] == HEAVY) & self._fits[slot]
        return _sales(1.0 * light, 1.0 * heavy, *self.market.prices)

    @cached_property
    def _showing(self) -> Floats:
        asks = demand(self._elasticities, np.array(self.market.prices))[:, None]
        return np.where(_ASKING, asks, 1 - asks).prod(axis=2)

    def best_choices(self) -> Floats:
        return admitted(self.market, optimal_schedule(self.market).rules)[:, None].astype(float)

    def state_text(self, features: Features) -> str:
        asking = ("nobody asks", "a heavy user asks", "a light user asks", "both users ask")
        return f"{super().state_text(features)}, {asking[2 * features['light_asks'] + features['heavy_asks']]}"

    def choice_text(self, choice: Floats) -> str:
        return f"admit {('nobody', 'the light user', 'the heavy user')[int(choice[0])]}"

    def levels(self, features: Features, choices: Floats) -> dict[str, Floats]:
        free = features["held"] == 0
        light, heavy = free & (features["light_asks"] > 0), free & (features["heavy_asks"] > 0)
        return {
            "light users admitted": np.where(light, choices[:, 0] == LIGHT, np.nan),
            "heavy users admitted": np.where(heavy & self._fits[features["slot"]], choices[:, 0] == HEAVY, np.nan),
        }
