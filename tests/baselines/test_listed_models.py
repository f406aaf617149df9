"""A market that supplies arrays and no solver, on problems small enough to solve by hand."""

from functools import cached_property

import numpy as np
import pytest
from gymnasium.spaces import Discrete

from spectrum_baselines.core.process import Table
from spectrum_baselines.toolkit import FiniteModel, Suite, TablePolicy
from spectrum_envs.toolkit import Dynamics, Layout, Market, Metric, SpectrumError


class Rooms(Market):
    """Two rooms. Action 0 stays and action 1 moves. Nothing here simulates it."""

    limit: float | None = None

    def lay_out(self):
        return Layout(
            Dynamics(None, None, None),
            np.zeros(1),
            streams=0,
            action_space=Discrete(2),
            levels=(2,),
            rate=10.0,
            info_keys=("noise",),
            metrics=(Metric("noise", "noise", limit=self.limit),),
        )

    def decision_points(self):
        return np.array([[0.0], [1.0]], np.float32), np.ones((2, 2), bool)


MOVES = np.array([[1, 0], [0, 1], [0, 1], [1, 0]], float)
ARRAYS = {"transitions": MOVES, "rewards": [[1, 0], [3, 0]], "start": [1, 0], "continuing": True}


def model(limit=None, **changes):
    return FiniteModel.from_arrays(Rooms(limit=limit), **ARRAYS | changes)


def test_a_policy_with_two_closed_classes_is_valued_from_the_start():
    assert [model(start=[p, 1 - p]).value([0, 0]) for p in (1, 0.25)] == pytest.approx([10, 25])
    assert model().value([1, 1]) == pytest.approx(0) and model().value([1, 0]) == pytest.approx(30)


def test_the_optimum_is_found_past_such_a_policy():
    assert model().optimum == pytest.approx(30)
    assert model().action_values == pytest.approx(np.array([[-5, -3], [0, -6]]))


@pytest.mark.parametrize(("first", "optimum"), [(1, 10), (0.25, 25), (0, 30)])
def test_an_optimum_that_depends_on_the_first_state_is_that_from_the_start(first, optimum):
    apart = model(transitions=[[1, 0], [1, 0], [0, 1], [0, 1]], start=[first, 1 - first])
    assert apart.optimum == pytest.approx(optimum)


def test_a_small_chance_of_moving_is_not_lost_beside_that_of_staying():
    assert model().value([[1, 1e-20], [1, 3e-20]]) == pytest.approx(0.75 * 10 + 0.25 * 30)


def test_a_huge_penalty_hides_no_small_gain():
    assert model(rewards=[[1, 0], [1.001, -1e9]]).optimum == pytest.approx(10.01)


def test_a_trap_that_is_too_rare_to_weigh_is_refused_or_avoided():
    """Action 1 pays more, but sooner or later it leads to the second room, which is never left."""
    moves, rewards = [[1, 0], [1 - 1e-5, 1e-5], [0, 1], [0, 1]], [[1, 2], [0, 0]]
    assert model(transitions=moves, rewards=rewards).optimum == pytest.approx(10)
    moves[1] = [1, 1e-17]
    with pytest.raises(SpectrumError, match="lost in rounding"):
        _ = model(transitions=moves, rewards=rewards).optimum


@pytest.mark.parametrize("missing", [0, 1e-16, 1e-10])
def test_rounding_is_no_chance_of_ending(missing):
    endless = model(transitions=np.tile([0.3, 0.7 - missing], (4, 1)), continuing=False)
    with pytest.raises(SpectrumError, match="reaches state 0 and then never ends"):
        endless.value([0, 0])
    with pytest.raises(SpectrumError, match="never ends"):
        endless.process.exact(Table.of(TablePolicy(Rooms(), [[0, 1]] * 2, np.float32([[0.1, 0.9]] * 2))))


LEAVING = {"transitions": [[1, 0], [0, 0], [0, 1], [0, 1]], "continuing": False}
"""In the first room, action 1 ends the episode. The second is never met, and never left."""


