"""The `explain` subcommand: its flags, and how its result is shown."""

from pathlib import Path
from typing import Annotated, Any

import typer

import spectrum_experiments as api
from spectrum_experiments.cli.shared import AnyAgent, Assume, Json, Option, Overwrite, Seed, Set, Task, pairs_of
from spectrum_experiments.cli.writing import run_writing

_MOST_CELLS, _MOST_CONSTRAINTS, _MOST_TOTALS = 5, 12, 24
_NEGLIGIBLE = 1e-4
"""A state with a smaller share of the loss is not printed."""
_SPLIT_NAMES = {"by_step": "step", "cells": "cell", "regimes": "regime"}


def explain(
    task: Task,
    agent: AnyAgent,
    top: Annotated[int, typer.Option(help="How many of the costliest states to list.")] = 20,
    out: Annotated[Path | None, typer.Option(help="A PNG or SVG to write: policy, optimum, visits and loss.")] = None,
    episodes: Annotated[int | None, typer.Option(help="Independent runs to average over.")] = None,
    rival: Annotated[str | None, typer.Option(help="In the duopoly, an agent to play the other side.")] = None,
    overrides: Set = None,
    assume: Assume = None,
    options: Option = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Show where an agent falls short of the optimum, by state and by step."""
    run_writing(
        show_explanation,
        as_json,
        lambda bars: api.explain(
            task,
            agent,
            arguments=pairs_of("--set", overrides),
            options=pairs_of("--option", options),
            seed=seed,
            episodes=episodes,
            rival=rival,
            assume=pairs_of("--assume", assume),
            top=top,
            out=out,
            overwrite=overwrite,
            progress=bars.bar(f"{agent} on {task}"),
        ),
    )


def show_explanation(result: dict[str, Any]) -> None:
    print(_headline(result))
    if result["inferring"] and result["loss"] is not None:
        _show_inferring(result)
    sections = {"cells": _show_cells, "regimes": _show_regimes, "states": _show_states, "by_step": _show_steps}
    present = [key for key in sections if result["method" if key == "states" else key]]
    if result["lead"] not in (None, "states"):
        print(f"\nNo few states hold most of the loss, so its split by {_SPLIT_NAMES[result['lead']]} comes first.")
    for key in sorted(present, key=lambda key: key != result["lead"]):
        sections[key](result)
    if not result["method"]:
        print("\nThe optimal action values are not known here, so the loss is not split by state.")
    print()
    if result["constraints"]:
        _show_constraints(result["constraints"])
    _show_totals(result)
    if not result.get("feasible", True) and not result["undecided"]:
        print("Infeasible: the agent breaks a constraint.")
    for note in result["notes"]:
        print(note)
    if result["out"]:
        print(f"Wrote {result['out']}")


def _headline(result: dict[str, Any]) -> str:
    from spectrum_baselines.core.suite import REFERENCE_NAMES

    who, unit, loss = f"{result['agent']} on {result['task']}", result["unit"], result["loss"]
    if loss is None:
        return f"{who} earns {result['value']:.5g} {unit}. There is no reference to measure a loss from."
    name = REFERENCE_NAMES[result["kind"]] if "kind" in result else f"best response to {result['rival']}"
    interval = " (95% interval {:.4g} to {:.4g})".format(*result["loss_ci"]) if result["loss_ci"] else ""
    score = result["score"] if result["exact_score"] is None else result["exact_score"]
    scored = "" if score is None else f" It scores {score:.4f}."
    gap = f"gains {-loss:.5g}" if loss < 0 and not interval else f"loses {loss:.5g}"
    return f"{who} {gap}{interval} against the {name}, {result['reference']:.6g} {unit}.{scored}"


def _show_inferring(result: dict[str, Any]) -> None:
    other, loss = result["inferring"], result["loss"]
    if other["score"] is None:
        return
    episode = "" if other["episode_score"] is None else f", and {other['episode_score']:.4f} over one episode"
    print(f"\n{other['agent']}, which infers what the task hides, scores {other['score']:.4f}{episode}.")
    if not other["feasible"]:
        print("It is not shown to keep the limits, so it does not tell what not knowing costs.")
    elif other["loss"] < loss:
        price = max(other["loss"], 0.0)
        print(f"So at most {price:.3g} of the loss is the price of not knowing, and {loss - price:.3g} is poor play.")
    else:
        print(f"It loses {other['loss']:.3g}, no less than this agent, so it shows no poor play.")


def _show_steps(result: dict[str, Any]) -> None:
    from spectrum_experiments.scoring.losses.account import spans_of, step_matters

    other, score, ends = result["inferring"], result["episode_score"], result["episode_score_ci"]
    scored = (
        " it has no score"
        if score is None
        else f" it scores {score:.4f}" + (" ({:.4f} to {:.4f})".format(*ends) if ends else "")
    )
    episode = f"\nOver one episode of {len(result['by_step']):,} steps from a reset{scored}"
    if not step_matters(result):
        print(f"{episode}, and every part of it loses about the same.")
        return
    print(f"{episode}. The mean loss by step:")
    beside = spans_of(other["by_step"]) if other and len(other["by_step"]) == len(result["by_step"]) else []
    for place, (steps, loss) in enumerate(spans_of(result["by_step"])):
        where = f"steps {steps[0]:,} to {steps[-1]:,}" if len(steps) > 1 else f"step {steps[0]:,}"
        theirs = f" ({other['agent']}: {beside[place][1]:.3g})" if beside else ""
        print(f"  {where}: {loss if abs(loss) > 1e-9 else 0:.3g}{theirs}")


def _show_cells(result: dict[str, Any]) -> None:
    from spectrum_experiments.reports.loss_pictures import cell_label

    cells = result["cells"]
    print(f"\nThe costliest of {len(cells)} cells, and their parts of the fleet's loss:")
    for cell in cells[:_MOST_CELLS]:
        part = "" if cell["loss"] is None else f" of {cell['reference']:.4g}; its part is {cell['loss']:.3g}"
        print(f"  {cell_label(cell)}: earns {cell['value']:.4g}{part}")


def _show_regimes(result: dict[str, Any]) -> None:
    regimes = result["regimes"]
    print("\nThe loss by regime:")
    for regime in regimes[:_MOST_CELLS]:
        print(f"  {regime['name']} ({100 * regime['visits']:.3g}% of the steps): loses {regime['loss']:.3g}")
    if rest := regimes[_MOST_CELLS:]:
        share, loss = (sum(regime[key] for regime in rest) for key in ("visits", "loss"))
        print(f"  {len(rest)} other levels ({100 * share:.3g}% of the steps): lose {loss:.3g}")


def _show_states(result: dict[str, Any]) -> None:
    total = sum(state["loss"] for state in result["states"]) + result["other_states"]
    least = max(_NEGLIGIBLE * total, 1e-9 * abs(result["reference"]))
    shown = [state for state in result["states"] if state["loss"] > least]
    print(f"\nThe costliest states, from {result['method']} visits:")
    for state in shown:
        print(f"  {state['text']}")
    rest = total - sum(state["loss"] for state in shown)
    print(f"  {'all other' if shown else 'all'} states: {rest if abs(rest) > 1e-12 else 0:.3g}")


def _show_constraints(terms: list[dict[str, Any]]) -> None:
    from spectrum_experiments.cli.terminal import figure, show_listing

    ranked = sorted(terms, key=lambda term: (-abs(term["loss"] or 0), term["limit"] - term["use"]))
    rows = [
        (
            ", ".join(filter(None, (term["cell"], term["name"]))),
            *(figure(term[key]) for key in ("use", "limit", "multiplier", "loss")),
        )
        for term in ranked[:_MOST_CONSTRAINTS]
    ]
    title = "Constraints. An unused allowance is a loss, and a breach a gain, at the optimal multiplier:"
    title = title if terms[0]["loss"] is not None else "Constraints:"
    show_listing(title, ("constraint", "use", "limit", "multiplier", "loss"), rows)


def _show_totals(result: dict[str, Any]) -> None:
    from spectrum_experiments.cli.terminal import figure, show_listing

    rows = [
        (name, figure(row["agent"]), figure(row["baseline"]), "{:.3g} to {:.3g}".format(*ends) if ends else "")
        for name, row in result["compared"].items()
        for ends in [row["difference_ci"]]
        if row["agent"] or row["baseline"]
    ]
    title = f"Beside {result['baseline']} on the same episodes:"
    show_listing(title, ("", "agent", result["baseline"], "difference (95%)"), rows[:_MOST_TOTALS])
    if len(rows) > _MOST_TOTALS:
        print(f"--json has {len(rows) - _MOST_TOTALS} more.")
