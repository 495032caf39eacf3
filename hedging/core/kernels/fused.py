"""Runs a function of states as one loop in C.

PyTorch passes over memory once for each operation, and a market's day or a hedge's greeks take
hundreds. The loop is written from a trace of the function itself, so there is no second version to
keep in step.
"""

import ctypes
import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from hedging.core.kernels.compiler import built
from hedging.core.kernels.tracing import Line, Number, Trace, Untraceable

Function = Callable[..., Sequence[Tensor]]  # of tensors [K, ...] and shared ones, to such [K, ...]
FEWEST_DAYS, FEWEST_STATES = 40, 256  # less work would not repay the build
FEWEST_PATHS = 64  # in a row. It must be at least the lanes of vectors.h
TOLERANCE, MOST_MISSES = 1e-3, 0.02  # against the function: a kink may fall on either side
# The loop has no branches and is in vectors already. With these it builds sooner, and runs as fast.
QUICKLY = ("-O1", "-fexpensive-optimizations")

LOOP = """#include "vectors.h"
void run(float *const *data, const int64_t *strides, const float *constants,
         int64_t dates, int64_t paths) {{
    for (int64_t t = 0; t < dates; t++) {{
        {rows}
        for (int64_t next = 0; next < paths; next += LANES) {{
            const int64_t b = next + LANES > paths ? paths - LANES : next; /* the last overlaps */
            {paths}
        }}
    }}
}}
"""


@dataclass(frozen=True)
class Kernel:
    library: ctypes.CDLL
    sizes: tuple[int, ...]  # each output's components
    constants: ctypes.Array[ctypes.c_float]  # not in the code, so that other settings share a build

    def into(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], backwards: bool = False
    ) -> None:
        """All are [K, T, B], but an input may have 1 for T or B. The dates are done in turn."""
        dates, paths = outputs[0].shape[1:]
        tensors = [x.expand(-1, dates, -1) for x in (*inputs, *outputs)]
        # C would not notice.
        assert paths >= FEWEST_PATHS and tuple(map(len, outputs)) == self.sizes
        assert all(x.shape[2] in (1, paths) and rowwise(x) is x for x in tensors)
        assert all(x.dtype == torch.float32 for x in tensors)
        starts = [(x[:, -1] if backwards else x).data_ptr() for x in tensors]
        way = -1 if backwards else 1
        strides = [n for x in tensors for n in (x.stride(0), way * x.stride(1))]
        self.library.run(
            (ctypes.c_void_p * len(starts))(*starts),
            (ctypes.c_int64 * len(strides))(*strides),
            self.constants,
            *map(ctypes.c_int64, (dates, paths)),
        )

    def __call__(self, inputs: Sequence[Tensor], dates: int, paths: int) -> list[Tensor]:
        outputs = [inputs[0].new_empty(size, dates, paths) for size in self.sizes]
        self.into([rowwise(x) for x in inputs], outputs)
        return outputs


def rowwise(x: Tensor) -> Tensor:
    """[K, T, B] with its paths next to each other in memory."""
    return x if x.shape[2] == 1 or x.stride(2) == 1 else x.contiguous()


def _text(x: Number, constants: dict[float, int]) -> str:
    """A number that is new to `constants` is given the next place among them."""
    if isinstance(x, Line):
        return f"x{x.number}"
    if math.isnan(x):
        raise Untraceable("a constant that is no number")
    if 2 * x in range(-4, 5):  # the compiler has short cuts for these
        return f"ALL({float(x)}f)"
    return f"c{constants.setdefault(float(np.float32(x)), len(constants))}"


