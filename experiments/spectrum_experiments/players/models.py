"""Users' stable-baselines3 models, live or in a zip, played as they were trained."""

import dataclasses
import inspect
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from spectrum_agents.loading.wrapped import View
from spectrum_envs import Agent
from spectrum_envs.core.errors import unknown
from spectrum_experiments.tasks.user_modules import preferring, search

STATISTICS = "vecnormalize"

_LIBRARIES = ("torch.", "stable_baselines3.", "sb3_contrib.")


class Model(NamedTuple):
    policy: Any
    clues: Any
    """What its last observations show. None for a bare policy, which keeps none."""
    path: Path | None = None
    wrapper: Any = None
    """The `VecNormalize` that a live model is attached to."""

    @property
    def stock(self) -> bool:
        """Whether it holds none of the user's code, and so is known to be a function of the observation."""
        return all(type(part).__module__.startswith(_LIBRARIES) for part in self.policy.modules())

    def agent(self, name: str, options: Mapping[str, Any], view: View) -> tuple[Agent, tuple[str, ...]]:
        """The agent, and notes on how it is played."""
        from spectrum_agents.loading import vecnormalize
        from spectrum_agents.loading.vecnormalize_clues import Clues
        from spectrum_agents.sb3.greedy import NetworkAgent

        for key in options.keys() - {STATISTICS}:
            raise unknown(f"option for {name}", key, [STATISTICS])
        clues = dataclasses.replace(self.clues or Clues.of({}), levels=view.levels, code=view.encode)
        if STATISTICS in options or self.wrapper is not None:
            apply, notes = vecnormalize.chosen(name, options.get(STATISTICS, self.wrapper), clues)
        elif self.clues is None:
            apply, notes = vecnormalize.unknown(name)
        else:
            apply, notes = vecnormalize.found(name, self.path, clues)
        return view.playing(NetworkAgent(self.policy, apply)), notes


def from_zip(path: Path) -> Model:
    from spectrum_agents.loading.sb3_zip import load_zip, names_in

    search(str(path.resolve().parent))
    search(os.getcwd())
    with preferring(path.resolve().parent, names_in(path)):
        return Model(*load_zip(path), path)


def from_object(target: Any) -> Model | None:
    """None unless the target is a model or its policy."""
    if derives_from(target, "stable_baselines3.common.policies.BasePolicy"):
        return Model(target, None)
    if not derives_from(target, "stable_baselines3.common.base_class.BaseAlgorithm"):
        return None
    from spectrum_agents.loading.vecnormalize_clues import Clues

    return Model(uncompiled(target.policy), Clues.of(vars(target)), wrapper=target.get_vec_normalize_env())


def is_module(target: Any) -> bool:
    return derives_from(target, "torch.nn.modules.module.Module")


def forward_of(module: Any) -> Callable[..., Any]:
    """Something with the signature of the module's `forward`, which TorchScript keeps only as a schema."""
    if not derives_from(module, "torch.jit._script.ScriptModule") or not hasattr(module.forward, "schema"):
        return module.forward
    stand_in: Any = lambda: None  # noqa: E731
    kind, required = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
    stand_in.__signature__ = inspect.Signature(
        [
            inspect.Parameter(one.name, kind, default=one.default_value if one.has_default_value() else required)
            for one in module.forward.schema.arguments[1:]
        ]
    )
    return stand_in


def uncompiled(target: Any) -> Any:
    """The module or function that `torch.compile` was given, or the module of a program from `torch.export`.

    Anything else is returned as it is.
    """
    if derives_from(target, "torch.export.exported_program.ExportedProgram"):
        return target.module()
    while inspect.isfunction(target) and target.__globals__.get("__name__") == "torch._dynamo.eval_frame":
        target = vars(target)["__wrapped__"]
    if not is_module(target):
        return target
    from spectrum_agents.loading import torch_module

    return torch_module.uncompiled(target)


def derives_from(target: Any, qualified_name: str) -> bool:
    """`isinstance` that imports nothing."""
    return descends_from(type(target), {qualified_name})


def descends_from(kind: type, qualified_names: set[str]) -> bool:
    """`issubclass` that imports nothing."""
    return any(f"{base.__module__}.{base.__name__}" in qualified_names for base in kind.__mro__)
