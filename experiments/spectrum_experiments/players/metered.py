"""The task that a learner is handed, and its envs.

They are subclasses and not wrappers, so that `env.unwrapped` is counted too.
"""

import copy
import functools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from spectrum_agents.extras import require_rl
from spectrum_envs import SpectrumError
from spectrum_envs.core import seeds
from spectrum_envs.core.env import MarketEnv
from spectrum_envs.core.errors import shown
from spectrum_envs.core.kernel_agent import KernelAgent
from spectrum_envs.core.lanes import Lanes, Transition
from spectrum_envs.core.market import ActionSpace, Market, market_type
from spectrum_envs.core.rollout import Rollout, Run
from spectrum_envs.core.units import Units
from spectrum_envs.core.vector import MarketVectorEnv
from spectrum_envs.fleets.family import Family
from spectrum_envs.fleets.market import Fleet
from spectrum_experiments.players.knowledge import Known
from spectrum_experiments.players.ledger import LONGEST_TAPE
from spectrum_experiments.players.meter import FaceArguments, Meter, WatchedMarket
from spectrum_experiments.tasks.scenario import Scenario

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

    from spectrum_agents.vec_env import LanesVecEnv

METERED = "metered"
"""The attribute that marks the lanes of a task's env."""


class TrainingTask:
    """What `learn(task, seed)` trains on. All of its envs count their steps against `steps`.

    `reset` is free, and any seed given to it picks a training episode, which differs between training seeds and is
    never a scoring one. Unseeded envs repeat from run to run too. On a fleet, the envs play its training cells. Copies
    and pickles of an env are counted with it. It refuses to play in another process, as under `SubprocVecEnv`, and once
    `learn` has returned. More than 5% over the budget the run fails, even if your code catches the error.

    A *face* changes how the market is seen or played, and nothing else can be changed. All steps must be on one face,
    and the agent is scored on it.

    A learner is *not metered*, and treated as an agent that was given already made, if it plays envs that are not the
    task's, or returns a stable-baselines3 model with more steps than were counted. Where the hidden demand is the same
    in every episode, it is marked *given the model*, as our trained learners are, and has no rank if it took no step.
    It is marked so on any task if it reads the true `market` from an env, or asks for the true market's
    `finite_model` or for a baseline that is given it. To solve a market with its own estimates is no such thing.

    Attributes:
        name: The scenario's name.
        steps: The budget. A call of `step` counts once for each lane.
        face_arguments: What `face` may hold in this scenario, such as `actions`, `price_levels` or `history`.
        observation_space: That of one lane, on the task's own face, like all that follow.
        action_space: That of one lane.
        feature_names: A name for each entry of an observation.
        feature_sizes: For each feature, how many evenly spaced values it takes in [0, 1]; 0 if it is continuous.
        feature_bins: For each feature, the bins that suit a table: 1 for one to ignore, and 0 if none will do.
        max_episode_steps: The steps after which an episode is truncated, by a time limit or the market; 0 for never.
        continuing: True if episodes end only by that limit. Otherwise the objective is an episode's total reward.
        rate: Mean reward a step, times this, is the objective.
        constraints: The constraints' names, in the order of `info["costs"]`; empty where there are none.
        constraint_terms: For each constraint, the `scale`, the `limit` and the keys `total` and `per` in
            `cost = scale * info[total] - limit * info[per]`; where `per` is None, 1 stands for `info[per]`.
            On a fleet these are the mean scale and the tightest limit, while the costs use each cell's own.
        cells: The number of a fleet's training cells, which an env's `lane_cells()` numbers from 0; 1 if no fleet.
        context_size: How many features, at the end of an observation, describe the fleet's cell or a visible regime.
    """

    def __init__(self, scenario: Scenario, meter: Meter, face: Mapping[str, Any] | None = None) -> None:
        self.name, self.steps = scenario.name, meter.budget
        self.face_arguments = tuple(key for key in scenario.market.face_arguments if key not in scenario.arguments)
        self._scenario, self._meter, self._face = scenario, meter, FaceArguments()
        market, self._face = self._on(dict(face or {}))
        layout = market.layout
        self.observation_space, self.action_space = layout.observation_space, copy.deepcopy(layout.action_space)
        self.feature_names, self.feature_sizes, self.feature_bins = layout.feature_names, layout.levels, layout.grid
        self.max_episode_steps, self.rate = scenario.truncated_after, layout.rate
        self.continuing = bool(market.episode_limit(None))
        self.constraints, self.constraint_terms = tuple(one.name for one in layout.constraints), layout.constraints
        self.cells = len(market.cells) if isinstance(market, Fleet) else 1
        self.context_size = len(market.features) if isinstance(market, Family) else 0
        self._market = market
        self.action_space.seed(meter.seed)
        if not meter.count:
            meter.face = self._face

    @property
    def known(self) -> dict[str, Any]:
        """The market's id as `env`, and the arguments that a seller knows: sizes, its own prices, penalties and limits.

        Rates and demand curves are not among them, and the arguments of this face are. One that differs between the
        cells of a fleet, or between levels, is left out, and `known["varies"]` lists its values in training.
        """
        return Known.of(self._market)

    @property
    def units(self) -> Units[Any]:
        """Reads this face's observations, and writes its actions, in natural units such as channels and money."""
        return self._market.units

    @property
    def steps_taken(self) -> int:
        """The steps that all of the task's envs have taken so far."""
        return self._meter.count

    @functools.cached_property
    def faces(self) -> dict[str, ActionSpace]:
        """Each value of `actions` with its action space, the default first; empty where there is no choice."""
        return action_faces(self._scenario, self._face)

    @property
    def face(self) -> FaceArguments:
        """The face arguments of the envs that were stepped, for `evaluate(..., arguments=task.face)`."""
        return dict(self._meter.face)

    def with_face(self, **face: Any) -> "TrainingTask":
        """The same task, with the same count of steps, whose spaces, features and envs are those of another face.

        Args:
            face: Any of `face_arguments`, such as `actions="continuous"`.
        """
        return TrainingTask(self._scenario, self._meter, self._face | face)

    def checkpoint(self, agent: Any) -> None:
        """Add `agent`, as it is now, to the learning curve.

        A copy is scored, so training goes on as it would have. No steps are counted, and the score is not told.
        A run may have 100 checkpoints; of several at one step, the last is kept. Envs, classes and modules are not
        copied, so an agent that keeps its memory in a class or in another module should not be passed.

        The score is exact where the policy is a table. Otherwise it is simulated on 16 lanes or more, for one episode
        or, in a continuing task, for at most 2,000 steps after the warm-up. All checkpoints meet the same episodes.

        Args:
            agent: In any form that `learn` can return.
        """
        if agent is None:
            raise SpectrumError("task.checkpoint was given None: pass the agent, in any form that evaluate takes")
        self._meter.checkpoint(self._scenario, agent, self.steps_taken)

    def __repr__(self) -> str:
        return f"<task {self.name}: {self.steps_taken:,} of {self.steps:,} steps taken>"

    def make(self, **face: Any) -> gym.Env:
        """One lane, as from `gym.make`.

        Args:
            face: Any of `face_arguments`.
        """
        market, face = self._on(face)
        env = _Env(market_type=market_type(self._scenario.env), **market.to_json())
        self._attach(env, env._lanes, face)
        return (
            gym.wrappers.TimeLimit(env, self._scenario.max_episode_steps) if self._scenario.max_episode_steps else env
        )

    def make_vec(
        self, n: int = 1, *, autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP, **face: Any
    ) -> gym.vector.VectorEnv:
        """`n` lanes, as from `gym.make_vec`. Each call of `step` counts `n` steps.

        Args:
            n: The number of lanes.
            autoreset_mode: Gymnasium's: `"NextStep"`, `"SameStep"` or `"Disabled"`.
            face: Any of `face_arguments`.
        """
        market, face = self._on(face)
        max_episode_steps, kind = self._scenario.max_episode_steps or -1, market_type(self._scenario.env)
        env = _VectorEnv(n, max_episode_steps, autoreset_mode, market_type=kind, **market.to_json())
        self._attach(env, env._lanes, face)
        env.single_action_space.seed(self._meter.lane_seed(None, False))
        return env

    def make_sb3(self, n: int = 1, **face: Any) -> "VecEnv":
        """`n` lanes, as from `make_sb3_env`.

        Args:
            n: The number of lanes.
            face: Any of `face_arguments`.
        """
        require_rl("task.make_sb3")
        from spectrum_experiments.players.metered_sb3 import MeteredVecEnv

        market, face = self._on(face)
        env = MeteredVecEnv(market, n, self._scenario.max_episode_steps)
        self._attach(env, env.lanes, face)
        return env

    def _on(self, face: FaceArguments) -> tuple[Market, FaceArguments]:
        """The market to train on, and the face without the arguments that change nothing."""
        self._meter.require_running()
        plain, face = self._scenario.market, self._face | face
        for key in sorted(face.keys() - set(plain.face_arguments)):
            raise SpectrumError(
                f"{key!r} is not a face argument of {self.name}, and a learner cannot change the market: "
                f"choose from {', '.join(self.face_arguments) or 'none'}"
            )
        if not face:
            return plain, {}
        market, before = plain.replace(**face), plain.to_json()
        changes = {key: value for key, value in market.to_json().items() if key in face and value != before[key]}
        for key in sorted(changes.keys() - set(self.face_arguments)):
            raise SpectrumError(f"{self.name} fixes {key}={shown(before[key])}: leave out {key}={shown(face[key])}")
        return market, changes

    def _attach(self, env: Any, lanes: Lanes, face: FaceArguments) -> None:
        env._meter, env._face = self._meter, face
        setattr(lanes, METERED, True)
        lanes.on_step = self._meter.add_lanes
        env.action_space.seed(self._meter.lane_seed(None, False))
        if not self._meter.count:
            self._meter.face = face


