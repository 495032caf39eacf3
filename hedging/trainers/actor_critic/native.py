"""Builds and calls date_networks.c, where the machine has a C compiler."""

import ctypes
import warnings
from collections.abc import Sequence
from ctypes import byref, c_float, c_int64, c_void_p
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from hedging.core.kernels.compiler import built
from hedging.risk.scores import EDGE, Score

LARGEST_LAYER = 2**15  # weights of one date's first layer: the kernel keeps a copy on its stack
OCTAVES, KNOTS_PER_OCTAVE = 30, 256


class _Networks(ctypes.Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("inputs", "first", "second", "bias", "index")),
        *((f"{axis}_stride", c_int64) for axis in ("feature", "date", "sample")),
        *((name, c_int64) for name in ("dates", "features", "width", "samples", "threads")),
        ("leak", c_float),
    )


class _Score(ctypes.Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("outcome", "table")),
        *((name, c_int64) for name in ("outcome_stride", "knots")),
        *((name, c_float) for name in ("alpha", "offset")),
    )


@cache
def library() -> ctypes.CDLL | None:
    found = built(Path(__file__).with_name("date_networks.c").read_text("utf-8"), "-O3", "-fopenmp")
    if found is None:
        warnings.warn("no C compiler works here, so the critics train more slowly", stacklevel=2)
    return found


def serves(inputs: Tensor, first: Tensor) -> bool:
    """Whether the kernel can take these inputs [F, d, B] and this first layer [d, F + 1, 2W]."""
    fits = first.shape[2] % 64 == 0 and first.shape[2] <= 1024 and first[0].numel() <= LARGEST_LAYER
    single = inputs.dtype == first.dtype == torch.float32
    return inputs.is_cpu and single and fits and library() is not None


@cache
def _table(score: Score) -> Tensor:
    within = 1 + torch.arange(KNOTS_PER_OCTAVE, dtype=torch.float64) / KNOTS_PER_OCTAVE
    knots = EDGE * torch.outer(2.0 ** torch.arange(OCTAVES, dtype=torch.float64), within).flatten()
    return torch.stack([score.dg(knots), score.d2g(knots)], 1).float()


def _networks(
    parameters: Sequence[Tensor], leak: float, inputs: Tensor, index: Tensor | None
) -> _Networks:
    features, dates, samples = inputs.shape
    return _Networks(
        inputs.data_ptr(),
        *(parameter.data_ptr() for parameter in parameters),
        None if index is None else index.data_ptr(),
        *inputs.stride(),
        dates,
        features,
        parameters[1].shape[1] // 2,
        samples if index is None else len(index),
        torch.get_num_threads(),
        leak,
    )


def forecast(parameters: Sequence[Tensor], leak: float, inputs: Tensor) -> Tensor:
    """The VaR and the excess [2, d, B]."""
    result = inputs.new_empty(2, *inputs.shape[1:])
    kernel = library()
    assert kernel is not None
    kernel.forecast(byref(_networks(parameters, leak, inputs, None)), c_void_p(result.data_ptr()))
    return result


def gradient(
    parameters: Sequence[Tensor],
    leak: float,
    inputs: Tensor,
    outcome: Tensor,
    index: Tensor,
    score: Score,
    alpha: float,
) -> list[Tensor]:
    """The gradient of the mean score on the paths in `index`, for outcomes [d, B]."""
    outcome, index, table = outcome.contiguous(), index.contiguous(), _table(score)
    scoring = _Score(
        outcome.data_ptr(), table.data_ptr(), outcome.shape[1], len(table), alpha, score.offset
    )
    result = [torch.empty_like(parameter) for parameter in parameters]
    kernel = library()
    assert kernel is not None
    networks = _networks(parameters, leak, inputs, index)
    kernel.gradient(byref(networks), byref(scoring), *(c_void_p(x.data_ptr()) for x in result))
    return result
