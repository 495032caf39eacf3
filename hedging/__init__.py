"""Time-consistent deep hedging of basket options."""

import importlib
import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hedging.api import Run, check, equal_risk_price, fit, fit_market, load

__version__ = "0.2.0"
__all__ = ["Run", "check", "equal_risk_price", "fit", "fit_market", "load"]
_PUBLIC_PACKAGES = ("contracts", "errors", "instruments", "markets", "policies", "risk", "trainers")

# MLflow reads this when it is imported.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")


def __getattr__(name: str) -> Any:
    """PyTorch is slow to import, and --help must not wait for it."""
    if name in __all__:
        return getattr(importlib.import_module("hedging.api"), name)
    if name in _PUBLIC_PACKAGES:
        return importlib.import_module(f"hedging.{name}")
    raise AttributeError(f"module 'hedging' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_PUBLIC_PACKAGES]
