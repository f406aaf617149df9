"""Writes the published results, and the manual's tables of them. Run it at the top of a checkout."""

import argparse
import sys
from functools import partial
from pathlib import Path

from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import within
from spectrum_experiments.board import machine
from spectrum_experiments.board.running import MAX_WORKERS
from spectrum_experiments.publishing.boards import publish
from spectrum_experiments.publishing.speed import measure
from spectrum_experiments.publishing.tables import BOARDS, write_tables


def main() -> None:
    parser = argparse.ArgumentParser("python -m spectrum_experiments.publishing", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    board = commands.add_parser("board", help="Run a board's missing and changed rows, and publish it.")
    board.add_argument("name", metavar="BOARD")
    board.add_argument("--dry-run", action="store_true", help="Only say what would be run.")
    board.add_argument("--workers", type=int, default=machine.cores())
    speed = commands.add_parser("speed", help="Measure some groups of `spectrum-gym bench` again; by default all.")
    speed.add_argument("groups", metavar="GROUP", nargs="*")
    speed.add_argument("--repeats", type=int, default=9)
    commands.add_parser("tables", help="Write the manual's tables from the stored figures.")
    asked, root, note = parser.parse_args(), Path(), partial(print, flush=True)
    try:
        if not (root / BOARDS).is_dir():
            raise SpectrumError(f"{root.resolve()} has no {BOARDS}: run this at the top of a checkout")
        if asked.command == "board":
            publish(asked.name, root, within("workers", asked.workers, 1, MAX_WORKERS), note, asked.dry_run)
            return
        if asked.command == "speed":
            measure(root, asked.groups, asked.repeats, note)
        write_tables(root, note)
    except SpectrumError as error:
        parser.exit(2, f"error: {error}\n")
    except KeyboardInterrupt:
        print("Interrupted. Finished jobs and groups are saved.", file=sys.stderr)
        sys.exit(130)


if __name__ == "__main__":
    main()
