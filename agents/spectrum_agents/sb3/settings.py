"""The settings of the stable-baselines3 learners."""

import json
import math
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError

from spectrum_agents.kit.multipliers import CellMultipliers
from spectrum_agents.learner import Settings, Task
from spectrum_envs.core.arguments import Arguments, NonNegative, Positive, Probability
from spectrum_envs.thermometer import MAX_RAMPS, RAMPS, THERMOMETER

_AUTO = "auto"
_NOT_LEAN = ("starts", "stagger", "action_noise", "pool_cells")

Widths = Annotated[tuple[Annotated[int, Field(ge=1, le=4096)], ...], Field(max_length=8)]


class DeepSettings(Settings):
    lanes: Annotated[int, Field(ge=1, le=65_536)] = 256
    auto_lanes: bool = False
    """Set by `lanes="auto"`: lean PPO may then take fewer and longer lanes, to suit long episodes."""
    lean: bool = False
    """Train PPO with `sb3.lean`, which uses masks. Any setting that it lacks leaves the run to stable-baselines3,
    and the result says so."""
    memory: bool = False
    """Train behind `Memory`, for a market that hides something. Only lean PPO can."""
    stagger: Annotated[int, Field(ge=0, le=10**6)] = 0
    """Spread the lanes over this many steps of a long episode first, by random play that is not learned from."""
    learning_rate: Positive = 0.001
    decay: bool = True
    """Whether the learning rate and any entropy bonus fall to 0 over the run."""
    hidden: Widths = (64, 64)
    activation: Literal["tanh", "relu"] = "tanh"
    thermometer: Annotated[int, Field(ge=0, le=MAX_RAMPS)] = THERMOMETER
    """The most ramps that a feature with finitely many values is spread over. With 0, all features stay raw."""
    ramps: Annotated[int, Field(ge=1, le=MAX_RAMPS)] = RAMPS
    """The ramps that a continuous feature is spread over."""
    normalize_rewards: bool = True
    centre_rewards: bool = False
    final_std: NonNegative = 0.0
    """A ceiling on a Gaussian policy's deviation falls to this, so that what is trained is played. 0 sets none."""
    starts: Annotated[int, Field(ge=1, le=1024)] = 1
    """A Gaussian policy tries this many in the first half of the run, and goes on from the best."""
    action_noise: NonNegative = 0.0
    """The deviation of Gaussian exploration noise, for TD3."""
    lagrangian: bool = True
    """Price the market's constraints into the reward, if it has any."""
    multiplier_rate: Positive = 0.05
    limit_margin: Annotated[float, Field(ge=0, lt=1)] = 0.02
    """Train against limits that are tighter by this share."""
    limit_errors: NonNegative = 3.0
    """Lean PPO, and any learner in a fleet, also aims this many standard errors inside each limit."""
    pool_cells: bool = False
    """Keep a fleet's limits only on average over its cells, and not in each."""
    algorithm: dict[str, Any] = Field(default_factory=dict)
    """Every other setting: passed to the algorithm's constructor."""

    def cell_multipliers(self, task: Task) -> CellMultipliers:
        return CellMultipliers(
            task.cells, len(task.constraints), self.steps, self.multiplier_rate, self.limit_errors, self.limit_margin
        )


class LeanPolicyOptions(Arguments):
    log_std_init: Annotated[float, Field(ge=-20, le=5)] = 0.0
    net_arch: Widths | dict[Literal["pi", "vf"], Widths] = ()
    ortho_init: Literal[True] = True

    def widths(self, network: Literal["pi", "vf"], hidden: tuple[int, ...]) -> tuple[int, ...]:
        """The hidden layers of the policy's or the critic's network. As in stable-baselines3, `net_arch` prevails."""
        if "net_arch" not in self.model_fields_set:
            return hidden
        return self.net_arch.get(network, ()) if isinstance(self.net_arch, dict) else self.net_arch


class LeanOptions(Arguments):
    """The arguments of stable-baselines3's PPO that lean PPO has too."""

    n_steps: Annotated[int, Field(ge=1, le=2**20)]
    batch_size: Annotated[int, Field(ge=2)]
    n_epochs: Annotated[int, Field(ge=1, le=1000)]
    gamma: Probability
    gae_lambda: Probability
    ent_coef: NonNegative
    clip_range: Positive = 0.2
    clip_range_vf: Positive | None = None
    vf_coef: NonNegative = 0.5
    max_grad_norm: Positive = 0.5
    normalize_advantage: bool = True
    target_kl: Positive | None = None
    policy_kwargs: LeanPolicyOptions = Field(default_factory=LeanPolicyOptions)
    # These change nothing at the values that are accepted.
    use_sde: Literal[False] = False
    sde_sample_freq: int = -1
    rollout_buffer_class: None = None
    rollout_buffer_kwargs: None = None
    stats_window_size: int = 100


def sized(own: dict[str, Any], algorithm: dict[str, Any]) -> DeepSettings:
    """The settings, with `lanes`, `batch_size`, `n_epochs` and `gae_lambda` fitted to the budget where they are "auto".

    Lanes and updates both grow as the root of the steps. Powers of two let a budget that is one be met exactly. Short
    advantages have little noise, which suits a short run. But they carry the critic's bias, which a long run goes on
    to fit.
    """
    settings = DeepSettings.parse({key: value for key, value in own.items() if (key, value) != ("lanes", _AUTO)})
    if own.get("lanes") == _AUTO:
        settings = settings.replace(
            lanes=2 ** min(round(math.log2(max(settings.steps / 32, 16)) / 2), 10), auto_lanes=True
        )
    length = algorithm.get("n_steps")
    rollout = settings.lanes * (length if isinstance(length, int) else 1)
    fitted = {
        "batch_size": max(rollout // 2, 2),
        "n_epochs": 4 if settings.steps < 2**20 else 2,
        "gae_lambda": 0.6 if settings.steps < 2**19 else 0.8,
    }
    chosen = {key: value for key, value in fitted.items() if algorithm.get(key) == _AUTO}
    settings = settings.replace(algorithm=algorithm | chosen)
    return settings.replace(lean=settings.lean and not lean_lacks(settings))


def lean_lacks(settings: DeepSettings) -> list[str]:
    """The settings, as `name=value`, that only stable-baselines3's own PPO can follow."""
    own = {name: getattr(settings, name) for name in _NOT_LEAN}
    lacking = {name: value for name, value in own.items() if value != DeepSettings.model_fields[name].default}
    try:
        LeanOptions.model_validate_json(json.dumps(settings.algorithm), strict=True)
    except ValidationError as error:
        names = {str(problem["loc"][0]) for problem in error.errors()}
        lacking |= {name: settings.algorithm.get(name) for name in sorted(names)}
    return [f"{name}={json.dumps(value)}" for name, value in lacking.items()]
