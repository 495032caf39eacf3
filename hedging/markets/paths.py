"""Whole paths, from a market's step."""

import warnings
from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor

from hedging.markets.base import Market, State
from hedging.tensors import Rng, blocks

PATH_FLOATS = 2**25  # what one batch of stored paths may hold on a CPU
BLOCK_FLOATS = 2**20  # what one pass over stored states touches, so that it stays in cache
STEP_WIDTH = 2**13  # assets × paths: a narrower day costs more in calls than in arithmetic
GPU_FACTOR = 8


def floats_per_state(market: Market) -> int:
    return market.size * (market.size + 5) // 2


def batch_size(market: Market, days: int, device: torch.device) -> int:
    """How many paths to simulate at a time."""
    fewest = max(STEP_WIDTH // market.size, 256)
    size = min(max(PATH_FLOATS // (floats_per_state(market) * (days + 1)), fewest), 2**15)
    return size if device.type == "cpu" else size * GPU_FACTOR


def block_size(market: Market, device: torch.device) -> int:
    """How many states to evaluate at a time."""
    size = min(max(BLOCK_FLOATS // floats_per_state(market), 2**13), 2**16)
    return size if device.type == "cpu" else size * GPU_FACTOR**2


Advance = Callable[..., None]


def _advance(market: Market, shocks: Tensor, *slots: Tensor) -> None:
    """Read today's three tensors from `slots`, and write tomorrow's into the other three."""
    for slot, value in zip(slots[3:], market.step(State(*slots[:3]), shocks).tensors, strict=True):
        slot.copy_(value)


@cache
def _compiled_advance(market: Market, device: torch.device, count: int) -> Advance:
    from torch.fx.experimental.proxy_tensor import make_fx

    eager = partial(_advance, market)
    states = market.start(count, device).tensors + market.start(count, device).tensors
    example = (torch.zeros(market.shock_size, count, device=device), *states)
    try:
        eager(*example)
        # Tracing first turns the market's parameters into constants of the graph.
        compiled = torch.compile(make_fx(eager)(*example), dynamic=False)
        compiled(*example)
    except Exception as error:  # no compiler, or one that this torch cannot use
        cause = str(error).strip().partition("\n")[0]
        warnings.warn(f"compile=true failed, so paths run uncompiled: {cause}", stacklevel=2)
        return eager
    return compiled


def simulate(market: Market, start: State, days: int, rng: Rng, compiled: bool = False) -> State:
    """Paths [days + 1, B] from `start` [B]."""
    (count,) = start.shape
    advance = (
        _compiled_advance(market, rng.device, count) if compiled else partial(_advance, market)
    )
    # Each day is one contiguous block, so a step reads and writes memory in order.
    paths = start.map(lambda x: x.new_empty(days + 1, *x.shape).transpose(0, 1))
    dates = list(zip(*(x.unbind(1) for x in paths.tensors), strict=True))
    for slot, value in zip(dates[0], start.tensors, strict=True):
        slot.copy_(value)
    for day in range(days):
        advance(rng.normal(market.shock_size, count), *dates[day], *dates[day + 1])
    return paths


def filter_history(market: Market, prices: Tensor) -> State:
    """The state [D] after each close in `prices` [N, D], from that day and earlier ones alone."""
    first = market.start(1, prices.device).map(lambda x: x.to(prices.dtype))
    states = [State(prices[:, :1], first.variance, first.q)]
    for spot in prices[:, 1:].split(1, dim=1) if prices.shape[1] > 1 else ():
        states.append(market.observe(states[-1], spot))
    return State.cat(states)


def countdown(days: int, device: torch.device) -> Tensor:
    """The days left on each date of a path, as [days, 1]."""
    return torch.arange(days, 0, -1, dtype=torch.float32, device=device)[:, None]


def over_dates(market: Market, paths: State, function: Callable[[slice], Tensor]) -> Tensor:
    """Join function(dates) [..., d, B] over the dates before expiry, a cached block at a time."""
    days, count = paths.shape[0] - 1, paths.shape[1]
    size = block_size(market, paths.spot.device) // count
    return torch.cat([function(dates) for dates in blocks(days, size)], -2)
