"""Markdown in which users' text stays text."""

import re
from collections.abc import Callable, Iterable, Sequence

# An underscore inside a word and a lone dot or dash mean nothing, and are left readable.
_MARKUP = re.compile(r"[\\`*\[\]|~$#@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.|^[-+](?= |-)|(?<=^\d)[.)](?= )")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


def text(value: str) -> str:
    return _MARKUP.sub(lambda match: "\\" + match[0], " ".join(value.split()).translate(_ENTITIES))


def code_block(value: str) -> str:
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", value))])
    return f"{fence}text\n{value}\n{fence}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], cell: Callable[[str], str] = text) -> str:
    """Pass `cell=str` for entries that are Markdown already."""
    lines = [f"| {' | '.join(map(cell, row))} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
