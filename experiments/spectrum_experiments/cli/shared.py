"""What all subcommands share: the parser, the common flags, and how a result is shown.

A subcommand imports numerical libraries only inside its function, so that `--help` is quick.
"""

import json
import logging
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Annotated, Any

import typer

from spectrum_experiments.cli import process

app = typer.Typer(
    help="Secondary-spectrum markets: solve them, train on them and score agents against the optimum.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
)

Task = Annotated[
    str, typer.Argument(metavar="TASK", help="A scenario name or an env id, perhaps as MODULE:NAME; or a TOML file.")
]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=JSON", help="Override an env argument.")]
Option = Annotated[list[str] | None, typer.Option("--option", metavar="KEY=JSON", help="Set one of the agent's own.")]
Assume = Annotated[
    list[str] | None,
    typer.Option("--assume", metavar="KEY=JSON", help="Plan or train for this value, and play the task's own."),
]
Seed = Annotated[int, typer.Option(help="Fixes every random draw.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on stdout.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what --out already holds.")]
AnyAgent = Annotated[
    str,
    typer.Option(help="A built-in name, a train folder, a zip or kept pickle, module:object or file.py:object."),
]


def run(
    view: str | Callable[..., None], as_json: bool, command: Callable[[Any], dict[str, Any]], **how: Any
) -> dict[str, Any]:
    """Call `command` with the progress bars, and print its result as JSON, or with `view`.

    A `view` that is a string stands for `terminal.show_<view>`. `how` are further keywords for it.
    """
    from spectrum_baselines.core.activity import reported
    from spectrum_envs import SpectrumError
    from spectrum_experiments.cli import terminal

    command_process = os.getpid()
    try:
        # Whatever an agent prints must not land in the JSON.
        with redirect_stdout(sys.stderr), terminal.Bars() as bars, reported(), _files_announced(), _plain_warnings():
            result = command(bars)
    except (KeyboardInterrupt, SpectrumError):
        raise
    except BaseException as error:
        # Left to Typer, an EOFError would pass for Ctrl-C, and a BrokenPipeError or sys.exit(0) would say nothing.
        if process.pressed.is_set() or (isinstance(error, SystemExit) and os.getpid() != command_process):
            raise
        from spectrum_experiments.board.failures import describe

        traceback.print_exception(error)
        print(f"error: {describe(error)}", file=sys.stderr)
        raise typer.Exit(1) from None
    if as_json:
        print(json.dumps(result, allow_nan=False))
    else:
        (getattr(terminal, f"show_{view}") if isinstance(view, str) else view)(result, **how)
    return result


@contextmanager
def _files_announced() -> Iterator[None]:
    """Print what is read from each of the user's files. A command reads a file many times, and says so once."""
    said: set[str] = set()

    def say(record: logging.LogRecord) -> bool:
        line = record.getMessage()
        if line not in said:
            said.add(line)
            print(line, file=sys.stderr)
        return False  # No handler prints it again.

    logger = logging.getLogger("spectrum_envs.sheets")
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addFilter(say)
    try:
        yield
    finally:
        logger.removeFilter(say)
        logger.setLevel(level)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Our own warnings are about the user's input, so they are printed without the line of our source."""
    usual = warnings.formatwarning

    def plain(message: Any, category: type[Warning], filename: str, lineno: int, line: str | None = None) -> str:
        ours = category is UserWarning and any(package in filename for package in ("spectrum_envs", "spectrum_agents"))
        return f"warning: {message}\n" if ours else usual(message, category, filename, lineno, line)

    warnings.formatwarning = plain
    try:
        yield
    finally:
        warnings.formatwarning = usual


def pairs_of(flag: str, pairs: list[str] | None) -> dict[str, Any]:
    """`key=JSON` pairs. A value that does not start like JSON is a plain string."""
    from spectrum_envs.core.errors import SpectrumError, shown

    values = {}
    for pair in pairs or []:
        key, equals, text = pair.partition("=")
        if not equals:
            raise SpectrumError(f"{flag} {shown(pair)} has no value: write it as key=JSON, such as channels=10")
        try:
            values[key.strip()] = json.loads(text)
        except (ValueError, RecursionError) as error:
            if text.lstrip().startswith(("{", "[", '"')):
                raise SpectrumError(f"{flag} {shown(pair)} is not JSON ({error}): put keys in double quotes") from None
            values[key.strip()] = text
    return values
