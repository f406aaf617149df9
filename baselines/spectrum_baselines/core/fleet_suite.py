"""A fleet's reference, baselines and scoring plan, from those of its cells."""

import functools
import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from gymnasium import spaces
from pydantic import Field

from spectrum_baselines.core.filtering import MAX_ENTRIES, cell_filter, discrete_face, entries_of
from spectrum_baselines.core.per_cell import PerCell
from spectrum_baselines.core.suite import Baseline, Plan, Reference, ReferenceKind, Suite, registered_suite
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.errors import SpectrumError, TooLargeError, unknown
from spectrum_envs.core.market import Market
from spectrum_envs.fleets.cells import MAX_CELLS
from spectrum_envs.fleets.market import Fleet

FILTER = "cell-filter"
CellCount = Annotated[int, Field(ge=1, le=256)]

_MANY_CELLS, _KNOWN_CELLS = 256, 32
_REFERENCES: dict[tuple[type, str, int], Reference] = {}


@functools.lru_cache(maxsize=_MANY_CELLS)
def cell_suite(cell: Market, max_episode_steps: int) -> Suite[Any]:
    """Apart from `suite_for`'s cache, which one fleet would empty."""
    return registered_suite(cell)(cell, max_episode_steps)


def cell_reference(cell: Market, max_episode_steps: int) -> Reference:
    """Kept for every face and every fleet that has the cell, and after its suite is gone."""
    key = type(cell), cell.canonical.model_dump_json(), max_episode_steps
    if key not in _REFERENCES:
        if len(_REFERENCES) >= 4 * MAX_CELLS:
            del _REFERENCES[next(iter(_REFERENCES))]
        _REFERENCES[key] = cell_suite(cell.canonical, max_episode_steps).reference()
    return _REFERENCES[key]


def forget_cells() -> None:
    """Empty both caches, so that solving can be timed."""
    cell_suite.cache_clear()
    _REFERENCES.clear()


