"""The errors that a caller may catch, and the checks that raise them."""

from hedging.core.errors import (
    Diverged,
    InputError,
    require,
    require_between,
    require_choice,
    require_positive,
)

__all__ = [
    "Diverged",
    "InputError",
    "require",
    "require_between",
    "require_choice",
    "require_positive",
]
