"""A leaderboard's output folder: its saved jobs, the tracebacks of failed ones, and the reports of earlier runs."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from spectrum_envs import SpectrumError
from spectrum_envs.core.io.locks import sole_writer
from spectrum_envs.core.io.stored import read_record, write_record, write_text
from spectrum_experiments.board.reserve import reserved_room
from spectrum_experiments.reports.files import FILES
from spectrum_experiments.scoring.outcome import Outcome
from spectrum_experiments.scoring.results import RESULTS, Results


@contextmanager
def open_folder(path: Path, overwrite: bool) -> Iterator["Folder"]:
    """Take the folder for one run. This fails at once if another run has it, it holds other work, or it has no room."""
    if path.exists() and not path.is_dir():
        raise SpectrumError(f"{path} is a file: choose a folder for --out")
    with sole_writer(path / RESULTS):
        earlier_digest = None if overwrite else _earlier_digest(path)
        with reserved_room(path / "jobs") as free_reserve:
            yield Folder(path, earlier_digest, free_reserve)


def _earlier_digest(path: Path) -> str | None:
    """That of the run whose reports are in the folder, if there is one."""
    if (path / RESULTS).exists():
        return read_record(path / RESULTS, Results).digest
    if not (path / "jobs").is_dir() and any((path / name).exists() for name in FILES):
        raise SpectrumError(f"{path} holds other work: choose another --out, or pass --overwrite")
    return None


class Folder:
    """The output folder of one run, from `open_folder`."""

    def __init__(self, path: Path, earlier_digest: str | None, free_reserve: Callable[[], None]) -> None:
        self.path, self._jobs = path, path / "jobs"
        self._earlier_digest, self.free_reserve = earlier_digest, free_reserve
        self.write_error: SpectrumError | None = None
        """Set once a part of a job could not be saved, or only by giving up the reserve."""

    def load(self, key: str) -> Outcome | None:
        """None if the job must be run, which is also the remedy for a damaged file."""
        try:
            return read_record(self._jobs / f"{key}.json", Outcome)
        except SpectrumError:
            return None

    def save(self, key: str, outcome: Outcome) -> None:
        self.try_to_save(lambda: write_record(self._jobs / f"{key}.json", outcome))
        with suppress(OSError):
            (self.path / _traceback_file(key)).unlink()

    def try_to_save(self, write: Callable[[], None]) -> None:
        """If `write` fails, set `write_error`, give up the reserve and try once more."""
        try:
            write()
        except SpectrumError as error:
            self.write_error = self.write_error or error
            self.free_reserve()
            with suppress(SpectrumError):
                write()

    def save_traceback(self, key: str, text: str) -> str | None:
        """Keep a failed job's traceback. Returns its path within the folder, or None if it could not be written."""
        try:
            write_text(self.path / _traceback_file(key), text.encode(errors="backslashreplace").decode())
        except SpectrumError:
            return None
        return _traceback_file(key)

    def set_aside(self, digest: str) -> Path | None:
        """Move the reports of a different run out of the way, and return where to."""
        if self._earlier_digest in (None, digest):
            return None
        places = (self.path / "earlier" / str(number) for number in itertools.count(1))
        place = next(place for place in places if not place.exists())
        try:
            place.mkdir(parents=True)
            for name in FILES:
                if (self.path / name).exists():
                    (self.path / name).rename(place / name)
        except OSError as error:
            raise SpectrumError(f"cannot write {place}: {error.strerror}; free some space and run it again") from None
        return place


def _traceback_file(key: str) -> str:
    return f"tracebacks/{key}.txt"
