"""Room on the disk that a run holds, so that what it has trained can be saved even if the disk fills meanwhile."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from spectrum_envs import SpectrumError
from spectrum_envs.core.io.stored import write_atomically

RESERVE = ".reserve"
"""The file that holds the room. A killed run leaves it behind, and the next one takes it over."""
RESERVE_BYTES = 16 * 2**20


@contextmanager
def reserved_room(folder: Path) -> Iterator[Callable[[], None]]:
    """Hold the room in `folder` until the block ends, or until the function that it is given is called."""

    def free() -> None:
        (folder / RESERVE).unlink(missing_ok=True)

    if (folder / RESERVE).is_file():
        free()
    try:
        with write_atomically(folder / RESERVE) as file:
            file.write(os.urandom(RESERVE_BYTES))
    except SpectrumError as error:
        raise SpectrumError(f"a run needs {RESERVE_BYTES >> 20} MB to start, and {error}") from None
    try:
        yield free
    finally:
        free()