def test_an_episode_that_ends_too_seldom_to_be_valued_is_refused():
    assert model(**LEAVING).value([[1 - 1e-6, 1e-6], [1, 0]]) == pytest.approx(1e6 - 1)
    with pytest.raises(SpectrumError, match="lost in rounding"):
        model(**LEAVING).value([[1 - 1e-12, 1e-12], [1, 0]])


def test_a_loop_is_refused_only_if_it_beats_ending():
    assert model(**LEAVING, rewards=[[-1, -5], [3, 3]]).optimum == pytest.approx(-5)
    assert model(**LEAVING, rewards=[[0, 5], [3, 3]]).optimum == pytest.approx(5)
    for rewards in ([1, 5], [0, -5]):
        with pytest.raises(SpectrumError, match="loop through state 0"):
            _ = model(**LEAVING, rewards=[rewards, [3, 3]]).optimum


def test_a_constraint_can_bound_a_loop_that_pays():
    """Ending allows four steps of the loop."""
    assert model(0.5, **LEAVING, costs=[[[1], [-4]], [[0], [0]]]).optimum == pytest.approx(4)
    with pytest.raises(SpectrumError, match="loop through state 0"):
        _ = model(0.5, **LEAVING, costs=[[[-1], [-4]], [[0], [0]]]).optimum


def test_episodes_must_end():
    ending = model(transitions=MOVES / 2, continuing=False)
    assert ending.optimum == pytest.approx(3) and ending.value([0, 0]) == pytest.approx(2)
    with pytest.raises(SpectrumError, match="every policy must end the episode"):
        model(continuing=False).value([0, 0])


class NoisySuite(Suite):
    """Each action leads to either room. The second earns 2 in place of 1, and makes a noise."""

    @cached_property
    def arrays(self):
        costs = np.tile([[0.0], [1.0]], (2, 1, 1)) - self.market.limit
        return ARRAYS | {"transitions": np.full((4, 2), 0.5), "rewards": [[1, 2], [1, 2]], "costs": costs}

    def finite_model(self):
        return FiniteModel.from_arrays(self.market, **self.arrays)


def test_a_suite_gets_its_constrained_optimum_and_critic_from_the_arrays():
    suite = NoisySuite(Rooms(limit=0.3), 100)
    assert suite.reference().value == pytest.approx(13) == suite.finite_model().optimum
    assert suite.exact(suite.agent("optimal")).value == pytest.approx(13)
    assert suite.finite_model().multipliers == pytest.approx([1]) and suite.plan.warmup > 0
    visits = suite.critic().visits(TablePolicy(suite.market, [0, 0]))
    assert suite.critic().judge(visits, visits.actions)[0] == pytest.approx([0, 0])
    assert visits.weights @ suite.critic().costs(visits, visits.actions) == pytest.approx([-3])
    with pytest.raises(SpectrumError, match="no policy can keep"):
        NoisySuite(Rooms(limit=-0.1), 100).reference()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transitions": MOVES[:3]}, r"transitions has shape \(3, 2\): pass shape \(4, 2\)"),
        ({"transitions": MOVES * [[1], [1], [0.9], [1]]}, "state 1 and action 0 add up to 0.9"),
        ({"transitions": MOVES + np.array([0.5, -0.5])}, "chances of 0 or more"),
        ({"transitions": MOVES * np.nan}, "add up to nan"),
        ({"rewards": [1, 2]}, r"rewards has shape \(2,\)"),
        ({"rewards": [[1, 0], [np.inf, 0]]}, "rewards holds inf"),
        ({"start": [1, 1]}, "start adds up to 2"),
        ({"limit": 0.5}, r"costs has shape \(2, 2, 0\): pass shape \(2, 2, 1\)"),
        ({"action_texts": ["stay"]}, "one for each of 2 actions"),
    ],
)
def test_wrong_arrays_are_refused(changes, message):
    with pytest.raises(SpectrumError, match=message):
        model(**changes)
