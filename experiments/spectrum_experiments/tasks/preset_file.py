"""`presets.toml` as it is written. The command's help reads it, so this imports no numerical library."""

import tomllib
from pathlib import Path

TABLES = tomllib.loads(Path(__file__).with_name("presets.toml").read_text("utf-8"))


def names(published: bool = False) -> str:
    """Those of the presets, or only of the `published` ones, as text."""
    tables = {name: table for name, table in TABLES.items() if not published or table.keys() & {"page", "closed"}}
    return ", ".join(" or ".join([name, *table.get("aliases", ())]) for name, table in tables.items())
