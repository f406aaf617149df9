"""Results and progress, for a person at a terminal."""

import json
import os
import re
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

from rich import box, progress
from rich.cells import cell_len
from rich.console import Console
from rich.padding import Padding
from rich.table import Table

_LONGEST_ESTIMATE = 240
_EDGES = 2
"""The blank columns at the sides of a table, which it gives up if it then fits."""

Result = dict[str, Any]

_DETAILS = (
    "IQM",
    "median",
    "seconds",
    "simulated",
    "exact value",
    "value",
    "vs ",
    "tightest in",
    "tightest",
    "final",
    "worst tenth",
    "lost",
    "95%",
    "in training",
    "one episode",
)


class Bars:
    """Progress bars on stderr. Where that is not a terminal, a line at each quarter instead."""

    def __init__(self) -> None:
        self._console = Console(file=sys.stderr, markup=False, highlight=False)
        self._live = self._console.is_terminal
        self._bars = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            console=self._console,
            transient=True,
            disable=not self._live,
            refresh_per_second=4,
        )

    def __enter__(self) -> Self:
        self._bars.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.stop_drawing()

    def stop_drawing(self) -> None:
        """Print plain lines from now on, and so leave the terminal to the user's code or their debugger."""
        if self._live:
            self._bars.stop()
        self._live = False

    def quiet_bar(self, label: str) -> Callable[[float], None]:
        """A bar that shows while its work is under way, and only on a terminal."""
        task = self._bars.add_task(label, start=False, total=1.0, visible=False)

        def advance(share: float) -> None:
            self._bars.start_task(task)
            self._bars.update(task, completed=min(share, 0.999), visible=share < 1)

        return advance

    def bar(self, label: str) -> Callable[[float], None]:
        show, quarters = self.quiet_bar(label), 0
        show(0.0)

        def advance(share: float) -> None:
            nonlocal quarters
            show(share)
            if not self._live and int(4 * share) > quarters:
                quarters = int(4 * share)
                self.note(f"{label}: {share:.0%}")

        return advance

    def note(self, line: str) -> None:
        self._console.print(line, soft_wrap=True)


def show_scenarios(scenarios: Result) -> None:
    """One line each, cut to the screen; or all about one, if it is alone."""
    if len(scenarios) == 1:
        ((name, about),) = scenarios.items()
        arguments = textwrap.shorten(json.dumps(about["arguments"]), 600, placeholder=" ... (--json has it all)")
        lines = {
            "market": about["env"],
            "arguments": arguments,
            "observations": about["observation_space"],
            "actions": about["action_space"],
            "faces": "; ".join(f"actions={face}: {space}" for face, space in about["faces"].items()),
            "tags": _tags(about),
            "episode": f"at most {about['max_episode_steps']:,} steps" * bool(about["max_episode_steps"]),
        } | {key: ", ".join(about[key]) for key in ("constraints", "benchmarks", "baselines", "learners")}
        print(f"{name}: {about['description']}\n")
        print(*(f"{label:<14}{text}" for label, text in lines.items() if text), sep="\n")
        return
    rows = [("scenario", "features", "actions", "constraints", "benchmarks", "")]
    for name, about in scenarios.items():
        spaces = [_short_space(about[key]) for key in ("observation_space", "action_space")]
        marks = (
            str(len(about["constraints"]) or ""),
            ", ".join(name.partition("-")[2] or "1" for name in about["benchmarks"]),
        )
        text = _tags(about) or about["description"]
        rows.append((name, spaces[0].removeprefix("Box").strip("()"), spaces[1], *marks, text))
    widths = [max(len(row[column]) for row in rows) + 2 for column in range(5)]
    room = shutil.get_terminal_size((200, 0)).columns - sum(widths)
    for number, (*entries, description) in enumerate(rows):
        text = textwrap.shorten(description, room, placeholder="...") if room >= 20 else ""
        # The heading goes to stderr, so that a script reads one line for each scenario.
        print(("".join(map(str.ljust, entries, widths)) + text).rstrip(), file=sys.stdout if number else sys.stderr)


