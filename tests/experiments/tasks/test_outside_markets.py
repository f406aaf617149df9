"""Markets from users' own packages. The one in the manual is installed outside the checkout, and others vary it."""

import importlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec
from PIL import Image

from spectrum_agents import make_sb3_env
from spectrum_envs import SpectrumError, env_ids, register_market, register_scenario
from spectrum_experiments import (
    check_market,
    evaluate,
    explain,
    finite_model,
    leaderboard,
    list_scenarios,
    render,
    report,
    solve,
)
from spectrum_experiments.board.jobs import built_in_jobs
from spectrum_experiments.tasks.presets import PRESETS, preset_scenarios
from spectrum_experiments.tasks.scenario import built_in, resolve

PAGE = (Path(__file__).parents[3] / "docs/adding-a-market.md").read_text()
EXAMPLE = re.search(r"^```python\n(# licences.py\n.*?)^```", PAGE, re.MULTILINE | re.DOTALL)[1]

# One licence and two slots: the last is worth 1/4, so the first asks 0.6 and is worth 0.4 x 0.6 + 0.6 x 1/4.
TINY, TINY_OPTIMUM = {"slots": 2, "stock": 1}, 0.39

HEAD = """
from dataclasses import replace
from licences import *
from spectrum_baselines.toolkit import *
from spectrum_envs.toolkit import *

def laid(market, **changes):
    return replace(Licences.lay_out(market), **changes)
"""


@pytest.fixture
def site(outside):
    """A folder on the path, with the manual's market in it."""
    folder = outside / "site"
    install(folder, {"licences.py": EXAMPLE})
    sys.path.append(str(folder))
    return folder


