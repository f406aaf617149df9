"""What fleets and regimes share: many markets behind one env, each written as changes to a base."""

import json
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from itertools import chain, repeat
from typing import Any, ClassVar, Self

from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.core.market import Ending, Market
from spectrum_envs.core.scales import Share
from spectrum_envs.core.units import Units
from spectrum_envs.fleets.cells import Cell
from spectrum_envs.fleets.context import Feature

VARIES = "varies"


class Family(Market):
    """What `parse` of any market returns when it is given `keyword`. The other arguments are those of `base`."""

    keyword: ClassVar[str]

    base: Market
    spec: dict[str, Any]
    """The value of `keyword` in full, naming no file."""
    members: list[Cell]
    features: list[Feature]
    """Those of the context; none if it is hidden."""
    member_contexts: Any

    @classmethod
    @abstractmethod
    def of(cls, base: Market, given: Any) -> Self: ...

    @property
    @abstractmethod
    def scored(self) -> Self:
        """The split that scores use."""

    @property
    def env_id(self) -> str:  # type: ignore[override]
        return self.base.env_id

    @property
    def face_arguments(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.base.face_arguments

    def faces(self) -> tuple[str, ...]:
        return tuple(face for face in self.base.faces() if all(face in cell.market.faces() for cell in self.members))

    def named_arguments(self) -> dict[str, Any]:
        return self.base.named_arguments() | {self.keyword: self.spec}

    @property
    def trained_members(self) -> list[Cell]:
        """Those that training can meet."""
        return self.members

    def known_arguments(self) -> dict[str, Any]:
        """Those that all members share. Each of the others has its values over the training members under `varies`."""
        first, *others = (cell.market.known_arguments() for cell in self.members)
        shared = {name: value for name, value in first.items() if all(own[name] == value for own in others)}
        trained = [cell.market.known_arguments() for cell in self.trained_members]
        varies = {name: [own[name] for own in trained] for name in first if name not in shared}
        return shared | ({VARIES: varies} if varies else {})

    @cached_property
    def units(self) -> Units[Any]:
        first = self.members[0].market.units
        for cell in (cell for cell in self.members if not cell.market.units.same_as(first)):
            raise SpectrumError(
                f"the features and actions of {shown(self.members[0].name)} and {shown(cell.name)} stand for "
                "different amounts, so this fleet has no one set of units: score a function, which gets its own cell's "
                "if the context is visible"
            )
        return self.units_of(self.members[0].market)

    def units_of(self, member: Market) -> Units[Any]:
        """A member's, for observations that end with the context. An argument that is no number stays a share."""
        added = self.layout.feature_names[len(member.units.scales) :]
        ranges = [Share() if one.options else Share(one.high, one.low) for one in self.features]
        return member.units.extended(dict(zip(added, chain(ranges, repeat(Share())), strict=False)))

    def own_ending(self) -> Ending | None:
        return self.members[0].market.own_ending()

    def parse(self, values: Mapping[str, Any]) -> Any:  # type: ignore[override]
        return self.base.parse(values)

    def to_json(self) -> dict[str, Any]:
        return json.loads(self._text)

    def replace(self, **changes: Any) -> Any:
        """A change of face is made once, since each lays out every member again."""
        if not changes.keys() <= set(self.face_arguments):
            return super().replace(**changes)
        base = self.base.replace(**changes)
        if base not in self._faces:
            self._faces[base] = self if base == self.base else self.of(base, self.spec)
        return self._faces[base]

    @cached_property
    def canonical(self) -> Self:
        usual = self.base.canonical.to_json()
        return self.replace(**{key: usual[key] for key in self.face_arguments if key in usual})

    def _with(self, **changes: Any) -> Self:
        """The same members, with other fields."""
        fields = {name: getattr(self, name) for name in type(self).model_fields}
        return self.model_construct(**fields | changes)

    def _on_split(self, split: str) -> Self:
        return self if self.spec["split"] == split else self._with(spec=self.spec | {"split": split})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and type(other.base) is type(self.base) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (self.base, self.spec)

    def __deepcopy__(self, memo: Any = None) -> Self:
        return self

    @cached_property
    def _text(self) -> str:
        return json.dumps(self.base.to_json() | {self.keyword: json.loads(json.dumps(self.spec, sort_keys=True))})

    @cached_property
    def _faces(self) -> dict[Market, Self]:
        return {}


def scored(market: Market) -> Market:
    """What scores are taken on: a family's scored split, or else the market itself."""
    return market.scored if isinstance(market, Family) else market


def base_of(market: Market) -> Market:
    return market.base if isinstance(market, Family) else market
