"""Staying in the first band pays 1 and interferes, staying in the second pays 0.2, and switching pays nothing."""

import numpy as np
from gymnasium.spaces import Discrete

from spectrum_baselines.toolkit import FiniteModel, Suite
from spectrum_envs.toolkit import RUNNING, Dynamics, Fields, Layout, Market, Metric, kernel, register_market, uniform


class Terms(Fields):
    first: int
    fee: float
    slip: float
    one_way: bool


class Place(Fields):
    band: int


class Info(Fields):
    interfered: bool


@kernel
def reset(p, state, rng):
    state.band = p.first


@kernel
def step(p, state, rng, action, info):
    stays, slips = action[0] == 0, uniform(rng, 0) < p.slip
    info.interfered = stays and state.band == 0
    reward = p.fee * stays * (0.2 if state.band else 1.0)
    if (slips or not stays) and not (p.one_way and state.band):
        state.band = 1 - state.band
    return reward, RUNNING


@kernel
def observe(p, state, observation):
    observation[0] = state.band


class Bands(Market):
    first: int = 0
    fee: float = 1.0
    slip: float = 0.0
    """The chance of changing band all the same."""
    one_way: bool = False
    """Whether the second band is never left."""
    limit: float | None = 0.5

    def lay_out(self):
        return Layout(
            Dynamics(reset, step, observe),
            Terms(first=self.first, fee=self.fee, slip=self.slip, one_way=self.one_way),
            state=Place.zeros(),
            info=Info.zeros(),
            streams=1,
            action_space=Discrete(2),
            levels=(2,),
            rate=1.0,
            metrics=(Metric("interference", "interfered", limit=self.limit),),
        )

    def decision_points(self):
        return np.array([[0.0], [1.0]], np.float32), np.ones((2, 2), bool)


class BandsSuite(Suite):
    def finite_model(self):
        market, slip = self.market, self.market.slip
        second = [[0, 1], [0, 1]] if market.one_way else [[slip, 1 - slip], [1, 0]]
        return FiniteModel.from_arrays(
            market,
            np.array([[1 - slip, slip], [0, 1], *second]),
            market.fee * np.array([[1, 0], [0.2, 0]]),
            np.eye(2)[market.first],
            continuing=True,
            costs=None if market.limit is None else np.array([[[1], [0]], [[0], [0]]]) - market.limit,
        )


register_market("Lab/Bands-v0", Bands, suite=BandsSuite, max_episode_steps=1000)
