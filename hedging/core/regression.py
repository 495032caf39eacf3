"""A small smooth network for each date, fitted by damped Gauss-Newton steps.

A backward sweep feeds each date's error to all earlier dates. Adam leaves noise that then counts
as risk; a second-order step from the next date's weights leaves next to none.
"""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn

from hedging.core.networks import orthogonal
from hedging.core.tensors import Rng

# From a network's outputs [B] to the loss's total, gradient [B] and Gauss-Newton curvature [B].
Loss = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
DAMPINGS = (1.0, 10.0, 100.0, 1e3, 1e5)


class DateNetworks(nn.Module):
    weights: Tensor  # [days, P]

    def __init__(self, days: int, features: int, width: int, rng: Rng) -> None:
        super().__init__()
        self.shapes = [(b, a + 1) for a, b in pairwise([features, width, width, 1])]
        first = orthogonal(width, features, 1.0, rng)
        first = 1.5 * first / first.norm(dim=1, keepdim=True)
        layers = [first, orthogonal(width, width, 3.0, rng), first.new_zeros(1, width)]
        biases = [rng.normal(width, 1), -layers[1].sum(1, keepdim=True) / 2, first.new_zeros(1, 1)]
        start = torch.cat(
            [torch.cat(pair, 1).flatten() for pair in zip(layers, biases, strict=True)]
        )
        self.register_buffer("weights", start.repeat(days, 1))

    def _layers(self, weights: Tensor) -> list[Tensor]:
        parts = weights.split([rows * columns for rows, columns in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def _activations(self, weights: Tensor, inputs: Tensor) -> list[Tensor]:
        """The inputs [F, B], both hidden layers and the output [1, B]."""
        values = [inputs]
        for layer in self._layers(weights):
            x = torch.addmm(layer[:, -1:], layer[:, :-1], values[-1])
            values.append(x if len(values) == len(self.shapes) else x.sigmoid_())
        return values

    def forward(self, inputs: Tensor, date: int) -> tuple[Tensor, Tensor]:
        """The output [...] and the last hidden layer [width, ...], from inputs [F, ...]."""
        return self.under(self.weights[date], inputs)

    def under(self, weights: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The same, given a date's weights [P]."""
        *_, hidden, output = self._activations(weights, inputs.flatten(1))
        return output.view(inputs.shape[1:]), hidden.unflatten(1, inputs.shape[1:])

    def _jacobian(self, weights: Tensor, values: list[Tensor]) -> Tensor:
        """∂output / ∂weights: [P, B]."""
        ones = torch.ones_like(values[-1])
        signal, rows = ones, []
        for layer, below in zip(self._layers(weights)[::-1], values[-2::-1], strict=True):
            rows.append((signal[:, None] * torch.cat([below, ones])).flatten(0, 1))
            signal = (layer[:, :-1].T @ signal) * below * (1 - below)
        return torch.cat(rows[::-1])

    def fit(self, inputs: Tensor, date: int, loss: Loss, steps: int, damping: float) -> None:
        """Lower the loss on inputs [F, B], starting from the date's present weights."""
        weights = self.weights[date]
        values = self._activations(weights, inputs)
        for _ in range(steps):
            total, gradient, curvature = loss(values[-1][0])
            jacobian = self._jacobian(weights, values)
            scale = curvature.sum().clamp(min=1e-30)
            pull = jacobian @ (gradient / scale)
            jacobian *= (curvature / scale).sqrt()
            normal = (jacobian @ jacobian.T).double()
            unit = torch.eye(len(normal), dtype=normal.dtype, device=normal.device)
            for factor in DAMPINGS:
                factorization, failed = torch.linalg.cholesky_ex(normal + factor * damping * unit)
                step = torch.cholesky_solve(pull.double()[:, None], factorization)[:, 0]
                trial = weights - step.float()
                trial_values = self._activations(trial, inputs)
                if not failed and loss(trial_values[-1][0])[0] <= total:
                    weights, values = trial, trial_values
                    break
        self.weights[date] = weights
