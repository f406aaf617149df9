"""`presets.toml` as it is written. The command's help reads it, so this imports no numerical library."""

import tomllib
from pathlib import Path

TABLES = tomllib.loads(Path(__file__).with_name("presets.toml").read_text("utf-8"))


def names(having: str = "seeds") -> str:
    """Those of the presets that set this key, as text."""
    spellings = [[name, *table.get("aliases", ())] for name, table in TABLES.items() if having in table]
    return ", ".join(" or ".join(one) for one in spellings)
