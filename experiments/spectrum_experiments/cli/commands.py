"""The `spectrum-gym` command. Each subcommand parses its flags, calls one public function and prints."""

import io
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import spectrum_experiments as api
from spectrum_experiments.cli import process
from spectrum_experiments.cli.explain import explain
from spectrum_experiments.cli.shared import (
    AnyAgent,
    Assume,
    Json,
    Option,
    Overwrite,
    Seed,
    Set,
    Task,
    app,
    pairs_of,
    run,
)
from spectrum_experiments.cli.writing import run_writing
from spectrum_experiments.tasks import preset_file

Details = Annotated[
    bool,
    typer.Option(
        "--details", help="Also print what is left out for brevity: each task's table, and every overall score."
    ),
]
Learner = Annotated[
    list[str] | None,
    typer.Option(help="Train your own fn(task, seed), as FILE.py:NAME, or a built-in such as ppo; repeat it."),
]
Seeds = Annotated[int | None, typer.Option(help="How many training seeds, from --seed up.")]
Workers = Annotated[int | None, typer.Option(help="Local processes; by default one a core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Timeout = Annotated[float, typer.Option(help="Seconds without progress before a job fails.")]


def _show_version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        print("spectrum-gym", metadata.version("spectrum-gym"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    pass


@app.command("list")
def list_scenarios(
    only: Annotated[
        str | None, typer.Argument(help="A name, for its details; a part of some; or a module that registers its own.")
    ] = None,
    preset: Annotated[str | None, typer.Option(help="Only those that this leaderboard preset plays.")] = None,
    as_json: Json = False,
) -> None:
    """Show the scenarios, or one with the agents that fit it."""
    run("scenarios", as_json, lambda bars: api.list_scenarios(only, preset=preset, agents=as_json))


@app.command()
def solve(task: Task, overrides: Set = None, seed: Seed = 0, as_json: Json = False) -> None:
    """Compute the optimum, or an upper bound, and each baseline's value."""
    run("solution", as_json, lambda bars: api.solve(task, arguments=pairs_of("--set", overrides), seed=seed))


@app.command()
def train(
    task: Task,
    agent: Annotated[str, typer.Option(help="A learner, such as ppo, or your own fn(task, seed) as FILE.py:NAME.")],
    out: Annotated[Path | None, typer.Option(help="The folder to save the agent in; optional for your own.")] = None,
    steps: Annotated[int | None, typer.Option(help="Env steps to train for.")] = None,
    overrides: Set = None,
    options: Option = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Train a built-in learner and save it, or train and score your own in this process."""

    def command(bars: Any) -> dict[str, Any]:
        if ":" in agent:  # The user's function may stop at a breakpoint.
            bars.stop_drawing()
        bar = bars.bar(f"{agent} on {task}")
        result = api.train(
            task,
            agent,
            out,
            arguments=pairs_of("--set", overrides),
            options=pairs_of("--option", options),
            steps=steps,
            seed=seed,
            overwrite=overwrite,
            progress=bar,
        )
        bar(1.0)  # A learner may stop a few steps short of its budget.
        return result | {"out": out and str(out)}

    run_writing("training", as_json, command)


@app.command()
def evaluate(
    task: Task,
    agent: AnyAgent,
    episodes: Annotated[int | None, typer.Option(help="Independent runs to average over.")] = None,
    rival: Annotated[str | None, typer.Option(help="In the duopoly, an agent to play the other side.")] = None,
    overrides: Set = None,
    assume: Assume = None,
    options: Option = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Score an agent: 0 is selling nothing, 1 is the optimum or its bound."""
    run(
        "evaluation" if rival is None else "rivalry",
        as_json,
        lambda bars: api.evaluate(
            task,
            agent,
            arguments=pairs_of("--set", overrides),
            options=pairs_of("--option", options),
            seed=seed,
            episodes=episodes,
            rival=rival,
            assume=pairs_of("--assume", assume),
            progress=bars.bar(f"{agent} on {task}"),
        ),
    )


app.command()(explain)


@app.command()
def leaderboard(
    preset: Annotated[str, typer.Option(help=f"What to play: {preset_file.names()}.")] = "quick",
    out: Annotated[Path, typer.Option(help="The folder for jobs and reports. A rerun resumes.")] = Path("results"),
    scenario: Annotated[list[str] | None, typer.Option(metavar="TASK", help="Only these; repeat it.")] = None,
    agent: Annotated[
        list[str] | None,
        typer.Option(help="Add an agent, as for evaluate, or many as 'runs/{scenario}/{seed}.zip'; repeat it."),
    ] = None,
    learner: Learner = None,
    seeds: Seeds = None,
    steps: Annotated[
        int | None, typer.Option(help="Env steps for every learner; in the benchmark, one budget.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    timeout: Timeout = 300.0,
    keep: Annotated[bool, typer.Option("--keep", help="Save each trained agent under OUT/agents.")] = False,
    carry: Annotated[
        list[str] | None,
        typer.Option(metavar="LEARNER", help="Take this unchanged learner's rows from the published ones; repeat it."),
    ] = None,
    options: Option = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    details: Details = False,
    as_json: Json = False,
) -> None:
    """Train, score and rank the agents. Exits 1 if a row failed."""
    results = run_writing(
        "results",
        as_json,
        lambda bars: api.leaderboard(
            preset,
            out,
            scenarios=scenario or (),
            agents=agent or (),
            learners=learner or (),
            options=pairs_of("--option", options),
            seed=seed,
            seeds=seeds,
            steps=steps,
            workers=workers,
            scheduler=scheduler,
            timeout=timeout,
            keep=keep,
            carry=carry or (),
            overwrite=overwrite,
            progress=bars.quiet_bar,
            note=bars.note,
        ),
        details=details,
    )
    print(f"Wrote index.html, results.json and the other reports in {out}", file=sys.stderr)
    raise typer.Exit(1 if results["failed"] else 0)


@app.command()
def report(
    results: Annotated[Path | None, typer.Argument(help="A results.json; by default the published one.")] = None,
    preset: Annotated[
        str | None, typer.Option(help=f"Which published results: {preset_file.names(published=True)}.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="A folder for the page and the other reports.")] = None,
    overwrite: Overwrite = False,
    details: Details = False,
    as_json: Json = False,
) -> None:
    """Show a leaderboard that has already been run."""
    run_writing(
        "results", as_json, lambda bars: api.report(results, out, preset=preset, overwrite=overwrite), details=details
    )


@app.command()
def render(
    task: Task,
    agent: AnyAgent,
    out: Annotated[Path, typer.Option(help="The GIF to write, or a PNG for the last frame alone.")],
    steps: Annotated[int, typer.Option(help="Steps to show, one a frame.")] = 100,
    overrides: Set = None,
    options: Option = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write a GIF of an agent at play."""
    run(
        "animation",
        as_json,
        lambda bars: api.render(
            task,
            agent,
            out,
            arguments=pairs_of("--set", overrides),
            options=pairs_of("--option", options),
            steps=steps,
            seed=seed,
            overwrite=overwrite,
            progress=bars.bar(f"{agent} on {task}"),
        ),
    )


@app.command()
def sweep(
    task: Task,
    over: Annotated[
        list[str],
        typer.Option(metavar="KEY=[JSON,...]", help="An argument, perhaps dotted or as assume.KEY, and values."),
    ],
    agent: Annotated[list[str] | None, typer.Option(help="An agent, as for evaluate; repeat it.")] = None,
    learner: Learner = None,
    out: Annotated[
        Path, typer.Option(help="The folder for the CSV and picture, or the name of the CSV, PNG, PDF or SVG.")
    ] = Path("sweep"),
    retrain: Annotated[bool, typer.Option("--retrain", help="Train each learner again at each point.")] = False,
    seeds: Seeds = None,
    steps: Annotated[int | None, typer.Option(help="Env steps for every learner.")] = None,
    episodes: Annotated[int | None, typer.Option(help="Independent runs to average over at each point.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    timeout: Timeout = 300.0,
    overrides: Set = None,
    assume: Assume = None,
    options: Option = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Plot agents' values and scores against one argument. Exits 1 if a point could not be solved."""
    if len(over) > 1:
        raise typer.BadParameter(f"it is given {len(over)} times: sweep one argument", param_hint="--over")
    result = run_writing(
        "sweep",
        as_json,
        lambda bars: api.sweep(
            task,
            pairs_of("--over", over),
            agent or (),
            out,
            arguments=pairs_of("--set", overrides),
            options=pairs_of("--option", options),
            assume=pairs_of("--assume", assume),
            learners=learner or (),
            retrain=retrain,
            seeds=seeds,
            workers=workers,
            scheduler=scheduler,
            timeout=timeout,
            note=bars.note,
            steps=steps,
            seed=seed,
            episodes=episodes,
            overwrite=overwrite,
            progress=bars.bar(f"sweep of {task}"),
        ),
    )
    raise typer.Exit(1 if any(row["error"] for row in result["rows"]) else 0)


@app.command()
def check(task: Task, overrides: Set = None, as_json: Json = False) -> None:
    """Hold a market, its solver and its scenarios to the rules that every market keeps."""
    run("checks", as_json, lambda bars: api.check_market(task, arguments=pairs_of("--set", overrides)))


@app.command()
def reproduce(
    paper: Annotated[str | None, typer.Argument(help="Such as spot-pricing; by default all.")] = None,
    out: Annotated[Path, typer.Option(help="The folder for the figures and a page.")] = Path("reproductions"),
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Recompute the papers' tables and figures, with a verdict on each claim."""
    run_writing(
        "claims", as_json, lambda bars: api.reproduce(paper, out, overwrite=overwrite, progress=bars.bar("papers"))
    )


@app.command()
def bench(
    only: Annotated[list[str] | None, typer.Option(metavar="GROUP", help="Such as step or vector; repeat it.")] = None,
    repeats: Annotated[int, typer.Option(help="Interleaved repeats to take the median of.")] = 9,
    as_json: Json = False,
) -> None:
    """Measure speed and memory, each row beside its peer."""
    run("benchmarks", as_json, lambda bars: api.bench(only or (), repeats=repeats, progress=bars.bar("bench")))


def main() -> None:
    """Exits 2 with one line on a user's mistake, 1 with a traceback on any other error, and 130 on Ctrl-C."""
    if getattr(sys.modules["__main__"], "main", None) is main:  # Not where another program calls it.
        process.leave_ascii()
        process.watch_for_interrupt()
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name must not crash a terminal that cannot show it.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        code = app(prog_name="spectrum-gym", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        code = process.INTERRUPTED
    except Exception as error:
        if process.pressed.is_set():
            sys.exit(process.INTERRUPTED)
        from spectrum_envs import SpectrumError

        if isinstance(error, SpectrumError):
            message = str(error)
        elif hasattr(error, "format_message"):  # The argument parser's own errors.
            message = error.format_message()
        else:
            raise
        bare_command = len(sys.argv) == 1
        print(message if bare_command else f"error: {' '.join(message.splitlines())}", file=sys.stderr)
        code = 2
    sys.exit(code)
