"""A market with a `regimes` argument: its arguments change within an episode."""

import warnings
from functools import cached_property
from typing import Any, ClassVar, Self
from weakref import WeakValueDictionary

import numpy as np

from spectrum_envs.core.arguments import names_file
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.market import REGIMES, Layout, Market
from spectrum_envs.core.render.scene import Bars, Cells, Scene
from spectrum_envs.core.units import Units
from spectrum_envs.fleets.context import Feature, context_of
from spectrum_envs.fleets.family import Family
from spectrum_envs.regimes import levels as making
from spectrum_envs.regimes.arguments import RegimeArguments, Stays, held_out, regime_arguments, stays_of
from spectrum_envs.regimes.averaging import averaged
from spectrum_envs.regimes.course import LOOP, ONCE, RANDOM, Course
from spectrum_envs.regimes.dynamics import POSITION_BASE, State
from spectrum_envs.regimes.layout import moving_layout, told_points

_ALIVE: "WeakValueDictionary[tuple[Market, str], Moving]" = WeakValueDictionary()
_SAMPLES_DRAWN = 48


class Moving(Family):
    """Its members are the levels."""

    keyword: ClassVar[str] = REGIMES

    courses: Any
    """By split, its `Course`."""
    prepared: Any
    """The `Levels`, laid out."""
    usual: Market
    """The averaged market, on the levels' scales. If `why_no_average` says that there is none, the commonest level."""
    why_no_average: str
    loads: Any
    """Of a trace, the factor by which each level multiplies its argument."""
    is_told: bool = False
    """Whether the observation ends with the level, and for a shift or a trace with the position. Solvers play that."""

    @classmethod
    def of(cls, base: Market, given: Any) -> "Moving":
        """Envs that are alive at once share their market, and so its rows."""
        arguments = regime_arguments(given)
        key = base, arguments.model_dump_json()
        if names_file(arguments.levels):
            return cls._made(base, arguments)
        return _ALIVE.get(key) or _ALIVE.setdefault(key, cls._made(base, arguments))

    @classmethod
    def _made(cls, base: Market, arguments: RegimeArguments) -> "Moving":
        stays, spec = stays_of(base, arguments)
        levels, hidden = [cell.market for cell in stays.cells], arguments.context == "hidden"
        making.put_on_common_scales(levels, hidden)
        try:
            usual, why_no_average = averaged(levels, stays.shares), ""
        except SpectrumError as error:
            usual, why_no_average = base.parse(levels[stays.shares.argmax()].to_json()), str(error)
        making.share_expectations(levels, usual)
        prepared = making.laid_out(base, stays.cells, hidden)
        features, contexts = context_of(stays.cells, [], arguments.ranges or {}, REGIMES)
        shown = [] if hidden else _distinct(features, contexts)
        made = cls.model_construct(
            base=base,
            spec=spec,
            members=stays.cells,
            features=[features[i] for i in shown],
            member_contexts=contexts[:, shown],
            courses=_courses(stays, spec, prepared.clocks),
            prepared=prepared,
            usual=usual,
            why_no_average=why_no_average,
            loads=stays.loads,
            is_told=False,
        )
        if ending := made.own_ending():
            made.warn_if_unshifted(ending.steps)
        return made

    @cached_property
    def scored(self) -> Self:
        """On the end of a trace, if that is held out."""
        return self._on_split("test" if "test" in self.courses else "train")

    @property
    def trained(self) -> Self:
        return self._on_split("train")

    @cached_property
    def told(self) -> Self:
        """The same episodes, with what a baseline is told at the end of each observation."""
        return self if self.is_told else self._with(is_told=True)

    def replace(self, **changes: Any) -> Any:
        replaced = super().replace(**changes)
        return replaced.told if self.is_told and isinstance(replaced, Moving) else replaced

    @property
    def levels(self) -> list[Market]:
        return [cell.market for cell in self.members]

    @cached_property
    def units(self) -> Units[Any]:
        return self.units_of(self.usual)

    @property
    def names(self) -> list[str]:
        return [cell.name for cell in self.members]

    @property
    def course(self) -> Course:
        return self.courses[self.spec["split"]]

    @property
    def own_features(self) -> int:
        """How many features are the market's own. The context follows them, and then what is told."""
        return len(self.prepared.layouts[0].levels)

    @property
    def seen_features(self) -> int:
        """How many an agent sees that is told nothing."""
        return self.own_features + len(self.features)

    @cached_property
    def constant(self) -> float:
        """The term that is added to every reward. An agent meets that of training in both splits."""
        return self.constant_over(self.spec["split"] if self.is_told else "train")

    def constant_over(self, split: str) -> float:
        """With this term, selling nothing earns over that split what it does in a steady market."""
        if split not in self._constants:
            course, own, rule = self.courses[split], self.prepared.constants, self.base.regime_rules.constant
            found = rule(self.levels, course) if rule else None
            self._constants[split] = (course.shares @ own if np.ptp(own) else own[0]) if found is None else found
        return float(self._constants[split])

    def told_features(self, states: Floats) -> Floats:
        """What the `told` market adds to each lane's observation."""
        state = self.layout.named(states)
        columns = [state.level / max(len(self.members) - 1, 1)]
        if self.course.order != RANDOM:
            columns += [np.minimum(digit / POSITION_BASE, 1) for digit in np.divmod(state.position, POSITION_BASE)]
        return np.column_stack(columns)

    def put_in_level(self, states: Floats, level: int) -> None:
        """For checks: change the level of these lanes, and nothing else."""
        state, starts = self.layout.named(states), self.layout.parameters.starts
        state.level, state.start = level, starts[level]

    def levels_in(self, observations: Observations) -> Array:
        """The level that each observation of the `told` market shows."""
        return np.rint(observations[:, self.seen_features] * (len(self.members) - 1)).astype(np.int64)

    def positions_in(self, observations: Observations) -> Array:
        high, low = np.rint(observations[:, -2:].astype(float) * POSITION_BASE).astype(np.int64).T
        return np.asarray(high * POSITION_BASE + low)

    def lay_out(self) -> Layout:
        return moving_layout(self)

    def rates(self, states: Floats) -> Floats | float:
        """An episode of a shift holds each level for a time that depends on how long it is."""
        if self.course.order != ONCE or not np.ptp(self.course.clocks):
            return self.layout.rate
        return np.array([self.course.over(max(int(steps), 1)).clock for steps in self.layout.named(states).position])

    def decision_points(self) -> tuple[Observations, Flags | None] | None:
        """Hidden levels have the market's own. Those of the `told` market are each level's in turn."""
        if not self.is_told:
            return None if self.features else self.levels[0].decision_points()
        return told_points(self)

    def warn_if_unreached(self, limit: int) -> None:
        super().warn_if_unreached(limit)
        self.warn_if_unshifted(limit)

    def warn_if_unshifted(self, steps: int) -> None:
        """Whoever plays episodes of so many `steps` expects them to reach the last level of a shift."""
        course = self.course
        if course.order == ONCE and 0 < steps <= course.starts[-1]:
            longer = "shorten" if self.own_ending() else f"pass max_episode_steps={course.length}, or shorten"
            warnings.warn(
                f"an episode ends after {steps:,} steps, and the last of the regimes begins after "
                f"{course.starts[-1]:,}: {longer} regimes.durations",
                stacklevel=1,
            )

    def scene(self, state: State, action: Floats | None, info: dict[str, float]) -> Scene | None:
        level = self.levels[state.level]
        return level.scene(self.prepared.layouts[state.level].named(state.own), action, info)

    def framed(self, scene: Scene, state: State) -> Scene:
        course, name = self.course, self.names[state.level]
        hidden = ", hidden from the agent" * (self.spec["context"] == "hidden")
        panel: Bars | Cells
        if course.order == LOOP:
            coming = (state.stay + np.arange(min(_SAMPLES_DRAWN, len(course.levels)))) % len(course.levels)
            title = f"Loads from sample {state.stay + 1:,} of {len(course.levels):,} on{hidden}"
            loads = self.loads[course.levels[coming]].tolist()
            panel = Bars(title, [str(stay + 1) for stay in coming], loads, float(self.loads.max()))
        else:
            now = [int(level == state.level) for level in range(len(self.members))]
            panel = Cells(f"Regime: {name}{hidden}", ("other levels", "now"), now)
        return Scene(f"{scene.title}: {name}", [*scene.panels, panel], scene.caption)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Moving) and self.is_told == other.is_told and super().__eq__(other)

    def __hash__(self) -> int:
        return super().__hash__()

    def __reduce__(self) -> tuple[Any, ...]:
        return (getattr, (self._with(is_told=False), "told")) if self.is_told else super().__reduce__()

    def __repr_args__(self) -> Any:
        return [("base", self.base), ("levels", len(self.members)), ("split", self.spec["split"])]

    @cached_property
    def _constants(self) -> dict[str, float]:
        return {}


def _distinct(features: list[Feature], contexts: Floats) -> list[int]:
    """Where the entries of a list move as one, the first stands for them all."""
    firsts: dict[tuple[str, bytes], int] = {}
    for i, feature in enumerate(features):
        listed, _, entry = feature.name.rpartition(".")
        firsts.setdefault((listed if entry.isdecimal() else feature.name, contexts[:, i].round(9).tobytes()), i)
    return list(firsts.values())


def _courses(stays: Stays, spec: dict[str, Any], clocks: Floats) -> dict[str, Course]:
    order = {"random": RANDOM, "once": ONCE, None: LOOP}[spec.get("order")]
    if order == ONCE and len(stays.cells) == 1:  # Nothing shifts, so it is scored as the steady market is.
        order = RANDOM
    trained = len(stays.levels) - held_out(spec)
    parts = {"train": slice(trained), "test": slice(trained, None)}
    return {
        split: Course.of(order, stays.levels[part], stays.durations[part], clocks)
        for split, part in parts.items()
        if len(stays.levels[part])
    }
