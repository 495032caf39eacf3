"""How long work reports to whoever shows its progress."""

from collections.abc import Callable

Progress = Callable[[float], None]  # told the share of the work that is done
