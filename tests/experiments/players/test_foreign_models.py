"""Exported modules, SBX's models, and networks that have diverged."""

import json
import sys
import types
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecNormalize

from spectrum_agents import make_sb3_env
from spectrum_envs import SpectrumError
from spectrum_experiments import evaluate
from spectrum_experiments.players.lookup import make_player
from spectrum_experiments.tasks.scenario import resolve

SPOT = "Spectrum/spot-light-v0"

pytestmark = [pytest.mark.usefixtures("outside"), pytest.mark.filterwarnings("ignore::FutureWarning")]


def exact(agent):
    return evaluate(SPOT, agent, episodes=2)["exact"]


class Masked(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.scores = torch.nn.Linear(1, 42)

    def forward(self, observations, mask):
        return self.scores(9 * observations).masked_fill(~mask, -torch.inf)


def exported(module, *inputs, **more):
    return torch.export.export(module.eval(), inputs, **more)


ANY_BATCH = {"dynamic_shapes": ({0: torch.export.Dim("lanes")},)}
FORMS = {
    "program": lambda net: exported(net, torch.zeros(3, 1), **ANY_BATCH),
    "module": lambda net: exported(net, torch.zeros(3, 1), **ANY_BATCH).module(),
    "fixed batch": lambda net: exported(net, torch.zeros(50, 1)).module(),
    "part": lambda net: torch.nn.Sequential(exported(net, torch.zeros(64, 1)).module(), torch.nn.Dropout()),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_exported_module_scores_as_its_original(form):
    assert exact(FORMS[form](Masked().scores)) == exact(Masked().scores) != 0


def test_one_that_was_exported_for_a_single_observation_or_with_masks_does_too():
    scenario, seen, masks = resolve(SPOT), torch.zeros(5, 1), torch.ones(5, 42, dtype=bool)
    points = scenario.market.decision_points()
    original, *others = (
        make_player(scenario, agent, {}, 0, print).agent.act(*points).tolist()
        for agent in (
            Masked(),
            exported(Masked(), seen, masks),
            exported(Masked(), seen, kwargs={"mask": masks}),
            exported(Masked(), seen[0], masks[0]),
        )
    )
    assert others == [original] * 3 and len(set(original)) > 2


def test_a_file_of_torchs_own_is_named_as_one():
    torch.save(Masked().state_dict(), "weights.pt")
    torch.export.save(FORMS["program"](Masked().scores), "program.pt2")
    for path in ("weights.pt", "program.pt2"):
        with pytest.raises(SpectrumError, match=r"written by torch.*file\.py:module"):
            exact(path)


def test_one_nan_among_the_scores_is_named_with_its_observation():
    class Spoilt(Masked):
        def forward(self, observations):
            scores = self.scores(observations)
            scores[observations[:, 0] == 0.5, 3] = torch.nan
            return scores

    with pytest.raises(SpectrumError, match=r"NaN for the observation \[0.5\]"):
        exact(Spoilt())


def test_nan_in_weights_or_statistics_is_refused_whatever_holds_them():
    class Own(ActorCriticPolicy):
        pass

    module, own = Masked(), A2C(Own, gym.make(SPOT))
    normalised = A2C("MlpPolicy", VecNormalize(make_sb3_env(SPOT, 2, 0)))
    module.scores.bias.data[7] = own.policy.action_net.bias.data[7] = normalised.env.obs_rms.var[0] = np.nan
    for agent in (module, own, normalised):
        with pytest.raises(SpectrumError, match="diverged"):
            exact(agent)


def test_nan_in_a_flax_train_state_is_refused(monkeypatch):
    """As in SBX, whose policies have no torch parameters."""
    leaves = types.SimpleNamespace(tree_leaves=lambda tree: list(tree.values()))
    monkeypatch.setitem(sys.modules, "jax", types.SimpleNamespace(tree_util=leaves))
    model = A2C("MlpPolicy", gym.make(SPOT))
    model.policy.actor_state = types.SimpleNamespace(apply_fn=None, params={"bias": np.array([0.0, np.nan])})
    with pytest.raises(SpectrumError, match="diverged"):
        exact(model)


def without_torch_weights(module):
    """A zip as SBX lays one out, whose policy class is said to come from that module."""
    model = A2C("MlpPolicy", gym.make(SPOT), seed=0)
    model.save("whole.zip")
    with zipfile.ZipFile("whole.zip") as whole, zipfile.ZipFile("model.zip", "w") as archive:
        data = json.loads(whole.read("data"))
        data["policy_class"]["__module__"] = module
        archive.writestr("data", json.dumps(data))
    return model


def test_an_sbx_zip_is_loaded_by_the_class_of_its_algorithm(monkeypatch):
    model, sbx = without_torch_weights("sbx.ppo.policies"), types.ModuleType("sbx")
    sbx.ppo, sbx.SAC = types.ModuleType("sbx.ppo"), type("SAC", (), {})
    sbx.PPO = type("PPO", (), {"load": {Path("model.zip"): model}.get})
    monkeypatch.setitem(sys.modules, "sbx", sbx)
    assert exact("model.zip") == exact(model)


@pytest.mark.parametrize(
    ("module", "words"), [("sbx.ppo.policies", "needs the module 'sbx'"), ("lab", "that saved it")]
)
def test_a_zip_that_cannot_be_loaded_here_says_what_can(module, words, monkeypatch):
    without_torch_weights(module)
    monkeypatch.setitem(sys.modules, "sbx", None)
    with pytest.raises(SpectrumError, match=words):
        exact("model.zip")
