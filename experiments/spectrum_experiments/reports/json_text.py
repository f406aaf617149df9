"""JSON with a row a line, so that a diff shows which rows changed."""

import json
from typing import Any

_ROW_KEYS = {"agent", "line"}
"""A table's rows and a ranking's contenders have one of these, and stay on one line whatever they hold."""


def json_text(value: Any) -> str:
    return _spread(value, "") + "\n"


def _spread(value: Any, indent: str) -> str:
    inner = indent + " "
    if isinstance(value, list) and _holds_objects(value):
        brackets, parts = "[]", [_spread(item, inner) for item in value]
    elif isinstance(value, dict) and _holds_objects(value) and not _ROW_KEYS & value.keys():
        brackets, parts = "{}", [f"{_line(key)}: {_spread(item, inner)}" for key, item in value.items()]
    else:
        return _line(value)
    return f"{brackets[0]}\n{inner}" + f",\n{inner}".join(parts) + f"\n{indent}{brackets[1]}"


def _holds_objects(value: Any) -> bool:
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return any(isinstance(item, dict) or _holds_objects(item) for item in items)


def _line(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
