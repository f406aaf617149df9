"""Database admission: each slot's two elasticities, from who asked at which price."""

from typing import Any

import numpy as np

from spectrum_agents.fit_and_solve.fit import Belief, Fit, Step, rounded
from spectrum_agents.learner import Task
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.database_admission.dynamics import HEAVY_FIRST, MIXED
from spectrum_envs.database_admission.market import DatabaseAdmission

_BANDS = 128
"""Prices are counted as shares of the top one, in bands that are evenly spaced in the square root."""
_SLOPES = np.geomspace(0.01, 1000, 401)
"""The candidates for an elasticity times the top price."""
_SUREST = 0.01
"""No chance is taken to be nearer than this to 0 or 1, so that one surprise does not rule a candidate out."""
_POOLING_ROUNDS = 5
_SLOTS_AT_ONCE = 4096


class AdmissionFit(Fit[DatabaseAdmission]):
    """Arrays are by kind of user, light and then heavy."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._answers = np.zeros((2, self.blank.slots, 2, _BANDS), np.float32)
        """By kind, slot, whether the user asked, and band."""
        self._revenue, self._sold_shares = np.zeros((2, 2))

    def probes(self, observations: Observations, masks: Flags | None, usual: Array, rng: np.random.Generator) -> Array:
        """Prices around the usual ones, or now and then any, under a rule that shows what both kinds of user do."""
        if self.blank.prices:  # The observation shows who asks, whatever is done.
            return usual
        shape = (len(usual), 2)
        nearby = self._offers(usual)[0] * rng.uniform(0.5, 2, shape)
        shares = np.where(rng.random(shape) < 0.75, nearby, rng.random(shape) ** 2)
        return self.blank.actions_for(shares * self.blank.top_prices, rng.choice([MIXED, HEAVY_FIRST], len(usual)))

    def count(self, step: Step) -> None:
        market = self.blank
        slots = np.rint(step.observations[:, 0] * market.slots).astype(int).clip(0, market.slots - 1)
        if market.prices:
            asked = step.observations[:, 2:] > 0
            shares, heard = np.ones(asked.shape), np.ones(asked.shape, bool)
        else:
            asked = np.column_stack([step.info["admitted_light"], step.info["admitted_heavy"]]) > 0
            shares, rules = self._offers(step.actions)
            free, fits = step.observations[:, 1] == 0, slots + market.heavy_slots <= market.slots
            heavy_heard = fits & ((rules == HEAVY_FIRST) | ((rules == MIXED) & ~asked[:, 0]))
            heard = free[:, None] & np.column_stack([(rules != HEAVY_FIRST) | ~asked[:, 1], heavy_heard])
            self._revenue += step.rewards @ asked
            self._sold_shares += (shares * asked).sum(axis=0)
        lanes, kinds = np.nonzero(heard)
        bands = np.rint(np.sqrt(shares[heard]) * (_BANDS - 1)).astype(int)
        np.add.at(self._answers, (kinds, slots[lanes], asked[heard].astype(int), bands), 1)

    def estimate(self) -> Belief:
        paid = np.divide(self._revenue, self._sold_shares, out=np.ones(2), where=self._sold_shares > 0)
        tops = np.where(self.blank.prices, self.blank.prices, 1.0) if self.blank.prices else paid
        light, heavy = (
            np.clip(_slopes(answers) / top, 1e-9, 1e9) for answers, top in zip(self._answers, tops, strict=True)
        )
        estimates: dict[str, Any] = {"light_elasticity": rounded(light), "heavy_elasticity": rounded(heavy)}
        return self.belief(estimates, scales={"top_prices": tops})

    def _offers(self, actions: Array) -> tuple[Floats, Array]:
        """Each lane's two prices, as shares of the top ones, and its rule."""
        prices, rules = self.blank.offers_of(actions)
        return prices / self.blank.top_prices, rules


def _slopes(answers: Array) -> Floats:
    """Each slot's posterior mean. The prior is learned from all slots, so that alike ones pool what they have seen."""
    chances = (1 - np.outer(np.linspace(0, 1, _BANDS) ** 2, _SLOPES)).clip(_SUREST, 1 - _SUREST)
    log_chances = np.vstack([np.log1p(-chances), np.log(chances)])
    blocks = [answers[first : first + _SLOTS_AT_ONCE] for first in range(0, len(answers), _SLOTS_AT_ONCE)]

    def posteriors(block: Array, prior: Floats) -> Floats:
        logs = block.reshape(len(block), -1) @ log_chances + np.log(prior)
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    prior = flat = np.full(len(_SLOPES), 1 / len(_SLOPES))
    for _ in range(_POOLING_ROUNDS):
        prior = flat + sum(posteriors(block, prior).sum(axis=0) for block in blocks)
    return np.exp(np.concatenate([posteriors(block, prior) @ np.log(_SLOPES) for block in blocks]))
