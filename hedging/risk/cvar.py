"""Value-at-risk and conditional value-at-risk of losses, over the last axis."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

LEVELS = (0.925, 0.95, 0.975, 0.99)


def var(losses: Tensor, alpha: float) -> Tensor:
    """The smallest x with P(loss ≤ x) ≥ α: [..., M] to [...]."""
    rank = math.ceil(alpha * losses.shape[-1] - 1e-9)
    return losses.kthvalue(max(rank, 1), dim=-1).values


def rockafellar_uryasev(
    losses: Tensor, threshold: Tensor, alpha: float, weights: Tensor | None = None
) -> Tensor:
    """q + E(loss − q)₊ / (1 − α), which is least, and equals the CVaR, where q is the VaR.

    `losses` is [..., M], `threshold` [...], and `weights` [M] are probabilities.
    """
    excess = (losses - threshold.unsqueeze(-1)).clamp(min=0)
    return threshold + (excess.mean(-1) if weights is None else excess @ weights) / (1 - alpha)


def cvar(losses: Tensor, alpha: float) -> Tensor:
    """The mean of the worst 1 − α of the sample, its boundary point counted in part.

    >>> cvar(torch.tensor([1.0, 2.0, 3.0, 4.0]), 0.625)
    tensor(3.6667)
    """
    return rockafellar_uryasev(losses, var(losses, alpha), alpha)


def weighted_var(losses: Tensor, weights: Tensor, alpha: float, halvings: int = 12) -> Tensor:
    """The VaR of [..., M] outcomes with probabilities [M], by bisection, which beats a sort.

    Its error enters the CVaR only to second order.
    """
    low, high = losses.amin(-1, keepdim=True), losses.amax(-1, keepdim=True)
    above = torch.empty_like(losses)
    for _ in range(halvings):
        middle = (low + high) / 2
        heavy = (torch.gt(losses, middle, out=above) @ weights > 1 - alpha).unsqueeze(-1)
        low, high = torch.where(heavy, middle, low), torch.where(heavy, high, middle)
    return high.squeeze(-1)


def weighted_cvar(losses: Tensor, weights: Tensor, alpha: float) -> Tensor:
    """The CVaR of [..., M] outcomes with probabilities [M]."""
    return rockafellar_uryasev(losses, weighted_var(losses, weights, alpha), alpha, weights)


def tail_weights(losses: Tensor, weights: Tensor, alpha: float) -> Tensor:
    """The probabilities [..., M] under which the mean loss is the CVaR.

    They sum to one, and none exceeds its weight / (1 − α).
    """
    if losses.is_cpu:  # NumPy sorts several times faster
        order = torch.from_numpy(np.argsort(-losses.detach().numpy(), -1))
    else:
        order = losses.argsort(-1, descending=True)
    mass = (weights[order].cumsum(-1) / (1 - alpha)).clamp(max=1)
    share = mass.diff(dim=-1, prepend=torch.zeros_like(mass[..., :1]))
    return torch.empty_like(share).scatter_(-1, order, share)


def _density(z: float) -> float:
    return float(np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))


def normal_cvar(alpha: float) -> float:
    """CVaR(z) for a standard normal z."""
    return _density(special.ndtri(alpha)) / (1 - alpha)


def squared_normal_cvar(alpha: float) -> float:
    """CVaR(z²): the factor by which a hedged option's worst days inflate variance."""
    edge = special.ndtri((1 + alpha) / 2)
    return float(1 + 2 * edge * _density(edge) / (1 - alpha))
