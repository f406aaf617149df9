"""Running a subcommand that ends by writing files."""

from collections.abc import Callable
from typing import Any

from spectrum_experiments.cli.shared import run


def run_writing(
    view: str | Callable[..., None], as_json: bool, command: Callable[[Any], dict[str, Any]], **how: Any
) -> dict[str, Any]:
    """As `run`. If a file could not be written, the result is printed all the same, and the error after it."""
    from spectrum_experiments.reports.outputs import UnwrittenError

    errors: list[UnwrittenError] = []

    def result_of(bars: Any) -> dict[str, Any]:
        try:
            return command(bars)
        except UnwrittenError as error:
            errors.append(error)
            return error.result

    result = run(view, as_json, result_of, **how)
    if errors:
        raise errors[0]
    return result
