"""Columns of numbers, with either decimal mark, grouped digits and a unit or currency sign."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import Literal

import numpy as np

from spectrum_envs.core.arrays import Floats
from spectrum_envs.sheets.sheet import Column

Decimal = Literal[".", ","]

_MISSING = {"", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "#n/a", "nan", "null", "none", "undefined", "\\n"}
_DECORATION = re.compile(r"""^'|^="|"$|[$€£¥₹%]|(?<=\d)[ '\u2019](?=\d{3}(?!\d))""")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:\{group}\d\d\d?)*\{group}\d{{3}})(?:\{mark}\d*)?|\{mark}\d+)(?:e[+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_USUAL_MARKS = {",": ".", ";": ","}
_DECORATED = {mark: re.compile(rf"[^0-9{mark}\n]") for mark in ".,"}
_CLEARLY_DECIMAL = re.compile(r"[.,](?!\d{3}(?!\d))|^0[.,]", re.MULTILINE)
_LARGEST = 1e100
_UNDECORATED = re.compile(r"[\d.,]*")
_ANY_NUMBER = re.compile(r"""(?:'|=")?[-+\u2212($€£¥₹\s]*[.,]?\d[\d.,'\u2019\s]*(?:e[-+]?\d+)?[$€£¥₹%)"\s]*""", re.I)
_WHOLE = re.compile(r"[0-9]*|[0-9]+\.0")
_SAMPLE = 200


def numbers(columns: Sequence[Column], decimal: Decimal | None, relative: bool = False) -> list[Floats]:
    """Each column's values, with NaN where one is missing. The columns share one decimal mark.

    `relative` says that only the ratios of the values matter, so a factor of 1,000 on all of them does not.
    """
    if len(columns) == 1 and (found := _undecorated(columns[0], decimal)) is not None:
        return [found]
    spellings = [{cell: _bare(cell) for cell in dict.fromkeys(column.cells)} for column in columns]
    mark = decimal or _decimal_mark(columns, spellings, relative)
    return [_values(column, bare, mark) for column, bare in zip(columns, spellings, strict=True)]


def is_number(cell: str) -> bool:
    """Whether it looks like one, with either decimal mark."""
    return bool(_ANY_NUMBER.fullmatch(unicodedata.normalize("NFKC", cell)))


def is_whole(cells: Sequence[str]) -> bool:
    """Whether a column holds bare whole numbers, as counts and ids are written, and nothing else."""
    return any(cells) and all(map(_WHOLE.fullmatch, cells))


def mostly_numbers(cells: Sequence[str]) -> bool:
    """Whether a column is one of numbers, perhaps with gaps and mistakes, and not one of words."""
    filled = list(itertools.islice(filter(_bare, cells), _SAMPLE))
    return 2 * sum(map(is_number, filled)) >= len(filled) > 0


def refuse_negative(column: Column, values: Floats) -> None:
    if (values < 0).any():
        raise column.error(int(np.argmax(values < 0)), "is negative: use 0 or more, or leave the cell empty")


def _undecorated(column: Column, decimal: Decimal | None) -> Floats | None:
    """The quick way through a long column of bare digits whose one mark is plainly the decimal one."""
    text = "\n".join(column.cells)
    mark = "," if "," in text else "."
    if _DECORATED[mark].search(text) or text.count("\n") >= len(column.cells):
        return None
    if mark in text and (decimal != mark if decimal else not _CLEARLY_DECIMAL.search(text)):
        return None
    try:
        found = np.array([float(cell or "nan") for cell in text.replace(mark, ".").split("\n")])
    except ValueError:
        return None
    return None if (found > _LARGEST).any() else found


def _bare(cell: str) -> str:
    """The sign, digits and marks alone; empty for a missing value."""
    if _UNDECORATED.fullmatch(cell):
        return cell
    text = unicodedata.normalize("NFKC", cell).lower()
    if text in _MISSING:
        return ""
    text = _DECORATION.sub("", text).strip().replace("\u2212", "-")
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


def _decimal_mark(columns: Sequence[Column], spellings: Sequence[dict[str, str]], relative: bool) -> str:
    """The mark that some cell can only be read with. Failing that, every mark has three digits after it."""
    doubtful = None
    for column, bare in zip(columns, spellings, strict=True):
        for cell, text in bare.items():
            if "." in text or "," in text:
                fitting = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
                if len(fitting) == 1:
                    return fitting[0]
                if fitting and doubtful is None:
                    doubtful = column, cell, bare
    if doubtful is None:
        return "."
    column, cell, bare = doubtful
    mark, other = ".," if "." in bare[cell] else ",."
    marked = [text for text in bare.values() if mark in text]
    everywhere = len(marked) == sum(map(bool, bare.values()))
    # A program that writes 1,200 for 1.2 would not write 950 without decimals.
    grouped = not everywhere and any(text.endswith("0") for text in marked)
    usual = _USUAL_MARKS.get(column.delimiter)
    if column.delimiter + mark == ",." or (mark == usual and not grouped) or (everywhere and relative):
        return mark
    if grouped and mark != usual:
        return other
    raise column.error(
        column.cells.index(cell), 'may have decimals or thousands: set \'decimal\' to the decimal mark, "." or ","'
    )


def _values(column: Column, bare: dict[str, str], mark: str) -> Floats:
    group, fits = "," if mark == "." else ".", _NUMBER[mark].fullmatch
    values = {}
    for cell, text in bare.items():
        if text and not fits(text):
            kind = f"does not use the decimal mark {mark!r}" if _NUMBER[group].fullmatch(text) else "is not a number"
            raise column.error(column.cells.index(cell), f"{kind}: correct it, or leave the cell empty")
        values[cell] = float(text.replace(group, "").replace(mark, ".") or "nan")
    found = np.fromiter(map(values.__getitem__, column.cells), float, len(column.cells))
    if (np.abs(found) > _LARGEST).any():
        raise column.error(int(np.argmax(np.abs(found) > _LARGEST)), "is too large: correct it")
    return found
