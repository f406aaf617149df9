"""Attributes that are settled when an env or a wrapper is made."""

import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

from spectrum_envs.core.market import Market


class FixedAttributes:
    """Assigning one of them cannot take effect, so it warns, and the attribute reads back as the value in use."""

    _fixed: Mapping[str, Any] = {}
    _fixed_remedy: ClassVar[str] = "To change it, make a new one."

    def _fix(self, **in_use: Any) -> None:
        self._fixed = {**self._fixed, **in_use}

    def _fix_market(self, market: Market) -> None:
        self._fix(**market.named_arguments() | {"market": market})

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._fixed and self._owns(name) and _differs(value, self._fixed[name]):
            ignored = f"Assigning {name} does not change what {type(self).__name__} does, and is ignored."
            warnings.warn(f"{ignored} {self._fixed_remedy}", stacklevel=2)
            value = self._fixed[name]
        super().__setattr__(name, value)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """Gymnasium's would pass a fixed name by, and keep the value on the outermost wrapper."""
        if name not in self._fixed:
            return super().set_wrapper_attr(name, value, force=force)  # type: ignore[misc]
        setattr(self, name, value)
        return True

    def _owns(self, name: str) -> bool:
        """A user's subclass may have an attribute of its own with the name of one of our arguments."""
        return type(self).__module__.startswith("spectrum_") or vars(self).get(name, self) is self._fixed[name]


def _differs(value: Any, in_use: Any) -> bool:
    return (value == in_use) is not True
