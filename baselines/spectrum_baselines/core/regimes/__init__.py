"""Solving, scoring and playing a market that moves, from the suites of its levels. See docs/regimes.md."""
