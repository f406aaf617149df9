"""`deep_q` as a built-in learner. Torch is imported only when it is used."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

from spectrum_agents.extras import require_rl
from spectrum_agents.kit.memory import MemoryOption
from spectrum_agents.learner import SavableAgent, Task
from spectrum_envs import Agent, SpectrumError
from spectrum_envs.core.arrays import Array
from spectrum_envs.core.market import Layout
from spectrum_envs.thermometer import THERMOMETER, ramp_counts

_PREFERRED_CHOICES, _MOST_CHOICES = 512, 16_384


def _module() -> ModuleType:
    require_rl("deep-q")
    from spectrum_agents import deep_q

    return deep_q


class DeepQ(MemoryOption):
    deep = True

    def fits(self, layout: Layout) -> bool:
        """A batch holds a value for every choice, with each component padded to the largest."""
        return len(layout.choices) * layout.choices.max() <= _MOST_CHOICES

    def preference(self, layout: Layout) -> float:
        """Hundreds of choices are usually the product of a few components, which a continuous face keeps apart."""
        return -float(layout.mask_size > _PREFERRED_CHOICES)

    def parse(self, settings: Mapping[str, Any]) -> Any:
        return _module().DeepQSettings.parse(settings)

    def _learn(self, task: Task, settings: Any, seed: int) -> SavableAgent:
        """It trains on one thread: more do not speed up a network this small, and would change the result."""
        deep_q = _module()
        threads = deep_q.torch.get_num_threads()
        deep_q.torch.set_num_threads(1)
        try:
            return deep_q.learn(task, seed, settings)
        finally:
            deep_q.torch.set_num_threads(threads)

    def feature_parts(self, layout: Layout, settings: Any) -> list[int]:
        return ramp_counts(layout.levels, THERMOMETER, settings.ramps)

    def _agent(self, layout: Layout, settings: Any, weights: Mapping[str, Array]) -> Agent:
        ramps = self.feature_parts(layout, settings)
        agent = _module().Greedy(ramps, layout.action_space, settings.points, weights)
        sizes = [sum(ramps), *settings.hidden, len(agent.counts) * agent.counts.max()]
        shapes = {f"layer_{depth}": (size, sizes[depth] + 1) for depth, size in enumerate(sizes[1:])}
        if shapes != {name: values.shape for name, values in weights.items()}:
            raise SpectrumError("the saved network does not match this market's features: train a new agent on it")
        return agent
