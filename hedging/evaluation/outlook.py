"""A hedge from the middle of its life: what to hold today, and the risk that is left."""

import torch
from torch import Tensor

from hedging.core.tensors import Rng, blocks
from hedging.episode import Episode
from hedging.markets.base import State
from hedging.markets.paths import batch_size, simulate
from hedging.policies.base import Policy
from hedging.problem import Problem


def so_far(problem: Problem, past: State, days_left: int) -> Episode:
    """The one path `past` [dates], standing still from today. Up to today it is the real one."""
    dates = torch.arange(past.shape[0] + days_left).clamp(max=past.shape[0] - 1)
    return Episode.of(problem, past[dates, None])


@torch.no_grad()
def remaining_losses(
    policy: Policy,
    past: State,
    taken: Tensor,
    held: Tensor,
    days_left: int,
    value: float,
    count: int,
) -> Tensor:
    """Losses at expiry [count] of a book that is worth nothing today, with `held` [I, 1] in it.

    `taken` [I, dates, 1] are the positions so far, with today's.
    """
    problem, date = policy.problem, past.shape[0] - 1
    market, rng, losses = problem.market.pricing_model, Rng("risk left", device=held.device), []
    assert market is not None
    for some in blocks(count, batch_size(market, date + days_left, held.device) // 4):
        size = some.stop - some.start
        wide = past[:, None].map(lambda x, size=size: x.expand(-1, -1, size))  # type: ignore[misc]
        future = simulate(market, wide[-1], days_left, rng)
        episode = Episode.of(problem, State.cat([wide[:-1], future]))
        positions = policy.rollout(episode, taken.expand(-1, -1, size))[:, date:]
        rest, carried = episode.since(date), held.expand(-1, size)
        losses.append(
            problem.ledger.terminal_loss(rest.prices, positions, value, rest.payoff, carried)
        )
    return torch.cat(losses)