class DirectTask(TrainingTask):
    """The `spectrum_agents.learner.BuiltInTask` of `market`, which is the scenario's on some face."""

    def __init__(self, scenario: Scenario, meter: Meter, market: Market) -> None:
        wanted, plain = market.to_json(), scenario.market.to_json()
        face = {key: wanted[key] for key in wanted if key in market.face_arguments and wanted[key] != plain[key]}
        super().__init__(scenario, meter, face)
        self._market, self.layout, self.time_limit = market, market.layout, scenario.max_episode_steps

    def make_lanes(self, n: int) -> Lanes:
        lanes = _Lanes(self._market, n, self.time_limit)
        lanes._meter, lanes._face, lanes.on_step = self._meter, self._face, self._meter.add_lanes
        return lanes

    def make_bare_sb3(self, n: int) -> "LanesVecEnv":
        from spectrum_experiments.players.metered_sb3 import CountedVecEnv

        env = CountedVecEnv(self._market, n, self.time_limit, full_info=False)
        env._meter, env._face, env.lanes.on_step = self._meter, self._face, self._meter.add_lanes
        return env

    def make_rollout(
        self, agent: KernelAgent, lane_seeds: Sequence[int], agent_seed: int, time_limit: int, restart: bool
    ) -> Rollout:
        rollout = _Rollout(self._market, agent, lane_seeds, agent_seed, time_limit, restart)
        rollout._meter, rollout._face = self._meter, self._face
        return rollout

    def checkpoint_at(self, steps: int, agent: Any) -> None:
        self._meter.checkpoint(self._scenario, agent, steps)


