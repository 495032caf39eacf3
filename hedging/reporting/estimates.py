"""A cell's figures with their intervals, over test paths and seeds."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from hedging.reporting.study import Cell
from hedging.reporting.table import Ranged
from hedging.risk.cvar import cvar, var
from hedging.runs.folder import OWN_POLICY

STATUS = {
    "below_bound": "below the bound",
    "unconfirmed": "far above the bound",
    "diverged": "diverged",
}


def half_interval(sample: np.ndarray, confidence: float = 0.95) -> float:
    """Half the width of Student's interval for the mean."""
    quantile = special.stdtrit(len(sample) - 1, (1 + confidence) / 2)
    return float(quantile * sample.std(ddof=1) / math.sqrt(len(sample)))


def over_seeds(runs: Sequence[Ranged]) -> Ranged:
    """Seeds share their test paths, so that error stays whole, and their spread adds to it."""
    value, low, high = np.mean(runs, 0).tolist()
    spread = half_interval(np.array([run.value for run in runs])) if len(runs) > 1 else 0.0
    return Ranged(
        value, value - math.hypot(value - low, spread), value + math.hypot(high - value, spread)
    )


def ranged_cvar(losses: Tensor, alpha: float) -> Ranged:
    """With the large-sample interval that follows from the CVaR being a mean of excesses."""
    excess = torch.relu(losses - var(losses, alpha)) / (1 - alpha)
    value, half = float(cvar(losses, alpha)), 1.96 * float(excess.std()) / math.sqrt(len(losses))
    return Ranged(value, value - half, value + half)


def terminal_figure(row: dict[str, Any], key: str) -> Ranged:
    figures, intervals = (
        (row, row["intervals"]) if key in row else (row["cvar"], row["intervals"]["cvar"])
    )
    return Ranged(figures[key], *intervals[key])


def cell_figure(cell: Cell, key: str) -> Ranged:
    return over_seeds([terminal_figure(record.result["terminal"], key) for record in cell.records])


def known_mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def validated(validations: Sequence[dict[str, Any]]) -> tuple[float | None, Ranged | None, str]:
    """The nested estimate, the lower bound, and what is amiss, over the validated seeds."""
    known = [
        (v["lower_bound"], 1.96 * v["lower_bound_se"])
        for v in validations
        if v.get("lower_bound") is not None
    ]
    bound = over_seeds([Ranged(x, x - half, x + half) for x, half in known]) if known else None
    remarks = {
        f"nested {STATUS[v['nested_status']]}"
        for v in validations
        if v.get("nested_status") in STATUS
    }
    remarks |= {"critic contradicted" for v in validations if v.get("critic_contradicted")}
    remarks |= {"not validated" for v in validations if not v}
    return (
        known_mean(
            [v.get("nested") for v in validations if v.get("nested_status") != "below_bound"]
        ),
        bound,
        "; ".join(sorted(remarks)),
    )


def cell_validations(cell: Cell) -> list[dict[str, Any]]:
    return [record.validations.get(OWN_POLICY, {}) for record in cell.records]


def best_known(checks: Sequence[dict[str, Any]]) -> float | None:
    """The exact figure, or else the larger of the estimate and the bound."""
    nested, bound, _ = validated(checks)
    known = [x for x in (nested, bound and bound.value) if x is not None]
    return known_mean([check.get("exact") for check in checks]) or max(known, default=None)


def nested_risk(cell: Cell) -> tuple[float, bool] | None:
    """At its own period, and whether that figure is validated or its own critic's."""
    if (risk := best_known(cell_validations(cell))) is not None:
        return risk, True
    own = known_mean([record.result.get("dynamic_risk") for record in cell.records])
    return None if own is None else (own, False)
