"""A narrow ReLU network as one kernel. BLAS makes little of matrices this small."""

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from hedging.core.hardware import AVX512
from hedging.core.kernels.compiler import HERE, built
from hedging.core.networks import Mlp
from hedging.core.tensors import Rng

WIDTHS, LARGEST_LAYER = (32, 64), 256  # its arrays are on the stack
FEWEST_SAMPLES = 2**13


@cache
def _library(inputs: int, width: int, outputs: int) -> ctypes.CDLL | None:
    if width not in WIDTHS or max(inputs, outputs) > LARGEST_LAYER:
        return None
    sizes = f"#define INPUTS {inputs}\n#define WIDTH {width}\n#define OUTPUTS {outputs}\n"
    return built(sizes + (HERE / "perceptron.c").read_text("utf-8"))


def _address(x: Tensor) -> ctypes.c_void_p:
    return ctypes.c_void_p(x.data_ptr())


def _addresses(tensors: Sequence[Tensor]) -> Any:
    return (ctypes.c_void_p * len(tensors))(*map(_address, tensors))


def _arguments(x: Tensor, parameters: Sequence[Tensor]) -> list[Any]:
    count, stride = ctypes.c_long(x.shape[1]), ctypes.c_long(x.stride(0))
    return [count, _address(x), stride, _addresses(parameters)]


class _Layers(torch.autograd.Function):
    """Maps [inputs, B] to [outputs, B]. The parameters are the weights, then the biases."""

    @staticmethod
    def forward(context: Any, library: ctypes.CDLL, x: Tensor, *parameters: Tensor) -> Tensor:
        y = x.new_empty(len(parameters[-1]), x.shape[1])
        library.forward(*_arguments(x, parameters), _address(y))
        context.save_for_backward(x, *parameters)
        context.library = library
        return y

    @staticmethod
    @once_differentiable
    def backward(context: Any, in_y: Tensor) -> tuple[Tensor | None, ...]:
        (x, *parameters), in_y = context.saved_tensors, in_y.contiguous()
        gradients = [x.new_empty(p.shape) for p in parameters]
        context.library.backward(*_arguments(x, parameters), _address(in_y), _addresses(gradients))
        return None, None, *gradients


class NarrowMlp(Mlp):
    def __init__(self, inputs: int, width: int, outputs: int, rng: Rng) -> None:
        super().__init__([inputs, width, width, outputs], torch.relu_, rng)
        self.sizes = inputs, width, outputs

    def forward(self, inputs: Tensor) -> Tensor:
        if not AVX512 or inputs.numel() < FEWEST_SAMPLES * len(inputs):
            return super().forward(inputs)
        flat = inputs.reshape(len(inputs), -1)
        parameters = [p.contiguous() for p in (*self.weights, *self.biases)]
        suited = (
            all(x.is_cpu and x.dtype == torch.float32 for x in (flat, *parameters))
            and len(flat) == self.sizes[0]
            and not flat.requires_grad
        )
        if not (library := suited and _library(*self.sizes)):
            return super().forward(inputs)
        flat = flat if flat.stride(1) == 1 else flat.contiguous()
        outputs: Tensor = _Layers.apply(library, flat, *parameters)
        return outputs.unflatten(1, inputs.shape[1:])