def action_faces(scenario: Scenario, face: Mapping[str, Any]) -> dict[str, ActionSpace]:
    """The values of `actions` that a learner may choose from, with the other arguments of `face`."""
    found = {}
    for actions in () if "actions" in scenario.arguments else scenario.market.faces():
        with suppress(SpectrumError):  # Too large on this face.
            found[actions] = copy.deepcopy(scenario.market.replace(**{**face, "actions": actions}).layout.action_space)
    return found if len(found) > 1 else {}


class _Env(MarketEnv):
    market: Any = WatchedMarket()
    _meter: Meter
    _face: FaceArguments

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        outcome = super().reset(seed=self._meter.lane_seed(seed, self._lanes.started), options=options)
        if self._meter.ledger:
            self._place, self._first_step = self._meter.ledger.place_for(self._lanes), self._play.steps + 1
        return outcome

    def step(self, action: Any) -> Any:
        meter = self._meter
        meter.charge(1, self._face)
        outcome = MarketEnv.step(self, action)  # Quicker than `super()`.
        if (ledger := meter.ledger) is not None:
            totals = ledger.singles[self._place]
            totals.steps += 1
            totals.reward += outcome[1]
            if ledger.keys:
                totals.tape.extend(self._info)
                if len(totals.tape) > LONGEST_TAPE:
                    totals.add_tape()
            if ledger.stretch and (elapsed := self._play.steps - self._first_step) < ledger.episode:
                ledger.single_stretches[elapsed // ledger.stretch] += 1
        return outcome


class _VectorEnv(MarketVectorEnv):
    market: Any = WatchedMarket()
    _meter: Meter
    _face: FaceArguments

    def reset(self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None) -> Any:
        if seed is None and self._lanes.started:
            self._meter.require_running()
            return super().reset(options=options)
        given: Any = seed
        if seed is None:
            given = [None] * self.num_envs
        elif np.ndim(given) == 0:
            given = range(seeds.checked(seed), seeds.checked(seed) + self.num_envs)
        elif len(given) != self.num_envs:
            raise SpectrumError(f"seed={shown(seed)} is not valid: pass one seed, or {self.num_envs}")
        # An array of objects, since these seeds fit no integer type.
        ours: Any = np.array([self._meter.lane_seed(one, self._lanes.started) for one in given], object)
        return super().reset(seed=ours, options=options)

    def step(self, actions: Any) -> Any:
        self._meter.charge(self.num_envs, self._face)
        return super().step(actions)


class _Lanes(Lanes):
    _meter: Meter
    _face: FaceArguments

    def step(self, actions: object) -> Transition:
        self._meter.charge(self.count, self._face)
        return super().step(actions)


class _Rollout(Rollout):
    _meter: Meter
    _face: FaceArguments

    def play(self, *arguments: Any, **keywords: Any) -> Run:
        elapsed = self.lanes.elapsed.copy()
        run = super().play(*arguments, **keywords)
        self._meter.charge(int(run.steps.sum()), self._face)
        if self._meter.ledger:
            self._meter.ledger.add_rollout(self.lanes, self.by_cell(), elapsed)
        return run
