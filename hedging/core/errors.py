"""The errors that a command shows as one message, without a traceback."""

import math
from collections.abc import Iterable


class InputError(ValueError):
    """A config value, an argument or a file cannot be used. The message names it."""


class Diverged(RuntimeError):
    """Training left the range of meaningful numbers."""


def require(condition: object, key: str, rule: str, value: object) -> None:
    if not condition:
        raise InputError(f"{key} {rule}, but is {value}")


def require_between(key: str, value: float, low: float, high: float) -> None:
    require(low <= value <= high, key, f"must lie between {low:,} and {high:,}", value)


def require_positive(prefix: str, settings: object, *names: str) -> None:
    for name in names:
        value = getattr(settings, name)
        require(0 < value < math.inf, f"{prefix}.{name}", "must be positive", value)


def require_choice(key: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    require(value in choices, key, f"must be one of {', '.join(choices)}", repr(value))