class FleetSuite(Suite[Fleet]):
    """Every figure is for the scored cells, whichever split `market` plays. The baselines play both."""

    @functools.cached_property
    def suites(self) -> list[Suite[Any]]:
        return [cell_suite(cell, self.max_episode_steps) for cell in self.market.scored.cells]

    @property
    def unit(self) -> str:  # type: ignore[override]
        return self.suites[0].unit

    @property
    def paper_agent(self) -> str:
        name = self.suites[0].paper_agent
        return name if name in self._shared_baselines else next(iter(self._shared_baselines))

    @functools.cached_property
    def plan(self) -> Plan:
        """Its lanes are those of each cell: in all about as many as one cell alone would have, but a few at least."""
        plans = [suite.plan for suite in self.suites]
        fewest = 4 if len(plans) <= _MANY_CELLS else 2
        return Plan(
            max(math.ceil(min(plan.lanes for plan in plans) / len(plans)), fewest),
            max(math.ceil(min(plan.python_lanes for plan in plans) / len(plans)), fewest),
            max(plan.steps for plan in plans),
            max(plan.warmup for plan in plans),
            all(plan.paired_with_idle for plan in plans),
            all(plan.settles for plan in plans),
        )

    def references(self) -> list[Reference]:
        found = []
        for name, cell in zip(self.market.scored.names, self.market.scored.cells, strict=True):
            try:
                found.append(cell_reference(cell, self.max_episode_steps))
            except SpectrumError as error:
                raise type(error)(f"{name}: {error}") from None
        return found

    def reference(self) -> Reference:
        """An agent that must find out its cell may be unable to match one that is told, so that is only a bound."""
        values, kinds, errors = zip(*self.references(), strict=True)
        hidden = self.market.spec["context"] == "hidden"
        kind: ReferenceKind = "bound" if hidden or "bound" in kinds else "exact"
        # Solvers that sample do so from one seed, so their errors are taken to add up.
        error = float(np.mean(errors))
        return Reference(float(np.mean(values)), "best-occupancy" if "best-occupancy" in kinds else kind, error)

    def idle(self) -> Agent:
        return self.agent("idle")

    def idle_value(self) -> float:
        return float(np.mean([suite.idle_value() for suite in self.suites]))

    @property
    def hides_fixed_model(self) -> bool:
        """Held-out cells that differ only in what no context shows cannot be known ahead."""
        unseen = "test" in self.market.spec and self.market.spec["context"] == "hidden"
        return not unseen and any(suite.hides_fixed_model for suite in self.suites)

    @property
    def hides_something(self) -> bool:
        return self.market.spec["context"] == "hidden" or any(suite.hides_something for suite in self.suites)

    @property
    def inferring_agent(self) -> str | None:
        own = self.suites[0].inferring_agent
        return next((name for name in (FILTER, own) if name in self.baselines()), None)

    def baselines(self) -> dict[str, Baseline]:
        listed = {}
        for name, baseline in self._shared_baselines.items():
            if name == "random" and not self._why_no_filter:  # It follows the market's own.
                listed[FILTER] = Baseline(self._filter, informed=True, faces=discrete_face(self.market))
            listed[name] = baseline._replace(build=functools.partial(self.agent, name))
        return listed

    def unfit_baselines(self) -> dict[str, str]:
        unfit = {name: remedy for suite in self.suites for name, remedy in suite.unfit_baselines().items()}
        return unfit | ({FILTER: self._why_no_filter} if self._why_no_filter else {})

    def agent(self, name: str, options: Mapping[str, Any] | None = None) -> Agent:
        if name == FILTER:
            return super().agent(name, options)
        if name in self.unfit_baselines():
            raise SpectrumError(f"{name} does not fit every cell: {self.unfit_baselines()[name]}")
        if name not in self._shared_baselines:
            raise unknown("baseline", name, self.baselines())
        agent = PerCell(functools.partial(_baseline, name, options, self.max_episode_steps))
        agent.of(self.market.scored.cells[0])  # A wrong option or face is refused now.
        return agent

    def _filter(self, cells: CellCount = _KNOWN_CELLS) -> Agent:
        """It knows the first so many training cells, or as many as it has room for, and no other."""
        first, *others = (cell.market for cell in self.market.trained_members[:cells])
        known = [self._process_of(first)]
        others = others[: MAX_ENTRIES // entries_of(known) - 1]
        alike = [self._process_of(cell) for cell in others if _sizes(cell) == _sizes(first)]
        return cell_filter(known + [one for one in alike if np.array_equal(one.observations, known[0].observations)])

    def _process_of(self, cell: Market) -> Any:
        return cell_suite(cell, self.max_episode_steps).finite_process

    @functools.cached_property
    def _why_no_filter(self) -> str:
        fleet = self.market
        if fleet.spec["context"] != "hidden":
            return "agents see their cell, so set fleet.context='hidden', or use optimal"
        first = fleet.members[0].market
        if first.layout.constraints:
            return "it does not keep constraints, so leave the limits out, or use optimal"
        known = [cell.market for cell in fleet.trained_members[:_KNOWN_CELLS]]
        try:
            faced = first.replace(actions="discrete") if discrete_face(fleet) else first
            process = self._process_of(faced) if isinstance(faced.layout.action_space, spaces.Discrete) else None
            if process and process.markov and process.listing and 2 * entries_of([process]) <= MAX_ENTRIES:
                is_alike = all(_sizes(cell) == _sizes(first) for cell in (*known, *fleet.scored.cells))
                return "" if is_alike else "its cells differ in size, so give them all the same states"
        except TooLargeError:
            pass
        return f"it needs finite models of the cells, with at most {MAX_ENTRIES:,} numbers in two, so use optimal"

    @functools.cached_property
    def _shared_baselines(self) -> dict[str, Baseline]:
        each = [suite.baselines() for suite in self.suites]
        return {name: baseline for name, baseline in each[0].items() if all(name in others for others in each)}


def _sizes(cell: Market) -> tuple[int, ...]:
    return cell.layout.levels


def _baseline(name: str, options: Mapping[str, Any] | None, max_episode_steps: int, cell: Market) -> Any:
    return cell_suite(cell, max_episode_steps).agent(name, options)
