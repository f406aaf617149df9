"""Model-based control: estimate the market from its steps, plan on the estimate, play the plan, and repeat.

- `counts`: where observations and actions are few, count the transitions and run relative value iteration on them.
- `fitted`: elsewhere, fit how actions move the features, and plan through the gradient of a fitted value.
- `belief`: where episodes differ in a way that no feature shows, infer that from the transitions, never the rewards.

`training` chooses among them. Both planners value the reward and each constraint's cost apart. These are their
*outputs*, with the reward first.
"""

from spectrum_agents.model_based.belief import Belief
from spectrum_agents.model_based.learner import ModelBased, learn
from spectrum_agents.model_based.policy import Planned

# Pickles of earlier releases name `Belief` and `Planned` by this path.
__all__ = ["Belief", "ModelBased", "Planned", "learn"]
