"""Small random models with traps, islands and loops, against a list of all their deterministic policies."""

import itertools

import numpy as np
import pytest
from gymnasium.spaces import Discrete
from scipy.optimize import linprog

from spectrum_baselines.toolkit import FiniteModel, Suite, TablePolicy
from spectrum_envs.toolkit import Dynamics, Layout, Market, Metric, SpectrumError

STATES, ACTIONS = 5, 2
POLICIES = np.array(list(itertools.product(range(ACTIONS), repeat=STATES)))


class Maze(Market):
    limits: int = 0

    def lay_out(self):
        return Layout(
            Dynamics(None, None, None),
            np.zeros(1),
            streams=0,
            action_space=Discrete(ACTIONS),
            levels=(STATES,),
            rate=1.0,
            info_keys=("noise",),
            metrics=tuple(Metric(f"noise_{k}", "noise", limit=0.5) for k in range(self.limits)),
        )

    def decision_points(self):
        return np.linspace(0, 1, STATES, dtype=np.float32)[:, None], np.ones((STATES, ACTIONS), bool)


def suite_of(arrays):
    class MazeSuite(Suite):
        def finite_model(self):
            return FiniteModel.from_arrays(self.market, **arrays)

    return MazeSuite(Maze(limits=arrays["costs"].shape[2]), 0)