def install(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    importlib.invalidate_caches()


def test_the_example_is_short_and_its_optimum_is_the_closed_form(site):
    assert len(EXAMPLE.splitlines()) < 100
    solution = solve("licences:Lab/Licences-v0", arguments=TINY)
    assert solution["optimum"] == solution["baselines"]["optimal"] == pytest.approx(TINY_OPTIMUM)
    half_price = evaluate("Lab/Licences-v0", lambda observation: 5, arguments=TINY)
    assert half_price["exact_score"] == pytest.approx((0.25 + 0.5 * 0.25) / TINY_OPTIMUM)


def test_its_arrays_alone_give_it_a_model_and_an_explanation(site):
    """At half price the first slot is worth 0.5 x 0.5 + 0.5 x 1/4, and the last is played well."""
    assert finite_model("licences:Lab/Licences-v0", TINY).optimum == pytest.approx(TINY_OPTIMUM)
    result = explain("Lab/Licences-v0", lambda observation: 5, arguments=TINY, episodes=2)
    assert result["loss"] == pytest.approx(TINY_OPTIMUM - 0.375)
    assert result["states"][0]["text"] == (
        "slots_left 2, stock_left 1 (50% of steps): asks 0.5, should ask 0.6; loses 0.015 of 0.015"
    )


def test_a_time_limit_that_its_model_does_not_know_of_leaves_no_reference(site):
    assert solve("licences:Lab/Licences-v0", arguments=TINY | {"max_episode_steps": 2})["optimum"] == pytest.approx(
        0.39
    )
    cut = TINY | {"max_episode_steps": 1}
    with pytest.raises(SpectrumError, match="max_episode_steps=1 cuts"):
        solve("Lab/Licences-v0", arguments=cut)
    result = explain("Lab/Licences-v0", lambda observation: 5, arguments=cut)
    assert (result["score"], result["exact"], result["method"]) == (None, None, None)
    assert "max_episode_steps=1 cuts" in result["notes"][-1]


def test_every_name_for_it_gives_the_same_market(site):
    Path("work").mkdir()
    Path("work/few.toml").write_text('env = "../site/licences.py:licences-scarce"')
    market = resolve("work/few.toml").market
    assert (market.env_id, market.stock) == ("Lab/Licences-v0", 3)
    for task in ("licences:licences-scarce", "licences:Lab/licences-scarce-v0", "licences-scarce"):
        assert resolve(task).market == market
    for make in (gym.make, gym.make_vec, make_sb3_env):
        assert make("licences:Lab/licences-scarce-v0").unwrapped.market == market
    assert gym.make(EnvSpec.from_json(gym.spec("Lab/licences-scarce-v0").to_json())).unwrapped.market == market
    assert env_ids()[-1] == "Lab/Licences-v0"
    assert list(list_scenarios())[len(built_in()) :] == ["licences-scarce"]
    assert preset_scenarios("baselines") == list(built_in().values())


SCRIPT = """
import json
import gymnasium as gym
import licences

if __name__ == "__main__":
    from spectrum_experiments import leaderboard

    envs = gym.make_vec("Lab/licences-scarce-v0", 1, vectorization_mode="async", vector_kwargs={"context": "spawn"})
    assert envs.get_attr("market")[0].stock == 3
    envs.close()
    print(json.dumps(leaderboard("baselines", scenarios=["tiny.toml"], workers=1)))
"""


@pytest.mark.slow
def test_workers_find_what_the_calling_script_imported(site):
    install(site, {"script.py": SCRIPT})
    Path("tiny.toml").write_text('env = "Lab/Licences-v0"\narguments = { slots = 2, stock = 1 }')
    done = subprocess.run([sys.executable, site / "script.py"], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    best = json.loads(done.stdout)["scenarios"]["tiny"]["rows"][0]
    assert (best["agent"], best["exact"]) == ("optimal", pytest.approx(TINY_OPTIMUM))
    assert report("results", "again")["failed"] == 0
    assert "licences" not in sys.modules


PACKAGE = {
    "lab/__init__.py": """
from spectrum_envs import register_market
register_market("Lab/Tip-v0", "lab.market:Tip", max_episode_steps=4)
""",
    "lab/tips.py": "TIP = 1.0",
    "lab/market.py": """
from gymnasium.spaces import Discrete
from spectrum_envs.toolkit import *
from .tips import TIP

class Till(Fields):
    open: bool

@kernel
def reset(p, state, rng):
    pass

@kernel
def step(p, state, rng, action, info):
    return TIP, RUNNING

@kernel
def observe(p, state, observation):
    observation[0] = 0.0

class Tip(Market):
    def lay_out(self):
        return Layout(
            Dynamics(reset, step, observe), Till(open=True), state=Till.zeros(), streams=0, action_space=Discrete(2),
            levels=(1,), rate=1.0,
        )
""",
}


@pytest.mark.slow
def test_a_package_with_no_solver_travels_to_dask_and_gets_values(site):
    from distributed import LocalCluster

    install(site, PACKAGE)
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        results = leaderboard("baselines", scenarios=["lab:Lab/Tip-v0"], scheduler=cluster.scheduler_address)
    (row,) = results["scenarios"]["Lab/Tip-v0"]["rows"]
    assert (row["agent"], row["error"], row["value"], row["score"]) == ("random", None, 1.0, None)
    assert "no solver" in Path("results/results.md").read_text()


def test_an_edit_renews_compiled_code_and_jobs(site, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    install(site, PACKAGE)
    found = []
    for tip in (1.0, 2.0):
        install(site, {"lab/tips.py": f"TIP = {tip}"})
        for name in ("lab.market", "lab.tips"):
            sys.modules.pop(name, None)
        (job,) = built_in_jobs(resolve("lab:Lab/Tip-v0"), "baselines", [], range(1), None)
        found.append((job.key(), solve("Lab/Tip-v0")["baselines"]["random"]))
    assert found[0][0] != found[1][0]
    assert [value for _, value in found] == [1.0, 2.0]


def test_a_variant_of_our_market_is_not_scored_against_our_optimum(outside, run):
    text = """
from spectrum_envs import register_market
from spectrum_envs.spot_pricing.market import SpotPricing

class Mine(SpotPricing):
    pass

register_market("Spectrum/Mine-v0", Mine, max_episode_steps=50)
"""
    install(outside, {"variant.py": text})
    result = evaluate("variant:Spectrum/Mine-v0", "random", episodes=4)
    assert (result["score"], result["reference"], result["standing"]) == (None, None, None)
    assert (resolve("Mine-v0").market.env_id, resolve("Mine-v0").max_episode_steps) == ("Spectrum/Mine-v0", 50)
    assert "no solver" in run("solve", "variant.py:Mine-v0")[1]


def test_a_market_with_no_scene_is_drawn_from_its_features(site):
    assert render("licences:licences-scarce", "optimal", "end.png", steps=50)["steps"] == 20
    render("licences-scarce", "optimal", "all.gif", steps=50)
    with Image.open("end.png") as still, Image.open("all.gif") as film:
        film.seek(film.n_frames - 1)
        assert (still.format, still.convert("RGB").tobytes()) == ("PNG", film.convert("RGB").tobytes())
    env = gym.make("Lab/licences-scarce-v0", render_mode="ansi")
    env.reset(seed=0)
    env.step(0)
    assert re.search(r"slots_left .* 0.95\n +stock_left .* 0.6667\nLast action: price 0\n", env.render())


def test_a_scenario_from_outside_never_stands_in_for_ours(outside):
    text = (
        "import spectrum_envs as s\ns.register_scenario('Lab/spot-busy-v0', 'Spectrum/SpotPricing-v0', '', channels=3)"
    )
    install(outside, {"busy.py": text})
    theirs = resolve("busy:spot-busy")
    assert (theirs.name, theirs.market.channels, PRESETS["full"].task(theirs)) == ("Lab/spot-busy-v0", 3, None)
    assert resolve("spot-busy") == built_in()["spot-busy"]
    register_scenario("Other/spot-busy-v0", "Spectrum/SpotPricing-v0", "", max_episode_steps=7)
    assert resolve("Other/spot-busy-v0").max_episode_steps == gym.spec("Other/spot-busy-v0").max_episode_steps == 7
    with pytest.raises(SpectrumError, match="ambiguous: choose from Lab/spot-busy-v0, Other/spot-busy-v0"):
        resolve("busy:spot-busy")


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: resolve("nowhere:Lab/Toy-v0"), "no module 'nowhere'"),
        (lambda: resolve("nowhere.py:Lab/Toy-v0"), "nowhere.py is not a file"),
        (lambda: resolve("Lab/Licences-v0"), "put the module that registers it first"),
        (lambda: resolve("licences:licenses-scarce"), "did you mean 'licences-scarce'"),
        (lambda: register_market("Lab/Toy", "a:B", max_episode_steps=1), "Namespace/Name-v0"),
        (lambda: register_market("Lab/Toy-v0", "a.B", max_episode_steps=1), "module:Class"),
        (lambda: register_market("Lab/Toy-v0", "a:B", max_episode_steps=0), "max_episode_steps=0"),
        (lambda: register_market("Spectrum/HotSpot-v0", "a:B", max_episode_steps=1), "is taken"),
        (lambda: register_scenario("Spectrum/spot-busy-v0", "Spectrum/HotSpot-v0", ""), "is taken"),
        (lambda: register_scenario("Lab/a-v0", "Spectrum/Hotspot-v0", ""), "did you mean 'Spectrum/HotSpot-v0'"),
        (lambda: register_market("Lab/A-v0", "json:JSONDecoder", max_episode_steps=1) or solve("A-v0"), "not a Market"),
        (lambda: register_market("Lab/A-v0", "licences:Licence", max_episode_steps=1) or solve("A-v0"), "'Licences'"),
    ],
)
def test_a_mistake_names_its_remedy(site, mistake, message):
    with pytest.raises(SpectrumError, match=message):
        mistake()