def _tags(about: Result) -> str:
    without = {tag: f" ({score:.2f} without)" for tag, score in about["ablations"].items()}
    return ", ".join(tag + without.get(tag, "") for tag in about["tags"])


def _short_space(space: str) -> str:
    """A `Box` or `MultiDiscrete` by its number of entries alone."""
    if shape := re.search(r", \((\d+),\), \w+\)$", space):
        return f"Box({shape[1]})"
    if sizes := re.fullmatch(r"MultiDiscrete\(\[([\d\s]*)\]\)", space):
        return f"MultiDiscrete x{len(sizes[1].split())}"
    return textwrap.shorten(space.replace("(", "( "), 20, placeholder="...").replace("( ", "(")


def show_solution(solution: Result) -> None:
    from spectrum_baselines.core.suite import REFERENCE_NAMES

    rows = []
    for name, value in solution["baselines"].items():
        bounds, note = solution["intervals"].get(name), "not feasible" * (name in solution["infeasible"])
        text = estimate(value, bounds) if bounds else f"{value:.6f}"
        rows.append((name, text, "simulated (95% interval)" if bounds else "exact", note))
    optimum, error = solution["optimum"], solution["error"]
    title = f"{solution['task']}: no solver, so only the baselines' {solution['unit']}"
    if optimum is not None:
        reference = f"{optimum:.5g} (standard error {error:.2g})" if error else f"{optimum:.6f}"
        title = f"{solution['task']}: {REFERENCE_NAMES[solution['kind']]} {reference} {solution['unit']}"
    show_listing(title, ("baseline", "value", "method", ""), rows)
    if fleet := solution["fleet"]:
        worst = {"reference": fleet["worst_tenth_reference"]} | fleet["worst_tenth"]
        title = f"Those are means over {len(fleet['cells'])} cells. In the worst tenth of them:"
        show_listing(title, ("", "value"), [(name, figure(value)) for name, value in worst.items()])


def show_training(result: Result) -> None:
    """A built-in learner's record, or the score of the user's own."""
    if "score" in result:
        show_evaluation(result)
    else:
        for note in result.get("notes", ()):
            print(note)
        _show_estimates(result)
    _show_learning_cost(result)
    name, path = result.get("learner") or result["agent"], result.get("saved") or result.get("out")
    saved = f": {path}" if path else "."
    print(f"Trained {name} for {result['steps']:,} steps in {result['seconds']:.0f} s{saved}")


def _show_learning_cost(result: Result) -> None:
    from spectrum_experiments.reports.listings import use_text
    from spectrum_experiments.scoring.limits import Use, tightest_of

    if result["training_score"] is not None:
        score, regret = result["training_score"], result["regret_curve"][-1][1]
        print(f"In training, exploration included, it scored {score:z.4f}, with a regret of {regret:z,.1f} in reward.")
    uses = result["training_uses"]
    if broken := [use_text(Use(name, *uses[name])) for name, cost in result["training_costs"].items() if cost > 0]:
        print(f"Limits that it broke in training (use / limit): {', '.join(broken)}.")
    elif tightest := tightest_of(uses):
        print(f"On average over training it kept the limits; the tightest was {use_text(tightest)}.")


def show_evaluation(result: Result) -> None:
    from spectrum_baselines.core.suite import REFERENCE_NAMES

    rows = [
        ("score", estimate(result["score"], result["score_ci"]), figure(result["exact_score"])),
        (result["unit"], estimate(result["value"], result["ci"]), figure(result["exact"])),
    ]
    if fleet := result["fleet"]:
        for name, key in (("score", "worst_tenth_score"), (result["unit"], "worst_tenth_value")):
            figures = ("", figure(fleet[key])) if fleet["exact"] else (figure(fleet[key]), "")
            rows.append((f"{name}, worst tenth of {len(fleet['cells'])} cells", *figures))
    for name, value in result["metrics"].items():
        limit = f" (limit {result['limits'][name]:g})" if name in result["limits"] else ""
        rows.append((name + limit, figure(value), figure(result["exact_metrics"].get(name))))
    show_listing(f"{result['agent']} on {result['task']}", ("", "simulated (95% interval)", "exact"), rows)
    if result["reference"] is None:
        print("There is no score: the model has no solver, or could not be solved.")
    elif result["score"] is None:
        print("There is no score: no agent can earn more here than by selling nothing.")
    else:
        print(f"Score 1 is the {REFERENCE_NAMES[result['kind']]}, {result['reference']:.6g}.")
    if not result["feasible"] and not result["undecided"]:
        print("Infeasible: the agent breaks a limit, and has no rank.")
    if fleet and (cells := fleet["infeasible"]):
        print(f"Cells not shown to keep the limits: {', '.join(cells[:8])}{', ...' * (len(cells) > 8)}")
    for note in result["notes"]:
        print(note)
    _show_estimates(result)
    if place := result["standing"]:
        _show_standing(result, place)


