"""The pictures under a task's table: learning curves, regret, and each learned policy beside the best known one."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from spectrum_envs.core.arrays import Floats
from spectrum_experiments.reports.colours import NEUTRAL
from spectrum_experiments.reports.cost_figures import regret_figure, use_panels
from spectrum_experiments.reports.plots import Figure
from spectrum_experiments.scoring.results import Ranking, Row

_FLOOR = "constant"
_LOWEST, _HIGHEST = -0.2, 1.15
"""The scores that a plot shows. Early losses can be many times the optimum, and would flatten all the rest."""
_POOLED_POINTS, _MOST_BANDS = 8, 2


def task_figures(ranking: Ranking, colours: Mapping[str, str], entered: Sequence[str]) -> Iterator[Figure]:
    """Results from before score curves have only the reward in training, which is drawn apart from them."""
    groups: dict[tuple[int, bool], list[Row]] = {}
    for row in ranking.rows:
        if (row.score_curve or row.curve or row.regret_curve) and (row.entrant != _FLOOR or row.entrant in entered):
            groups.setdefault((row.budget, bool(row.curve) and not row.score_curve), []).append(row)
    for _, rows in sorted(groups.items()):
        learners = {row.agent + " (infeasible)" * (not row.feasible): row for row in rows}
        styles = {name: (colours.get(row.entrant, NEUTRAL), "-") for name, row in learners.items()}
        if any(row.score_curve or row.curve for row in rows):
            yield _curves(ranking, learners, colours, entered)._replace(below=use_panels(learners, styles))
        if regret := regret_figure(learners, styles):
            yield regret
    if not any(row.losses for row in ranking.rows):  # Those pictures say more, and replace these.
        yield from _policies(ranking, colours)


def _curves(ranking: Ranking, named: Mapping[str, Row], colours: Mapping[str, str], entered: Sequence[str]) -> Figure:
    """Means over seeds. Only the user's own learners get a band, since more would hide each other."""
    learners = {name: row for name, row in named.items() if row.score_curve or row.curve}
    one = next(iter(learners.values()))
    budget, checkpoints = one.budget, bool(one.score_curve)
    idle = next((row.value if row.exact is None else row.exact for row in ranking.rows if row.agent == "idle"), None)
    scored = checkpoints or (one.score is not None and idle is not None)
    lines, bands, styles = {}, {}, {}
    for name, row in learners.items():
        steps, heights = np.transpose(row.score_curve) if checkpoints else _pooled(row.curve)
        if not checkpoints and scored and ranking.reference is not None and idle is not None:
            heights = (heights - idle) / (ranking.reference - idle)
        lines[name] = steps.tolist(), (heights.clip(_LOWEST, _HIGHEST) if scored else heights).tolist()
        styles[name] = colours.get(row.entrant, NEUTRAL), "-"
        if row.entrant in entered[:_MOST_BANDS]:
            bands[name] = row.score_curve_band
    first, ends = min(steps[0] for steps, _ in lines.values()), [steps[-1] for steps, _ in lines.values()]
    for row in ranking.rows if scored else ():
        level = row.agent == ranking.paper_agent or (row.entrant, row.budget) == (_FLOOR, budget)
        if level and row.score is not None and row.feasible and row.agent not in lines:
            lines[row.agent] = [first, max(ends)], [max(row.standing, _LOWEST)] * 2
            styles[row.agent] = colours.get(row.entrant, NEUTRAL), "--"
    return Figure(
        "curves",
        "Learning curves" if checkpoints else "Reward in training, exploration included",
        "env steps",
        f"score (at least {_LOWEST} is drawn)" if scored else ranking.unit,
        lines,
        log_x=max(ends) > 5 * min(ends) and first > 0,
        bands=bands,
        y_range=(_LOWEST - 0.02, _HIGHEST + 0.02) if scored else None,
        legend_below=True,
        styles=styles,
    )


def _pooled(curve: Sequence[tuple[int, float]]) -> tuple[Floats, Floats]:
    """Rare penalties make a training reward zigzag, so neighbouring points are averaged."""
    groups = np.array_split(np.array(curve), min(len(curve), _POOLED_POINTS))
    return np.array([group[-1, 0] for group in groups]), np.array([group[:, 1].mean() for group in groups])


def _policies(ranking: Ranking, colours: Mapping[str, str]) -> Iterator[Figure]:
    policies = {row.agent: row.policy for row in ranking.rows if row.policy}
    best = next((name for name in ("optimal", ranking.paper_agent) if name in policies), None)
    for row in ranking.rows:
        # Built-in baselines that have a policy to draw are all either informed or trivial.
        trivial = row.informed or row.entrant in ("idle", "random", best, _FLOOR)
        if best and row.policy and not trivial:
            lines = {
                name: (policies[name].x, [float("nan") if y is None else y for y in policies[name].y])
                for name in (best, row.agent)
            }
            styles = {best: (NEUTRAL, "--"), row.agent: (colours.get(row.entrant, NEUTRAL), "-")}
            title = f"{row.agent} beside {best}"
            yield Figure("policy", title, row.policy.x_label, row.policy.y_label, lines, styles=styles)
