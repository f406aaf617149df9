"""How much of `q-learning`'s score it owes to the order of the prices: train it with the actions in a random order.

python examples/shuffled_prices.py
"""

from typing import Any

import numpy as np

from spectrum_agents.catalogue import LEARNERS, default_settings
from spectrum_experiments import evaluate, finite_model, make_task


class Shuffled:
    """A task, or a vector env of it, in which action `a` does what `order[a]` did."""

    def __init__(self, inner: Any, order: np.ndarray) -> None:
        self._inner, self._order = inner, order

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def make_vec(self, *arguments: Any, **keywords: Any) -> "Shuffled":
        return Shuffled(self._inner.make_vec(*arguments, **keywords), self._order)

    def step(self, actions: np.ndarray) -> Any:
        return self._inner.step(self._order[actions])

    def action_masks(self) -> np.ndarray:
        return self._inner.action_masks()[:, self._order]


def score(scenario: str, steps: int, seed: int, shuffle: bool, assume_order: bool) -> float:
    task, model, learner = make_task(scenario, steps=steps, seed=seed), finite_model(scenario), LEARNERS["q-learning"]
    order = np.arange(task.action_space.n)
    if shuffle:
        np.random.default_rng(seed).shuffle(order)
    shuffled = Shuffled(task, order)
    if not assume_order:  # It takes the choices for a scale only if a continuous face has one number in their place.
        shuffled.faces = {"discrete": task.action_space}
    agent = learner.learn(shuffled, learner.parse(default_settings()["q-learning"]), seed)
    agent.reset(task.observation_space, task.action_space, len(model.observations), seed)
    policy = order[agent.act(model.observations, model.masks[:, order])]
    return evaluate(scenario, model.agent(policy), episodes=2)["exact_score"]


if __name__ == "__main__":
    cases = {"in order": (False, True), "shuffled": (True, True), "shuffled, and assuming no order": (True, False)}
    for name, (shuffle, assume_order) in cases.items():
        scores = [score("spot-busy", 2**21, seed, shuffle, assume_order) for seed in range(5)]
        print(f"{name}: {np.mean(scores):.2f}", np.round(scores, 2))
