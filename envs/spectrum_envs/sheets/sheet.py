"""Named columns of a CSV file or a worksheet, however a spreadsheet or a monitoring tool laid it out."""

import contextlib
import csv
import io
import itertools
import logging
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.core.io.text_files import read_text
from spectrum_envs.sheets.workbook import worksheets

MAX_BYTES = 256 * 2**20

_HEAD_LINES, _HEAD_CHARACTERS = 200, 2**20
_DELIMITERS = (",", ";", "\t", "|")
_CODE_PAGES = (*(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949)), "mac-roman")
UNIT = re.compile(r"\s*[(\[].*[)\]]\s*$")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|average|avg|mean|min(imum)?|max(imum)?)\b", re.I)
_COMMENT = re.compile(r"\s*#(?!#*$|N/A|[A-Z/0]+[!?]$)")  # Not a spreadsheet's error, such as #DIV/0!
NUMBERED = re.compile(r"\s*#\s*\d")
"""A name such as `# 1`, which is no comment where names are expected."""
_DIGIT = re.compile(r"\d")
_KEY = re.compile(r"\s*\d|.*\d:\d\d")
_MANY_NAMES = 12


class Wanted(NamedTuple):
    """A column to look for: the one the user `named` under `option`, or else the first of the `usual` names."""

    option: str
    named: str | None
    usual: tuple[str, ...]


class Column(NamedTuple):
    path: Path
    name: str
    cells: list[str]
    lines: list[int]
    delimiter: str

    @property
    def heading(self) -> str:
        """The name without its case, spacing and unit."""
        return plain(UNIT.sub("", self.name))

    def error(self, row: int, problem: str) -> SpectrumError:
        where = f"{self.path}, line {self.lines[row]}"
        return SpectrumError(f"{where}: {shown(self.cells[row])} in column {shown(self.name)} {problem}")

    def only(self, rows: Sequence[int]) -> "Column":
        """These rows alone. They rise, so as many as there are is all of them."""
        if len(rows) == len(self.cells):
            return self
        return self._replace(cells=[self.cells[row] for row in rows], lines=[self.lines[row] for row in rows])


