"""`fit-and-solve` as a learner. Its work is imported when it is needed, since that imports the markets' solvers."""

from collections.abc import Mapping
from typing import Any

from spectrum_agents.fit_and_solve.markets import FITS
from spectrum_agents.learner import Learner, Settings, Snapshot, Task
from spectrum_envs import Agent
from spectrum_envs.core.arrays import Array
from spectrum_envs.core.market import Layout


class FitAndSolve(Learner):
    """It uses only what a user's `learn(task, seed)` has: the task's description, `task.known` and one vector env."""

    def refusal(self, env_id: str) -> str:
        if env_id in FITS:
            return ""
        return "it knows the papers' models only of spot pricing, database admission, HotSpot and the CMVNO"

    def modules(self, env_id: str) -> list[str]:
        return [FITS[env_id].partition(":")[0]] if env_id in FITS else []

    def fits(self, layout: Layout) -> bool:
        return True

    def preference(self, layout: Layout) -> float:
        """The face that the paper's algorithm plays: any price, and in the CMVNO any channels."""
        return 0.0 if layout.mask_size else len(layout.choices)

    def parse(self, settings: Mapping[str, Any]) -> Settings:
        return Settings.parse(settings)

    def learn(self, task: Task, settings: Settings, seed: int) -> Snapshot:
        from spectrum_agents.fit_and_solve.training import train

        return train(task, seed)

    def agent(self, layout: Layout, settings: Settings, weights: Mapping[str, Array]) -> Agent:
        from spectrum_agents.fit_and_solve.saving import agent_in

        return agent_in(weights, layout)

    def feature_parts(self, layout: Layout, settings: Settings) -> list[int]:
        return list(layout.levels)

    def estimates(self, weights: Mapping[str, Array]) -> dict[str, Any]:
        from spectrum_agents.fit_and_solve.saving import belief_in

        belief = belief_in(weights)
        return belief.estimates | ({"options": belief.options} if belief.options else {})
