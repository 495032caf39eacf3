"""Pools real hedging losses over baskets and periods."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from hedging.risk.cvar import cvar

DAYS_A_MONTH = 21
BLOCK_LIVES = 2  # a block's mean length, in lives of the option


def by_year(
    written: pd.DatetimeIndex, losses: Mapping[str, np.ndarray], alpha: float
) -> dict[str, dict[str, float]]:
    """Each hedge's CVaR on the contracts written in each year."""
    return {
        str(year): {"windows": int((written.year == year).sum())}
        | {
            name: float(cvar(torch.tensor(x[written.year == year]), alpha))
            for name, x in losses.items()
        }
        for year in sorted(set(written.year))
    }


def pooled(
    windows: pd.DataFrame,
    promised: np.ndarray,
    deltas: Mapping[str, str],
    alpha: float,
    days: int,
    resamples: int,
    rules: Sequence[str] = (),
) -> dict[str, Any]:
    """`windows` has the date `written`, the loss of the `run`, and of each delta hedge in `deltas`,
    and of the other `rules`.

    `promised` holds the model's losses from the same starts. Windows overlap in time and across
    baskets, so the bootstrap draws runs of whole months, with all that was written in them.
    """
    from arch.bootstrap import StationaryBootstrap  # slow to import

    def tail(losses: np.ndarray) -> float:
        return float(cvar(torch.tensor(losses).flatten(), alpha))

    losses, promise = windows[["run", *deltas.values(), *rules]].to_numpy(), tail(promised)
    months = list(
        windows.reset_index()
        .groupby(windows["written"].dt.to_period("M").to_numpy())
        .indices.values()
    )

    def figures(drawn: np.ndarray) -> np.ndarray:
        own, *others = map(tail, losses[np.concatenate([months[i] for i in drawn])].T)
        ratios = [own / other for other in others]
        return np.array([own, own / promise, own / min(others[: len(deltas)]), *others, *ratios])

    hedges = [*deltas.values(), *rules]
    names = [
        "real",
        "real_over_promised",
        "real_over_delta",
        *hedges,
        *(f"real_over_{x}" for x in hedges),
    ]
    every, block = np.arange(len(months)), BLOCK_LIVES * max(days / DAYS_A_MONTH, 1)
    row: dict[str, Any] = dict(zip(names, figures(every).tolist(), strict=True))
    row |= {"windows": len(windows), "promised": promise, "intervals": None}
    if len(months) >= 3 * block:  # with fewer blocks an interval would be a pretence
        bounds = StationaryBootstrap(round(block), every, seed=0).conf_int(
            figures, resamples, method="percentile"
        )
        row["intervals"] = dict(zip(names, bounds.T.tolist(), strict=True))
    return row
