"""The `report` command as a function."""

import os
from pathlib import Path
from typing import Any

from spectrum_envs import SpectrumError
from spectrum_envs.core.io.locks import sole_writer
from spectrum_envs.core.io.stored import read_record
from spectrum_experiments.reports.files import FILES, write_reports
from spectrum_experiments.reports.outputs import refuse_existing
from spectrum_experiments.scoring.results import RESULTS, Results, published


def report(
    results: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    preset: str | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Read the results of a leaderboard, and write its reports again if asked to. Nothing is trained or scored.

    If a file cannot be written, the others still are, and the error that names it has the `result`.

    Args:
        results: a `results.json` of any version, or the folder that holds it. By default, the published results.
        out: a folder in which to write the page, the tables and the exports.
        preset: whose published results to read: those of `full`, the default, or of a benchmark.
        overwrite: whether reports that are already in `out` may be replaced.

    Returns:
        format, version: `spectrum-gym-results`, and the version in which the file was written. Results keep the keys
            of their own version.
        command, preset, seed, training_seeds: how the run was started, and the seeds that scored and that trained.
        digest: identifies the set of jobs.
        date, versions, hardware, seconds: when and on what it ran, and the processor time of all its jobs.
        notes: what a reader of the tables should know.
        scenarios: by scenario, its `reference` and its `rows`, one for each agent, best first. A row has `rank`,
            `score`, `score_ci`, `exact_score`, `seed_scores`, `feasible`, `steps`, a benchmark's `budget`, and
            `score_curve`: the learning curve, as `[steps, score]` points averaged over the training seeds. If it was
            not run but taken from published results, `carried_from` is the version of spectrum-gym that ran it. A
            table rests on the episodes that all its rows played, and an agent that is not compiled plays fewer. Where
            a task hides the same demand in every episode, any agent that was made beforehand is marked `informed`;
            if that is the only reason, it is `known_ahead` and keeps its overall rank. Its `metrics` are means over
            the seeds. From version 5, `worst_use` has each constrained one in the seed and cell that used most of its
            limit, and `limits` has that same limit; it is None for several seeds that an earlier version ran.
        overall: for each agent, the interquartile mean `iqm` over the scenarios that it played, and its interval `ci`.
        failed: how many rows failed.
        benchmark: None, or for a benchmark its ranking at each budget, in `summaries`. Each of the `contenders` has
            `rank`, `iqm`, `ci`, the mean `gap` to a score of 1, and `beats`: by rival, the chance that one of its runs
            beats one of the rival's on a task picked at random, where a draw counts as half. The `rows` of a line name
            the baseline that stands for it on each task. A benchmark is not `whole` if tasks or seeds were changed.
            From version 4, a contender also has `mean`, `mean_ci`, `worst_task` and `worst_score`; `ranked_by` is `iqm`
            or `mean`; and `papers` has the scores of the papers' algorithms by group and task, if they are kept apart.
        entered: the agents and learners that the user added. From version 3.
        comparisons: for each pair of those, `agent` and `other`, the paired `difference` in score with its 95%
            interval `ci`, both `by_task` and `overall`. From version 3.
    """
    path = None if results is None else Path(results)
    if path and preset:
        raise SpectrumError(f"both {path} and preset={preset!r} name results to show: leave one out")
    found = read_record(path / RESULTS if path.is_dir() else path, Results) if path else published(preset or "full")
    if out is None:
        return found.to_json()
    with sole_writer(Path(out, RESULTS)):
        refuse_existing([Path(out, name) for name in FILES], overwrite)
        return write_reports(found, Path(out)).finish(found.to_json())
