"""The user's own agents on a leaderboard: where they fit, and which files travel with them."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from spectrum_agents.saved import RECORD, WEIGHTS
from spectrum_envs import SpectrumError
from spectrum_experiments import user_code
from spectrum_experiments.board.jobs import Job, Kind
from spectrum_experiments.players import MismatchError, make_player
from spectrum_experiments.scenario import Scenario
from spectrum_experiments.training import silently

MAX_SHIPPED_BYTES = 256 * 2**20


def entrant_jobs(agent: str, scenarios: Sequence[Scenario], seed: int) -> list[Job]:
    """Code is entered everywhere, and is not run here in case it hangs. A saved agent is entered where it fits."""
    kind: Kind = "code" if user_code.is_reference(agent) else "saved"
    fitting, digest = list(scenarios), hashlib.sha256()
    if kind == "code":
        user_code.check_exists(agent)
    else:
        mismatches = []
        for scenario in scenarios:
            try:
                make_player(scenario, agent, {}, seed, silently)
            except MismatchError as error:
                fitting.remove(scenario)
                mismatches.append(error)
        if not fitting:
            raise mismatches[0]
        for contents in luggage(agent, kind)[1].values():
            digest.update(contents)
    return [
        Job(scenario=s, agent=agent, kind=kind, options={}, training_seed=seed, seed=seed, contents=digest.hexdigest())
        for s in fitting
    ]


def luggage(agent: str, kind: Kind) -> tuple[str, dict[str, bytes]]:
    """The agent's name in a folder of its own, and the files to put there, by relative path."""
    path = Path(agent)
    if kind == "code":
        source, _, attribute = agent.rpartition(":")
        if source.endswith(".py"):
            home, name = Path(source).parent, f"{Path(source).name}:{attribute}"
            files = sorted(home.glob("*.py"))
        else:  # A module outside the working folder must be installed on the workers.
            home, name, top = Path(), agent, source.partition(".")[0]
            files = sorted(home.glob("*.py") if Path(f"{top}.py").exists() else Path(top).rglob("*.py"))
    elif path.is_dir():
        home, name, files = path, ".", [path / RECORD, path / WEIGHTS]
    else:
        from spectrum_agents.sb3_zip import normalisation_file

        statistics = normalisation_file(path)
        home, name, files = path.parent, f"./{path.name}", [path, *([statistics] if statistics else [])]
    if sum(file.stat().st_size for file in files) > MAX_SHIPPED_BYTES:
        raise SpectrumError(f"the files of {agent} exceed {MAX_SHIPPED_BYTES >> 20} MB: score it with `evaluate`")
    return name, {file.relative_to(home).as_posix(): file.read_bytes() for file in files}
