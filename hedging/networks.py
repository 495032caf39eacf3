"""A multilayer perceptron for components-first tensors."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from hedging.tensors import Rng

CACHED_ACTIVATIONS = 2**18
_HAS_FUSED_LINEAR = hasattr(torch.ops.mkldnn, "_linear_pointwise")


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


def fused_linear_serves(inputs: Tensor) -> bool:
    """Whether oneDNN's linear layer is at hand. On wide layers it can be twice as fast as BLAS."""
    usable = inputs.is_cpu and inputs.dtype == torch.float32
    return usable and torch.backends.mkldnn.is_available() and _HAS_FUSED_LINEAR


def leaky_forward(network: Mlp, inputs: Tensor, leak: float) -> Tensor:
    """The output of a leaky-ReLU network, through oneDNN. It carries no gradient."""
    linear = torch.ops.mkldnn._linear_pointwise
    layers = [(w, b[:, 0]) for w, b in zip(network.weights, network.biases, strict=True)]
    outputs = []
    for x in inputs.reshape(len(inputs), -1).T.contiguous().split(2 * network.block):
        for weight, bias in layers[:-1]:
            x = linear(x, weight, bias, "leaky_relu", [leak], "")
        outputs.append(linear(x, *layers[-1], "none", [], ""))
    return torch.cat(outputs).T.contiguous().unflatten(1, inputs.shape[1:])


def gram(rows: Tensor) -> Tensor:
    """rows · rowsᵀ."""
    if fused_linear_serves(rows):
        return torch.ops.mkldnn._linear_pointwise(rows, rows, None, "none", [], "")
    return rows @ rows.T
