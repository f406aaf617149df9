"""Validated, immutable, JSON-valued arguments, with pydantic's reports reduced to one line."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Self, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import SpectrumError, shown, unknown, unknown_keyword

MAX_MAGNITUDE = 1e9
_SHEETS = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")

NonNegative = Annotated[float, Field(ge=0, le=MAX_MAGNITUDE)]
Positive = Annotated[float, Field(ge=1 / MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
Probability = Annotated[float, Field(ge=0, le=1)]


class Arguments(BaseModel):
    """A set of named arguments. A validator reports a mistake by raising `SpectrumError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)
    are_keywords: ClassVar[bool] = False
    """Whether they are a constructor's keywords, so that an unknown one is also a `TypeError`."""

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Validate without coercion: `"20"` and `True` are not 20 and 1."""
        try:
            text = json.dumps(dict(values), default=_plain)
        except (TypeError, ValueError, RecursionError):
            raise SpectrumError(f"{_not_plain(values)} is not valid: use numbers, strings, lists and dicts") from None
        try:
            return cls.model_validate_json(text, strict=True)
        except ValidationError as error:
            raise _explain(cls, json.loads(text), error) from None

    def to_json(self) -> dict[str, Any]:
        """Every argument, defaults included, in a form that `parse` reads back on any machine."""
        return self.model_dump(mode="json")

    def replace(self, **changes: Any) -> Self:
        return self.parse(self.to_json() | changes) if changes else self


def one_each(name: str, value: float | tuple[float, ...], count: int, thing: str) -> Floats:
    """The argument `name` as `count` numbers: it is one number for all, or one for each `thing`."""
    if isinstance(value, tuple) and len(value) != count:
        raise SpectrumError(
            f"{name}={shown(list(value))} has length {len(value)}: pass one number, or {count}, one for each {thing}"
        )
    return np.full(count, value, float)


def names_file(value: object) -> bool:
    """Whether an argument, or any part of it, is the name of a sheet."""
    if isinstance(value, Mapping):
        return any(str(key).rpartition(".")[2] == "csv" or names_file(part) for key, part in value.items())
    if isinstance(value, list | tuple):
        return any(map(names_file, value))
    return isinstance(value, str | os.PathLike) and str(value).lower().endswith(_SHEETS)


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Arguments):
        return value.to_json()
    raise TypeError


def _not_plain(values: Mapping[str, Any], depth: int = 8) -> str:
    """`key=value` for the first entry that JSON cannot hold."""
    for key, value in values.items():
        try:
            json.dumps(value, default=_plain)
        except (TypeError, ValueError, RecursionError):
            nested = depth and isinstance(value, dict)
            return f"{key}.{_not_plain(value, depth - 1)}" if nested else f"{key}={shown(value)}"
    return shown(values)


def _explain(model: type[Arguments], values: Any, error: ValidationError) -> SpectrumError:
    # A union reports once per member; the member that got furthest is the one the user meant.
    problem = max(
        error.errors(),
        key=lambda e: (e["type"] == "extra_forbidden", not e["type"].endswith("_type"), len(e["loc"])),
    )
    kind, location, context = problem["type"], problem["loc"], problem.get("ctx", {})
    name = _path(values, location)
    if kind == "extra_forbidden" and model.are_keywords and len(location) == 1:
        return unknown_keyword(location[0], _names(model, location))
    if kind == "extra_forbidden":
        return unknown(f"{name.rpartition('.')[0]} argument".strip(), location[-1], _names(model, location))
    if kind == "missing" and isinstance(location[-1], str):
        return SpectrumError(f"{name or 'the input'} lacks {location[-1]!r}: add it")
    if kind == "missing":
        return SpectrumError(f"{name}={shown(problem['input'])} is too short: add the missing entry")
    if kind == "union_tag_invalid":
        return unknown(f"{name} kind", context["tag"], re.findall(r"'(.*?)'", context["expected_tags"]))
    if kind == "union_tag_not_found":
        return SpectrumError(f"{name}={shown(problem['input'])} lacks {context['discriminator']}: add it")
    if kind == "literal_error" and "'" in context["expected"]:
        return unknown(name, problem["input"], re.findall(r"'(.*?)'", context["expected"]))
    if kind == "value_error":
        return SpectrumError(f"{name}: {context['error']}" if name else str(context["error"]))
    remedy = re.sub(r"^\w+ should", "it must", problem["msg"])
    return SpectrumError(f"{name or 'the input'}={shown(problem['input'])} is not valid: {remedy}")


def _path(values: Any, location: tuple[int | str, ...]) -> str:
    """The location in the user's own data, without pydantic's labels for union members."""
    path = ""
    for part in location:
        if isinstance(values, dict) and part in values:
            path, values = f"{path}.{part}", values[part]
        elif isinstance(values, list) and isinstance(part, int) and part < len(values):
            path, values = f"{path}[{part}]", values[part]
    return path.removeprefix(".")


def _names(model: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    """The argument names that are valid beside the last part of `location`."""
    models = [model]
    for part in location[:-1]:
        fields = [m.model_fields[str(part)] for m in models if part in m.model_fields]
        inner = [nested for field in fields for nested in _models(field.annotation)]
        tagged = [m for m in models if "kind" in m.model_fields and m.model_fields["kind"].default == part]
        models = inner or tagged or models
    return [name for m in models for name in m.model_fields]


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _models(inner)
