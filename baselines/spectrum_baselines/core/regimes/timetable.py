"""What follows from the optimal values of a shift or a trace: the agent `optimal`, and the regrets of any other."""

import numpy as np

from spectrum_baselines.core.critic import Visits
from spectrum_baselines.core.process import Table
from spectrum_baselines.core.regimes.scheduled import ScheduledProcess
from spectrum_baselines.core.regimes.stepping import Entries, Values, add_product
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.jit import compiled, kernel
from spectrum_envs.core.errors import TooLargeError
from spectrum_envs.core.fields import Fields, Matrix
from spectrum_envs.core.kernel_agent import Behaviour, KernelAgent
from spectrum_envs.core.table import TablePolicy, points_on_grid, state_index
from spectrum_envs.regimes.dynamics import POSITION_BASE

MAX_CHANGES = 12_000_000
"""Of the best action in a state from one step to the next."""
TOO_MANY_CHANGES = f"it would keep over {MAX_CHANGES:,} changes of action, so shorten the trace or regimes.durations"


class _Timetable(Fields):
    grid: Floats
    points: Floats
    """The state at each place of the grid."""
    firsts: Floats
    """Where each state's entries begin, and where the last one's end."""
    positions: Floats
    actions: Matrix
    """An entry's action holds from its position until the next entry's."""


class _OfTable(Visits):
    """Every decision of a table, with its weight over all steps."""

    table: Table


class TimetabledProcess(ScheduledProcess):
    @property
    def has_room_for_optimal(self) -> bool:
        return not self.steppers[0].chooser.continuous or self.course.length * self.states <= MAX_CHANGES

    def optimal(self) -> KernelAgent:
        """On a discrete face it plays the price that is nearest to the best."""
        own, following = self.parts[0], self.steady_end()[1] if self.lasting else None
        entries, count = [], 0
        for block, values in self.optimal_values():
            choices = np.concatenate([values.choices, values.choices[-1:] if following is None else following[None]])
            steps, states = np.nonzero((choices[1:] != choices[:-1]).any(axis=2))
            entries.append((states, block.first + steps + 1, choices[steps + 1, states]))
            following, count = choices[0], count + len(steps)
            if count > MAX_CHANGES:
                raise TooLargeError(f"optimal is too large to hold: {TOO_MANY_CHANGES}")
        entries.append((np.arange(self.states), np.zeros(self.states, int), choices[0]))
        states, positions, chosen = (np.concatenate(column[::-1]) for column in zip(*entries, strict=True))
        order, layout = np.argsort(states, kind="stable"), own.market.layout
        timetable = _Timetable(
            grid=np.array(layout.grid),
            points=points_on_grid(own.observations, layout),
            firsts=np.append(0, np.cumsum(np.bincount(states))),
            positions=positions[order],
            actions=own.actions_for(own.observations[states[order]], chosen[order]).reshape(len(order), -1),
        )
        return KernelAgent(Behaviour(_follow), timetable)

    def visits(self, agent: Agent, most: int = 0) -> Visits | None:
        if (visits := super().visits(agent, most)) is None or not isinstance(agent, TablePolicy):
            return None
        summed = _OfTable(*visits)
        summed.table = Table.of(agent)
        return summed

    def losses_by_step(self, table: TablePolicy, steps: int, most: int) -> Floats | None:
        """The values here change with the step, so that is left to sampling."""
        return None

    def judge(self, visits: Visits, choices: Floats) -> tuple[Floats, Floats]:
        """A table's regret in a state is the mean over its visits. The best choice is for its level's mean values."""
        states = self.states_of(visits.observations)
        if isinstance(visits, _OfTable):
            return self._mean_regrets(visits.table, states, choices)
        positions = np.minimum(self.market.positions_in(visits.observations), self.course.length - 1)
        regrets, best, order = np.empty(len(states)), np.empty(choices.shape), np.argsort(positions, kind="stable")
        for block, values in self.optimal_values():
            first, end = np.searchsorted(positions[order], [block.first, block.first + block.steps])
            if len(rows := order[first:end]):
                effects, steps = self.effects(states[rows], choices[rows]), positions[rows] - block.first
                moves, own = effects.moves.tocoo(), states[rows] % self.states
                later = moves.data * values.afterstates[steps[moves.row], moves.col % self.afterstates]
                worth = effects.rewards + np.bincount(moves.row, later, len(rows))
                regrets[rows], best[rows] = values.states[steps, own] - worth, values.choices[steps, own]
        return regrets, best

    def _mean_regrets(self, table: Table, states: Array, choices: Floats) -> tuple[Floats, Floats]:
        """`states` rise, so each level's decisions stand together."""
        moves, decisions = self.moves_of(self.policy(table)), []
        edges = np.searchsorted(states, self.states * np.arange(len(self.parts) + 1))
        for level, part in enumerate(self.parts):
            rows = slice(edges[level], edges[level + 1])
            effects = part.effects(own := states[rows] % self.states, choices[rows])
            decisions.append((rows, own, effects.rewards + self.shifts[level], Entries.of(effects.moves)))
        firsts, times, frequencies = self.walk(moves)
        totals, mean_values = np.zeros(len(states)), np.zeros((len(self.parts), self.afterstates))
        level_steps = self.course.shares * self.course.length
        for block, values in self.optimal_values():
            met = self.chances_in(block, moves, firsts.pop(), times)
            for level, steps, _ in block.pieces:
                rows, own, rewards, leads = decisions[level]
                _add_losses(own, rewards, leads, met[steps], values.rows(steps), totals[rows])
                mean_values[level] += values.afterstates[steps].sum(axis=0) / level_steps[level]
        best = [stepper.chooser(own, self.states)[1] for stepper, own in zip(self.steppers, mean_values, strict=True)]
        is_played = level_steps[states // self.states] > 0
        best_choices = np.where(is_played[:, None], np.concatenate(best)[states], choices)
        visited = frequencies.ravel()[states]
        return np.divide(totals, visited, out=np.zeros(len(states)), where=visited > 0), best_choices


@compiled
def _add_losses(states: Array, rewards: Floats, moves: Entries, met: Floats, optimal: Values, totals: Floats) -> None:
    for step in range(len(met)):
        chances, values, worth = met[step], optimal.states[step], rewards.copy()
        add_product(moves, optimal.afterstates[step], worth)
        for row in range(len(states)):
            state = np.uint64(states[row])
            totals[row] += chances[state] * (values[state] - worth[row])


@kernel
def _follow(
    q: _Timetable, memory: Floats, rng: Streams, observation: Observations, mask: Flags, action: Floats
) -> None:
    state = int(q.points[state_index(observation, q.grid)])
    position = (float(observation[-2]) * POSITION_BASE + float(observation[-1])) * POSITION_BASE
    low, high = int(q.firsts[state]), int(q.firsts[state + 1])
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if q.positions[middle] <= position else (low, middle)
    for i in range(len(action)):
        action[i] = q.actions[low, i]
