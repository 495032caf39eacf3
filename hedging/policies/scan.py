"""The guided actor's trades over all dates, as one step of autograd.

It computes what `Policy.rollout` does day by day. Recording a few small operations for each date
takes several times as long as they do.
"""

from typing import Any

import torch
from torch import Tensor


class LaggingScan(torch.autograd.Function):
    """position = limited(target + clamp(inertia · (kept · position before − target), ±lag))."""

    @staticmethod
    def forward(
        context: Any,
        target: Tensor,
        lag: Tensor,
        inertia: Tensor,
        held: Tensor,
        kept: Tensor | None,
        limits: tuple[Tensor, Tensor] | None,
    ) -> Tensor:
        """All but `held` [I, B] and the `limits` [I, 1] have their dates first: [T, ·, B]."""
        positions, least, before = torch.empty_like(target), -lag, held
        days = zip(*(x.unbind() for x in (positions, target, least, lag, inertia)), strict=True)
        for date, (position, aim, low, high, share) in enumerate(days):
            before = before * kept[date] if kept is not None and date else before
            torch.sub(before, aim, out=position).mul_(share).clamp_(low, high).add_(aim)
            before = position.clamp_(*limits) if limits else position
        context.save_for_backward(target, lag, inertia, held, positions)
        context.kept, context.limits = kept, limits
        return positions

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (target, lag, inertia, held, positions), kept = context.saved_tensors, context.kept
        carried = positions[:-1] if kept is None else positions[:-1] * kept[1:]
        gap = torch.cat([held[None], carried]).sub_(target)
        wanted = inertia * gap
        inside = (lag - wanted.abs()).sign_().add_(1).clamp_(max=1)
        onward, total = inertia * inside, gradient.clone(memory_format=torch.contiguous_format)
        links = onward if kept is None else onward * kept
        if context.limits:
            free = (target + wanted.clamp(-lag, lag) == positions).to(total)
            total, links = total * free, links * free.roll(1, 0)
        rows, factors = total.unbind(), links.unbind()
        for date in range(len(rows) - 1, 0, -1):
            rows[date - 1].addcmul_(rows[date], factors[date])
        in_lag = total * (1 - inside) * wanted.sign()
        return total * (1 - onward), in_lag, total * inside * gap, None, None, None