def _show_estimates(result: Result) -> None:
    """What the agent took the market to be, if not the truth."""
    for key, title in (("assume", "Assumed"), ("estimates", "Estimated")):
        for name, value in result.get(key, {}).items():
            print(textwrap.shorten(f"{title} {name}: {json.dumps(value)}", _LONGEST_ESTIMATE, placeholder=" ..."))


def _show_standing(result: Result, place: Result) -> None:
    rivals = [
        (rival["agent"], f"{rival['score']:z.4f}", rival["side"] if rival["feasible"] else "infeasible")
        for rival in place["published"]
    ]
    if place["rank"] is None:
        title = f"No rank ({place['unranked']})"
    else:
        title = f"Rank {place['rank']} of {place['of']}"
        rivals.sort(key=lambda rival: rival[2] not in ("ahead", "undecided"))
    score = result["score"] if result["exact_score"] is None else result["exact_score"]
    rivals.insert((place["rank"] or len(rivals) + 1) - 1, (result["agent"], f"{score:z.4f}", "<- this run"))
    show_listing(f"\n{title} beside the published results for {place['scenario']}", ("agent", "score", ""), rivals)
    if place["rank"] and result["exact_score"] is None and score > 1 and result["kind"] != "best-occupancy":
        cause = "noise, or from a breach of a limit that is too small to show" if result["limits"] else "noise"
        print(f"A score above 1 comes from {cause}, so it ranks below the optimum.")


def show_rivalry(result: Result) -> None:
    def either(key: str) -> str:
        bounds = result[f"{key}_ci"]
        return estimate(result[key], bounds) if bounds else figure(result[key])

    sides = ("", "rival_")
    rows = [
        ("simulated (95% interval)", *(estimate(result[f"{side}value"], result[f"{side}ci"]) for side in sides)),
        ("exact", *(figure(result[f"{side}exact"]) for side in sides)),
        ("its best response", *(figure(result[f"{side}reference"]) for side in sides)),
        ("gain from deviating", *(either(f"{side}gain") for side in sides)),
        ("in the equilibrium found", *map(figure, result["equilibrium"] or (None, None))),
    ]
    header = (result["unit"], f"agent: {result['agent']}", f"rival: {result['rival']}")
    show_listing(f"{result['agent']} against {result['rival']} on {result['task']}", header, rows)
    if result["nash_conv"] is None:
        print("There is no nash_conv: a best response is known only to a stationary policy.")
    else:
        print(f"nash_conv {result['nash_conv']:z.5f}: the sum of the gains, 0 at an equilibrium.")
    if result["collusion"] is not None:
        cartel = figure(result["cartel"])
        print(f"collusion {either('collusion')}: 0 is the equilibrium's joint profit, and 1 the cartel's, {cartel}.")
    for note in result["notes"]:
        print(note)


def show_results(data: Result, details: bool = False) -> None:
    from spectrum_experiments.reports.screen import screen
    from spectrum_experiments.scoring.results import Results

    width = _console().width
    for part in screen(Results.parse(data), details, width):
        if isinstance(part, str):
            print(part)
        else:
            title = f"{part.title}: {part.caption}"
            title = textwrap.fill(title, width, break_long_words=False, break_on_hyphens=False)
            show_listing(title, part.header, [[entry.text for entry in row] for row in part.rows], optional=_DETAILS)


def show_animation(animation: Result) -> None:
    print(f"Drew {animation['steps']} steps of {animation['agent']} on {animation['task']}: {animation['out']}")


