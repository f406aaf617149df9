"""One colour for each agent, in every picture and table of a report."""

import itertools

from spectrum_agents.catalogue import LEARNERS
from spectrum_experiments.scoring.results import Results

NEUTRAL = "#616e7c"
"""For all baselines and lines to beat."""

# Most are from the sets of Okabe and Ito, and of Paul Tol, which stay distinct under colour blindness.
_OWN = ("#d55e00", "#aa0f5a", "#000000", "#7a4a00")
_OTHERS = (
    *("#7b5bb5", "#009e73", "#e69f00", "#0072b2", "#56b4e9", "#cc79a7", "#999933"),
    *("#44aa99", "#aa4499", "#117733", "#ee8866", "#77aadd", "#bbcc33", "#ffaabb"),
)
_FIRST = ("constant", "policy-search", "q-learning", "ppo", "ppo-memory", "fit-and-solve", "model-based", "deep-q")


def agent_colours(results: Results) -> dict[str, str]:
    """By entrant, for those that learn or were entered. The user's own get the strongest."""
    rows = [row for ranking in results.scenarios.values() for row in ranking.rows]
    present = {row.entrant for row in rows if row.steps or row.outside or row.entrant in LEARNERS}
    names = dict.fromkeys([*_FIRST, *sorted(present | set(results.entered))])
    own = dict(zip(results.entered, _OWN, strict=False))
    # The usual learners keep their colours from one report to the next.
    others = [name for name in names if name in _FIRST or name not in own]
    return dict(zip(others, itertools.cycle(_OTHERS), strict=False)) | own
