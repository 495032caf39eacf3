"""What the commands share: arguments, Hydra and sweeps."""

from hedging.cli.command import Outcome, main

__all__ = ["Outcome", "main"]
