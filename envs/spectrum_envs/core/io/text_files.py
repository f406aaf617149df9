"""Reading users' text files, however their editor saved them."""

import codecs
import os
from contextlib import suppress
from pathlib import Path

from spectrum_envs.core.errors import SpectrumError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path, max_bytes: int, fallback: str | None = None) -> str:
    """The file's text with `\\n` line ends. `fallback` is the code page to try when it is not Unicode."""
    path = nameable(path)
    try:
        if not path.is_file():
            raise SpectrumError(f"{path} is not a file: check the path")
        if path.stat().st_size > max_bytes:
            raise SpectrumError(f"{path} is larger than the limit of {max_bytes >> 20} MB: shorten it")
        data = path.read_bytes()
    except OSError as error:
        raise SpectrumError(f"cannot read {path}: {error.strerror}; check the path") from None
    for encoding in filter(None, (_encoding(data), fallback)):
        try:
            return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
    raise SpectrumError(f"{path}, line {line}: the text is not UTF-8 or UTF-16; save the file as UTF-8")


def nameable(path: Path) -> Path:
    """A name that the locale cannot spell, such as an accented one under ASCII, is looked for in UTF-8."""
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        with suppress(UnicodeEncodeError):
            return Path(os.fsdecode(str(path).encode(errors="surrogateescape")))
    return path


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as a zero byte beside each ASCII character.
    even, odd = data[:1024:2].count(0), data[1:1024:2].count(0)
    if max(even, odd) > len(data[:1024]) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