def _source(
    function: Function, inputs: Sequence[Tensor], shared: Sequence[Tensor]
) -> tuple[str, tuple[int, ...], list[float]]:
    """The C code, each output's components, and the constants that the code reads."""
    trace, names, constants = Trace(), [], dict[float, int]()
    text = partial(_text, constants=constants)

    def place(tensor: int, row: int) -> str:
        return f"start{tensor} + {row} * step{tensor}"

    for i, x in enumerate([*inputs, *shared]):
        varies = i < len(inputs) and x.shape[2] > 1
        shape = (len(x), 1) if i < len(inputs) else x.shape
        load = "AT({} + b)" if varies else "ALL(*({}))"
        lines = [trace.line(load.format(place(i, k)), (), varies) for k in range(math.prod(shape))]
        names.append(trace.named(np.array(lines).reshape(shape)))
    with trace, np.errstate(invalid="ignore"):
        results = function(*names)
    outputs = [trace.read(x).flatten() for x in results]

    needed = {x for output in outputs for x in output}
    for line in reversed(trace.lines):
        needed.update(line.operands if line in needed else ())
    code: dict[bool, list[str]] = {False: [], True: []}  # by whether it varies with the path
    for i in range(len(names) + len(outputs)):
        code[False].append(f"float *start{i} = data[{i}] + t * strides[{2 * i + 1}];")
        code[False].append(f"const int64_t step{i} = strides[{2 * i}];")
    for line in filter(needed.__contains__, trace.lines):
        formula = line.formula.format(*map(text, line.operands))
        code[line.varies].append(f"const vec {text(line)} = {formula};")
    for i, output in enumerate(outputs, len(names)):
        code[True] += [f"AT({place(i, k)} + b) = {text(x)};" for k, x in enumerate(output)]
    read = [f"const vec c{k} = ALL(constants[{k}]);" for k in constants.values()]
    source = LOOP.format(rows="\n".join(read + code[False]), paths="\n".join(code[True]))
    return source, tuple(map(len, outputs)), list(constants)


def _flat(shared: Sequence[Tensor]) -> list[Tensor]:
    return [x.reshape(-1, 1, 1) for x in shared]


def _checked(
    function: Function, inputs: Sequence[Tensor], shared: Sequence[Tensor]
) -> Kernel | None:
    """A kernel that agrees with the function on the first few of these states."""
    few = [x.detach()[:, :1, :FEWEST_PATHS] for x in inputs]
    try:
        plain = function(*(x[:, 0].expand(-1, FEWEST_PATHS) for x in few), *shared)
        source, sizes, constants = _source(function, inputs, shared)
    except Exception:  # if the fault is the function's own, it comes up again in PyTorch
        return None
    if not sizes or (library := built(source, *QUICKLY)) is None:
        return None
    kernel = Kernel(library, sizes, (ctypes.c_float * len(constants))(*constants))
    for ours, theirs in zip(kernel([*few, *_flat(shared)], 1, FEWEST_PATHS), plain, strict=True):
        allowed = TOLERANCE * (theirs.abs() + 0.1 * theirs.abs().mean() + TOLERANCE)
        if (~((ours[:, 0] - theirs).abs() <= allowed)).sum() > MOST_MISSES * ours.numel():
            return None
    return kernel


_kernels: dict[int, dict[Hashable, Kernel | None]] = {}  # by their owners' ids


def kernel_of(
    owner: object,
    function: Function,
    inputs: Sequence[Tensor],
    shared: Sequence[Tensor] = (),
    variant: Hashable = None,
) -> Kernel | None:
    """For inputs [K, T, B] like these. None if PyTorch must do it.

    `owner` and `variant` must fix all that the function reads beside its arguments.
    """
    if not all(x.is_cpu and x.dtype == torch.float32 and type(x) is Tensor for x in inputs):
        return None
    if id(owner) not in _kernels:
        _kernels[id(owner)] = {}
        weakref.finalize(owner, _kernels.pop, id(owner))
    own, key = _kernels[id(owner)], (variant, *((len(x), x.shape[2] > 1) for x in inputs))
    if key not in own:
        with torch.inference_mode(False), torch.no_grad():
            own[key] = _checked(function, inputs, shared)
    return own[key]


def repays(days: int, states: int) -> bool:
    """Whether a kernel is worth building, for so many states on each of so many dates."""
    return days >= FEWEST_DAYS and states >= FEWEST_STATES and has_a_compiler()


def has_a_compiler() -> bool:
    return built(LOOP.format(rows="", paths="")) is not None


def fused(
    owner: object,
    function: Function,
    inputs: Sequence[Tensor],
    shared: Sequence[Tensor] = (),
    variant: Hashable = None,
) -> Sequence[Tensor]:
    """`function(*inputs, *shared)` without a gradient, where the inputs [K, ...] broadcast."""
    batch = np.broadcast_shapes(*(x.shape[1:] for x in inputs))
    rows, shape = list(inputs), batch
    if len(batch) != 2 or batch[1] < FEWEST_PATHS:
        shape = (1, math.prod(batch))
        rows = [x.expand(-1, *batch).reshape(len(x), *shape) for x in inputs]
    if (kernel := kernel_of(owner, function, rows, shared, variant)) is None:
        return function(*inputs, *shared)
    return [x.view(len(x), *batch) for x in kernel([*rows, *_flat(shared)], *shape)]
