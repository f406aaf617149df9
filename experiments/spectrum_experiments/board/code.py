"""The code that a job depends on: found by reading before it runs, and as it was loaded afterwards."""

import functools
import hashlib
import importlib
import os
import pickletools
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from spectrum_envs.core.compile.sources import OURS, Imports, absolute, is_installed, locate, our_imports, read
from spectrum_experiments.scoring.results import RESULTS

_TORCH = ("torch", "torch._dynamo")  # Torch imports the second when an optimiser is first made.
SLOW_IMPORTS = {
    "sb3_contrib": (*_TORCH, "stable_baselines3", "sb3_contrib"),
    "stable_baselines3": (*_TORCH, "stable_baselines3"),
    "torch": _TORCH,
}
"""The libraries that take seconds to import, each with all that comes with it."""

_OUR_STRING = re.compile(rb"[\"'](spectrum_[a-z]+(?:\.\w+)+)[:\"']")
_MODULE_STRING = re.compile(r"(\.*[^\W\d][\w.]*)(?::[\w./-]+)?")
_NAMED_FILES = (".py", ".toml", ".yaml", ".yml", ".json", ".ini", ".cfg")
_GENERATED = "_remote_module_non_scriptable"
"""Torch writes this module to a temporary folder on import."""


class Reach(Imports):
    """A job reaches more than a kernel: imports inside functions, what a string names, and libraries' versions."""

    def add_reference(self, reference: str) -> Self:
        """`file.py:NAME` or `module:NAME`."""
        source = reference.rpartition(":")[0]
        if not source.endswith(".py"):
            return self.add_modules([source])
        file = Path(source).resolve()
        self.folders.insert(0, str(file.parent))
        return self.add_file(file, file.parent)

    def add_pickle(self, pickled: bytes) -> Self:
        words = []
        with suppress(ValueError):  # A damaged pickle fails where it is loaded.
            words = sorted({word for _, word, _ in pickletools.genops(pickled) if isinstance(word, str)})
        # Code in a pickle names the script that it came from, which it no longer needs.
        self.add_strings(word for word in words if not (word.endswith(".py") and os.path.isabs(word)))
        return self

    def add_strings(self, strings: Iterable[str], package: str = "", file: Path | None = None) -> None:
        """Each may name a module, or a file: from beside `file`, or from one of the folders."""
        places = [(file.parent, self.files[file])] if file else []
        places += [(Path(folder), Path(folder)) for folder in self.folders]
        for text in strings:
            if text.endswith(_NAMED_FILES) and os.path.basename(text) != RESULTS:
                for folder, root in places:
                    if os.path.isfile(folder / text):
                        self.add_file(Path(os.path.abspath(folder / text)), root)
            if match := _MODULE_STRING.fullmatch(text):
                self.add_modules(absolute([match[1]], package))

    def slow_imports(self) -> tuple[str, ...]:
        return next((names for library, names in SLOW_IMPORTS.items() if library in self.libraries), ())

    def _add_module(self, name: str) -> None:
        super()._add_module(name)
        if name in self.libraries:  # Installing another version writes this file anew.
            status = self.libraries[name].stat()
            self.parts[name] = repr((status.st_size, status.st_mtime_ns)).encode()
        self.add_modules([name.rpartition(".")[0]])  # A module runs its packages too.

    def _imported_by_ours(self, module: str) -> list[str]:
        return _named_by_ours(module)


def our_version() -> str:
    """A digest of all our code and settings as they are on disk now, the same wherever they are installed."""
    digest = hashlib.sha256()
    for home in map(_home, OURS):
        for file in sorted([*home.rglob("*.py"), *home.rglob("*.toml")]):
            digest.update(file.relative_to(home).as_posix().encode() + read(file).replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


def loaded_sources(since: float) -> dict[str, str]:
    """A digest of each module of the user's in this process, by path. One edited after `since` matches nothing."""
    sources, homes = {}, [*map(_home, OURS)]
    for name, module in list(sys.modules.items()):
        path = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(path, str) and name != _GENERATED and not is_installed(file := Path(os.path.abspath(path))):
            with suppress(OSError):
                if not any(map(file.is_relative_to, homes)):
                    sources[str(file)] = file_digest(file) if file.stat().st_mtime <= since else "edited"
    return sources


def unchanged(digests: Mapping[str, str], folders: Sequence[str]) -> bool:
    """Whether each file still has its digest. A relative path is sought in `folders`, and then here."""
    for path, digest in digests.items():
        files = (Path(folder, path) for folder in (*folders, "."))
        if file_digest(next((file for file in files if os.path.isfile(file)), None)) != digest:
            return False
    return True


def file_digest(file: Path | None) -> str:
    return contents_digest(read(file))


def contents_digest(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()[:24]


@functools.cache
def _named_by_ours(module: str) -> list[str]:
    file = locate(module)
    if file is None or module == "spectrum_experiments":  # That names every command, and imports one only when asked.
        return []
    source = read(file)
    # A package's own file registers every market by name, and a job adds its own.
    strings = [] if file.name == "__init__.py" else _OUR_STRING.findall(source)
    return [*our_imports(source, in_functions=True), *map(bytes.decode, strings)]


def _home(package: str) -> Path:
    return Path(os.path.abspath(importlib.import_module(package).__path__[0]))
