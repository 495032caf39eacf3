"""A recursion over dates as one loop in C, and its gradient as another that runs backwards."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from hedging.core.kernels.fused import Kernel, kernel_of, rowwise


def scanned(
    owner: object,
    step: Callable[..., Tensor],
    first: Tensor,
    inputs: Sequence[Tensor],
    variant: Hashable = None,
) -> Tensor | None:
    """x[t] = step(x[t − 1], *inputs[t]) as [K, T, B], from `first` [K, B]. None without a kernel.

    The inputs are [·, T, B], or [·, T, 1] if they need no gradient.
    """
    inputs, start = [rowwise(x) for x in inputs], rowwise(first[:, None])
    free = tuple(i for i, x in enumerate(inputs) if x.requires_grad and torch.is_grad_enabled())

    def onward(before: Tensor, *today: Tensor) -> list[Tensor]:
        return [step(before, *today)]

    def back(later: Tensor, own: Tensor, before: Tensor, *today: Tensor) -> Sequence[Tensor]:
        """The gradients in x[t − 1] and the free inputs, from two parts of that in x[t]."""
        with torch.enable_grad():
            before = before.detach().requires_grad_()
            leaves = [x.detach().requires_grad_(i in free) for i, x in enumerate(today)]
            wanted = [before, *(leaves[i] for i in free)]
            after = step(before, *leaves)
            return torch.autograd.grad(after, wanted, later + own, materialize_grads=True)

    forward = kernel_of(owner, onward, [start, *inputs], variant=variant)
    backward = None
    if forward and (free or (first.requires_grad and torch.is_grad_enabled())):
        ones = torch.ones_like(start)
        backward = kernel_of(owner, back, [ones, ones, start, *inputs], variant=(variant, free))
        forward = backward and forward
    return _Scan.apply(forward, backward, free, first, *inputs) if forward else None


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any,
        forward: Kernel,
        backward: Kernel | None,
        free: tuple[int, ...],
        first: Tensor,
        *inputs: Tensor,
    ) -> Tensor:
        values = first.new_empty(len(first), inputs[0].shape[1] + 1, first.shape[1])
        values[:, 0] = first
        forward.into([values[:, :-1], *inputs], [values[:, 1:]])
        context.save_for_backward(values, *inputs)
        context.kernel, context.free = backward, free
        return values[:, 1:]

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        values, *inputs = context.saved_tensors
        carried = torch.empty_like(values)
        carried[:, -1] = 0
        found = {i: values.new_empty(inputs[i].shape) for i in context.free}
        context.kernel.into(
            [carried[:, 1:], rowwise(gradient), values[:, :-1], *inputs],
            [carried[:, :-1], *found.values()],
            backwards=True,
        )
        return None, None, None, carried[:, 0], *map(found.get, range(len(inputs)))
