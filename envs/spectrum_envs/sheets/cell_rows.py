"""A fleet's sheet: a row a cell, and a column an argument."""

import difflib
import json
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from spectrum_envs.core.arguments import names_file
from spectrum_envs.core.errors import SpectrumError, shown, unknown
from spectrum_envs.sheets.quantities import Decimal, is_number, mostly_numbers, numbers
from spectrum_envs.sheets.series import is_total
from spectrum_envs.sheets.sheet import NUMBERED, UNIT, Column, Sheet, Wanted, listed, plain
from spectrum_envs.sheets.time_columns import TIMES

NAME = "name"

_NAMES = (NAME, "cell", "cell name", "cell id", "site", "site name", "site id", "id", "label")
_REMARKS = re.compile(r"(remark|note|comment|description|bemerkung(en)?|kommentare?)s?\d*")
_SENTENCE = re.compile(r".*:.*|.*[.!]|\S+(\s+\S+){3,}", re.DOTALL)
_WORDS = {"true": True, "false": False, "null": None}
_MISSPELT = 0.75
"""How much alike, by `difflib`, a heading and an argument's name must be for the one to be meant as the other."""


class _CellSheet(Sheet):
    """Its rows need not start with a number, so fewer of them count as remarks."""

    single_column = True

    def __init__(
        self, path: Path, arguments: Sequence[str], worksheet: str | None, decimal: Decimal | None, most: int
    ) -> None:
        wanted = [Wanted(NAME, None, _NAMES), *(Wanted(name, None, (name,)) for name in arguments)]
        super().__init__(path, wanted, worksheet, decimal)
        self._most = most
        self.keys = [_argument(name, arguments) for name in self.names]
        """For each column its argument, or `NAME`, or None."""
        # A first column with no heading is a data frame's index.
        if not self.names[0] and NAME not in self.keys:
            self.keys[0] = NAME

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        count = 0
        for line, row in super()._rows():
            entries = [cell.strip() for cell in row]
            count += any(entries)
            if count > 2 * self._most:
                raise _too_many(self.path, self._most)
            if any(entries) and self._is_cell(entries, f"{self.path}, line {line}"):
                yield line, row

    def _is_cell(self, row: list[str], where: str) -> bool:
        """Warns of every row that is skipped though it could have been meant as a cell."""
        filled = [cell for cell in row if cell]
        keyed = [(key, cell) for key, cell in zip(self.keys, row, strict=False) if cell]
        names = [cell for key, cell in keyed if key == NAME]
        units = all((UNIT.fullmatch(cell) or cell == "-") and not any(map(str.isdigit, cell)) for cell in filled)
        if units or filled == list(filter(None, self.names)):
            return False
        numbered = self.keys[0] == NAME and NUMBERED.match(row[0]) and (len(filled) > 1 or row[0][1:].strip().isdigit())
        if row[0].startswith("#") and len(filled) == 1 and not numbered:
            return False
        if row[0].startswith("# ") and not numbered:
            return _skipped(where, row[0], "remove the # if it is one")
        # Free text can call a row a total where the row has no name, or where the text leads the row.
        leading = self.keys[0] != NAME and not _REMARKS.fullmatch(plain(self.names[0]))
        labels = [*row[:leading], *(names or [cell for key, cell in keyed if key is None])]
        if any(is_total(label, where) for label in dict.fromkeys(labels)):
            return False
        if any(key not in (NAME, None) for key, _ in keyed):
            worded = " " in row[0] and not row[0].startswith(("[", "{")) and not is_number(row[0])
            note = worded and len(filled) == 1 < len(self.names) and not names_file(row[0])
        else:
            note = bool(keyed) and (not names or len(row) == 1 or bool(_SENTENCE.fullmatch(names[0])))
            if names and not note and " " in names[0] and not numbered:
                warnings.warn(
                    f"{where}: {shown(names[0])} is read as a cell with no changes; put # before it if it is a note",
                    stacklevel=2,
                )
        return _skipped(where, filled[0], "give it a value if it is one") if note else True

    def _is_remark(self, row: list[str], indices: Sequence[int]) -> bool:
        return False


