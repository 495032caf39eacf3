"""The names under which a run's figures are logged."""

from collections.abc import Mapping
from typing import Any

from hedging.evaluation.terminal import level_key, percent


def result_metrics(result: Mapping[str, Any]) -> dict[str, float]:
    own = level_key(result["alpha"])
    metrics = {
        key: result[key]
        for key in ("premium", "least_premium", "dynamic_risk", "seconds")
        if result.get(key) is not None
    }
    policies = {"": result["terminal"]}
    policies.update({f"{name}/": row for name, row in result["baselines"].items()})
    for prefix, row in policies.items():
        metrics.update({f"{prefix}pnl_{key}": row[key] for key in ("mean", "std")})
        metrics.update({f"{prefix}cvar_{percent(k)}": value for k, value in row["cvar"].items()})
        metrics[f"{prefix}cvar"] = row["cvar"][own]
        metrics |= {f"{prefix}terminal_risk": row["risk"]} if "risk" in row else {}
    return metrics


def validation_metrics(validation: Mapping[str, Any], prefix: str = "") -> dict[str, float]:
    keys = ("nested", "lower_bound", "lower_bound_se", "exact", "exact_optimum", "monte_carlo")
    return {prefix + key: validation[key] for key in keys if validation.get(key) is not None}
