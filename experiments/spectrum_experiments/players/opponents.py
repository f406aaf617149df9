"""A player for each side of the duopoly, each made in its own view of the market."""

import inspect
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from spectrum_agents.catalogue import LEARNERS
from spectrum_agents.learner import Progress
from spectrum_baselines.duopoly.game import find_equilibrium
from spectrum_baselines.duopoly.response import Quotes, best_response
from spectrum_baselines.duopoly.suite import DuopolySuite
from spectrum_envs import SpectrumError
from spectrum_envs.core.arrays import Array
from spectrum_envs.core.seeds import for_agent
from spectrum_envs.duopoly.market import Duopoly
from spectrum_experiments.players import models, user_code
from spectrum_experiments.players.copies import Snapshot
from spectrum_experiments.players.functions import FunctionAgent
from spectrum_experiments.players.lookup import AgentLike, Player, make_player
from spectrum_experiments.tasks.scenario import Scenario

EQUILIBRIUM = "equilibrium"
"""Names that side's policy in the equilibrium found."""
RIVAL = "rival."
"""Starts the name of an option that is the rival's."""


class Seat(NamedTuple):
    """One side's view of the scenario, and what is to play there."""

    side: int
    scenario: Scenario
    agent: AgentLike
    options: Mapping[str, Any]

    @property
    def responds(self) -> bool:
        """Whether the player is made for one opponent."""
        return isinstance(self.agent, str) and self.agent in ("optimal", "undercut", *LEARNERS)

    def player(self, opponent: Quotes | None, seed: int, progress: Progress) -> Player:
        """One that `responds` is made for `opponent` where it can be, and otherwise for the scenario's rival."""
        try:
            player = self._player(opponent, seed, progress)
        except SpectrumError as error:
            if not self.side:
                raise
            raise SpectrumError(f"the rival: {self._advice(str(error))}") from error.__cause__
        return player._replace(notes=tuple(map(self._advice, player.notes)))

    def _advice(self, text: str) -> str:
        """A message, with any option that it advises spelt so that it reaches this side."""
        return text.replace("--option ", f"--option {RIVAL}") if self.side else text

    def _player(self, opponent: Quotes | None, seed: int, progress: Progress) -> Player:
        scenario, market = self.scenario, duopoly_of(self.scenario)
        if self.agent == EQUILIBRIUM:
            return self._tabled(find_equilibrium(market.swapped() if self.side else market)[self.side])
        if self.agent == "optimal" and opponent is not None:
            return self._tabled(best_response(market, opponent)[0])
        fixed = opponent is not None and bool(np.isin(opponent.chances, (0, 1)).all())
        if self.responds and opponent is not None and fixed:
            scenario = scenario.replace(arguments=scenario.arguments | {"rival": opponent.chances.argmax(axis=2)})
        player = make_player(scenario, self.agent, self.options, seed, progress)
        if self.responds and not fixed:
            absent = not np.isfinite(market.rival_prices).any()
            faced = "a rival that refuses everyone" if absent else "the scenario's fixed rival"
            note = f"The {('agent', 'rival')[self.side]}, {player.name}, was made for {faced}, not for this opponent."
            player = player._replace(notes=(*player.notes, note))
        return player

    def _tabled(self, choices: Array) -> Player:
        if self.options:
            raise SpectrumError(f"{self.agent} takes no options: leave out {', '.join(self.options)}")
        market = duopoly_of(self.scenario)
        return Player(str(self.agent), market, DuopolySuite(market).policy(choices), informed=True)


def duopoly_of(scenario: Scenario) -> Duopoly:
    if type(scenario.market) is Duopoly:
        return scenario.market
    if scenario.env == Duopoly.env_id:
        raise SpectrumError("--rival plays one steady pair of cells: leave out the fleet or regimes, or --rival")
    raise SpectrumError(f"{scenario.name} has no rival to replace: leave out --rival, or choose a task such as duopoly")


def seats(
    scenario: Scenario, agent: AgentLike, rival: AgentLike, options: Mapping[str, Any], seed: int
) -> tuple[Seat, Seat]:
    """Options are the agent's, except `rival.KEY`, and `VecNormalize` statistics that the agent has no use for."""
    swapped = duopoly_of(scenario).swapped().to_json()
    theirs = scenario.replace(arguments={key: swapped.get(key, value) for key, value in scenario.arguments.items()})
    own = {key: value for key, value in options.items() if not key.startswith(RIVAL)}
    rivals = {key.removeprefix(RIVAL): value for key, value in options.items() if key not in own}
    if models.STATISTICS in own.keys() - rivals.keys() and not takes_statistics(agent, seed):
        rivals[models.STATISTICS] = own.pop(models.STATISTICS)
    return Seat(0, scenario, agent, own), Seat(1, theirs, rival, rivals)


def takes_statistics(agent: Any, seed: int) -> bool:
    """Whether the agent has any use for the option `vecnormalize`."""
    if isinstance(agent, str | os.PathLike):
        if not user_code.is_reference(os.fspath(agent)):
            return os.path.isfile(agent)
        agent = user_code.load(os.fspath(agent), for_agent(seed))
    agent = models.uncompiled(agent)
    if models.from_object(agent):
        return True
    try:
        inspect.signature(models.forward_of(agent) if models.is_module(agent) else agent).bind_partial(
            **{models.STATISTICS: None}
        )
    except (TypeError, ValueError):
        return False
    return True


def separate_rival(rival: Player, agent: Player) -> Player:
    """The rival as a copy where the two may be one object, which would carry one side's memory to the other."""
    if not rival.outside or rival.name != agent.name or isinstance(rival.agent, FunctionAgent):
        return rival
    snapshot = Snapshot(rival.agent)
    if rival.agent is agent.agent and not snapshot.copyable:
        raise SpectrumError(f"{rival.name} cannot be copied to play both sides: pass its class, or two objects")
    return rival._replace(agent=snapshot.copies(1)[0])
