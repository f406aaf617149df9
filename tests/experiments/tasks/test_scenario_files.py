from pathlib import Path

import pytest

from spectrum_envs import SpectrumError, env_ids
from spectrum_experiments.board.jobs import built_in_jobs
from spectrum_experiments.players.training import fitting_learners
from spectrum_experiments.tasks.presets import PRESETS, preset_budgets
from spectrum_experiments.tasks.scenario import _market_files, built_in, resolve

HEAD = 'env = "Spectrum/SpotPricing-v0"\n'


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_reads_the_same_however_it_was_saved(cell, encoding):
    text = 'description = "Zürich"\n' + Path(cell).read_text()
    Path("saved.toml").write_text(text, encoding, newline="\r\n")
    assert resolve("saved.toml").market == resolve(cell).market
    assert resolve("saved.toml").description == "Zürich"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "[argumnts]", "'argumnts': did you mean 'arguments'"),
        (HEAD + '[arguments]\nchannels = "many"', "channels='many'"),
        (HEAD + "[arguments]\nchannels = 2020-01-01", "channels"),
        (HEAD + "name = 3", "name=3"),
        (HEAD + "version = 2", "version 2.*upgrade"),
        (HEAD + "[learners.pop]", "did you mean 'ppo'"),
        ('env = "Spectrum/SpotPrice-v0"', "did you mean 'Spectrum/SpotPricing-v0'"),
        ("", "lacks 'env'"),
        ("env = ", "not valid TOML"),
        pytest.param("#" * 5_000_000, "limit of 4 MB", id="huge"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(cell, text, message):
    Path(cell).write_text(text)
    with pytest.raises(SpectrumError, match=f"^cell.toml.*{message}"):
        resolve(cell)


def test_presets_cover_every_env_with_learners_that_fit():
    assert {scenario.env for scenario in PRESETS["quick"].scenarios()} == set(env_ids())
    assert {built_in()[name].env for name in PRESETS["full"].tasks} == set(env_ids())
    for preset in PRESETS.values():
        for name, task in preset.tasks.items():
            if named := {*task.learners, *task.own_steps}:
                assert named <= set(fitting_learners(built_in()[name]))
                assert task.steps is not None or not task.learners


def test_a_scenario_that_a_preset_does_not_list_gets_the_learners_of_the_first_of_its_market():
    light = built_in()["spot-light"]
    for preset in ("quick", "full"):
        own = {
            name: steps for name, steps in preset_budgets(light, preset).items() if name not in PRESETS[preset].guests
        }
        for name in ("spot-new", "hotspot-strict"):
            assert preset_budgets(light.replace(name=name), preset) == own


def test_a_file_can_build_on_a_scenario(cell):
    Path(cell).write_text('env = "Spectrum/cmvno-two-queues-v0"\n[arguments]\nsensing_channels = 4')
    scenario = resolve(cell)
    assert (scenario.env, scenario.arguments) == ("Spectrum/CMVNO-v0", {"queues": 2, "sensing_channels": 4})
    assert scenario.learners == built_in()["cmvno-two-queues"].learners


def test_budgets_and_settings_name_registered_scenarios():
    for file in _market_files().values():
        assert {built_in()[name].env for name in file.scenarios} <= {file.env}


def test_quick_is_briefer_only_on_its_own_markets():
    bursts = built_in()["spot-bursts"]

    def plan(scenario, named=()):
        jobs = list(built_in_jobs(scenario, "quick", named, range(1), None))
        return {job.agent for job in jobs if job.kind == "baseline"}, {job.episodes for job in jobs}

    assert plan(bursts, ["regime-filter"]) == ({"threshold-averaged", "regime-filter"}, {128})
    baselines, episodes = plan(bursts.replace(arguments=bursts.arguments | {"channels": 10}))
    assert "idle" in baselines and episodes == {None}