def test_a_market_that_workers_cannot_import_is_refused_before_any_job(site):
    class Local(importlib.import_module("licences").Licences):
        pass

    register_market("Lab/Local-v0", Local, max_episode_steps=None)
    assert gym.make("Lab/Local-v0").unwrapped.market == Local()
    with pytest.raises(SpectrumError, match="top level of a module"):
        leaderboard(scenarios=["Lab/Local-v0"])
    assert not os.path.exists("results")


@pytest.mark.parametrize("slots", [1, 5])
def test_the_contract_holds_when_all_lanes_end_together(site, slots):
    assert check_market("licences:Lab/Licences-v0", arguments={"slots": slots})["cases"] == ["Lab/Licences-v0"]


FAULTS = {
    "kernels stay inside their arrays": "def lay_out(self): return laid(self, streams=0)",
    "steps stay in their spaces": "def lay_out(self): return laid(self, levels=(4, 9))",
    "a seed fixes the episode": """draws: ClassVar = iter(range(10**6))
    def lay_out(self): return laid(self, parameters=Counts(slots=20, stock=(2, 4, 8)[next(self.draws) % 3]))""",
    "decision points cover what is met": "def decision_points(self): return [a[:9] for a in super().decision_points()]",
    "frames keep their size and follow the state": "def scene(self, *last): return Scene('Still', [])",
}


@pytest.mark.parametrize("rule", FAULTS)
def test_the_contract_names_the_rule_that_a_market_breaks(site, rule):
    text = f"{HEAD}\nfrom typing import ClassVar\nclass Broken(Licences):\n    {FAULTS[rule]}\n"
    install(site, {"broken.py": text + "register_market('Lab/Broken-v0', Broken, max_episode_steps=None)"})
    with pytest.raises(SpectrumError, match=f"Lab/Broken-v0 breaks the rule '{rule}'"):
        check_market("broken:Lab/Broken-v0", solver=False)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("def reference(self): return Reference(0.9 * super().reference().value)", "more than the reference"),
        ("def reference(self): return Reference(1.1 * super().reference().value)", "less than the reference"),
        ("def exact(self, policy): return Exact(0.9 * super().exact(policy).value)", r"but exact\(\) says"),
    ],
)
def test_the_contract_catches_a_wrong_solver(site, fault, message, monkeypatch):
    monkeypatch.setattr("spectrum_experiments.contract.env_rules.RULES", ())
    text = f"{HEAD}\nclass Same(Licences): pass\nclass Wrong(LicencesSuite):\n    {fault}\n"
    install(site, {"wrong.py": text + "register_market('Lab/Wrong-v0', Same, suite=Wrong, max_episode_steps=None)"})
    with pytest.raises(SpectrumError, match=f"'the solver agrees with simulation': optimal earns .*{message}"):
        check_market("wrong:Lab/Wrong-v0")


def test_episodes_that_never_end_are_refused(site):
    install(site, PACKAGE | {"lab/__init__.py": PACKAGE["lab/__init__.py"].replace("=4", "=None")})
    with pytest.raises(SpectrumError, match=r"did not end .* set max_episode_steps"):
        evaluate("lab:Lab/Tip-v0", "random")
