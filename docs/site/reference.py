"""Writes docs/reference/ from the code: the public functions, the commands, the scenarios and the solvers."""

import importlib
import inspect
import pkgutil
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import typer

import spectrum_baselines
from spectrum_baselines.core.lookup import suite_for
from spectrum_baselines.toolkit import FiniteModel
from spectrum_envs.core.errors import NoSolverError
from spectrum_envs.toolkit import Units
from spectrum_experiments.cli.commands import app
from spectrum_experiments.players.metered import TrainingTask
from spectrum_experiments.publishing.tables import ranking_table
from spectrum_experiments.scoring.results import published
from spectrum_experiments.tasks.presets import PRESETS
from spectrum_experiments.tasks.scenario import built_in

FOLDER = Path(__file__).parents[1] / "reference"
NOTICE = "`make reference` writes this page from the code."
MODULES = (
    "spectrum_experiments",
    "spectrum_envs",
    "spectrum_envs.wrappers",
    "spectrum_agents",
    "spectrum_agents.wrappers",
    "spectrum_baselines",
)
RETURNED = {"The task": TrainingTask, "Units": Units, "The finite model": FiniteModel}
"""Objects that public functions return, and that users do not construct."""
ONLY = {Units: ("state", "observation", "choice", "action", "allowed")}
"""Where the other members are for the authors of markets."""
BENCHMARK_1_LIMITS = """Its tags have no ablations, and it does not show these:

- **Generalisation.** Test cells are so like training cells that the nearest one's optimum is almost optimal.
- **Competition.** The rival is a fixed table, and copying it is almost optimal.
- **Memory.** The rewards of `spot-fleet-hidden` [give its cell away](../fleets.md#hidden-cells). On `online-drawn`, a
  table by occupancy scores 0.86.
- **Planning.** On `admission-peaks`, the greedy policy scores over 0.9.
- **Failure.** Scoring 0 on three tasks and 1 elsewhere gives 1.000. Report `gap`, the mean of 1 - score, as well.
- **The papers' algorithms.** Their line has them as printed, with `optimal` and `monopoly` for the two markets that
  have none. It mostly measures being given the model: six of its 14 entries are the optimum itself."""
SECTIONS = {"Args": "Argument", "Returns": "Key of the result", "Attributes": "Attribute"}


def public() -> Iterator[tuple[str, str, Any]]:
    for path in MODULES:
        module = importlib.import_module(path)
        for name in module.__all__:
            yield path, name, getattr(module, name)


def parts(documented: Any) -> tuple[str, dict[str, dict[str, str]]]:
    """A docstring's prose, and the `name: text` entries of each of its Google-style sections."""
    text, sections = inspect.getdoc(documented) or "", {}
    for found in re.finditer(rf"^({'|'.join(SECTIONS)}):\n((?: +.*\n?|\n(?= ))+)", text, re.MULTILINE):
        body = inspect.cleandoc("\n" + found[2])
        lead, *entries = re.split(r"^([\w*`]+(?:, [\w*`]+)*):\s", body, flags=re.MULTILINE)
        if entries:
            sections[found[1]] = dict(zip(entries[::2], entries[1::2], strict=True))
        text = text.replace(found[0], f"**{found[1]}:** {' '.join(lead.split())}\n" if lead.strip() else "")
    return re.sub(r"\n{3,}", "\n\n", text).strip(), sections


def parameters(documented: Any) -> list[inspect.Parameter]:
    if inspect.isclass(documented) and not inspect.isfunction(documented.__init__):
        return []
    return [one for one in inspect.signature(documented).parameters.values() if one.name != "self"]


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    lines = [[" ".join(entry.split()).replace("|", r"\|") for entry in row] for row in (header, *rows)]
    lines.insert(1, ["---"] * len(lines[0]))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def code(names: str) -> str:
    return ", ".join(f"`{name.strip('`')}`" for name in names.split(", "))


def call(name: str, documented: Any) -> str:
    plain = [one.replace(annotation=one.empty) for one in parameters(documented)]
    return name + re.sub(r"<function \S+ at \w+>", "...", str(inspect.Signature(plain)))


def summary(documented: Any) -> str:
    return inspect.cleandoc(documented.__doc__ or "").split("\n\n")[0]


def described(documented: Any) -> Iterator[str]:
    prose, sections = parts(documented)
    yield prose
    for section, entries in sections.items():
        yield table((SECTIONS[section], "Meaning"), ((code(key), text) for key, text in entries.items()))