def drawn(seed, continuing, limits=0):
    """Many actions stay, and the others have one or two outcomes. Every other model has round numbers, and so ties."""
    rng = np.random.default_rng(seed)
    moves = np.zeros((STATES * ACTIONS, STATES))
    for row, chances in enumerate(moves):
        targets = [row // ACTIONS] if rng.random() < 0.35 else rng.choice(STATES, rng.integers(1, 3), replace=False)
        chances[targets] = rng.dirichlet(np.full(len(targets), 3))
        chances *= 1 if continuing else rng.choice([1, 1, 0.5, 0])
    terms = rng.uniform(-1, 1, (STATES, ACTIONS, 1 + limits)).round(12 if seed % 2 else 0)
    start = np.bincount(rng.choice(STATES, rng.integers(1, 3)), minlength=STATES)
    rewards = terms[..., 0] if continuing else terms[..., 0] - 0.4
    arrays = {"transitions": moves, "rewards": rewards, "costs": terms[..., 1:], "start": start / start.sum()}
    return arrays | {"continuing": continuing}


def played(arrays, chances):
    """From each state, the objective and the costs, by 2^50 steps that each stay put half of the time.

    They are NaN where an episode may not end.
    """
    moves = np.einsum("sa,sat->st", chances, arrays["transitions"].reshape(STATES, ACTIONS, STATES))
    terms = np.einsum("sa,sak->sk", chances, np.dstack([arrays["rewards"], arrays["costs"]]))
    ends = np.where(moves.sum(axis=1) < 1 - 1e-12, 1 - moves.sum(axis=1), 0)
    power = (np.block([[moves, ends[:, None]], [np.eye(1, STATES + 1, STATES)]]) + np.eye(STATES + 1)) / 2
    totals = terms / 2
    for _ in range(50):
        totals = totals + power[:-1, :-1] @ totals
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    if arrays["continuing"]:
        return power[:-1, :-1] @ terms
    return np.where(power[:-1, -1:] > 1 - 1e-9, totals, np.nan)


def from_start(arrays, chances):
    first = arrays["start"] > 0
    return arrays["start"][first] @ played(arrays, chances)[first]


def every_policy(arrays):
    return np.array([from_start(arrays, np.eye(ACTIONS)[actions]) for actions in POLICIES])


def best_draw(rows):
    """The value of the best draw among policies whose mean costs are at most 0; None if there is none."""
    found = linprog(-rows[:, 0], rows[:, 1:].T, np.zeros(rows.shape[1] - 1), np.ones((1, len(rows))), [1.0])
    return -found.fun if found.success else None


def totals_of_optimal(suite, arrays):
    agent = suite.agent("optimal")
    if isinstance(agent, TablePolicy):
        return from_start(arrays, (agent.weights[..., None] * (agent.actions == np.arange(ACTIONS))).sum(axis=1))
    mixture = suite.critic().solver.mixture
    return mixture.weights @ [from_start(arrays, np.eye(ACTIONS)[play.actions]) for play in mixture.plays]


@pytest.mark.parametrize("seed", range(40))
def test_a_continuing_model_is_solved_from_every_state(seed):
    arrays = drawn(seed, True)
    suite, gains = suite_of(arrays), np.array([played(arrays, np.eye(ACTIONS)[one])[:, 0] for one in POLICIES])
    model, best = suite.finite_model(), gains.max(axis=0)
    assert [suite.reference().value, model.optimum] == pytest.approx([arrays["start"] @ best] * 2, abs=1e-9)
    assert played(arrays, np.eye(ACTIONS)[model.action_values.argmax(axis=1)])[:, 0] == pytest.approx(best, abs=1e-9)
    lowered = (arrays["transitions"] @ best).reshape(STATES, ACTIONS) < best[:, None] - 1e-9
    assert np.array_equal(np.isneginf(model.action_values), lowered)
    critic = suite.critic()
    for actions, own in list(zip(POLICIES, gains, strict=True))[seed % 5 :: 5]:
        assert model.value(actions) == pytest.approx(arrays["start"] @ own, abs=1e-9)
        visits = critic.visits(TablePolicy(suite.market, actions))
        loss = visits.weights @ critic.judge(visits, visits.actions)[0]
        assert critic.doubt or loss == pytest.approx(arrays["start"] @ (best - own), abs=1e-9)


@pytest.mark.parametrize("seed", range(60))
def test_the_constrained_optimum_is_the_best_draw_and_optimal_earns_it_in_any_units(seed):
    arrays = drawn(seed, seed % 3 > 0, limits=1 + seed // 2 % 2)
    if not arrays["continuing"]:
        arrays["transitions"] *= 0.9
    expected = best_draw(every_policy(arrays))
    for money, noise in ((1.0, 1.0), (1e6, 1.0), (1e12, 1e-9), (1e-9, 1e9)):
        units = np.array([noise, 1.0])[: arrays["costs"].shape[2]]
        suite = suite_of(arrays | {"rewards": money * arrays["rewards"], "costs": units * arrays["costs"]})
        if expected is None:
            with pytest.raises(SpectrumError, match="no policy can keep"):
                suite.reference()
            continue
        value, *costs = totals_of_optimal(suite, arrays)
        found = [suite.reference().value / money, suite.finite_model().optimum / money, value]
        assert found == pytest.approx([expected] * 3, abs=1e-7) and max(costs) < 1e-7


@pytest.mark.parametrize("seed", range(40))
def test_a_policy_has_a_value_just_if_it_ends_its_episode(seed):
    arrays = drawn(seed, False)
    model = suite_of(arrays).finite_model()
    for actions, (expected,) in list(zip(POLICIES, every_policy(arrays), strict=True))[seed % 3 :: 3]:
        if np.isnan(expected):
            with pytest.raises(SpectrumError, match="never ends the episode"):
                model.value(actions)
        else:
            assert model.value(actions) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("seed", range(60))
def test_an_episodic_optimum_is_refused_just_if_a_loop_pays_or_cannot_be_left(seed):
    arrays = drawn(seed, False)
    moves = arrays["transitions"].reshape(STATES, ACTIONS, STATES)
    met = arrays["start"] @ np.linalg.matrix_power(moves.sum(axis=1) + np.eye(STATES), STATES) > 0
    trapped = np.isnan(played(arrays, np.full((STATES, ACTIONS), 1 / ACTIONS))[met]).any()
    rates = np.array([played(arrays | {"continuing": True}, np.eye(ACTIONS)[one])[met] for one in POLICIES])
    if trapped or rates.max() > 1e-9:
        with pytest.raises(SpectrumError, match="has no optimum"):
            suite_of(arrays).reference()
    else:
        assert suite_of(arrays).reference().value == pytest.approx(np.nanmax(every_policy(arrays)), abs=1e-9)


@pytest.mark.parametrize(("limit", "waiting_pays"), [(500, True), (2000, False), (0, False)])
def test_there_is_no_optimum_where_it_pays_to_wait_for_the_time_limit(limit, waiting_pays):
    """Waiting costs 0.01 a step, and ending the episode costs 10."""
    moves = np.zeros((STATES, ACTIONS, STATES))
    moves[:, 0] = np.eye(STATES)
    rewards, start = np.tile([-0.01, -10], (STATES, 1)), np.eye(STATES)[0]
    model = FiniteModel.from_arrays(Maze(), moves.reshape(-1, STATES), rewards, start, continuing=False)
    process = model.process.truncated(limit)
    if waiting_pays:
        with pytest.raises(SpectrumError, match="waiting for max_episode_steps=500"):
            _ = process.optimum
    else:
        assert process.optimum == pytest.approx(-10)
