"""A trained agent, and its folder: `agent.json` and `weights.npz`. Loading runs no code."""

import zipfile
import zlib
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import SerializerFunctionWrapHandler, model_serializer

from spectrum_agents.catalogue import LEARNERS
from spectrum_agents.learner import diverged
from spectrum_envs import Agent, SpectrumError
from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.arrays import Array
from spectrum_envs.core.errors import unknown
from spectrum_envs.core.io.stored import read_record, record_text, uninterrupted, write_atomically
from spectrum_envs.core.market import Layout

RECORD, WEIGHTS = "agent.json", "weights.npz"
MAX_WEIGHT_BYTES = 2**30


class AgentRecord(Arguments):
    format: Literal["spectrum-gym-agent"] = "spectrum-gym-agent"
    version: Literal[1] = 1
    learner: str
    settings: dict[str, Any]
    env: str
    arguments: dict[str, Any]
    observation_space: str
    action_space: str
    seed: int
    steps: int
    seconds: float
    curve: tuple[tuple[int, float], ...]
    estimates: dict[str, Any] | None = None
    """What a learner that fits the market's arguments has found, by their names. Other learners' records lack it."""

    @model_serializer(mode="wrap")
    def _without_empty_estimates(self, usual: SerializerFunctionWrapHandler) -> Any:
        return {key: value for key, value in usual(self).items() if key != "estimates" or value is not None}


class TrainedAgent(NamedTuple):
    record: AgentRecord
    weights: dict[str, Array]

    def agent(self, layout: Layout) -> Agent:
        learner = LEARNERS[self.record.learner]
        if any(values.dtype.kind == "f" and np.isnan(values).any() for values in self.weights.values()):
            raise diverged(f"the weights of {self.record.learner} hold NaN")
        return learner.agent(layout, learner.parse(self.record.settings), self.weights)

    def notes(self, layout: Layout) -> tuple[str, ...]:
        learner = LEARNERS[self.record.learner]
        return learner.notes(layout, learner.parse(self.record.settings))

    def save(self, folder: Path) -> None:
        arrays: dict[str, Any] = self.weights
        # Both files are written in full before either takes its place, so a full disk leaves an earlier agent whole.
        with uninterrupted(), write_atomically(folder / RECORD) as record:
            record.write(record_text(self.record).encode())
            record.flush()
            with write_atomically(folder / WEIGHTS) as file:
                np.savez(file, **arrays)
                file.flush()
                (folder / RECORD).unlink(missing_ok=True)  # A folder that has a record is whole.

    @classmethod
    def load(cls, folder: Path) -> "TrainedAgent":
        if not (folder / RECORD).exists():
            for other in (path for path in (folder / "agent.zip", folder / "agent.pkl") if path.exists()):
                raise SpectrumError(f"{folder} holds an agent whose loading can run code: pass {other} to open it")
            raise SpectrumError(f"{folder} has no {RECORD}: pass a folder written by `spectrum-gym train`")
        record = read_record(folder / RECORD, AgentRecord)
        if record.learner not in LEARNERS:
            raise unknown(f"learner in {folder / RECORD}", record.learner, LEARNERS)
        try:
            with zipfile.ZipFile(folder / WEIGHTS) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_WEIGHT_BYTES:
                    raise ValueError(f"it unpacks to more than {MAX_WEIGHT_BYTES >> 30} GB")
            with np.load(folder / WEIGHTS, allow_pickle=False) as arrays:
                # On NumPy 2.0, release 0.1.0 stored a keyword of `savez` as one more array.
                return cls(record, {name: arrays[name] for name in arrays if name != "allow_pickle"})
        except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise SpectrumError(f"cannot read {folder / WEIGHTS} ({error}): restore it or train again") from None
