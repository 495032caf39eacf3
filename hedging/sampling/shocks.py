"""Many next days from each of a batch of states, with the tails sampled densely."""

from functools import cache

import numpy as np
import torch
from scipy import special
from torch import Tensor

from hedging.core.tensors import Rng, normal_quantile, sobol_points
from hedging.markets import packed
from hedging.markets.base import Market, State
from hedging.risk import RiskMeasure
from hedging.risk.cvar import normal_cvar


def tail_spread(risk: RiskMeasure) -> float:
    """The deviation of a normal that puts about a quarter of its draws in the measure's tails."""
    level = getattr(risk, "level", None)
    return 1.6 if level is None else max(0.85 * normal_cvar(level), 1.2)


@cache
def _strata(pairs: int, risk: RiskMeasure, device: torch.device) -> Tensor:
    """Edges [pairs + 1] of the probability's lower half, equally likely under a wider normal."""
    edges = special.ndtr(tail_spread(risk) * special.ndtri(np.linspace(0, 0.5, pairs + 1)))
    return torch.tensor(edges, dtype=torch.float32, device=device)


def inner_shocks(
    market: Market, direction: Tensor, count: int, risk: RiskMeasure, rng: Rng, shared: bool = False
) -> tuple[Tensor, Tensor]:
    """Shocks [shock_size, B, count] and their probabilities [count].

    Along `direction` [N, B] the shocks are stratified; across it they are randomly shifted Sobol
    points; and they come in opposite pairs. Every weighted mean is unbiased. With `shared`, all
    states use the same draws, so that their sampling errors vary smoothly from one to the next.
    """
    pairs, states = count // 2, direction.shape[1]
    edges, draws = _strata(pairs, risk, rng.device), 1 if shared else states
    along = normal_quantile(torch.lerp(edges[:-1], edges[1:], rng.uniform(1, draws, pairs)))
    weights = edges.diff().repeat(2)
    if market.shock_size == 1:
        return torch.cat([along, -along], -1).expand(-1, states, -1), weights
    others = market.shock_size - 1
    across = sobol_points(others, pairs, rng.device)[:, None] + rng.uniform(others, draws, 1)
    shocks = torch.cat([along, normal_quantile(across.frac_())]).expand(-1, states, -1).contiguous()
    return _turned_pairs(shocks, direction), weights


def mirrored_shocks(
    market: Market, direction: Tensor, risk: RiskMeasure, rng: Rng
) -> tuple[Tensor, Tensor]:
    """One shock and its mirror image [shock_size, B, 2], and their importance weight [B].

    Along `direction` [N, B] the shock comes from a wider normal, so that the tails are met often.
    """
    spread, states = tail_spread(risk), direction.shape[1]
    draw = normal_quantile(rng.uniform(states, high=0.5))
    weight = spread * torch.exp(-0.5 * (spread**2 - 1) * draw.square())
    shocks = torch.cat([spread * draw[None], rng.normal(market.shock_size - 1, states)])
    return _turned_pairs(shocks[..., None], direction), weight


def _turned_pairs(shocks: Tensor, direction: Tensor) -> Tensor:
    """Shocks [shock_size, B, M] with their first axis along ±direction, then their opposites."""
    size = len(direction)
    # A Householder reflection.
    mirror = direction / direction.square().sum(0).sqrt().clamp(min=1e-30)
    mirror = torch.cat([mirror[:1] + torch.ones_like(mirror[:1]).copysign(mirror[:1]), mirror[1:]])
    mirror = (mirror * (2 / mirror.square().sum(0)).sqrt()).unsqueeze(-1)
    shocks[:size] -= mirror * (mirror * shocks[:size]).sum(0)
    return torch.cat([shocks, torch.cat([-shocks[:size], shocks[size:]])], -1)


def shock_direction(state: State, holdings: Tensor) -> Tensor:
    """The gradient [N, B] of the value of `holdings` shares in the independent shocks."""
    exposure = holdings * state.spot * (state.variance / packed.diagonal(state.q)).sqrt()
    columns = packed.cholesky(state.q)
    return torch.stack([(column * exposure[i:]).sum(0) for i, column in enumerate(columns)])


def next_days(market: Market, state: State, shocks: Tensor) -> State:
    """States [B, M] from states [B] and shocks [shock_size, B, M]."""
    return market.transition(state[:, None], shocks)
