"""The trained agents that a run keeps in its output folder: where each goes, and whether it is still its job's."""

import base64
import hashlib
import itertools
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from spectrum_envs import SpectrumError
from spectrum_envs.core.io.stored import write_together
from spectrum_experiments.board.code import contents_digest, unchanged
from spectrum_experiments.board.jobs import Job

AGENTS = "agents"


class KeptAgents:
    """Each goes to `agents/ROW/SCENARIO/SEED`, perhaps with a suffix. `jobs/KEY.kept` lists its files' digests."""

    def __init__(self, folder: Path, jobs: Iterable[Job]) -> None:
        trained = [job for job in jobs if job.keep]
        self._folder = folder
        self._rows = _file_names(job.row for job in trained)
        self._scenarios = _file_names(job.scenario.name for job in trained)
        self.troubles: list[str] = []
        """A line for each agent that could not be saved."""

    def holds(self, key: str) -> bool:
        """Whether the agent of the job with this key is there, as that job saved it."""
        try:
            digests = dict(json.loads(self._listing(key).read_bytes()))
            return unchanged({str(self._folder / name): digest for name, digest in digests.items()}, [])
        except (OSError, ValueError, TypeError):
            return False

    def path_of(self, key: str) -> Path:
        """What `evaluate` opens the agent by, which this folder `holds`: its own folder, or its zip or pickle."""
        files = [self._folder / name for name in json.loads(self._listing(key).read_bytes())]
        return next((file for file in files if file.stem.isdecimal()), files[0].parent)

    def save(self, key: str, job: Job, files: Mapping[str, str]) -> None:
        """`files` are in base 64, by their paths within the scenario's folder. Another run's agent is moved aside."""
        home = Path(AGENTS, self._rows[job.row], self._scenarios[job.scenario.name])
        self._set_aside(home, job.training_seed)
        contents = {home / name: base64.b64decode(text) for name, text in files.items()}
        digests = {path.as_posix(): contents_digest(data) for path, data in contents.items()}
        listing = {self._listing(key): json.dumps(digests).encode()}
        write_together(listing | {self._folder / path: data for path, data in contents.items()})

    def _listing(self, key: str) -> Path:
        return self._folder / "jobs" / f"{key}.kept"

    def _set_aside(self, home: Path, seed: int) -> None:
        earlier = [old for old in (self._folder / home).glob(f"{seed}*") if re.match(rf"{seed}(?!\d)", old.name)]
        earlier = [old for old in earlier if old.is_file() or any(old.iterdir())]  # A failed save leaves a folder.
        places = (self._folder / "earlier" / home / str(number) for number in itertools.count(1))
        place = next(place for place in places if not any(place.glob(f"{seed}*")))
        try:
            for old in earlier:
                place.mkdir(parents=True, exist_ok=True)
                old.rename(place / old.name)
        except OSError as error:
            raise SpectrumError(f"cannot write {place}: {error.strerror}; free some space") from None


def _file_names(names: Iterable[str]) -> dict[str, str]:
    """For each name, one that is safe on every file system. Those that would be alike get a digest as well."""
    plain = {name: re.sub(r"[^\w.]+", "-", name).strip("-.")[:60] for name in names}
    taken = [text.casefold() for text in plain.values()]
    return {
        name: text if text and taken.count(text.casefold()) == 1 else f"{text}_{_short_digest(name)}"
        for name, text in plain.items()
    }


def _short_digest(name: str) -> str:
    return hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
