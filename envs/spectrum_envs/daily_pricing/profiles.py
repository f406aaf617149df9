"""Daily profiles: how a rate rises and falls around its mean for the day."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from spectrum_envs.core.arguments import Arguments, NonNegative, names_file
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import SpectrumError, unknown
from spectrum_envs.sheets.files import LoadFile, with_tuples

PERIODS = 288
MAX_POINTS = 10_000

# Synthetic: drawn for this project, and not measured anywhere.
NAMED = {
    "business": ((0, 0.45), (3, 0.25), (6, 0.3), (8, 0.9), (10, 1.4), (13, 1.5), (17, 1.55), (20, 1.4), (22, 0.85)),
    "evening": ((0, 1.55), (3, 1.2), (6, 0.9), (8, 0.6), (10, 0.45), (16, 0.5), (18, 0.95), (20, 1.55), (22, 1.8)),
    "flat": ((0, 1.0),),
}

_Hour = Annotated[float, Field(ge=0, le=24)]


class Points(Arguments):
    """Straight lines through (hour, load) points, and on past midnight to the first."""

    points: Annotated[tuple[tuple[_Hour, NonNegative], ...], Field(min_length=1, max_length=MAX_POINTS)]

    @model_validator(mode="after")
    def _is_a_day(self) -> Self:
        hours, counts = np.unique([hour for hour, _ in self.points], return_counts=True)
        if counts.max() > 1:
            raise SpectrumError(f"hour {hours[counts.argmax()]:g} appears twice: give each hour one load")
        if not self._loads().mean() > 0:
            raise SpectrumError("the load is 0 all day: raise some of it, and set the rate to 0 for no calls")
        return self

    def factors(self) -> Floats:
        """The load in each five-minute period over its mean for the day."""
        loads = self._loads()
        return loads / loads.mean()

    def _loads(self) -> Floats:
        hours, loads = np.transpose(sorted(self.points))
        # Hours 0 and 24 may both be given, so the ends are joined by hand and not with `period`.
        hours, loads = np.r_[hours[-1] - 24, hours, hours[0] + 24], np.r_[loads[-1], loads, loads[0]]
        return np.asarray(np.interp((np.arange(PERIODS) + 0.5) * 24 / PERIODS, hours, loads))


def _as_points(value: Any) -> Any:
    """A name, a list of evenly spaced loads or a `csv` file, as points."""
    if isinstance(value, str):
        if names_file(value):
            return _as_points({"csv": value})
        if value not in NAMED:
            raise unknown("profile", value, NAMED)
        return {"points": NAMED[value]}
    if isinstance(value, list):
        return {"points": tuple((24 * i / len(value), load) for i, load in enumerate(value))}
    if isinstance(value, dict) and "csv" in value:
        return {"points": LoadFile.parse(value).mean_day()}
    return with_tuples(value)


Profile = Annotated[Points, BeforeValidator(_as_points)]
