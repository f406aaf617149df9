"""The manual's examples. `python` and `console` blocks are run; `sh` blocks take too long, and are only parsed.

A block whose first line is `# NAME.py` or `# NAME.toml` is saved under that name for the blocks after it.
`stored/manual-*` keeps each release's examples and names, which must go on working.
"""

import inspect
import json
import pkgutil
import re
import shlex
from pathlib import Path

import gymnasium as gym
import pytest
import typer
from gymnasium.envs.registration import EnvSpec

from spectrum_envs import env_ids
from spectrum_experiments.cli.commands import app
from spectrum_experiments.tasks.scenario import built_in, resolve

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
INTEROP = ROOT / "docs/other-libraries.md"  # `make interop` runs its examples.
STORED = ROOT / "tests/stored"
RELEASES = sorted(STORED.glob("manual-*"))

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def released(kind):
    """The names of that kind in every release, each with what it took or held."""
    names = [(release.name, json.loads((release / "names.json").read_text())[kind]) for release in RELEASES]
    return [pytest.param(*entry, id=f"{release} {entry[0]}") for release, found in names for entry in found.items()]


def outdated_examples():
    """The released pages that today's manual no longer runs as they were, each with the blocks that it takes to.

    A block that a later page still has is run from there, and here only if a changed one may need its results.
    """
    for release, later in zip(RELEASES, [*RELEASES[1:], ROOT], strict=True):
        for page in sorted(release.rglob("*.md")):
            successor = later / page.relative_to(release)
            examples, kept = blocks(page), blocks(successor) if successor.exists() else []
            while examples and examples[-1] in kept:
                examples.pop()
            examples = [
                block for block in examples if block not in kept or block[0] != "console" or "--out" in block[1]
            ]
            if runnable(examples):
                yield pytest.param(page, examples, id=str(page.relative_to(STORED)))


def runnable(examples):
    return any(language == "python" or "spectrum-gym " in text for language, text in examples)


def run(page, examples):
    cli, names = typer.main.get_command(app), {}
    for language, text in examples:
        if file := re.match(r"# (\w+\.(py|toml))\n", text):
            Path(file[1]).write_text(text)
        elif language == "python":
            exec(compile(text, str(page), "exec"), names)
        for line in text.replace("\\\n", " ").splitlines() if language in ("console", "sh") else ():
            program, *words = shlex.split(line, comments=True) or [""]
            if program.endswith("spectrum-gym") and language == "console":
                assert not cli.main(words, standalone_mode=False)
            elif program.endswith("spectrum-gym"):
                task = cli.commands[words[0]].make_context(words[0], words[1:]).params.get("task")
                assert task is None or resolve(task)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page != INTEROP and runnable(blocks(page))],
    ids=lambda p: str(p.relative_to(ROOT)),
)
def test_examples_run(page, outside):
    run(page, blocks(page))


@pytest.mark.slow
@pytest.mark.parametrize(("page", "examples"), list(outdated_examples()))
def test_the_released_examples_still_run(page, examples, outside):
    run(page, examples)


@pytest.mark.slow
def test_the_tutorial_runs_and_its_agent_improves(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", as_version=4)
    notebook.cells.append(
        nbformat.v4.new_code_cell(
            "assert fitted['exact_score'] > after - 0.05 > before + 0.25 and not results['failed']"
        )
    )
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    assert "my-ppo" in (tmp_path / "results/results.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(("path", "parameters"), released("imports"))
def test_released_names_import_and_take_the_same_arguments(path, parameters):
    found = pkgutil.resolve_name(path)
    if parameters:
        assert [name for name in inspect.signature(found).parameters if name in parameters] == parameters


@pytest.mark.parametrize(("name", "flags"), released("flags"))
def test_released_flags_are_still_there(name, flags):
    command = typer.main.get_command(app).commands[name]
    assert set(flags) <= {flag for parameter in command.params for flag in parameter.opts}


@pytest.mark.parametrize(("env_id", "stored"), released("specs"))
def test_a_released_spec_makes_the_same_env(env_id, stored):
    spec = EnvSpec.from_json(json.dumps(stored))
    assert gym.make(spec).unwrapped.market == gym.make_vec(spec, 2).market == gym.make(env_id).unwrapped.market
    assert spec.max_episode_steps == gym.spec(env_id).max_episode_steps


@pytest.mark.parametrize("env_id", env_ids())
def test_a_market_page_has_the_true_shapes_and_every_scenario(env_id):
    (text,) = (text for page in ROOT.glob("docs/markets/*.md") if f"\n| `{env_id}` |" in (text := page.read_text()))
    env = gym.make(env_id)
    for row, space in ("Observation", env.observation_space), ("Action", env.action_space):
        size = space.n if isinstance(space, gym.spaces.Discrete) else space.shape[0]
        assert f"| {row} | `{type(space).__name__}({size})`" in text
    if env.spec.max_episode_steps:
        assert f"| Episode | truncated after {env.spec.max_episode_steps:,} " in text
    assert [name for name, one in built_in().items() if one.env == env_id and f"| `{name}` |" not in text] == []


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r'\]\((?!http)([^)# ]*)#?([^) ]*)(?: "[^"]*")?\)', page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
