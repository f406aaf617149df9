"""The exceptions for a user's mistake, and the wording of their messages."""

import difflib
import reprlib
from collections.abc import Iterable
from numbers import Integral

# Gymnasium, stable-baselines3 and PettingZoo each have their own name for the same keyword.
_NAMED_OTHERWISE: dict[object, str] = {
    "max_cycles": "only parallel_env takes it, and other envs take max_episode_steps",
    "n_envs": "only make_sb3_env takes it, and gym.make_vec takes num_envs",
    "num_envs": "only gym.make_vec takes it, and make_sb3_env takes n_envs",
}


class SpectrumError(ValueError):
    """Bad input. The message is one line that names the value and the remedy."""


class UnknownKeywordError(SpectrumError, TypeError):
    """A keyword that a market does not take. Libraries that try optional keywords retry on a `TypeError`."""

    def __init__(self, message: str) -> None:
        # `gym.make` raises a TypeError again with every argument appended, which would bury the hint.
        super().__init__(message.partition(" was raised from the environment creator")[0])


class TooLargeError(SpectrumError):
    """A model that can be simulated but not solved."""


class NoSolverError(TooLargeError):
    """A market that was registered without a solver."""


def shown(value: object) -> str:
    """A value as it appears in a message: on one line, and cut when long."""
    brief = reprlib.Repr()
    brief.maxstring = brief.maxother = 80
    return " ".join(brief.repr(value).split())


def within(name: str, value: object, least: int, most: int) -> int:
    """`value`, which must be a whole number in the range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise SpectrumError(f"{name}={shown(value)} is not valid: use a whole number from {least} to {most}")
    return int(value)


def unknown(kind: str, name: object, known: Iterable[str]) -> SpectrumError:
    """The error for a name that does not exist, with the nearest one that does."""
    return SpectrumError(f"unknown {kind} {shown(name)}: {_hint(name, known)}")


def unknown_keyword(name: object, known: Iterable[str]) -> UnknownKeywordError:
    """`unknown` in Python's own words, which TorchRL looks for."""
    return UnknownKeywordError(
        f"unexpected keyword argument {shown(name)}: {_NAMED_OTHERWISE.get(name) or _hint(name, known)}"
    )


def _hint(name: object, known: Iterable[str]) -> str:
    names = {known_name.lower(): known_name for known_name in known}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    if nearest:
        return f"did you mean {names[nearest[0]]!r}?"
    return f"choose from {', '.join(names.values())}" if names else "none is accepted here"
