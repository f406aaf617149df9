"""Where one evaluation would stand on the published leaderboard."""

from typing import Any

from spectrum_experiments.board.results import Results, Row
from spectrum_experiments.intervals import SAME
from spectrum_experiments.scenario import Scenario

_MARKET = {"env", "arguments"}


def standing(results: Results, scenario: Scenario, row: Row) -> dict[str, Any] | None:
    """None unless the same market was published. The runs are not paired, so overlapping intervals tie."""
    if row.score is None:
        return None
    for name, ranking in results.scenarios.items():
        if ranking.env == scenario.env and scenario.same_market(Scenario.parse(ranking.model_dump(include=_MARKET))):
            rivals = [rival for rival in ranking.rows if rival.score is not None]
            sides = [_side(rival, row) for rival in rivals]
            return {
                "scenario": name,
                "rank": 1 + sides.count("ahead"),
                "of": 1 + len(rivals),
                "published": [
                    {"agent": rival.agent, "score": rival.standing, "feasible": rival.feasible, "side": side}
                    for rival, side in zip(rivals, sides, strict=True)
                ],
            }
    return None


def _side(rival: Row, row: Row) -> str:
    if rival.feasible != row.feasible:
        return "ahead" if rival.feasible else "behind"
    (rival_low, rival_high), (low, high) = _range(rival), _range(row)
    return "ahead" if rival_low > high + SAME else "behind" if rival_high < low - SAME else "tied"


def _range(row: Row) -> tuple[float, float]:
    if row.exact_score is not None and len(row.seed_scores) <= 1:
        return row.exact_score, row.exact_score
    assert row.score_ci is not None
    return row.score_ci
