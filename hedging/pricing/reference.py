"""A contract's rough value and delta along paths, from its own formula."""

import torch
from torch import Tensor

from hedging.contracts import Derivative, Outlook
from hedging.core.tensors import blocks, column, soft_clip
from hedging.markets import packed
from hedging.markets.base import Market, State
from hedging.markets.paths import block_size, countdown


def outlook(market: Market, state: State, days: Tensor) -> Outlook:
    scale = packed.diagonal(state.q).rsqrt()
    return Outlook(
        spot=state.spot,
        daily_variance=market.variance_sum(state.variance, days) / days,
        correlation=packed.unpack(state.q) * scale * scale[:, None],
        days=days,
        rate=market.rate,
        dividends=column(market.dividends or (0.0,), state.spot),
    )


def with_reference(market: Market, contract: Derivative, paths: State) -> State:
    """The paths [days + 1, B] with whichever of these the contract has, for one unit of it:

    `memory` [K], `reference` [1], `reference_delta` [N], and `landmarks` [L] in deviations.
    """
    if (memory := contract.memory(paths.spot)) is not None:
        paths = paths.replace(memory=memory.to(paths.spot))
    days = (countdown(paths.shape[0], paths.spot.device) - 1).clamp(min=1)
    size = block_size(market, days.device) // paths.shape[1]
    parts = [_on_dates(market, contract, paths[t], days[t]) for t in blocks(len(days), size)]
    return paths.replace(**{name: torch.cat([p[name] for p in parts], 1) for name in parts[0]})


def _on_dates(
    market: Market, contract: Derivative, state: State, days: Tensor
) -> dict[str, Tensor]:
    found, memory = {}, state.named.get("memory")
    with torch.enable_grad():
        spot = state.spot.detach().requires_grad_()
        ahead = outlook(market, state.replace(spot=spot), days)
        if (value := contract.reference(ahead, memory)) is not None:
            (delta,) = torch.autograd.grad(value.sum(), spot)
            found = {
                "reference": value.detach()[None],
                "reference_delta": delta.nan_to_num(0, 0, 0),
            }
    with torch.no_grad():
        if distances := contract.landmarks(ahead, memory):
            deviation = (ahead.basket(column(contract.basket_weights, spot))[2] * days).sqrt()
            found["landmarks"] = soft_clip(torch.stack(distances) / deviation / 1.5, 4)
    return found
