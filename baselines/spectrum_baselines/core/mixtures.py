"""The best play within constraints, as a draw among deterministic policies at the start of each episode.

Such a draw is as good as any policy. A stationary one may not be, where the best play divides its time between sets of
states that do not lead to each other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spectrum_baselines.core.solvers import UnboundedError, UnsolvedError, linear_program
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.jit import kernel
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.fields import Fields, Matrix
from spectrum_envs.core.kernel_agent import Behaviour, KernelAgent
from spectrum_envs.core.market import Market
from spectrum_envs.core.streams import uniform
from spectrum_envs.core.table import state_index, state_indices

_MAX_PLAYS = 2000
_NEGLIGIBLE = 1e-9
_WIDEST_RANGE = 1e6
"""The largest entry that a program is given. Beyond it, `_NEGLIGIBLE` would be lost in rounding."""


class Play(NamedTuple):
    """A deterministic policy, and what it does."""

    actions: Array
    net: Floats
    """Its objective, and then each constraint's cost in the same unit."""
    gross: Floats = np.zeros(0)
    """The same of the absolute values, which is the size that rounding is judged by. `typical_units` needs it."""
    frequencies: Floats = np.zeros(0)
    """Of each state, which a loop and `Mixture.chances` need."""
    loops: bool = False
    """True for one step of a loop within an episode. It takes no share of the episodes, and can be repeated at will."""


class UnkeptError(SpectrumError):
    """No policy keeps the constraints."""


class LoopError(UnsolvedError):
    """Going round a loop pays, so that no policy that ends its episode is the best."""

    loop: Play

    @classmethod
    def at(cls, state: int) -> "LoopError":
        return cls(
            f"this model has no optimum, as it pays to stay in a loop through state {state} and not end the episode: "
            "make every policy end it, charge for the loop's steps, or pass continuing=True"
        )


class Mixture(NamedTuple):
    plays: list[Play]
    weights: Floats
    multipliers: Floats

    @property
    def net(self) -> Floats:
        return self.weights @ np.array([play.net for play in self.plays])

    @property
    def gross(self) -> Floats:
        return self.weights @ np.array([play.gross for play in self.plays])

    def chances(self, width: int) -> Floats:
        """The stationary policy that takes each action as often. It does as well, unless the plays keep apart."""
        states = np.arange(len(self.plays[0].actions))
        flows, votes = np.zeros((2, len(states), width))
        for play, weight in zip(self.plays, self.weights, strict=True):
            flows[states, play.actions] += weight * play.frequencies
            votes[states, play.actions] += weight * (not play.loops)
        chosen = np.where(flows.any(axis=1, keepdims=True), flows, votes)
        return chosen / chosen.sum(axis=1, keepdims=True)


def best_mixture(
    best_at: Callable[[float, Floats, Array], Play],
    first: Play,
    units_of: Callable[[list[Play]], Floats],
    negligible: float = _NEGLIGIBLE,
) -> Mixture:
    """Dantzig and Wolfe's decomposition, from a `first` play that is no loop.

    A small program mixes the plays met so far, and its multipliers pick the next: `best_at(worth, multipliers, guess)`
    is the best for `worth * rewards - costs @ multipliers`. Until the limits are met, rewards are worth 0. `units_of`
    gives the units of the objective and of each cost, in which a gain or a breach can be `negligible`.
    """
    plays, units, breach = [first], np.zeros(0), np.inf
    while len(plays) < _MAX_PLAYS:
        previous, units = units, units_of(plays)
        rows, whole = np.array([play.net / units for play in plays]), np.array([not play.loops for play in plays])
        if breach > negligible or not np.array_equal(units, previous):
            mix = _best_mix(rows, whole, None, negligible)
            breach = max(mix.fun, 0.0)
        worth = float(breach <= negligible)
        try:
            mix = _best_mix(rows, whole, breach, negligible) if worth else mix
        except UnboundedError:
            last_loop = plays[np.flatnonzero(~whole)[-1]]
            raise LoopError.at(int(last_loop.frequencies.argmax())) from None
        prices = np.append(worth, mix.ineqlin.marginals.clip(max=0))
        multipliers = np.abs(prices[1:]) * units[0] / units[1:]
        try:
            new = best_at(worth, multipliers, plays[-1].actions)
        except LoopError as error:
            new = error.loop
        if new.loops or new.net / units @ prices > (rows[whole] @ prices).max() + negligible:
            plays.append(new)
        elif not worth:
            raise UnkeptError("no policy can keep this market's constraints: loosen their limits")
        else:
            used = np.flatnonzero(mix.x[:-1] > 0)
            return Mixture([plays[i] for i in used], mix.x[used], multipliers)
    raise UnsolvedError(f"the constraints are not settled after {_MAX_PLAYS} rounds: set fewer limits")


def typical_units(sizes: Floats, plays: list[Play]) -> Floats:
    """A typical size for the objective and for each cost, so that no tolerance depends on the user's units.

    `sizes` has the usual size of a step's reward and of each of its costs.
    """
    gross = np.array([play.gross for play in plays])
    least = np.maximum(gross.max(axis=0), sizes) / _WIDEST_RANGE
    return np.maximum(np.quantile(gross, 0.5, axis=0, method="lower"), least)


def _best_mix(rows: Floats, whole: Flags, breach: float | None, tolerance: float) -> Any:
    """The best mix of `rows` whose costs are within `breach`; or with None, the mix of the least breach.

    The weights of the `whole` episodes add up to 1.
    """
    count, limits = len(rows), rows.shape[1] - 1
    return linear_program(
        "the program of the constraints",
        np.append(np.zeros(count), 1.0) if breach is None else np.append(-rows[:, 0], 0.0),
        tolerance,
        A_ub=np.column_stack([rows[:, 1:].T, -np.ones(limits)]),
        b_ub=np.zeros(limits),
        A_eq=[np.append(whole, 0.0)],
        b_eq=[1.0],
        bounds=[(0, None)] * count + [(0, breach)],
    )


class _Policies(Fields):
    grid: Floats
    bounds: Floats
    """The running sum of their chances."""
    actions: Matrix
    """A row for each state of the grid, a column a policy."""


class _Draw(Fields):
    made: bool
    policy: int


def drawing_agent(market: Market, observations: Observations, mixture: Mixture) -> KernelAgent:
    """It draws one of the plays for each episode. Each has an action for each of `observations`."""
    layout = market.layout
    actions = np.zeros((layout.table_size, len(mixture.plays)))
    actions[state_indices(observations, layout.grid)] = np.column_stack([play.actions for play in mixture.plays])
    parameters = _Policies(grid=np.array(layout.grid), bounds=np.cumsum(mixture.weights), actions=actions)
    return KernelAgent(Behaviour(_act), parameters, _Draw.zeros())


@kernel
def _act(q: _Policies, draw: _Draw, rng: Streams, observation: Observations, mask: Flags, action: Floats) -> None:
    if not draw.made:
        draw.made, luck = True, uniform(rng, 0)
        while draw.policy < len(q.bounds) - 1 and luck >= q.bounds[int(draw.policy)]:
            draw.policy += 1
    action[0] = q.actions[state_index(observation, q.grid), int(draw.policy)]
