"""Wide layers through oneDNN, which with AVX-512 can be twice as fast as the default BLAS."""

from typing import Any

import torch
from torch import Tensor

from hedging.core.hardware import AVX512
from hedging.core.networks import Mlp

PRESENT = torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def serves(inputs: Tensor) -> bool:
    return PRESENT and AVX512 and inputs.is_cpu and inputs.dtype == torch.float32


def _linear(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, leak: float | None = None
) -> Tensor:
    """x · weightᵀ + bias, through a leaky ReLU if there is a `leak`."""
    activation = ("none", []) if leak is None else ("leaky_relu", [leak])
    return torch.ops.mkldnn._linear_pointwise(x, weight, bias, *activation, "")


class _LeakyLayers(torch.autograd.Function):
    """Maps [B, inputs] to [B, outputs]. The parameters are each layer's weight, then its bias."""

    @staticmethod
    def forward(context: Any, leak: float, x: Tensor, *parameters: Tensor) -> Tensor:
        weights, values = parameters[::2], [x]
        for weight, bias in zip(weights, parameters[1::2], strict=True):
            hidden = len(values) < len(weights)
            values.append(_linear(values[-1], weight, bias[:, 0], leak if hidden else None))
        context.save_for_backward(*weights, *values[:-1])
        context.leak = leak
        return values[-1]

    @staticmethod
    def backward(context: Any, signal: Tensor) -> tuple[Tensor | None, ...]:
        saved, signal = context.saved_tensors, signal.contiguous()
        layers, gradients = len(saved) // 2, list[Tensor]()
        for layer in reversed(range(layers)):
            weight, below = saved[layer], saved[layers + layer]
            # Only the first operand has to be copied to be transposed, so it is the smaller one.
            if signal.shape[1] <= below.shape[1]:
                in_weight = _linear(signal.T, below.T)
            else:
                in_weight = _linear(below.T, signal.T).T
            gradients = [in_weight, signal.sum(0)[:, None], *gradients]
            signal = _linear(signal, weight.T)
            if layer:
                signal = torch.ops.aten.leaky_relu_backward(signal, below, context.leak, True)
        return None, signal, *gradients


def leaky_network(network: Mlp, inputs: Tensor, leak: float) -> Tensor:
    """What a network with leaky ReLUs makes of [inputs, ...]: [outputs, ...]."""
    parameters = [p for layer in zip(network.weights, network.biases, strict=True) for p in layer]
    rows = inputs.reshape(len(inputs), -1).T.contiguous()
    outputs = [_LeakyLayers.apply(leak, x, *parameters) for x in rows.split(2 * network.block)]
    return torch.cat(outputs).T.contiguous().unflatten(1, inputs.shape[1:])
