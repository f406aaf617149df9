"""A market with a `regimes` argument: its arguments change within an episode."""

import warnings
from functools import cached_property
from typing import Any, ClassVar, Self
from weakref import WeakValueDictionary

import numpy as np

from spectrum_envs.core.arguments import names_file
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.market import REGIMES, Layout, Market, Metric
from spectrum_envs.core.render.scene import Bars, Cells, Scene
from spectrum_envs.fleets.context import Feature, context_of
from spectrum_envs.fleets.family import Family
from spectrum_envs.fleets.layout import context_bins
from spectrum_envs.regimes import levels as making
from spectrum_envs.regimes.arguments import RegimeArguments, Stays, held_out, regime_arguments, stays_of
from spectrum_envs.regimes.averaging import averaged
from spectrum_envs.regimes.course import LOOP, ONCE, RANDOM, Course
from spectrum_envs.regimes.dynamics import POSITION_BASE, Parameters, State, moving_dynamics

_ALIVE: "WeakValueDictionary[tuple[Market, str], Moving]" = WeakValueDictionary()
MAX_POINTS = 2_000_000
"""Decision points over all levels."""
_LEVEL_NAME = "regimes.level"
_POSITION_NAMES = ("regimes.position_high", "regimes.position_low")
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
        shares = np.bincount(stays.levels, stays.durations) / stays.durations.sum()
        try:
            usual, why_no_average = averaged(levels, shares), ""
        except SpectrumError as error:
            usual, why_no_average = base.parse(levels[shares.argmax()].to_json()), str(error)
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
        layouts, course = self.prepared.layouts, self.course
        first, rows = layouts[0], [layout.row for layout in layouts]
        names, contexts = self._context()
        positions = _POSITION_NAMES if self.is_told and course.order != RANDOM else ()
        if self.is_told:  # A table needs only the level.
            levels = (*[0] * len(self.features), len(layouts), *[0] * len(positions))
            bins = tuple(count or 1 for count in levels)
        else:
            levels, bins = (0,) * len(names), context_bins(len(names))
        alike = len({row[: first.blocks[0].skip].tobytes() for row in rows}) == 1
        random, draws = course.order == RANDOM, course.order != ONCE and len(layouts) > 1
        with np.errstate(divide="ignore"):
            spans = 1 / np.log1p(-1 / course.steps) if random else np.zeros(0)
        return Layout(
            dynamics=moving_dynamics(
                first.dynamics, first.blocks, self.base.regime_rules.carry_over, alike, bool(names)
            ),
            parameters=Parameters(
                order=course.order,
                draws=draws,
                constant=self.constant,
                own_features=self.own_features,
                tells_position=bool(positions),
                levels=course.levels,
                ends=np.cumsum(course.shares) if random else course.ends,
                spans=spans,
                starts=np.cumsum([0, *map(len, rows)]),
                contexts=contexts,
                rows=np.concatenate(rows),
            ),
            state=State.zeros(own=first.state_size),
            streams=max(int(draws), *(layout.streams for layout in layouts)),
            action_space=first.action_space,
            levels=(*first.levels, *levels),
            bins=(*first.grid, *bins),
            info_keys=first.info_keys,
            feature_names=(*first.feature_names, *names, *positions),
            action_names=first.action_names,
            rate=self._rate,
            metrics=self._metrics(),
        )

    def rates(self, states: Floats) -> Floats | float:
        """An episode of a shift holds each level for a time that depends on how long it is."""
        if self.course.order != ONCE or not np.ptp(self.course.clocks):
            return self.layout.rate
        return np.array([self.course.over(max(int(steps), 1)).clock for steps in self.layout.named(states).position])

    def decision_points(self) -> tuple[Observations, Flags | None] | None:
        """Hidden levels have the market's own. Those of the `told` market are each level's in turn."""
        if not self.is_told:
            return None if self.features else self.levels[0].decision_points()
        first = self.levels[0].decision_points()
        if first is None or len(self.members) * len(first[0]) > MAX_POINTS:
            return None
        own = [first, *(level.decision_points() for level in self.levels[1:] if self.features)]
        listed = [points for points in own if points and np.array_equal(points[0], first[0])]
        if len(listed) < len(own):
            return None
        count, added = len(listed[0][0]), len(self.layout.levels) - self.own_features
        contexts = self._context()[1]
        contexts = np.pad(contexts, ((0, 0), (0, added - contexts.shape[1])))
        observations = np.hstack([np.tile(listed[0][0], (len(contexts), 1)), np.repeat(contexts, count, axis=0)])
        masks = [points[1] for points in listed if points[1] is not None] * (len(contexts) // len(listed))
        return observations.astype(np.float32), np.concatenate(masks) if masks else None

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

    @property
    def _rate(self) -> float:
        """Where episodes end by themselves it is their length, which all levels share."""
        return self.course.clock if np.ptp(self.course.clocks) else self.prepared.layouts[0].rate

    def _context(self) -> tuple[list[str], Floats]:
        """The features that depend on the level alone: their names, and a row for each level."""
        own, count = self.prepared.layouts[0].feature_names, len(self.members)
        names = [f"level.{feature.name}" if feature.name in own else feature.name for feature in self.features]
        if not self.is_told:
            return names, self.member_contexts
        return [*names, _LEVEL_NAME], np.column_stack([self.member_contexts, np.arange(count) / max(count - 1, 1)])

    def _metrics(self) -> tuple[Metric, ...]:
        """A scale that differs by level is a clock, perhaps over a rate. It becomes that of the levels' mean rates."""
        by_metric = list(zip(*(layout.metrics for layout in self.prepared.layouts), strict=True))
        if all(len(set(each)) == 1 for each in by_metric):
            return self.prepared.layouts[0].metrics
        mean = (self.usual if self.why_no_average else averaged(self.levels, self.course.time_shares)).layout
        return tuple(
            each[0] if len(set(each)) == 1 else usual._replace(scale=usual.scale * self._rate / mean.rate)
            for each, usual in zip(by_metric, mean.metrics, strict=True)
        )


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
