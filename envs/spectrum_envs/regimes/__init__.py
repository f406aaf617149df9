"""Regimes: a market whose arguments change within an episode. docs/regimes.md describes them."""