def cell_rows(
    path: Path, arguments: Sequence[str], worksheet: str | None, decimal: Decimal | None, most: int
) -> list[tuple[str, dict[str, Any]]]:
    """Where each cell stands in the file, and the `arguments` that it sets. An empty entry sets nothing."""
    sheet = _CellSheet(path, arguments, worksheet, decimal, most)
    where, columns = f"{path}, line {sheet.header_line}", dict[str, Column]()
    if not set(sheet.keys) - {NAME, None} and sheet.matches(Wanted("time_column", None, TIMES)):
        raise SpectrumError(f"{where}: the file holds loads over time, and no arguments: pass it as 'loads', not 'csv'")
    for place, (key, column) in enumerate(zip(sheet.keys, sheet.columns(range(len(sheet.names))), strict=True)):
        if len(column.cells) > most:
            raise _too_many(path, most)
        if key is None:
            if place or column.name:
                _skip_text(column, arguments, where)
        elif key in columns and key != NAME:
            raise SpectrumError(
                f"{where}: {shown(columns[key].name)} and {shown(column.name)} are both {key}: keep one"
            )
        else:
            columns.setdefault(key, column)
    names = columns.pop(NAME, None)
    if not columns:
        raise SpectrumError(f"{where}: no column is an argument; add one, such as {arguments[0]}")
    lines = next(iter(columns.values())).lines
    rows: list[dict[str, Any]] = [
        {NAME: name} if name else {} for name in (names.cells if names else [""] * len(lines))
    ]
    numeric = [[i for i, cell in enumerate(column.cells) if is_number(cell)] for column in columns.values()]
    found = numbers([column.only(places) for column, places in zip(columns.values(), numeric, strict=True)], decimal)
    for (key, column), places, values in zip(columns.items(), numeric, found, strict=True):
        known = dict(zip(places, values.tolist(), strict=False))
        for i, cell in enumerate(column.cells):
            if cell:
                rows[i][key] = _number(known[i], cell) if i in known else _worded(key, column, i)
    sheet.announce(f"{len(rows):,} {'cell' if len(rows) == 1 else 'cells'}, setting {listed(columns)}")
    return [(f"{path}, line {line}", row) for line, row in zip(lines, rows, strict=True)]


def _argument(heading: str, arguments: Sequence[str]) -> str | None:
    """In any case and spacing, with or without a unit. The market judges what follows a dot."""
    known = dict.fromkeys(map(plain, _NAMES), NAME) | {plain(name): name for name in arguments}
    bare = UNIT.sub("", re.sub(r"\[(\d+)\]", r".\1", heading))
    head, dot, rest = bare.partition(".")
    if plain(bare) in known:
        return known[plain(bare)]
    if dot and known.get(plain(head), NAME) != NAME:
        return f"{known[plain(head)]}.{'_'.join(rest.lower().split())}"
    return None


def _skip_text(column: Column, arguments: Sequence[str], where: str) -> None:
    """A column that is no argument must be free text: one that may have been meant as an argument is refused."""
    heading, known = column.heading, {plain(name): name for name in arguments}
    if not _REMARKS.fullmatch(heading):
        for near in difflib.get_close_matches(heading, known, n=1, cutoff=_MISSPELT):
            raise SpectrumError(f"{where}: unknown column {shown(column.name)}: did you mean {known[near]!r}?")
        values = any(cell.startswith(("[", "{")) or cell.lower() in _WORDS or names_file(cell) for cell in column.cells)
        if values or mostly_numbers(column.cells):
            raise SpectrumError(f"{where}: {unknown('column', column.name, [*arguments, NAME])}")
    if column.name or any(column.cells):
        warnings.warn(f"{where}: column {shown(column.name)} is not an argument, and is skipped", stacklevel=2)


def _skipped(where: str, text: str, remedy: str) -> bool:
    warnings.warn(f"{where}: {shown(text)} is not read as a cell; {remedy}", stacklevel=2)
    return False


def _number(value: float, cell: str) -> float:
    value = value / 100 if "%" in cell else value
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _worded(key: str, column: Column, row: int) -> Any:
    """A list or a dict in JSON, a truth value, a file beside the sheet, or a word."""
    cell = column.cells[row]
    if cell.startswith(("[", "{")):
        try:
            return json.loads(cell)
        except (ValueError, RecursionError):
            raise column.error(row, "is not valid JSON: write a list as [1, 2.5]") from None
    if names_file({key: cell}):
        return str(column.path.parent / Path(cell).expanduser())
    return _WORDS.get(cell.lower(), cell)


def _too_many(path: Path, most: int) -> SpectrumError:
    return SpectrumError(f"{path} has more than {most:,} cells: give at most that many")
