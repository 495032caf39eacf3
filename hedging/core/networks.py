"""A multilayer perceptron for components-first tensors."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from hedging.core.tensors import Rng

CACHED_ACTIVATIONS = 2**18


def orthogonal(rows: int, columns: int, gain: float, rng: Rng) -> Tensor:
    """A random [rows, columns] matrix whose singular values all equal `gain`."""
    q, r = torch.linalg.qr(rng.normal(max(rows, columns), min(rows, columns)))
    q = gain * q * r.diagonal().sign()
    return (q if rows >= columns else q.T).contiguous()


class Mlp(nn.Module):
    """Maps [inputs, ...] to [outputs, ...]. It starts close to zero."""

    def __init__(
        self, sizes: Sequence[int], activation: Callable[[Tensor], Tensor], rng: Rng
    ) -> None:
        super().__init__()
        gains = [math.sqrt(2)] * (len(sizes) - 2) + [0.01]
        self.weights = nn.ParameterList(
            orthogonal(outputs, inputs, gain, rng)
            for (inputs, outputs), gain in zip(pairwise(sizes), gains, strict=True)
        )
        self.biases = nn.ParameterList(torch.zeros(n, 1, device=rng.device) for n in sizes[1:])
        self.activation = activation
        self.block = CACHED_ACTIVATIONS // max(sizes)

    def forward(self, inputs: Tensor) -> Tensor:
        flat = inputs.reshape(len(inputs), -1)
        layers = list(zip(self.weights, self.biases, strict=True))
        outputs = []
        for x in flat.split(self.block, dim=1) if flat.is_cpu else [flat]:
            for weight, bias in layers[:-1]:
                x = self.activation(torch.addmm(bias, weight, x))
            outputs.append(torch.addmm(layers[-1][1], layers[-1][0], x))
        return torch.cat(outputs, 1).unflatten(1, inputs.shape[1:])
