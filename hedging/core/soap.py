"""SOAP (Vyas and others, 2024): Adam in the eigenbasis of each layer's gradient covariances.

The networks here are small and their inputs strongly correlated, so the rotation costs next to
nothing and saves many steps.
"""

from collections.abc import Iterable
from inspect import unwrap
from typing import Any

import torch
from torch import Tensor

MOMENTUM, MEMORY = 0.9, 0.98  # of the gradient, and of its squares
REFRESH = 8  # steps between updates of the eigenbases


def _eigenvectors(covariance: Tensor) -> Tensor:
    """[n, n], in rising order of eigenvalue."""
    finite = covariance.double().nan_to_num(0, 0, 0)
    return torch.linalg.eigh(finite).eigenvectors.to(covariance.dtype)


def _matrix(gradient: Tensor) -> Tensor:
    return gradient.flatten(1) if gradient.dim() > 2 else torch.atleast_2d(gradient)


class Soap(torch.optim.Optimizer):
    """A tensor with more than two axes is taken as a matrix, with a row for each output."""

    # PyTorch wraps these for its compiler, whose import takes seconds.
    add_param_group = unwrap(torch.optim.Optimizer.add_param_group)
    zero_grad = unwrap(torch.optim.Optimizer.zero_grad)
    state_dict = unwrap(torch.optim.Optimizer.state_dict)

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__(parameters, {"lr": 1e-3})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    direction = self._direction(_matrix(parameter.grad), parameter)
                    parameter.sub_(direction.view_as(parameter), alpha=group["lr"])

    def _direction(self, gradient: Tensor, parameter: Tensor) -> Tensor:
        state = self.state[parameter]
        if not state:
            state.update(count=0, mean=0 * gradient, square=0 * gradient)
            state.update(left=0 * gradient @ gradient.T, right=0 * gradient.T @ gradient)
        state["count"] += 1
        state["left"].lerp_(gradient @ gradient.T, 1 - MEMORY)
        state["right"].lerp_(gradient.T @ gradient, 1 - MEMORY)
        if state["count"] < REFRESH or state["count"] % REFRESH == 0:
            # The bases turn slowly and keep their order, so the squares still fit them.
            state["left_basis"] = _eigenvectors(state["left"])
            state["right_basis"] = _eigenvectors(state["right"])
        left, right = state["left_basis"], state["right_basis"]
        state["mean"].lerp_(gradient, 1 - MOMENTUM)
        state["square"].lerp_((left.T @ gradient @ right).square(), 1 - MEMORY)
        mean = left.T @ state["mean"] @ right / (1 - MOMENTUM ** state["count"])
        spread = (state["square"] / (1 - MEMORY ** state["count"])).sqrt()
        direction: Tensor = left @ (mean / (spread + 1e-8)).clamp(-1, 1) @ right.T
        return direction
