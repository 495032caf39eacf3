"""The critics of one group of dates: for each date, a VaR network and an excess network."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu, silu

from hedging.core.networks import orthogonal
from hedging.core.tensors import Rng
from hedging.risk.cvar import var
from hedging.risk.scores import Score
from hedging.trainers.actor_critic import native

LEAK = 0.05
ALL_DATES = slice(None)


class DateNetworks(nn.Module):
    """Each network has one hidden layer. In the last axis of every parameter the VaR comes first.

    With `alike`, all dates start from the same weights, so that their errors differ little.
    """

    def __init__(self, dates: int, features: int, width: int, alike: bool, rng: Rng) -> None:
        super().__init__()

        def draw(rows: int, gain: float) -> Tensor:
            count = 1 if alike else dates
            layers = torch.stack([orthogonal(rows, width, gain, rng) for _ in range(2 * count)])
            return torch.cat([layers[0::2], layers[1::2]], -1).repeat(dates // count, 1, 1)

        weights = draw(features, math.sqrt(2))
        self.first = nn.Parameter(torch.cat([weights, torch.zeros_like(weights[:, :1])], 1))
        self.second = nn.Parameter(draw(1, 0.01)[:, 0])
        self.bias = nn.Parameter(torch.zeros(dates, 2, device=rng.device))
        if alike:  # start the excess on the steep side of its leaky ReLU
            nn.init.constant_(self.bias[:, 1], 0.05)

    def forward(self, inputs: Tensor, dates: slice = ALL_DATES) -> Tensor:
        """The VaR and the excess [2, d, B], from inputs [F, d, B] on `dates` of the group."""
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

    def gradient(
        self, inputs: Tensor, outcome: Tensor, index: Tensor, score: Score, alpha: float
    ) -> list[Tensor]:
        """The gradient of the mean score on the paths in `index`, for outcomes [d, B]."""
        parameters: list[Tensor] = list(self.parameters())
        if native.serves(inputs, self.first):
            return native.gradient(parameters, LEAK, inputs, outcome, index, score, alpha)
        forecast = self(inputs.permute(1, 2, 0).index_select(1, index).permute(2, 0, 1))
        value_at_risk, excess = forecast.detach()
        chosen = outcome.index_select(1, index)
        in_var, in_cvar = score.gradients(value_at_risk, value_at_risk + excess, chosen, alpha)
        signal = torch.stack([in_var + in_cvar, in_cvar]) / chosen.numel()
        return [x.contiguous() for x in torch.autograd.grad(forecast, parameters, signal)]

    @torch.no_grad()
    def centre(self, inputs: Tensor, outcome: Tensor, alpha: float) -> Tensor:
        """Move each date's VaR so that 1 − α of its outcomes [d, B] exceed it: the moves [d, 1]."""
        # Moving a date's level moves the outcomes of every date before it by as much.
        moves = var(outcome - self(inputs)[0], alpha).flip(0).cumsum(0).flip(0)[:, None]
        self.bias[:, :1] += moves
        return moves
