"""The stored figures of `spectrum-gym bench --json`, and the tables that show them."""

import json
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import unknown
from spectrum_envs.core.io.stored import write_text
from spectrum_experiments.api.bench import GROUPS, bench
from spectrum_experiments.reports import markdown
from spectrum_experiments.reports.json_text import json_text

SPEED = Path("docs/speed.json")
"""Within the checkout. By group, what `bench` returned for that group alone, and so the machine that measured it."""


def measure(root: Path, groups: Sequence[str], repeats: int, note: Callable[[str], None]) -> None:
    """By default all groups. Each is stored as soon as it is measured, and the others keep their figures."""
    for name in set(groups) - GROUPS.keys():
        raise unknown("group", name, GROUPS)
    for name in groups or GROUPS:
        found = _stored(root) | {name: bench([name], repeats=repeats)}
        write_text(root / SPEED, json_text({group: found[group] for group in GROUPS if group in found}))
        missed = [row["path"] for row in found[name]["rows"] if not row["met"]]
        note(f"Measured {name}" + (f". Short of their targets, or not run: {'; '.join(missed)}" if missed else ""))


def speed_table(root: Path, group: str) -> str:
    """A peer that all rows share names its column, and columns that no row fills are left out."""
    if group not in GROUPS:
        raise unknown("group", group, GROUPS)
    if group not in _stored(root):
        return "This has not been measured yet."
    rows = _stored(root)[group]["rows"]
    peers = {row["peer"] for row in rows}
    columns = {
        "Measured": [row["path"] for row in rows],
        "Ours": [_time(row, "ours") for row in rows],
        "Peer": [row["peer"] if len(peers) > 1 else "" for row in rows],
        "The peer's": [_time(row, "theirs") for row in rows],
        "Figure": ["not run" if row["figure"] is None else _number(row["figure"]) + row["unit"] for row in rows],
    }
    filled = {heading: cells for heading, cells in columns.items() if any(cells)}
    header = [rows[0]["peer"] if heading == "The peer's" and len(peers) == 1 else heading for heading in filled]
    return markdown.table(header, zip(*filled.values(), strict=True))


def machine_table(root: Path) -> str:
    groups: dict[tuple[str, str], list[str]] = {}
    for name, found in _stored(root).items():
        versions = ", ".join(f"{library} {version}" for library, version in found["versions"].items())
        groups.setdefault((found["hardware"], versions), []).append(name)
    rows = [[", ".join(names), *machine] for machine, names in groups.items()]
    return markdown.table(["Groups", "Measured on", "With"], rows)


def speed_headline(root: Path) -> str:
    stored = _stored(root)
    single = [row["figure"] for row in stored["step"]["rows"]]
    wide = {row["path"].split()[-1]: row["figure"] for row in stored["vector"]["rows"] if "1,024" in row["path"]}
    slowest = min(wide, key=wide.__getitem__)
    return (
        f"A `gym.make` step is {min(single):.2g} to {max(single):.2g} times as fast as CartPole's. At 1,024 "
        f"sub-environments, `gym.make_vec` steps the median market {statistics.median(wide.values()):.2g} times\n"
        f"as fast as Gymnasium's NumPy CartPole, and the slowest, {slowest}, at {wide[slowest]:.2g} of its speed "
        "([method](docs/speed.md))."
    )


def _stored(root: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((root / SPEED).read_text("utf-8")))
    except (OSError, ValueError) as error:
        raise SpectrumError(f"cannot read {root / SPEED} ({error}): restore it") from None


def _time(row: dict[str, Any], side: str) -> str:
    return "" if row[side] is None else f"{_number(row[side])} {row['measured_in'].replace('us', 'µs')}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