def show_sweep(result: Result) -> None:
    from spectrum_baselines.core.suite import REFERENCE_NAMES
    from spectrum_experiments.reports.sweep_points import label

    rows = []
    for i, point in enumerate(result["points"]):
        for row in result["rows"][i :: len(result["points"])]:
            reference = f"{figure(row['reference'])} ({REFERENCE_NAMES[row['kind']]})" if row["kind"] else ""
            estimates = estimate(row["value"], row["ci"]), estimate(row["score"], row["score_ci"])
            note = row["error"] or ("" if row["feasible"] else "limits undecided" if row["undecided"] else "infeasible")
            rows.append((label(point["x"]), row["agent"], *estimates, figure(row["exact_score"]), reference, note))
    header = (result["over"], "agent", result["unit"], "score", "exact score", "reference", "")
    show_listing(f"{result['task']}, with 95% intervals", header, rows, optional=("exact score",))
    for note in dict.fromkeys(f"{row['agent']}: {note}" for row in result["rows"] for note in row["notes"] or ()):
        print(note)
    for role, words in (
        ("solved", "Solved at each point"),
        ("retrained", "Trained at each point"),
        ("fixed", "Held fixed"),
    ):
        if names := [name for name in result["agents"] if result["roles"][name] == role]:
            print(f"{words}: {', '.join(names)}")
    if len(result["training_seeds"]) > 1:
        print(f"Learners' figures are means over {len(result['training_seeds'])} training seeds.")
    _show_estimates(result)
    if result["files"]:
        print(f"Wrote {' and '.join(result['files'])}")


def show_checks(result: Result) -> None:
    print(f"All {len(result['rules'])} rules hold for {', '.join(result['cases'])}")


def show_claims(result: Result) -> None:
    for name, paper in result["papers"].items():
        rows = [list(claim.values()) for claim in paper["claims"]]
        show_listing(f"{name}: {paper['paper']}", ("claim", "printed", "ours", "verdict", "note"), rows)
    if result["out"]:
        print(f"The figures and a page of these claims are in {result['out']}")


def show_benchmarks(result: Result) -> None:
    from spectrum_experiments.speed.rows import HEADER, cells

    show_listing(result["hardware"], HEADER, map(cells, result["rows"]))


def figure(value: float | None) -> str:
    return "" if value is None else f"{value:.5g}"


def estimate(value: float | None, interval: Sequence[float]) -> str:
    return "" if value is None else f"{value:.5g} ({interval[0]:.5g} to {interval[1]:.5g})"


def show_listing(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], optional: Sequence[str] = ()
) -> None:
    """Columns whose names start with one of `optional` are dropped, in that order, until the listing fits.

    Lines break only between words, so that a name stays whole, even if the listing is then wider than the screen.
    """
    console = _console()
    columns = list(zip(header, *rows, strict=True))
    for start in optional:
        if sum(2 + _least_width(column) for column in columns) > console.width:
            columns = [column for column in columns if not column[0].startswith(start)]
    widths = [_least_width(column) for column in columns]
    spare = console.width - sum(2 + width for width in widths)
    is_tight = -_EDGES <= spare < 0
    spare += _EDGES * is_tight
    console.width -= min(spare, 0)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=not is_tight)
    for column, width in zip(columns, widths, strict=True):
        more = max(min(max(map(cell_len, column)) - width, spare), 0)
        table.add_column(column[0], width=width + more)
        spare -= more
    for row in list(zip(*columns, strict=True))[1:]:
        table.add_row(*row)
    if title:
        console.print(title, style="bold", soft_wrap=True)
    console.print(Padding(table, (int(is_tight), 0), expand=False))


def _console() -> Console:
    known = sys.stdout.isatty() or "COLUMNS" in os.environ
    return Console(markup=False, highlight=False, emoji=False, width=None if known else 200)


def _least_width(column: Sequence[str]) -> int:
    """Names and short entries stay on one line; headings, notes and prose may wrap."""
    heading, *entries = column
    whole = [text for text in entries if heading == "agent" or (heading != "note" and len(text) <= 26)]
    return max(map(cell_len, ["", *whole, *(word for text in column for word in text.split())]))
