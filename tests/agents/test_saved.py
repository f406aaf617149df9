import errno
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

from spectrum_agents.saved import WEIGHTS, TrainedAgent
from spectrum_envs import SpectrumError
from spectrum_experiments import evaluate

SAMPLE = Path(__file__).parents[1] / "stored" / "agent-1-network"


def test_weights_are_saved_and_loaded_alone_on_numpy_2_0(tmp_path, monkeypatch):
    agent, savez = TrainedAgent.load(SAMPLE), np.savez

    def savez_2_0(file, **arrays):
        """Every keyword is an array."""
        savez(file, **{name.replace("allow_pickle", "stray"): values for name, values in arrays.items()})

    monkeypatch.setattr(np, "savez", savez_2_0)
    agent.save(tmp_path)
    with np.load(tmp_path / WEIGHTS) as arrays:
        assert set(arrays) == set(agent.weights)


def test_the_array_that_numpy_2_0_added_is_ignored(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "agent")
    with zipfile.ZipFile(folder / WEIGHTS, "a") as archive, archive.open("allow_pickle.npy", "w") as member:
        np.save(member, False)
    assert TrainedAgent.load(folder).weights.keys() == TrainedAgent.load(SAMPLE).weights.keys()


def test_a_full_disk_leaves_the_earlier_agent_whole(tmp_path, monkeypatch):
    folder, other = shutil.copytree(SAMPLE, tmp_path / "agent"), TrainedAgent.load(SAMPLE.with_name("agent-1-table"))

    def full(file, **arrays):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(SpectrumError, match="No space left"):
        other.save(folder)
    assert {one.name: one.read_bytes() for one in folder.iterdir()} == {
        one.name: one.read_bytes() for one in SAMPLE.iterdir()
    }


@pytest.mark.parametrize("name", ["deep-q", "model-based", "ppo", "q-learning", "search", "tiles"])
def test_an_agent_with_nan_in_its_weights_is_not_scored(tmp_path, name):
    agent = TrainedAgent.load(SAMPLE.with_name(f"agent-1-{name}"))
    max((one for one in agent.weights.values() if one.dtype.kind == "f"), key=np.size).flat[0] = np.nan
    agent.save(tmp_path)
    with pytest.raises(SpectrumError, match="diverged"):
        evaluate(SAMPLE.with_name("scenario-1.toml"), tmp_path)
