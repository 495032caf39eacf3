"""Whole paths, from a market's step."""

import warnings
from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor

from hedging.core.kernels.fused import Kernel, kernel_of, repays
from hedging.core.tensors import Rng, blocks, column
from hedging.markets.base import Market, State

PATH_FLOATS = 2**25  # what one batch of stored paths may hold on a CPU
BLOCK_FLOATS = 2**20  # what one pass over stored states touches, so that it stays in cache
STEP_WIDTH = 2**13  # assets × paths: a narrower day costs more in calls than in arithmetic
GPU_FACTOR = 8
COPIES = 12  # of a batch's states that its quotes, inputs and accounts come to


def floats_per_state(market: Market) -> int:
    return market.size * (market.size + 5) // 2


def batch_size(market: Market, days: int, device: torch.device) -> int:
    """How many paths to simulate at a time."""
    fewest = max(STEP_WIDTH // market.size, 256)
    size = min(max(PATH_FLOATS // (floats_per_state(market) * (days + 1)), fewest), 2**15)
    if device.type != "cuda":
        return size
    fitting = _free_bytes(device) // (4 * COPIES * floats_per_state(market) * (days + 1))
    return min(size * GPU_FACTOR, 2 ** max(int(fitting).bit_length() - 1, 4))


@cache
def _free_bytes(device: torch.device) -> int:
    """At first use, so that a run's batches keep their size."""
    return torch.cuda.mem_get_info(device)[0]


def block_size(market: Market, device: torch.device) -> int:
    """How many states to evaluate at a time."""
    size = min(max(BLOCK_FLOATS // floats_per_state(market), 2**13), 2**16)
    return size if device.type == "cpu" else size * GPU_FACTOR**2


Advance = Callable[..., None]


def _advance(market: Market, names: tuple[str, ...], shocks: Tensor, *slots: Tensor) -> None:
    """Read today's tensors from the first half of `slots`, and write tomorrow's into the other."""
    after = market.transition(State(**dict(zip(names, slots, strict=False))), shocks)
    for name, slot in zip(names, slots[len(names) :], strict=True):
        slot.copy_(getattr(after, name))


@cache
def _compiled_advance(market: Market, device: torch.device, count: int) -> Advance:
    from torch.fx.experimental.proxy_tensor import make_fx

    eager = partial(_advance, market, tuple(market.initial_state(1).named))
    states = (
        market.initial_state(count, device).tensors + market.initial_state(count, device).tensors
    )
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


def _kernel(market: Market, first: State) -> Kernel | None:
    """The market's day as one loop in C, for paths that begin with these states [1, B]."""
    names = tuple(first.named)

    def day(shocks: Tensor, *today: Tensor) -> list[Tensor]:
        after = market.transition(State(**dict(zip(names, today, strict=True))), shocks)
        return [after.named[name] for name in names]

    shocks = Rng("kernel").normal(market.shock_size, *first.shape)
    return kernel_of(market, day, [shocks, *first.tensors], variant=names)


def simulate(market: Market, start: State, days: int, rng: Rng, compiled: bool = False) -> State:
    """Paths [days + 1, B] from `start` [B]."""
    (count,), names = start.shape, tuple(start.named)
    # Each day is one contiguous block, so a step reads and writes memory in order.
    paths = start.map(lambda x: x.new_empty(days + 1, *x.shape).transpose(0, 1))
    for slot, value in zip(paths[0].tensors, start.tensors, strict=True):
        slot.copy_(value)
    kernel = None if compiled or not repays(days, count) else _kernel(market, paths[:1])
    if kernel:
        for some in blocks(days, BLOCK_FLOATS // (market.shock_size * count)):
            shocks = [rng.normal(market.shock_size, count) for _ in range(days)[some]]
            inputs = [torch.stack(shocks).transpose(0, 1), *paths[some].tensors]
            kernel.into(inputs, paths[some.start + 1 : some.stop + 1].tensors)
        return paths
    advance = (
        _compiled_advance(market, rng.device, count)
        if compiled
        else partial(_advance, market, names)
    )
    dates = list(zip(*(x.unbind(1) for x in paths.tensors), strict=True))
    for day in range(days):
        advance(rng.normal(market.shock_size, count), *dates[day], *dates[day + 1])
    return paths


def filtered(market: Market, prices: Tensor, variance: Tensor | None = None) -> State:
    """The state [D, B] after each close in `prices` [N, D, B], from that day and earlier ones.

    `variance` [N, B] is the first day's, in place of the long-run level.
    """
    first = market.initial_state(prices.shape[2], prices.device).map(lambda x: x.to(prices.dtype))
    states = [
        first.replace(spot=prices[:, 0], variance=first.variance if variance is None else variance)
    ]
    for spot in prices.unbind(1)[1:]:
        states.append(market.filter_step(states[-1], spot))
    return State.cat([state[None] for state in states])


def neutral_paths(market: Market, start: State, days: int, rng: Rng) -> State:
    """Risk-neutral paths [days + 1, B]."""
    if twin := market.risk_neutral():
        return simulate(twin, start, days, rng)
    paths = simulate(market, start, days, rng)
    growth = (paths.spot[:, 1:] / paths.spot[:, :-1]).double().mean((1, 2), keepdim=True)
    fair = market.rate - column(market.dividends or (0.0,), growth)
    elapsed = torch.arange(days + 1, device=rng.device)[:, None]
    return paths.replace(spot=paths.spot * torch.exp((fair - growth.log()) * elapsed).float())


def countdown(days: int, device: torch.device) -> Tensor:
    """The days left on each date of a path, as [days, 1]."""
    return torch.arange(days, 0, -1, dtype=torch.float32, device=device)[:, None]


def over_dates(market: Market, paths: State, function: Callable[[slice], Tensor]) -> Tensor:
    """Join function(dates) [..., d, B] over the dates before expiry, a cached block at a time."""
    days, count = paths.shape[0] - 1, paths.shape[1]
    size = block_size(market, paths.spot.device) // count
    return torch.cat([function(dates) for dates in blocks(days, size)], -2)
