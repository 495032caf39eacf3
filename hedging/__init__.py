"""Time-consistent deep hedging of basket options."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hedging.runs.run import Run

__version__ = "0.1.0"
__all__ = ["load"]

# MLflow reads this when it is imported.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")


def load(folder: str | os.PathLike[str], device: str = "cpu") -> Run:
    """Open a finished run, to hedge and price with it."""
    from hedging.runs.run import Run  # torch is slow to import, and --help must not wait for it

    return Run.load(folder, device)
