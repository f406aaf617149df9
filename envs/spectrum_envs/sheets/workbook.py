"""The worksheets of an .xlsx file, each as the CSV text that it would be saved as, with a line for each row."""

import csv
import datetime
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from spectrum_envs.core.errors import SpectrumError, shown, unknown
from spectrum_envs.core.io.text_files import nameable

MAX_UNPACKED_BYTES = 64 * 2**20

_MAX_ENTRIES = 8_000_000
_ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_CONTENTS = "xl/workbook.xml"
_TO_BE_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')
_SAVE_AS = "save it as .xlsx or CSV"


class Worksheet(NamedTuple):
    text: str
    uncalculated: str | None
    """The address of a formula whose result the file does not hold."""


def worksheets(path: Path, name: str | None, decimal: str | None) -> dict[str, Worksheet] | None:
    """The one with this `name`, or else all that are visible and not empty. None if the file is no workbook."""
    try:
        if not nameable(path).is_file():
            return None
        with nameable(path).open("rb") as file:
            start = file.read(len(_ZIP))
            data = start + file.read(MAX_UNPACKED_BYTES) if start == _ZIP else b""
    except OSError:
        return None  # The reader of text names the cause.
    if start == _COMPOUND:
        raise SpectrumError(f"{path} is an old .xls workbook, or has a password: {_SAVE_AS}, with no password")
    if start != _ZIP:
        return None
    if len(data) > MAX_UNPACKED_BYTES:
        raise _too_large(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and other parts that are not read.
            return _converted(path, data, name, decimal or ".")
    except (SpectrumError, ImportError, MemoryError):
        raise
    except Exception:  # The libraries report damage as many kinds of error.
        raise SpectrumError(f"{path} is not a text file, nor a workbook that can be opened: {_SAVE_AS}") from None


@functools.lru_cache(maxsize=2)  # A command reads its file several times.
def _converted(path: Path, data: bytes, name: str | None, decimal: str) -> dict[str, Worksheet]:
    import openpyxl

    stale = bool(_TO_BE_CALCULATED.search(_contents(path, data)))
    load = functools.partial(openpyxl.load_workbook, read_only=True, keep_links=False)
    with closing(load(io.BytesIO(data))) as written, closing(load(io.BytesIO(data), data_only=True)) as calculated:
        titles = [sheet.title for sheet in written.worksheets]
        if name is None:
            titles = [title for title in titles if written[title].sheet_state == "visible"]
        elif name in titles:
            titles = [name]
        else:
            raise SpectrumError(f"{path}: {unknown('worksheet', name, titles)}")
        found = {title: _worksheet(path, written[title], calculated[title], decimal, stale) for title in titles}
    found = {title: sheet for title, sheet in found.items() if sheet.text.strip()}
    if not found:
        raise SpectrumError(f"{path} has nothing in {', '.join(map(shown, titles))}: set 'worksheet' to one with data")
    return found


def _contents(path: Path, data: bytes) -> bytes:
    """The workbook's table of contents. A file that is too large is refused before any of it is unpacked."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if _CONTENTS not in archive.namelist():
            raise SpectrumError(f"{path} is an .ods, .xlsb or other zip file, which is not read: {_SAVE_AS}")
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise _too_large(path)
        if archive.testzip():  # It stops at the size that a part claims to have.
            raise zipfile.BadZipFile
        return archive.read(_CONTENTS)


def _worksheet(path: Path, written: Any, calculated: Any, decimal: str, stale: bool) -> Worksheet:
    """Programs that cannot calculate store no result for a formula, or 0 for each in a workbook marked `stale`."""
    rows, formulas = [], set[tuple[int, int]]()
    for row in _rows(path, written):
        rows.append([_spelt(cell.value, decimal) for cell in row])
        formulas |= {(cell.row, cell.column) for cell in row if cell.data_type == "f"}
    results = []
    for row in _rows(path, calculated) if formulas else ():
        results += [cell for cell in row if (getattr(cell, "row", 0), getattr(cell, "column", 0)) in formulas]
    for cell in results:
        rows[cell.row - 1][cell.column - 1] = _spelt(cell.value, decimal)
    missing = [cell for cell in results if cell.value is None and cell.data_type == "n"]
    if stale and not any(cell.value for cell in results):
        missing = results
    return Worksheet(_as_csv(path, rows), missing[0].coordinate if missing else None)


def _rows(path: Path, sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs state a wrong size.
    entries = 0
    for row in sheet.iter_rows():
        entries += len(row) + 1
        if entries > _MAX_ENTRIES:
            raise _too_large(path)
        yield row


def _as_csv(path: Path, rows: list[list[str]]) -> str:
    width = max(map(len, rows), default=0)
    if width * sum(map(any, rows)) > _MAX_ENTRIES:
        raise _too_large(path)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) if any(row) else [] for row in rows)
    return text.getvalue()


def _spelt(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return f"{value:.16g}".replace(".", decimal)
    if isinstance(value, datetime.datetime) and value.date() == datetime.date(1900, 1, 1):
        value -= datetime.datetime(1899, 12, 31)  # This is how 24:00 is stored.
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else " ".join(str(value).splitlines())


def _too_large(path: Path) -> SpectrumError:
    return SpectrumError(
        f"{path} is larger than the limit for a workbook, {MAX_UNPACKED_BYTES >> 20} MB unpacked and "
        f"{_MAX_ENTRIES:,} entries with the empty ones: save its data as CSV"
    )
