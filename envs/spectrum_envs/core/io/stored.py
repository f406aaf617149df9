"""Versioned JSON records, and writes that leave either the old file or the whole new one."""

import json
import os
import signal
import threading
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.core.io.text_files import read_text

MAX_RECORD_BYTES = 256 * 2**20

_PARTIAL_FILES: set[Path] = set()
_COMMITTING = threading.RLock()

R = TypeVar("R", bound=Arguments)


@contextmanager
def write_atomically(path: Path) -> Iterator[BinaryIO]:
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            _PARTIAL_FILES.add(partial)
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
            _PARTIAL_FILES.discard(partial)
    except OSError as error:
        raise SpectrumError(
            f"cannot write {path}: {error.strerror or error}; free some space or choose another place"
        ) from None


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C waits until the block is over: for a few quick writes that are whole only together."""
    handler, pressed = signal.getsignal(signal.SIGINT), []
    defers = callable(handler) and threading.current_thread() is threading.main_thread()
    with _COMMITTING:
        if defers:
            signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
        try:
            yield
        finally:
            if defers:
                signal.signal(signal.SIGINT, handler)
    if pressed:
        signal.raise_signal(signal.SIGINT)


def abandon_writes() -> None:
    """For a thread that is about to end the process without unwinding it."""
    _COMMITTING.acquire()
    for partial in list(_PARTIAL_FILES):
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with write_atomically(path) as file:
        file.write(text.encode(errors="surrogateescape"))


def write_together(files: Mapping[Path, bytes]) -> None:
    """No file takes its place until the disk has had room for all. The first is the last to appear."""
    with ExitStack() as pending:
        for path, contents in files.items():
            file = pending.enter_context(write_atomically(path))
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())


def record_text(record: Arguments) -> str:
    return record.model_dump_json(indent=1) + "\n"


def write_record(path: Path, record: Arguments) -> None:
    write_text(path, record_text(record))


def read_record(path: Path, model: type[R]) -> R:
    """Read what `write_record` wrote. `model` has the fields `format` and `version`, with defaults."""
    try:
        data = json.loads(read_text(path, MAX_RECORD_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise SpectrumError(f"{path} is cut short or is not JSON ({error}): restore it or make it again") from None
    expected = model.model_fields["format"].default
    if not isinstance(data, dict) or data.get("format") != expected:
        raise SpectrumError(f"{path} is not a {expected} file: check the path")
    return parse_versioned(path, model, data)


def parse_versioned(path: Path, model: type[R], data: dict[str, Any]) -> R:
    version, newest = data.get("version"), model.model_fields["version"].default
    if isinstance(version, int) and version > newest:
        raise SpectrumError(
            f"{path} has format version {shown(version)}, and this release reads up to {newest}: upgrade spectrum-gym"
        )
    try:
        return model.parse(data)
    except SpectrumError as error:
        raise SpectrumError(f"{path}: {error}") from None
