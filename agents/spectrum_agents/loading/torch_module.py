"""A plain `torch.nn.Module` as an agent."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from spectrum_agents.learner import diverged
from spectrum_agents.loading.wrapped import View
from spectrum_agents.sb3.best_choice import BestChoice
from spectrum_envs import Agent, SpectrumError
from spectrum_envs.core.arrays import Array, Flags, Observations
from spectrum_envs.core.errors import shown


def uncompiled(module: Any) -> Any:
    """The module with `torch.compile` undone in all its parts. It shares the weights, and the module is not changed.

    A compiled module hides its type and its signature, and would compile again for each size of batch.
    """
    if "_orig_mod" in module._modules:
        return uncompiled(module._orig_mod)
    parts = {name: uncompiled(part) for name, part in module._modules.items() if part is not None}
    compiled_in_place = getattr(module, "_compiled_call_impl", None) is not None
    if not compiled_in_place and all(part is module._modules[name] for name, part in parts.items()):
        return module
    plain = object.__new__(type(module))
    vars(plain).update(vars(module), _modules=module._modules | parts, _compiled_call_impl=None)
    return plain


def _exported_shape(module: torch.nn.Module) -> tuple[Any, ...] | None:
    """The shape of the observations that `torch.export` traced the module, or a part of it, with."""
    for part in module.modules():
        nodes = part.graph.nodes if isinstance(part, torch.fx.GraphModule) else ()
        example = next((node.meta.get("val") for node in nodes if node.op == "placeholder"), None)
        if isinstance(example, torch.Tensor):
            return tuple(example.shape)
    return None


def _exported_positions(module: Any) -> int:
    """How many inputs the module was exported with by position, and so refuses by name. 0 if it was not exported."""
    layout = getattr(module, "_in_spec", None)
    return len(layout.unflatten([None] * layout.num_leaves)[0]) if layout is not None else 0


class ModuleAgent(Agent):
    """The module maps a batch of observations to actions, or to a score for each choice, the best allowed one winning.

    `keywords` go to its `forward`, and so do the masks if `mask_parameter` names a place for them.
    """

    stationary = True

    def __init__(
        self,
        name: str,
        module: torch.nn.Module,
        view: View,
        keywords: Mapping[str, Any],
        mask_parameter: str | None,
    ) -> None:
        self._name, self._module, self._keywords, self._mask_parameter = name, module, dict(keywords), mask_parameter
        self._space, (self._features,) = view.action_space, view.observation_space.shape
        self._parts, self._traced = list(module.modules()), _exported_shape(module)
        self._mask_by_position = _exported_positions(module) > 1
        self._choices = view.market.layout.choices.astype(int)
        self._best = None if isinstance(self._space, spaces.Box) else BestChoice(self._space)

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        output, lanes = self._in_batches(observations, masks), len(observations)
        shape = (lanes, *(self._space.shape or ()))
        if np.isnan(output).any():
            raise self._nan_error(output, observations)
        if self._best and masks is not None and output.shape == masks.shape:
            return self._best(output, masks)
        one_a_lane = output.shape[:1] == (lanes,) and output.size == lanes * len(self._choices)
        if one_a_lane and (masks is None or (output == output.round()).all()):
            return output.reshape(shape)
        scores_too = "" if masks is None else f", or {masks.shape[1]} scores,"
        raise SpectrumError(
            f"{self._name} returned shape {output.shape}, starting {output.ravel()[:1]}, for {lanes} observations: "
            f"return an action of {self._space}{scores_too} for each, or choose another face with --set actions=..."
        )

    def _nan_error(self, output: Array, observations: Observations) -> SpectrumError:
        if any(weights.isnan().any() for weights in self._module.parameters()):
            return diverged(f"the weights of {self._name} hold NaN")
        row = np.argwhere(np.isnan(output))[0, 0] if output.shape[:1] == (len(observations),) else 0
        return SpectrumError(
            f"{self._name} returned NaN for the observation {shown(observations[row].tolist())}: "
            "have it return numbers, and -inf for a choice that it rules out"
        )

    def wants_one_array(self) -> bool:
        """Whether the module was written as a function of one NumPy observation, and not of a batch of tensors."""
        count, size = self._features + 2, self._choices.sum()
        observations, masks = np.zeros((count, self._features), np.float32), np.ones((count, size), bool)
        with suppress(Exception):  # The user's code can raise anything.
            copy.deepcopy(self).act(observations, masks if size else None)
            return False
        with suppress(Exception):
            mask = {self._mask_parameter: masks[0] if size else None} if self._mask_parameter else {}
            action = copy.deepcopy(self._module)(observations[0], **self._keywords, **mask)
            return bool(torch.as_tensor(action).numel() == len(self._choices))
        return False

    def _in_batches(self, observations: Observations, masks: Flags | None) -> Array:
        """An exported module takes only the shape that it was traced with, unless a size was declared dynamic."""

        def forward(rows: Array | int) -> Array:
            return self._forward(observations[rows], None if masks is None else masks[rows])

        traced, lanes = self._traced, len(observations)
        if not traced or not isinstance(traced[0], int):
            return self._forward(observations, masks)
        if len(traced) == 1:
            return np.array([forward(lane) for lane in range(lanes)])
        # The last batch is filled up with repeats of the last row.
        rows = np.arange(lanes + -lanes % traced[0]).clip(max=lanes - 1).reshape(-1, traced[0])
        return np.concatenate([np.atleast_1d(forward(batch)) for batch in rows])[:lanes]

    def _forward(self, observations: Observations, masks: Flags | None) -> Array:
        weights = next((p for p in self._module.parameters() if p.is_floating_point()), torch.zeros(0))
        inputs: list[Any] = [torch.tensor(observations).to(weights)]
        keywords = dict(self._keywords)
        if self._mask_parameter:
            keywords[self._mask_parameter] = None if masks is None else torch.tensor(masks, device=weights.device)
            if self._mask_by_position:
                inputs.append(keywords.pop(self._mask_parameter))
        training = [part for part in self._parts if part.training]
        if training:
            with suppress(NotImplementedError):  # A part from `torch.export` keeps the mode that it was exported in.
                self._module.eval()
        for part in training:
            part.training = False
        try:
            with torch.no_grad():
                output = self._module(*inputs, **keywords)
        except (AssertionError, RuntimeError, TypeError, ValueError, IndexError) as error:
            raise SpectrumError(
                f"{self._name} fails on observations of shape {observations.shape} ({' '.join(str(error).split())}): "
                "choose the task it was trained on, or pass a function that calls it. If it was trained behind our "
                "wrappers, set its observation_space and action_space to those of one lane of the wrapped env"
            ) from error
        finally:
            for part in training:
                part.training = True
        if not isinstance(output, torch.Tensor):
            raise SpectrumError(
                f"{self._name} returned a {type(output).__name__}: return one tensor, "
                "or pass a function that takes the action from it"
            )
        return output.cpu().double().numpy()
