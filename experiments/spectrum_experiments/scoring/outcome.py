"""One scored run of one player, with what it cost."""

from typing import Literal, Self

from pydantic import Field

from spectrum_envs.core.arguments import Arguments
from spectrum_experiments.players.lookup import Player
from spectrum_experiments.scoring.curves import UseCurves
from spectrum_experiments.scoring.learning_cost import LearningCost
from spectrum_experiments.scoring.losses.loss_map import LossMap
from spectrum_experiments.scoring.measurement import Measurement


class Outcome(Arguments):
    """A finished job, as it is saved."""

    format: Literal["spectrum-gym-job"] = "spectrum-gym-job"
    version: Literal[1] = 1
    measurement: Measurement
    informed: bool
    known_ahead: bool = False
    outside: bool = False
    metered: bool = True
    steps: int
    training_seconds: float
    seconds: float
    """Processor time for the whole job."""
    curve: tuple[tuple[int, float], ...]
    score_curve: tuple[tuple[int, float], ...] = ()
    """At each checkpoint, the steps taken and the score of the policy."""
    use_curves: UseCurves = Field(default_factory=dict)
    learning: LearningCost = LearningCost()
    losses: LossMap | None = None
    episode_score: float | None = None
    sources: dict[str, str] = Field(default_factory=dict)
    """A digest of each module of the user's that the job loaded, by path."""

    @classmethod
    def of(cls, player: Player, measurement: Measurement, seconds: float = 0.0) -> Self:
        record = player.record
        return cls(
            measurement=measurement,
            informed=player.informed,
            known_ahead=player.known_ahead,
            outside=player.outside,
            metered=not player.outside,
            steps=record.steps if record else 0,
            training_seconds=record.seconds if record else 0.0,
            seconds=seconds,
            curve=record.curve if record else (),
        )
