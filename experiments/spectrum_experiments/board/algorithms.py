"""The algorithms that a user enters on a leaderboard, and their budgets."""

import base64
import hashlib
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from spectrum_agents.catalogue import LEARNERS
from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import shown
from spectrum_experiments.board.code import Reach
from spectrum_experiments.board.jobs import Job, learner_jobs
from spectrum_experiments.board.pickles import pickled_with_digest
from spectrum_experiments.players import user_code
from spectrum_experiments.players.algorithm import Algorithm, check_signature
from spectrum_experiments.players.pickling import innermost
from spectrum_experiments.players.training import fitting_learners
from spectrum_experiments.tasks.presets import preset_budgets
from spectrum_experiments.tasks.scenario import Scenario, built_in

DEFAULT_STEPS = 1_000_000

Learners = str | Algorithm | Iterable[str | Algorithm] | Mapping[str, str | Algorithm]


class Entry(NamedTuple):
    """An algorithm in a form that a worker can load: a built-in name or a reference, or else a pickle in base 64."""

    name: str
    reference: str
    pickled: str = ""
    digest: str = ""
    folders: tuple[str, ...] = ()
    libraries: tuple[str, ...] = ()


def entries(learners: Learners) -> list[Entry]:
    """None of the user's code is run here, in case it hangs."""
    named: dict[str, Any] = {}
    if isinstance(learners, Mapping):
        named = {str(name): learner for name, learner in learners.items()}
    else:
        for learner in learners if isinstance(learners, Iterable) and not isinstance(learners, str) else [learners]:
            if named.setdefault(name := _name(learner), learner) != learner:
                raise SpectrumError(f"two learners are named {name!r}: pass a dict of them, by the names of their rows")
    return [_entry(name, learner) for name, learner in named.items()]


def budget_for(scenario: Scenario, preset: str) -> int:
    """What our deep learners get: in this preset, or else in the full one, on this scenario or another of its env."""
    siblings = [other for other in built_in().values() if other.env == scenario.env]
    for lender, source in [(scenario, preset), *((one, "full") for one in [scenario, *siblings])]:
        budgets = [steps for name, steps in preset_budgets(lender, source).items() if LEARNERS[name].deep]
        if any(budgets):
            return max(budgets)
    return DEFAULT_STEPS


def algorithm_jobs(entry: Entry, scenario: Scenario, steps: int, seeds: range) -> Iterator[Job]:
    if entry.reference in LEARNERS:
        if entry.reference in fitting_learners(scenario):
            yield from learner_jobs(scenario, entry.reference, {"steps": steps}, seeds, entry.name)
        return
    for seed in seeds:
        yield Job(
            scenario=scenario,
            agent=entry.name,
            kind="algorithm",
            options={"steps": steps},
            training_seed=seed,
            seed=seeds[0],
            contents=entry.digest,
            source=entry.reference,
            pickled=entry.pickled,
            folders=entry.folders,
            libraries=entry.libraries,
        )


def _entry(name: str, learner: Any) -> Entry:
    reference, pickled, steady = "", b"", b""
    if isinstance(learner, str | os.PathLike):
        reference = os.fspath(learner)
        if reference in LEARNERS:
            return Entry(name, reference)
        if not user_code.is_reference(reference):
            raise SpectrumError(
                f"learner {shown(reference)} is neither built in nor a function of yours: "
                f"pass file.py:NAME or module:NAME, or one of {', '.join(LEARNERS)}"
            )
        user_code.check_exists(reference)
        reach = Reach([os.getcwd()]).add_reference(reference)
    else:
        check_signature(name, learner)
        pickled, steady = pickled_with_digest(name, learner)
        reach = Reach([*_script_folder(), os.getcwd()]).add_pickle(pickled)
    folders = tuple(dict.fromkeys([*reach.folders, *map(str, reach.files.values())]))
    digest = hashlib.sha256(reach.digest() + steady).hexdigest()
    return Entry(name, reference, base64.b64encode(pickled).decode(), digest, folders, reach.slow_imports())


def _script_folder() -> list[str]:
    """That of the calling script, if it imports from there."""
    script = getattr(sys.modules["__main__"], "__file__", None)
    folder = os.path.dirname(os.path.abspath(script)) if script else ""
    return [folder] if folder in map(os.path.abspath, sys.path) else []


def _name(learner: Any) -> str:
    if isinstance(learner, str | os.PathLike):
        return os.fspath(learner)
    inner = innermost(learner)
    module, name = getattr(inner, "__module__", None), getattr(inner, "__name__", type(inner).__name__)
    if module == "__main__":
        module = os.path.basename(getattr(sys.modules[module], "__file__", None) or "")
    return f"{module}:{name}" if module else name
