"""What a contract says of itself along paths: its memory, its cash, its rough value and delta."""

from typing import NamedTuple

import torch
from torch import Tensor

from hedging.contracts import Derivative, Outlook
from hedging.contracts.base import accrued
from hedging.core.kernels.fused import fused, repays
from hedging.core.tensors import Days, as_days, blocks, column, soft_clip
from hedging.markets.base import Market, State
from hedging.markets.paths import block_size, countdown
from hedging.pricing.features import FARTHEST_INPUT, INPUT_DEVIATIONS
from hedging.pricing.quoted import contract_greeks, on_the_surface


class Reference(NamedTuple):
    """Of one contract."""

    value: Tensor  # [...]
    delta: Tensor  # [N, ...]


def with_history(contract: Derivative, paths: State, rate: float) -> State:
    """The paths [days + 1, B] with whichever of these the contract has: `memory` [K], `ended` [1],
    and `paid` [1], its cash flows so far with their interest.
    """
    spots, found = paths.spot, {}
    if (memory := contract.memory(spots)) is not None:
        found["memory"] = memory.to(spots)
    if (ended := contract.ended(spots)) is not None:
        found["ended"] = ended.to(spots)[None]
    if (flows := contract.cash_flows(spots)) is not None:
        found["paid"] = accrued(flows.to(spots), rate)[None]
    return paths.replace(**found)


def reference(outlook: Outlook) -> Reference | None:
    """The outlook's state holds the contract's history."""
    if on_the_surface(outlook.market, outlook.contract):
        greeks = contract_greeks(outlook.market, outlook.contract, outlook.state, outlook.days)
        return Reference(greeks.value[0], greeks.delta)
    if outlook.contract.closed_form:
        return Reference(outlook.black.value, outlook.shares * outlook.black.delta)
    return differentiated_reference(outlook)


def differentiated_reference(outlook: Outlook) -> Reference | None:
    state = outlook.state.named
    with torch.inference_mode(False), torch.enable_grad():
        free = outlook.until(outlook.days)
        free.spot = outlook.spot.detach().clone().requires_grad_()
        if (value := outlook.contract.reference(free, state.get("memory"))) is None:
            return None
        if "ended" in state:
            value = torch.where(state["ended"][0] > 0, 0, value)
        (delta,) = torch.autograd.grad(value.sum(), free.spot)
    return Reference(value.detach(), delta.nan_to_num(0, 0, 0))


def reference_at(
    market: Market, contract: Derivative, state: State, days_left: Days
) -> Reference | None:
    names = tuple(state.named)

    def rows(days: Tensor, *tensors: Tensor) -> list[Tensor]:
        own = State(**dict(zip(names, tensors, strict=True)))
        found = reference(Outlook.of(market, contract, own, days[0]))
        return [found.value[None], found.delta] if found else []

    days = as_days(days_left, state.spot)
    inputs = days.view(*[1] * (state.spot.dim() - days.dim()), *days.shape), *state.tensors
    if repays(contract.days, state.shape.numel()) and not contract.closed_form:
        found = fused(market, rows, inputs, variant=(contract, id(contract), names))
        return Reference(found[0][0], found[1]) if found else None
    return reference(Outlook.of(market, contract, state, days_left))


def reference_along(
    market: Market, contract: Derivative, paths: State, days_after: int = 0
) -> Reference | None:
    """On all but the last date of paths that end so long before expiry: [T, B] and [N, T, B]."""
    days, parts = countdown(paths.shape[0] - 1, paths.spot.device) + days_after, []
    for dates in blocks(len(days), block_size(market, days.device) // paths.shape[1]):
        if (found := reference_at(market, contract, paths[dates], days[dates])) is None:
            return None
        parts.append(found)
    return Reference(*(torch.cat(rows, -2) for rows in zip(*parts, strict=True)))


def kink_distances(outlook: Outlook) -> list[Tensor]:
    """Inputs [1, ...] each: how many deviations away the payoff bends."""
    contract = outlook.contract
    distances = contract.kinks(outlook, outlook.state.named.get("memory"))
    variance = outlook.basket(column(contract.basket_weights, outlook.spot))[2]
    unit = INPUT_DEVIATIONS * (variance * outlook.days).sqrt()
    return [soft_clip(distance / unit, FARTHEST_INPUT)[None] for distance in distances]
