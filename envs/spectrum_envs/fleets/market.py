"""A market with a `fleet` argument: each episode plays one of its cells."""

from functools import cached_property
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import numpy as np

from spectrum_envs.core.arguments import names_file
from spectrum_envs.core.arrays import Array, Floats, Streams
from spectrum_envs.core.market import FLEET, Layout, Market, cost_terms_of
from spectrum_envs.core.render.scene import Bars, Scene
from spectrum_envs.fleets import rewards
from spectrum_envs.fleets.cells import Cell, FleetArguments, Split, fleet_arguments, members_of
from spectrum_envs.fleets.context import context_of
from spectrum_envs.fleets.dynamics import State, cells_drawn
from spectrum_envs.fleets.family import Family
from spectrum_envs.fleets.layout import Part, fleet_layout, survey

_ALIVE: "WeakValueDictionary[tuple[Market, str], Fleet]" = WeakValueDictionary()


class Fleet(Family):
    keyword: ClassVar[str] = FLEET

    splits: dict[Split, range]
    """Where in `members` the cells of each split are."""

    @classmethod
    def of(cls, base: Market, given: Any) -> "Fleet":
        """Envs that are alive at once share their fleet, and so its rows."""
        arguments = fleet_arguments(given)
        key = base, arguments.model_dump_json()
        if names_file(arguments.model_dump(exclude_none=True)):
            return cls._made(base, arguments)
        return _ALIVE.get(key) or _ALIVE.setdefault(key, cls._made(base, arguments))

    @classmethod
    def _made(cls, base: Market, arguments: FleetArguments) -> "Fleet":
        cells, spec = members_of(base, arguments)
        members, splits = list[Cell](), {}
        for split, own in cells.items():
            splits[split] = range(len(members), len(members) + len(own))
            members += own
        spec |= arguments.model_dump(mode="json", include={"split", "context", "ranges"}, exclude_none=True)
        spec |= arguments.model_dump(mode="json", include={"rewards", "score_on"}, exclude_defaults=True)
        drawn_from = [given.vary for given in (arguments, arguments.test, arguments.validation) if given and given.vary]
        features, contexts = context_of(members, drawn_from, arguments.ranges or {}, FLEET)
        if arguments.context == "hidden":
            features, contexts = [], contexts[:, :0]
        return cls.model_construct(
            base=base,
            spec=spec,
            members=members,
            splits=splits,
            features=features,
            member_contexts=contexts,
        )

    @cached_property
    def scored(self) -> "Fleet":
        """The split that scores use: the one named in `score_on`, or the training cells if there are no test cells."""
        return self._on_split(self.spec.get("score_on", "test" if "test" in self.splits else "train"))

    @cached_property
    def cells(self) -> list[Market]:
        """Each cell of the split that is played, as a market of its own."""
        return [self.members[i].market for i in self._played]

    @property
    def trained_members(self) -> list[Cell]:
        return [self.members[i] for i in self.splits["train"]]

    @cached_property
    def names(self) -> list[str]:
        return [self.members[i].name for i in self._played]

    @property
    def contexts(self) -> Floats:
        """A row for each of `cells`: what follows its own features."""
        return self.member_contexts[self._played.start : self._played.stop]

    def cells_in(self, states: Floats) -> Array:
        """For each lane, the index in `cells` of the one that it is playing."""
        return self.layout.named(states).cell

    @cached_property
    def cost_terms(self) -> Floats:
        names = [metric.name for metric in self.layout.constraints]
        return np.array([cost_terms_of(part.metrics, names) for part in self._laid_out[2]])

    def first_cells(self, keys: Streams) -> Array:
        """The index in `cells` of the first episode of a lane with each of these keys."""
        return cells_drawn(self.layout.parameters, keys)

    def own_rewards(self, cells: Array | int, paid: Floats, steps: Floats | int = 1) -> Floats:
        """What `cells` would have paid as markets of their own, over `steps` steps for which the fleet `paid` this."""
        payment = self._laid_out[1]
        return paid / payment.scales[cells] + steps * payment.withheld[cells]

    def paid_rewards(self, cell: int, own: Floats) -> Floats:
        """The other way: what the fleet pays for a step in which the cell alone would have paid this."""
        payment = self._laid_out[1]
        return (own - payment.withheld[cell]) * payment.scales[cell]

    def lay_out(self) -> Layout:
        return self._laid_out[0]

    def rates(self, states: Floats) -> Floats | float:
        if not self._ends_itself:
            return self.layout.rate
        return np.array([self.cells[cell].layout.rate for cell in self.cells_in(states)])

    def scene(self, state: State, action: Floats | None, info: dict[str, float]) -> Scene | None:
        cell = self.cells[state.cell]
        scene = cell.scene(cell.layout.named(state.own[: cell.layout.state_size]), action, info)
        if scene is None:
            return None
        names = [feature.name for feature in self.features]
        context = [Bars("Context", names, state.context.tolist(), 1.0)] * bool(names)
        return Scene(f"{scene.title}: {self.names[state.cell]}", [*scene.panels, *context], scene.caption)

    def __repr_args__(self) -> Any:
        return [("base", self.base), ("split", self.spec["split"]), ("cells", len(self._played))]

    @property
    def _played(self) -> range:
        return self.splits[self.spec["split"]]

    @cached_property
    def _laid_out(self) -> tuple[Layout, rewards.Payment, list[Part]]:
        common, training, played = self.spec.get("rewards") == "common", self.splits["train"], self._played
        found = survey(self.base, self.members, played, common)
        rates, timed = np.array([part.rate for part in found.parts]), not self._ends_itself
        if common:
            rewards.check_nothing_revealed(self.members, [part.revealed for part in found.parts])
            payment = rewards.common(rates, np.array([part.constant for part in found.parts]), training, played, timed)
        else:
            payment = rewards.scaled(rates, training, played, timed)
        context = {feature.name: column for feature, column in zip(self.features, self.contexts.T, strict=True)}
        return fleet_layout(found, played, payment, context), payment, found.parts[played.start : played.stop]

    @cached_property
    def _ends_itself(self) -> bool:
        """Such episodes are as long as their `rate` makes them, so their returns already weigh the cells alike."""
        return not self.base.episode_limit(None)
