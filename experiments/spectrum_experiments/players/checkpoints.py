"""A player that is a copy of an agent in training, so that scoring it leaves no mark on the original."""

import copy
import functools
from contextlib import suppress
from typing import Any

from spectrum_agents.saved import TrainedAgent
from spectrum_envs import SpectrumError
from spectrum_experiments.players import models
from spectrum_experiments.players.copies import NEVER_COPIED
from spectrum_experiments.players.lookup import Player, make_player
from spectrum_experiments.players.pickling import Copier
from spectrum_experiments.players.training import silently
from spectrum_experiments.tasks.scenario import Scenario

# Acting changes none of these.
_SHARED = NEVER_COPIED | {
    "random.SystemRandom",
    "spectrum_envs.core.env_base.MarketEnvBase",
    "spectrum_envs.core.market.Market",
    "spectrum_experiments.players.metered.TrainingTask",
    "stable_baselines3.common.buffers.BaseBuffer",
    "stable_baselines3.common.logger.Logger",
    "torch.optim.optimizer.Optimizer",
    "torch.utils.tensorboard.writer.SummaryWriter",
}


def checkpoint_player(scenario: Scenario, agent: Any, seed: int) -> Player:
    """It seeds the global random generators, so call it within `globals_kept`."""
    return make_player(scenario, agent if isinstance(agent, TrainedAgent) else _copied(agent), {}, seed, silently)


def _copied(agent: Any) -> Any:
    """With its networks, its memory and its own generators; for a function, with its closure and its globals."""
    agent = models.uncompiled(agent)
    try:
        return Copier(agent, _is_shared).copy()
    except Exception as error:  # Pickling can raise anything.
        with suppress(Exception):  # TorchScript modules can be copied, though not pickled. Functions cannot.
            if (copied := copy.deepcopy(agent)) is not agent:
                return copied
        raise SpectrumError(
            f"task.checkpoint cannot copy the agent ({error}), and scoring the original could change its training: "
            "pass one that holds only what it needs in order to act"
        ) from error


@functools.cache
def _is_shared(kind: type) -> bool:
    return models.descends_from(kind, _SHARED)