class Sheet:
    """A file whose header is the row, and whose delimiter the one, that shows the most `wanted` columns."""

    single_column = False
    """Whether one wanted name alone may be the header."""

    def __init__(self, path: Path, wanted: Sequence[Wanted], worksheet: str | None, decimal: str | None) -> None:
        self.path, self._source, self._warned = path, str(path), set[str]()
        self._text = self._worksheet(wanted, worksheet, decimal) or _decoded(path, wanted)
        if "\0" in self._text[:_HEAD_CHARACTERS].partition("\n")[0]:
            raise SpectrumError(f"{path} is not a text file: export it as CSV")
        header = self._header(self._text, wanted)
        if header is None:
            raise SpectrumError(
                f"{path} has no header in its first {_HEAD_LINES} lines: "
                "start it with a row that names two or more columns, separated by commas, semicolons or tabs"
            )
        _, self.header_line, self._delimiter, self.names = header

    def _worksheet(self, wanted: Sequence[Wanted], name: str | None, decimal: str | None) -> str | None:
        """The text of the one that has this `name`, or else of the only one with a `wanted` column."""
        found = worksheets(self.path, name, decimal)
        if found is None:
            if name is not None and self.path.is_file():
                raise SpectrumError(f"{self.path} is not a workbook: leave 'worksheet' out")
            return None
        headers = {title: self._header(sheet.text, wanted) for title, sheet in found.items()}
        fitting = [title for title, header in headers.items() if header and header[0][0]] or list(found)
        if len(fitting) > 1:
            raise SpectrumError(f"{self.path} has several worksheets: set 'worksheet' to one of {listed(fitting)}")
        text, uncalculated = found[fitting[0]]
        self._source += f", worksheet {shown(fitting[0])}"
        if uncalculated:
            raise SpectrumError(
                f"{self._source}: the formula in {uncalculated} has no stored result; "
                "recalculate and save the file in a spreadsheet program, or write values in place of formulas"
            )
        return text

    def _header(self, text: str, wanted: Sequence[Wanted]) -> tuple[tuple[int, ...], int, str, list[str]] | None:
        """Its rank, line, delimiter and names."""
        head = text[:_HEAD_CHARACTERS].split("\n")[:_HEAD_LINES]
        candidates = [
            (_rank(names, wanted, line), line, delimiter, names)
            for delimiter in _DELIMITERS
            for line, names in _possible_headers(head, delimiter)
        ]
        if self.single_column and not any(rank[0] for rank, *_ in candidates):
            lone = [([text.strip().strip('",;')], line) for line, text in enumerate(head, 1)]
            ranked = [(_rank(names, wanted, line), line, "\t", names) for names, line in lone]
            candidates += [
                candidate for candidate in ranked if candidate[0][0] or (any(candidate[3]) and not candidates)
            ]
        return max(candidates, key=lambda candidate: candidate[0], default=None)

    def announce(self, what: str) -> None:
        """Log what was read. Commands print it."""
        logging.getLogger("spectrum_envs.sheets").info("Read %s: %s", self._source, what)

    def header(self) -> Column:
        """The names, for reading as values."""
        return Column(self.path, "headings", self.names, [self.header_line] * len(self.names), self._delimiter)

    def matches(self, wanted: Wanted) -> list[int]:
        return _matches(self.names, wanted)

    def look_for(self, wanted: Wanted) -> int | None:
        matches = self.matches(wanted)
        if len(matches) > 1:
            twins = " and ".join(f"{index + 1} ({shown(self.names[index])})" for index in matches[:2])
            raise SpectrumError(
                f"{self.path}, line {self.header_line}: columns {twins} both fit; "
                f"give them different names, and set {wanted.option!r} to one"
            )
        return matches[0] if matches else None

    def find(self, wanted: Wanted, beside: Sequence[int] = ()) -> int:
        """The column's index. One that the user did not name may be the only one left `beside` the others."""
        index = self.look_for(wanted)
        others = [i for i, name in enumerate(self.names) if name and i not in beside]
        if index is None and wanted.named is None and beside and len(others) == 1:
            return others[0]
        if index is None or index in beside:
            choices = listed([self.names[i] for i in others], most=12)
            remedy = f"set {wanted.option!r} to one of {choices}" if choices else "add it"
            raise SpectrumError(
                f"{self.path}, line {self.header_line}: there is no column {shown(wanted.named or wanted.usual[0])}"
                f"{'' if index is None else ' left'}; {remedy}"
            )
        return index

    def columns(self, indices: Sequence[int], also: Sequence[int] = ()) -> list[Column]:
        """The cells under the header, without blank rows, notes, units, totals and repeats of the header.

        The columns in `also` follow the others, and have no say in which rows are data.
        """
        width, first = len(self.names), indices[0]
        cells: list[list[str]] = [[] for _ in (*indices, *also)]
        lines: list[int] = []
        pairs = list(zip(cells, (*indices, *also), strict=True))
        leading, marked = set(), {}
        for line, row in self._rows():
            if not row:
                continue
            if len(row) < width:
                row += [""] * (width - len(row))
            if not (row[first][:1].isdigit() and row[0][:1].isdigit()):
                if self._is_remark(row, indices):
                    continue
                if first and _COMMENT.match(row[0]) and not NUMBERED.match(row[0]):
                    marked[len(lines)] = row[0].strip()
            if first:
                leading.add(row[0])
            if len(row) > width and any(cell.strip() for cell in row[width:]):
                raise SpectrumError(
                    f"{self.path}, line {line}: the row has {len(row)} cells and the header {width}; "
                    f"put quotes around values that contain {self._delimiter!r}"
                )
            lines.append(line)
            for column, index in pairs:
                column.append(row[index].strip())
        comments = self._comments(marked, {cell.strip() for cell in leading}) if marked else set()
        if len(lines) == len(comments):
            raise SpectrumError(f"{self.path}, line {self.header_line}: no data follows the header; add some rows")
        data = [row for row in range(len(lines)) if row not in comments] if comments else range(len(lines))
        return [Column(self.path, self.names[i], column, lines, self._delimiter).only(data) for column, i in pairs]

    def _comments(self, marked: dict[int, str], leading: set[str]) -> set[int]:
        """Which rows of data that start with # are commented out. `#A1` is a name, unless other rows have `A1`."""
        unmarked = leading - set(marked.values()) - {""}
        own = [name for name in dict.fromkeys(marked.values()) if name[1:].strip() not in unmarked]
        names = {name for name in own if name[1:2].strip()}
        if spaced := [name for name in own if name not in names]:
            remedy = "remove the # if they are data"
            self._warn(f"{self.path}: the rows of {listed(spaced)} are skipped as comments; {remedy}")
        if names and unmarked:
            remedy = "put a space after the # if they are comments"
            self._warn(f"{self.path}: the rows of {listed(sorted(names))} are read as data; {remedy}")
        return {row for row, name in marked.items() if name not in names}

    def _warn(self, message: str) -> None:
        """Once, though the rows are gone through several times."""
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=2)

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        body = itertools.islice(io.StringIO(self._text), self.header_line, None)
        reader = csv.reader(body, delimiter=self._delimiter, skipinitialspace=True)
        line = self.header_line + 1
        try:
            for row in reader:
                following = self.header_line + reader.line_num + 1
                if following > line + 1:
                    _refuse_swallowed_rows(row, self._delimiter, len(self.names))
                yield line, row
                line = following
        except csv.Error:
            raise SpectrumError(f"{self.path}, line {line}: a quote is never closed; close or remove it") from None

    def _is_remark(self, row: list[str], indices: Sequence[int]) -> bool:
        filled = [cell for cell in map(str.strip, row) if cell]
        if not filled or (len(filled) == 1 and not filled[0][0].isdigit()):
            return True
        if _COMMENT.match(row[0]):
            whole_row = NUMBERED.match(row[0]) or (len(filled) > 2 and not any(row[len(self.names) :]))
            if 0 in indices or not whole_row or not _KEY.match(row[indices[0]]):
                return True
        chosen = [row[index].strip() for index in indices]
        if not any(map(_DIGIT.search, chosen)) or chosen == [self.names[index] for index in indices]:
            return True
        return bool(_SUMMARY.match(chosen[0] or filled[0]))


