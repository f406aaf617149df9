"""What each published row was made from, and so which rows of a board have to be run."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.io.stored import read_record
from spectrum_experiments.board.carrying import Carried, carry
from spectrum_experiments.board.jobs import Job
from spectrum_experiments.players.lookup import TUNED
from spectrum_experiments.players.training import settings_for
from spectrum_experiments.scoring.results import Results, published_names
from spectrum_experiments.tasks.presets import Preset

Rows = dict[str, list[Job]]
"""By row of one table, its jobs: one a training seed."""


class Recipe(NamedTuple):
    steps: int
    settings: str
    """A digest of the agent's name, its other settings and its seeds."""


class Recipes(Arguments):
    """`NAME.recipes.json`, beside a board's results. It holds what those do not say of themselves."""

    format: Literal["spectrum-gym-recipes"] = "spectrum-gym-recipes"
    version: Literal[1] = 1
    rules: str
    """A digest of what turns the tables into one ranking."""
    tasks: dict[str, dict[str, Recipe]]


class Board(NamedTuple):
    results: Results
    recipes: Recipes


class Survey(NamedTuple):
    """How one table will be filled."""

    carried: list[Carried]
    to_run: dict[str, str]
    """By row, why no published one can stand for it."""
    borrowed: dict[str, str]
    """By row, the other board that it is taken from."""


def read_boards(folder: Path) -> dict[str, Board]:
    return {
        name: Board(read_record(folder / f"{name}.json", Results), read_record(recipes_file(folder, name), Recipes))
        for name in published_names(folder)
    }


def recipes_file(folder: Path, name: str) -> Path:
    return folder / f"{name}.recipes.json"


def by_table(jobs: Iterable[Job]) -> dict[str, Rows]:
    tables: dict[str, Rows] = {}
    for job in jobs:
        tables.setdefault(job.scenario.name, {}).setdefault(job.row, []).append(job)
    return tables


def recipes_of(preset: Preset, tables: Mapping[str, Rows]) -> Recipes:
    rules = preset.model_dump(include={"title", "version", "budgets", "ranked_by", "capped", "papers_apart"})
    roles = [(name, task.planner, task.tags, task.other_paper) for name, task in preset.tasks.items()]
    tasks = {task: {name: _recipe(jobs) for name, jobs in rows.items()} for task, rows in tables.items()}
    return Recipes(rules=_digest([rules, roles] if preset.budgets else []), tasks=tasks)


def survey(preset: Preset, rows: Rows, boards: Mapping[str, Board]) -> Survey:
    """A row is sought on its own board first. A benchmark borrows only from benchmarks, whose rows play every lane.

    The comparison borrows nothing: it needs what each row earned in training, and its lanes paired with the papers'.
    """
    found = Survey([], {}, {})
    lenders = [name for name, board in boards.items() if board.results.benchmark or not preset.budgets]
    if preset.versus_papers:
        lenders = [name for name in lenders if name == preset.name]
    offers = {name: _offers(boards[name], rows) for name in sorted(lenders, key=lambda name: name != preset.name)}
    for row in rows:
        lender = next((name for name, offered in offers.items() if isinstance(offered[row], Carried)), preset.name)
        offer = offers[lender][row] if lender in offers else "new"
        if isinstance(offer, str):
            found.to_run[row] = offer
            continue
        found.carried.append(offer)
        if lender != preset.name:
            found.borrowed[row] = lender
    return found


def _offers(board: Board, rows: Rows) -> dict[str, Carried | str]:
    """For each row, the board's own that can stand for it, or why there is none."""
    scenario = next(iter(rows.values()))[0].scenario
    table = board.results.scenarios.get(scenario.name)
    if table is None or not table.is_of(scenario):
        return dict.fromkeys(rows, "new" if table is None else "changed arguments")
    made = board.recipes.tasks.get(scenario.name, {})
    names = {recipe: name for name, recipe in made.items()}
    offers: dict[str, Carried | str] = {}
    for name, jobs in rows.items():
        recipe = _recipe(jobs)
        if recipe in names:
            row = carry(table.row(name if made.get(name) == recipe else names[recipe]), board.results, jobs[0])
            offers[name] = Carried(row, table, jobs[0]) if row else "changed code"
        elif name in made:
            offers[name] = "changed settings or seeds" if made[name].steps == recipe.steps else "changed budget"
        else:
            offers[name] = "new"
    if not isinstance(offers.get(table.paper_agent), Carried):
        return {name: _without_difference(offer) for name, offer in offers.items()}
    return offers


def _without_difference(offer: Carried | str) -> Carried | str:
    """Its difference from a paper's algorithm that has changed is worked out again when it joins the table."""
    if isinstance(offer, str):
        return offer
    return offer._replace(row=offer.row.replace(difference=None, difference_ci=None))


def _recipe(jobs: Sequence[Job]) -> Recipe:
    job, settings = jobs[0], dict[str, Any]()
    if job.trains:
        settings |= settings_for(job.scenario, job.player, job.options)
    elif TUNED in job.agent:
        settings |= job.scenario.tuned or {}
    steps = settings.pop("steps", 0)
    return Recipe(steps, _digest([job.player, settings, [one.training_seed for one in jobs]]))


def _digest(facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:12]
