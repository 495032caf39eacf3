"""VaR and excess networks for one group of consecutive dates."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu, silu, softplus

from hedging.critics import native
from hedging.networks import Mlp, can_fuse, orthogonal
from hedging.risk.cvar import var
from hedging.risk.scores import Score
from hedging.tensors import Rng

LEAK = 0.05
ALL_DATES = slice(None)


class Group(nn.Module, ABC):
    @abstractmethod
    def forward(self, inputs: Tensor, dates: slice = ALL_DATES) -> Tensor:
        """The VaR and the excess [2, d, B], from inputs [F, d, B] on `dates` of the group."""

    @abstractmethod
    def optimizer(self) -> torch.optim.Optimizer:
        """Its parameter groups carry a `pace`, by which the learning rate is multiplied."""

    def centre(self, inputs: Tensor, outcome: Tensor, alpha: float) -> Tensor:
        """Move each date's level towards its outcomes [d, B], if this kind can: the moves [d, 1]."""
        return torch.zeros_like(outcome[:, :1])

    def backward(
        self, inputs: Tensor, outcome: Tensor, index: Tensor, score: Score, alpha: float
    ) -> None:
        """Set the gradients of the mean score on the paths in `index`."""
        self.zero_grad()
        forecast = self(inputs.permute(1, 2, 0).index_select(1, index).permute(2, 0, 1))
        value_at_risk, excess = forecast.detach()
        chosen = outcome.index_select(1, index)
        in_var, in_cvar = score.gradients(value_at_risk, value_at_risk + excess, chosen, alpha)
        forecast.backward(torch.stack([in_var + in_cvar, in_cvar]) / chosen.numel())


class DateNetworks(Group):
    """The paper's critics: each date has two networks of its own, with one hidden layer each."""

    def __init__(self, dates: int, features: int, width: int, rng: Rng) -> None:
        super().__init__()

        def pairs(rows: int, columns: int, gain: float) -> Tensor:
            draws = [orthogonal(rows, columns, gain, rng) for _ in range(2 * dates)]
            return torch.stack([torch.cat(draws[2 * t : 2 * t + 2], 1) for t in range(dates)])

        weights = pairs(features, width, math.sqrt(2))
        self.first = nn.Parameter(torch.cat([weights, torch.zeros_like(weights[:, :1])], 1))
        self.second = nn.Parameter(pairs(1, width, 0.01)[:, 0])
        self.bias = nn.Parameter(torch.zeros(dates, 2, device=rng.device))

    def forward(self, inputs: Tensor, dates: slice = ALL_DATES) -> Tensor:
        first, second, bias = parameters = [p[dates] for p in self.parameters()]
        if not torch.is_grad_enabled() and native.serves(inputs, first):
            return native.forecast(parameters, LEAK, inputs)
        outputs = []
        for x in inputs.permute(1, 0, 2).split(512 if inputs.is_cpu else 2**14, dim=2):
            hidden = silu(torch.baddbmm(first[:, -1:].mT, first[:, :-1].mT, x))
            heads = second.view(len(second), 2, 1, -1) @ hidden.unflatten(1, (2, -1))
            outputs.append(heads[:, :, 0] + bias[:, :, None])
        value_at_risk, excess = torch.cat(outputs, 2).unbind(1)
        return torch.stack([value_at_risk, leaky_relu(excess, LEAK)])

    def optimizer(self) -> torch.optim.Optimizer:
        groups = [{"params": list(self.parameters()), "pace": 1.0}]
        return torch.optim.SGD(groups, momentum=0.9, nesterov=True, fused=can_fuse(self))

    def backward(
        self, inputs: Tensor, outcome: Tensor, index: Tensor, score: Score, alpha: float
    ) -> None:
        if not native.serves(inputs, self.first):
            return super().backward(inputs, outcome, index, score, alpha)
        parameters = list(self.parameters())
        gradients = native.gradient(parameters, LEAK, inputs, outcome, index, score, alpha)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient


class SharedNetwork(Group):
    """One body for the group and two biases for each date, so that dates pool their data."""

    BIAS_PACE = 15.0

    def __init__(self, dates: int, features: int, width: int, rng: Rng) -> None:
        super().__init__()
        self.body = Mlp([features, width, width, 2], silu, rng)
        self.bias = nn.Parameter(torch.zeros(2, dates, 1, device=rng.device))

    def forward(self, inputs: Tensor, dates: slice = ALL_DATES) -> Tensor:
        value_at_risk, excess = self.body(inputs) + self.bias[:, dates]
        return torch.stack([value_at_risk, softplus(excess - 2)])

    def optimizer(self) -> torch.optim.Optimizer:
        groups = [
            {"params": list(self.body.parameters()), "pace": 1.0},
            {"params": [self.bias], "pace": self.BIAS_PACE},
        ]
        # A saturating score's gradients are tiny, and Adam's usual epsilon would swamp them.
        return torch.optim.Adam(groups, eps=1e-14, fused=can_fuse(self))

    @torch.no_grad()
    def centre(self, inputs: Tensor, outcome: Tensor, alpha: float) -> Tensor:
        # Moving a date's level moves the outcomes of every date before it by as much.
        moves = var(outcome - self(inputs)[0], alpha).flip(0).cumsum(0).flip(0)[:, None]
        self.bias[0] += moves
        return moves
