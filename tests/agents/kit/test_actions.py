import numpy as np
import pytest
import torch
from gymnasium import spaces
from scipy import fft, stats

from spectrum_agents.kit.actions import COSINES, choices_of, cosines, ordered_components, waves
from spectrum_experiments import make_task


def test_a_continuous_component_has_no_choices():
    found = [choices_of(one) for one in (spaces.Discrete(5), spaces.MultiDiscrete([3, 2]), spaces.Box(-1, 1, (2,)))]
    assert found == [(5,), (3, 2), (0, 0)]


def test_prices_are_in_order_and_a_list_of_evictions_is_not():
    assert ordered_components(make_task("spot-light")) == [True]
    assert ordered_components(make_task("hotspot-strict")) == [False]


@pytest.mark.parametrize(("count", "used"), [(8, 0), (9, 3), (20, 6), (42, 8)])
def test_the_cosines_are_those_of_the_discrete_cosine_transform(count, used):
    expected = np.zeros((count, COSINES))
    expected[:, :used] = fft.dct(np.eye(count))[:, 1 : used + 1] / 2 / np.sqrt(np.arange(1, used + 1))
    assert cosines(count, count) == pytest.approx(expected)
    padded = cosines(torch.tensor([50, count])[:, None, None], 50, torch)
    assert padded[1, :count].numpy() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("rounding", [{}, {"origin": 0, "order": "C"}])
def test_waves_are_a_line_a_parabola_and_cosines_of_falling_size(rounding):
    place = np.linspace(-1, 1, 21)
    transform = fft.dct(np.eye(21), type=1)[:, 3:6] / np.r_[1, np.full(19, 2), 1][:, None]
    expected = stats.zscore(np.column_stack([place, place**2, transform])) / np.arange(1, 6) ** 1.3
    assert waves(21, 5, 1.3, **rounding) == pytest.approx(expected)


def test_few_options_get_just_enough_waves_for_any_advantages():
    assert waves(9, 12, 1).shape == (9, 8) and np.linalg.matrix_rank(waves(9, 12, 1)) == 8
