"""The distribution of the terminal profit and loss."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hedging.core.tensors import Rng
from hedging.episode import Episode, episodes
from hedging.policies.base import Policy
from hedging.pricing.analytic import Pricer
from hedging.risk import RiskMeasure
from hedging.risk.cvar import LEVELS

CONFIDENCE = 0.95
ERROR_BATCHES = 20


@torch.no_grad()
def terminal_losses(
    policies: Mapping[str, Policy], pricer: Pricer, batches: Iterable[Episode]
) -> dict[str, Tensor]:
    """Each policy's losses [B] on the same paths."""
    losses: dict[str, list[Tensor]] = {name: [] for name in policies}
    for episode in batches:
        for name, policy in policies.items():
            losses[name].append(episode.loss(policy.rollout(episode), pricer))
    return {name: torch.cat(parts) for name, parts in losses.items()}


def policy_losses(policy: Policy, pricer: Pricer, batches: Iterable[Episode]) -> Tensor:
    return terminal_losses({"": policy}, pricer, batches)[""]


class _Mean(RiskMeasure):
    def value(self, losses: Tensor, weights: Tensor) -> Tensor:
        return losses @ weights


def fixed_start_risk(
    policy: Policy, pricer: Pricer, risk: RiskMeasure, count: int, rng: Rng
) -> tuple[float, float, float]:
    """The risk of the terminal loss, its standard error, and how many paths in effect carry it.

    No premium makes a squared error zero, so such a measure gives the mean loss.
    """
    found = episodes(policy.problem, count, rng, perturbed=False, part="test")
    losses = policy_losses(policy, pricer, found).double()
    count, risk = len(losses), risk if risk.monetary else _Mean()
    chances = risk.adversary(losses, torch.full_like(losses, 1 / count)).probabilities
    parts = torch.stack([risk(part) for part in losses.tensor_split(min(ERROR_BATCHES, count))])
    return float(risk(losses)), float(parts.std() / len(parts) ** 0.5), 1 / float(chances @ chances)


def level_key(alpha: float) -> str:
    """A level as result.json writes it."""
    return repr(float(alpha))


def percent(alpha: float | str) -> str:
    """A level as people write it: 92.5 for 0.925."""
    return f"{100 * float(alpha):g}"


def levels(alpha: float) -> list[float]:
    return sorted({*LEVELS, alpha})


def statistics(losses: Tensor, alpha: float, resamples: int, seed: int) -> dict[str, Any]:
    """The P&L's mean and deviation and the losses' CVaRs, with percentile bootstrap intervals."""

    def figures(weights: np.ndarray) -> list[float]:
        """Under weights on the losses, the worst first, that sum to one."""
        mean, reached = weights @ ranked, weights.cumsum()
        deviation = math.sqrt(weights @ (ranked - mean) ** 2 * count / (count - 1))
        tails = []
        for tail in (1 - level for level in levels(alpha)):
            edge = min(int(reached.searchsorted(tail)), count - 1)
            tails.append(ranked[edge] + weights[:edge] @ (ranked[:edge] - ranked[edge]) / tail)
        return [float(x) for x in (-mean, deviation, *tails)]

    def named(values: list[Any]) -> dict[str, Any]:
        tails = dict(zip(map(level_key, levels(alpha)), values[2:], strict=True))
        return {"mean": values[0], "std": values[1], "cvar": tails}

    sample, draws = losses.double().cpu().numpy(), np.random.default_rng(seed)
    count, order = len(sample), np.argsort(-sample)
    ranked = sample[order]
    # A resample only reweights the losses, so they are sorted once.
    counts = (
        np.bincount(draws.integers(count, size=count), minlength=count) for _ in range(resamples)
    )
    resampled = [figures(x[order] / count) for x in counts]
    bounds = np.quantile(resampled, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2], axis=0)
    return {**named(figures(np.full(count, 1 / count))), "intervals": named(bounds.T.tolist())}