def plain(name: str) -> str:
    """A name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def listed(names: Collection[str], most: int = 6) -> str:
    """The first few, for a message."""
    return ", ".join([*map(shown, list(names)[:most]), *["..."] * (len(names) > most)])


def _refuse_swallowed_rows(row: list[str], delimiter: str, width: int) -> None:
    """A cell may span lines, but one that holds a whole row comes from a stray quote."""
    for cell in row:
        if any(part.count(delimiter) >= width - 1 and _DIGIT.search(part) for part in cell.split("\n")[1:]):
            raise csv.Error


def _matches(names: Sequence[str], wanted: Wanted) -> list[int]:
    """The columns that fit best: as written, then in any case, then with a unit in brackets left off."""
    spellings: tuple[Callable[[str], str], ...] = (str.strip, plain, lambda name: plain(UNIT.sub("", name)))
    for target in wanted.usual if wanted.named is None else (wanted.named,):
        for spell, goal in zip(spellings, (target.strip(), plain(target), plain(target)), strict=True):
            found = [index for index, name in enumerate(names) if goal and spell(name) == goal]
            if found:
                return found
    return []


def _possible_headers(head: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row of two or more names, with the line it ends on."""
    for start, text in enumerate(head):
        if delimiter in text:
            # A name may be wrapped over a few lines; a stray quote in a title must not hide the header.
            lines = (f"{line}\n" for line in head[start : start + 4])
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            with contextlib.suppress(csv.Error):
                names = [" ".join(name.split()) for name in next(reader)]
                if sum(map(bool, names)) > 1:
                    yield start + reader.line_num, names


def _rank(names: list[str], wanted: Sequence[Wanted], line: int) -> tuple[int, int, int]:
    worded = [name for name in names if name and not name[0].isdigit()]
    found = sum(bool(_matches(worded, column) or column.named in names) for column in wanted)
    # Hours and numbered cells make a long header with few words.
    filled = sum(map(bool, names))
    return found, filled if found and filled > _MANY_NAMES else len(worded), -line


def _decoded(path: Path, wanted: Sequence[Wanted]) -> str:
    """Digits are the same in every code page, so the right one is that which spells the `wanted` columns' names."""
    foreign = [plain(column.named) for column in wanted if column.named and not column.named.isascii()]
    for page in _CODE_PAGES if foreign else _CODE_PAGES[:1]:
        with contextlib.suppress(SpectrumError):
            text = read_text(path, MAX_BYTES, page)
            if all(name in plain(text[: _HEAD_CHARACTERS // 16]) for name in foreign):
                return text
    return read_text(path, MAX_BYTES, "latin-1")
