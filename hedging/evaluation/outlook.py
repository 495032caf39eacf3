"""A hedge from the middle of its life: what to hold today, and the risk that is left."""

import torch
from torch import Tensor

from hedging.core.tensors import Rng, blocks
from hedging.ledger import Rolls
from hedging.markets.base import State
from hedging.markets.paths import batch_size, countdown, simulate
from hedging.policies.base import Policy, day_by_day


def _continued(policy: Policy, past: State, days_left: int, count: int, rng: Rng) -> State:
    """The one path `past` [dates], carried on to expiry in `count` ways and annotated."""
    wide = past[:, None].map(lambda x: x.expand(-1, -1, count))
    future = simulate(policy.problem.market, wide[-1], days_left, rng)
    return policy.problem.annotated(State.cat([wide[:-1], future]))


def so_far(
    policy: Policy, past: State, taken: list[Tensor], days_left: int
) -> tuple[State, Tensor]:
    """The annotated path, and the positions [I, T, 1] after those `taken`.

    Both run to expiry, but up to today they depend on the past alone.
    """
    paths = _continued(policy, past, days_left, 1, Rng("any future", device=past.spot.device))
    return paths, policy.continued(paths, taken)


@torch.no_grad()
def remaining_losses(
    policy: Policy,
    past: State,
    taken: list[Tensor],
    held: Tensor,
    days_left: int,
    value: float,
    count: int,
) -> Tensor:
    """Losses at expiry [count] of a book that is worth nothing today, with `held` [I, 1] in it.

    `past` starts when the contract was written, unless the problem is plain.
    """
    problem, ledger, date = policy.problem, policy.problem.ledger, past.shape[0] - 1
    rng, losses = Rng("risk left", device=held.device), []
    for some in blocks(count, batch_size(problem.market, date + days_left, held.device) // 4):
        size = some.stop - some.start
        paths, carried = _continued(policy, past, days_left, size, rng), held.expand(-1, size)
        if problem.plain:
            plans = policy.plans(paths[date:], countdown(days_left, held.device))
            positions = day_by_day(policy.trade, paths, plans, held=carried)
        else:
            positions = policy.continued(paths, [x.expand(-1, size) for x in taken])[:, date:]
        prices, rolls = problem.accounts(paths)
        prices, rolls = prices[:, date:], rolls and Rolls(*(x[:, date:] for x in rolls))
        payoff = problem.contract.quantity * problem.contract.settle(
            paths.spot, problem.market.rate
        )
        # The ledger starts from no position, so what is held already is not paid for again.
        saved = ledger.fee(prices[:, 0], positions[:, 0]) - ledger.fee(
            prices[:, 0], positions[:, 0] - carried
        )
        losses.append(ledger.terminal_loss(prices, positions, value + saved, payoff, rolls))
    return torch.cat(losses)
