"""Replays policies on history, with the option written afresh on rolling dates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from hedging.critics.base import Critic
from hedging.episode import Episode
from hedging.policies.base import Policy
from hedging.pricing.analytic import Pricer
from hedging.risk.cvar import cvar


@dataclass(frozen=True)
class Replay:
    """One policy on W windows."""

    positions: Tensor  # [I, T, W], on assets rebased to 100
    pnl: Tensor  # [W]
    turnover: Tensor  # [W]
    costs: Tensor  # [W]


@dataclass(frozen=True)
class Backtest:
    folder: Path  # where its files belong
    assets: tuple[str, ...]
    dates: pd.DatetimeIndex
    starts: range  # each window's first row in `dates`
    days: int
    in_sample: list[bool]  # whether a window overlaps the calibration period
    replays: dict[str, Replay]
    summary: dict[str, Any]


@torch.no_grad()
def replay(policy: Policy, pricer: Pricer, episode: Episode) -> Replay:
    ledger, prices, positions = policy.problem.ledger, episode.prices, policy.rollout(episode)
    costs = ledger.fee(prices.price, ledger.trades(prices, positions)).sum(0)
    return Replay(
        positions, -episode.loss(positions, pricer), ledger.turnover(prices, positions), costs
    )


def summarize(
    replays: Mapping[str, Replay], against: str, alpha: float, overlap: float, resamples: int
) -> dict[str, Any]:
    """Each policy's figures, with stationary-bootstrap intervals.

    `overlap` windows share a day, so that is the mean length of a block. `against` names the policy
    whose mean P&L the others' are compared with, on the same resamples.
    """
    from arch.bootstrap import StationaryBootstrap  # slow to import

    def figures(pnl: np.ndarray, reference: np.ndarray) -> np.ndarray:
        tail = float(cvar(torch.from_numpy(-pnl), alpha))
        return np.array(
            [pnl.mean(), pnl.std(ddof=min(len(pnl) - 1, 1)), tail, (pnl - reference).mean()]
        )

    names, rows = ("mean", "std", "cvar", f"mean_over_{against}"), {}
    for name, one in replays.items():
        samples = [x.pnl.double().cpu().numpy() for x in (one, replays[against])]
        row: dict[str, Any] = dict(zip(names, figures(*samples).tolist(), strict=True))
        row |= {
            "turnover": float(one.turnover.mean()),
            "costs": float(one.costs.mean()),
            "intervals": None,
        }
        if len(one.pnl) >= 3 * overlap:  # with fewer blocks an interval would be a pretence
            bootstrap = StationaryBootstrap(math.ceil(overlap), *samples, seed=0)
            bounds = bootstrap.conf_int(figures, resamples, method="percentile")
            row["intervals"] = dict(zip(names, bounds.T.tolist(), strict=True))
        rows[name] = row
    return rows


@torch.no_grad()
def var_tests(
    critic: Critic, pricer: Pricer, episode: Episode, positions: Tensor, alpha: float
) -> dict[str, Any]:
    """Kupiec's and Christoffersen's tests of the critic's VaR, on separate windows."""
    from arch.univariate import christoffersen_conditional_coverage, kupiec_pof

    passed, counted = critic.exceedances(episode, positions, pricer)
    exceeded = passed.T[counted.T].cpu().numpy()
    result: dict[str, Any] = {
        "days": len(exceeded),  # or periods
        "review_every": critic.every,
        "exceedances": int(exceeded.sum()),
        "expected": (1 - alpha) * len(exceeded),
    }
    # arch takes returns against a VaR, and tails of up to a half; both tests are symmetric.
    rare, chance = (exceeded, 1 - alpha) if alpha >= 0.5 else (~exceeded, alpha)
    for name, test in (
        ("kupiec", kupiec_pof),
        ("christoffersen", christoffersen_conditional_coverage),
    ):
        if len(rare) > 1:
            found = test(-2.0 * rare, np.ones(len(rare)), chance)
            result[name] = {"statistic": float(found.stat), "p_value": float(found.pval)}
    return result
