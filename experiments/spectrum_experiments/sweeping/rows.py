"""One agent's figures at one point of a sweep, over its training seeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spectrum_experiments.reports.sweep_files import ROW_KEYS
from spectrum_experiments.scoring.intervals import crossed_interval
from spectrum_experiments.scoring.outcome import Outcome
from spectrum_experiments.scoring.rows import verdict_over


def row_of(x: Any, agent: str, ends: Sequence[Outcome | str]) -> dict[str, Any]:
    """With one seed, what `evaluate` gives. It has only an `error` if any seed failed."""
    row: dict[str, Any] = dict.fromkeys(ROW_KEYS) | {"x": x, "agent": agent}
    runs = [end for end in ends if isinstance(end, Outcome)]
    if len(runs) < len(ends):
        return row | {"error": next(end for end in ends if isinstance(end, str))}
    found = [run.measurement for run in runs]
    first = found[0]
    row |= first.model_dump(mode="json", include={"reference", "kind", "limits"})
    row |= {
        **verdict_over(runs),
        "episodes": min(len(one.values) for one in found),
        "exact": _mean([one.exact for one in found]),
        "exact_score": _mean([one.exact_score for one in found]),
        "worst_tenth_score": _mean([one.fleet and one.fleet.worst_tenth_score for one in found]),
        "metrics": {name: _mean([one.metrics.get(name) for one in found]) for name in first.metrics},
    }
    values = np.array([one.values[: row["episodes"]] for one in found])
    row |= {"value": float(values.mean()), "ci": list(crossed_interval(values))}
    row["seed_values"] = values.mean(axis=1).tolist() if row["exact"] is None else [one.exact for one in found]
    if all(one.scores for one in found):
        scores = np.array([(one.scores or ())[: row["episodes"]] for one in found])
        row |= {"score": float(scores.mean()), "score_ci": list(crossed_interval(scores))}
        exact = row["exact_score"] is not None
        row["seed_scores"] = [one.exact_score for one in found] if exact else scores.mean(axis=1).tolist()
    return row


def _mean(figures: Sequence[Any]) -> float | None:
    return None if None in figures else float(np.mean(figures))
