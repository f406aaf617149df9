"""A command's output files. None is replaced unasked, and one that fails costs neither the others nor the result."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spectrum_envs import SpectrumError
from spectrum_envs.core.io.stored import write_atomically, write_text


class UnwrittenError(SpectrumError):
    """The work is done, but some of its output could not be made."""

    result: dict[str, Any]
    """What the command would have returned."""


def refuse_existing(paths: Iterable[Path], overwrite: bool) -> None:
    for path in paths:
        if path.exists() and not overwrite:
            raise SpectrumError(f"{path} already exists: choose another --out, or pass --overwrite")


class Outputs:
    """The last step of a command: `write` each file, and then `finish`."""

    def __init__(self) -> None:
        self.written: list[Path] = []
        self._stale: list[Path] = []
        self._failures: dict[str, list[str]] = {}
        """By cause, what could not be made."""

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        """An error ends only this block, and `finish` reports it."""
        try:
            yield
        except SpectrumError as error:
            self._failures.setdefault(str(error).removeprefix(f"cannot write {name}: "), []).append(name)
        except Exception as error:  # Drawing can raise anything.
            cause = " ".join(f"{type(error).__name__}: {error}".split())
            self._failures.setdefault(cause, []).append(name)

    def write(self, path: Path, make: Callable[[], str | bytes], overwrite: bool = True) -> None:
        with self.attempt(str(path)):
            contents = make()
            refuse_existing([path], overwrite)
            if isinstance(contents, str):
                write_text(path, contents)
            else:
                with write_atomically(path) as file:
                    file.write(contents)
            self.written.append(path)
        if overwrite and path not in self.written and os.path.isfile(path):
            self._stale.append(path)

    def finish(self, result: dict[str, Any], remedy: str = "") -> dict[str, Any]:
        """Return `result` if nothing failed. Otherwise raise an error that holds it, and names each failure."""
        if not self._failures:
            return result
        sentences = [f"cannot write {', '.join(names)}: {cause}" for cause, names in self._failures.items()]
        for state, paths in (("Written", self.written), ("Left as it was before this run", self._stale)):
            if paths:
                sentences.append(f"{state}: {', '.join(map(str, paths))}")
        error = UnwrittenError(". ".join(filter(None, [*sentences, remedy])))
        error.result = result
        raise error