def python_page() -> Iterator[str]:
    yield f"# Python\n\n{NOTICE} Markets of your own use the [toolkits](../adding-a-market.md)."
    last = None
    for path, name, documented in public():
        if path != last:
            yield f"## {path}"
            last = path
        yield from (f"### {name}", f"`{call(name, documented)}`", *described(documented))
    for title, kind in RETURNED.items():
        yield from (f"## {title}", *described(kind))
        for name, member in inspect.getmembers(kind, lambda one: inspect.isroutine(one) or isinstance(one, property)):
            if not name.startswith("_") and inspect.getdoc(member) and name in ONLY.get(kind, (name,)):
                yield from (f"`{call(name, member) if callable(member) else name}`", *described(member))


def commands_page() -> Iterator[str]:
    yield f"# Commands\n\n{NOTICE} Each command is also a [Python function](python.md)."
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"## {name}", inspect.cleandoc(command.help))
        rows = []
        for one in command.params:
            flags = ", ".join(one.opts + one.secondary_opts)
            default = "" if one.default in (None, "", (), []) or one.default is False else f"`{one.default}`"
            shown = code(flags if flags.startswith("-") else flags.upper())
            rows.append((shown, one.help or "", "required" if one.required else default))
        yield table(("Argument", "Meaning", "Default"), rows)


def shape(space: gym.Space) -> str:
    if isinstance(space, gym.spaces.Box):
        return f"Box({space.shape[0]})"
    if isinstance(space, gym.spaces.MultiDiscrete):
        sizes = space.nvec.tolist()
        return f"MultiDiscrete({len(sizes)} × {sizes[0]})" if len(set(sizes)) == 1 else f"MultiDiscrete({sizes})"  # noqa: RUF001
    return str(space)


def scenarios_page() -> Iterator[str]:
    yield (
        f"# Scenarios\n\n{NOTICE} The Gymnasium id of a scenario is `Spectrum/NAME-v0`. The action space is that of "
        "the default face, and [Scores](../scores.md) explains the kinds of reference."
    )
    rows = []
    for name, scenario in built_in().items():
        env = gym.make(f"Spectrum/{name}-v0")
        try:
            kind = suite_for(scenario.market.canonical, scenario.max_episode_steps).reference().kind
        except NoSolverError:
            kind = "none"
        steps = f"{scenario.max_episode_steps:,}" if scenario.max_episode_steps else "until the market ends"
        constraints = ", ".join(env.unwrapped.constraints)
        spaces = shape(env.observation_space), shape(env.action_space)
        rows.append((code(name), scenario.description, *spaces, steps, constraints and code(constraints), kind))
    yield table(("Name", "What it is", "Observation", "Action", "Episode steps", "Constraints", "Reference"), rows)
    yield from benchmark_1()


def benchmark_1() -> Iterator[str]:
    tasks, tagged = PRESETS["benchmark"].tasks, {}
    for name, task in tasks.items():
        for tag in task.tags:
            tagged.setdefault(tag, []).append(name)
    yield "## Benchmark 1"
    yield (
        "[Version 2](../benchmark.md) is the current benchmark. `--preset benchmark`, or `benchmark-1`, still runs "
        f"version 1, on whose {len(tasks)} tasks no constant action scores over 0.8. Its score is the interquartile "
        "mean of all runs, which are not capped at 1. These results are those of the learners of spectrum-gym "
        f"{published('benchmark').versions['spectrum-gym']}, and "
        "`spectrum-gym report --preset benchmark --details` prints them in full."
    )
    yield ranking_table(published("benchmark"))
    yield table(("Tag", "Tasks"), ((tag, code(", ".join(names))) for tag, names in tagged.items()))
    yield BENCHMARK_1_LIMITS


def solvers_page() -> Iterator[str]:
    yield f"# Solvers\n\n{NOTICE} Each heading is a module of `spectrum_baselines`."
    for found in pkgutil.iter_modules(spectrum_baselines.__path__):
        if found.ispkg and found.name != "core":
            module = importlib.import_module(f"spectrum_baselines.{found.name}")
            yield from (f"## {found.name}", inspect.getdoc(module))
            members = ((name, getattr(module, name)) for name in module.__all__)
            rows = ((f"`{call(name, member)}`", summary(member)) for name, member in members)
            yield table(("Name", "What it is"), rows)


PAGES = {
    "python.md": python_page,
    "commands.md": commands_page,
    "scenarios.md": scenarios_page,
    "solvers.md": solvers_page,
}


def page(name: str) -> str:
    return "\n\n".join(filter(None, PAGES[name]())) + "\n"


if __name__ == "__main__":
    for file in PAGES:
        (FOLDER / file).write_text(page(file), encoding="utf-8")
