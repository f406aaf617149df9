"""The settings of Q-learning."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from spectrum_agents.learner import Settings
from spectrum_envs.core.arguments import Positive, Probability

Step = Annotated[float, Field(gt=0, le=1)]


class QSettings(Settings):
    """The first four are those of the plain table, which `q-learning-paper` and `online` use."""

    exploration: Probability = 1.0
    """The chance of a random feasible action."""
    step_scale: Positive = 20.0
    step_offset: Positive = 20.0
    """The step size is step_scale / (step_offset + n), and at most 1."""
    per_pair_steps: bool = True
    """Whether n counts visits to the state and action, or all steps."""
    averaging: Annotated[float, Field(ge=0, lt=1)] = 0.6
    """The result is Q averaged over this last share of the run, which removes most of the step noise."""
    online: bool = False
    """Learn a plain table from scratch inside each scored episode, instead of training beforehand."""
    tiles: bool | None = None
    """False keeps a row of weights for each state, so that states share nothing."""
    memory: bool = False
    """Train behind `Memory`, for a market that hides something."""
    tile_exploration: Probability = 0.4
    """Over the lanes, the mean chance that a component explores falls to this, or to 1 over the components."""
    tile_step: Step = 0.0075
    tile_head_step: Step = 0.035
    """The first step sizes of V and of the heads. Both end low. From 2^17 steps to 2^21 that of the heads doubles,
    since more data can tell states apart that a short run does better to treat alike."""
    tile_discount: Annotated[float, Field(ge=0, lt=1)] | None = None
    """By default 0.999, or 0.98 where the features are too many to be tiled together."""
    replays: Annotated[float, Field(gt=0, le=1000)] = 8.0
    """Updates for each step in a run of 2^17 steps. A run four times as long makes half as many."""
    lagrangian: bool = True
    """Keep the market's constraints, if it has any. The plain table ignores them."""
    multiplier_rate: Positive = 0.5
    """How fast the Lagrange multipliers follow the costs."""

    @model_validator(mode="after")
    def _check_memory(self) -> Self:
        if self.memory and (self.online or self.tiles is False):
            plain = "online=false" if self.online else "tiles=true"
            raise ValueError(f"memory=true adds too many features for a plain table: pass --option {plain} too")
        return self
