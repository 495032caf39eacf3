"""Reads what a function does to one state as a list of scalar formulas in C.

The function runs once, on a batch of one, whose numbers are names: NaNs that carry a line's number.
Operations that only move numbers about run as usual. Arithmetic is caught, and written down. That
includes autograd's, so a function may differentiate.
"""

import operator
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

# A signalling NaN: arithmetic that escapes the trace, NumPy's say, changes it and so is noticed.
NAME_BITS, NUMBER_BITS = 0x7F900000, 0x000FFFFF
MOST_LINES = 5000  # a longer kernel takes too long to build
MOVES = {
    *("_unsafe_view", "alias", "cat", "clone", "copy", "detach", "expand", "index", "permute"),
    *("repeat", "select", "select_backward", "slice", "slice_backward", "split", "squeeze"),
    *("split_with_sizes", "stack", "t", "transpose", "unbind", "unsqueeze", "view"),
    *("empty_like", "full_like", "new_empty", "new_empty_strided", "new_full", "new_ones"),
    *("new_zeros", "ones_like", "zeros_like"),
}


class Untraceable(Exception):
    """The function does more than single-precision arithmetic, state by state."""


@dataclass(frozen=True, eq=False)
class Line:
    """One number of a state."""

    number: int
    formula: str  # with {} for each of the operands
    operands: tuple["Number", ...]
    varies: bool  # from one path to the next

    def __add__(self, other: "Number") -> "Number":
        return self if other == 0 else formula("{} + {}", self, other)

    def __mul__(self, other: "Number") -> "Number":
        return self if other == 1 else formula("{} * {}", self, other)

    __radd__, __rmul__ = __add__, __mul__


Number = Line | float
_current: ContextVar["Trace"] = ContextVar("trace")


def formula(text: str, *operands: Number) -> Line:
    """Constants alone give a line too, so that each operation is defined once."""
    trace = _current.get()
    if (key := (text, *operands)) not in trace.known:
        varies = any(isinstance(x, Line) and x.varies for x in operands)
        trace.known[key] = trace.line(text, operands, varies)
    return trace.known[key]


def _written(text: str) -> Callable[..., Number]:
    return lambda *operands: formula(text, *operands)


def _difference(a: Number, b: Number, alpha: float = 1) -> Number:
    return formula("{} - {}", a, b * alpha)


def _clamp(x: Number, low: Number | None = None, high: Number | None = None) -> Number:
    x = x if low is None else formula("v_max({}, {})", x, low)
    return x if high is None else formula("v_min({}, {})", x, high)


def _power(x: Number, exponent: Number) -> Number:
    if isinstance(exponent, float) and 0 < exponent < 1:
        return formula("pick({0} == 0.0f, {0}, v_exp({1} * v_log({0})))", x, exponent)
    if exponent not in (1, 2, 3):
        raise Untraceable(f"a power of {exponent}")
    return reduce(operator.mul, [x] * int(exponent))


def _finite(x: Number, nan: float, high: float, low: float) -> Number:
    x = formula("pick({0} == INFINITE, {1}, pick({0} == -INFINITE, {2}, {0}))", x, high, low)
    return formula("pick({0} == {0}, {0}, {1})", x, nan)


FUNCTIONS = ("abs", "erfc", "exp", "exp2", "expm1", "log", "log1p", "sigmoid", "sqrt")
COMPARISONS = {"eq": "==", "ge": ">=", "gt": ">", "le": "<=", "lt": "<"}
# By the names of PyTorch's operators, with their keywords. A truth is 0 or 1.
ELEMENTWISE: dict[str, Callable[..., Number]] = {
    **{name: _written(f"v_{name}({{}})") for name in FUNCTIONS},
    **{name: _written(f"truth({{}} {sign} {{}})") for name, sign in COMPARISONS.items()},
    "add": lambda a, b, alpha=1: a + b * alpha,
    "addcmul": lambda a, b, c, value=1: a + b * value * c,
    "clamp": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "clamp_min": _clamp,
    "copysign": _written("v_copysign({}, {})"),
    "div": _written("{} / {}"),
    "logical_and": operator.mul,
    "logical_or": _written("v_max({}, {})"),
    "masked_fill": lambda x, mask, value: formula("v_where({}, {}, {})", mask, value, x),
    "maximum": _written("v_max({}, {})"),
    "minimum": _written("v_min({}, {})"),
    "mul": operator.mul,
    "nan_to_num": _finite,
    "neg": _written("-{}"),
    "pow": _power,
    "reciprocal": _written("1.0f / {}"),
    "relu": lambda x: _clamp(x, 0.0),
    "remainder": _written("{0} - {1} * v_floor({0} / {1})"),
    "rsqrt": _written("1.0f / v_sqrt({})"),
    "rsub": lambda a, b, alpha=1: _difference(b, a, alpha),
    "sgn": _written("truth({0} > 0.0f) - truth({0} < 0.0f)"),
    "sigmoid_backward": lambda gradient, y: gradient * y * _difference(1.0, y),
    "sub": _difference,
    "threshold_backward": _written("pick({1} <= {2}, ALL(0.0f), {0})"),
    "where": _written("v_where({}, {}, {})"),
}


def _sum(x: Any, axes: list[int] | None = None, keepdim: bool = False, dtype: Any = None) -> Any:
    return x.sum(tuple(axes) if axes else None, keepdims=keepdim)


def _mean(x: Any, axes: list[int] | None = None, keepdim: bool = False, dtype: Any = None) -> Any:
    total = np.asarray(_sum(x, axes, keepdim))
    return total * (total.size / x.size)


ON_ARRAYS: dict[str, Callable[..., Any]] = {
    "addmm": lambda bias, a, b: bias + a @ b,
    "dot": operator.matmul,
    "mean": _mean,
    "mv": operator.matmul,
    "mm": operator.matmul,
    "sum": _sum,
}


class Trace(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.lines: list[Line] = []
        self.known: dict[tuple[Any, ...], Line] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or PyTorch imports its compiler, which takes seconds

    def line(self, text: str, operands: tuple[Number, ...], varies: bool) -> Line:
        if len(self.lines) == MOST_LINES:
            raise Untraceable("too much arithmetic")
        self.lines.append(Line(len(self.lines), text, operands, varies))
        return self.lines[-1]

    def named(self, numbers: Any) -> Tensor:
        """A tensor that stands for an array of lines and constants."""
        numbers = np.asarray(numbers, dtype=object)
        values = np.array([0 if isinstance(x, Line) else x for x in numbers.flat], np.float32)
        for place, x in enumerate(numbers.flat):
            if isinstance(x, Line):
                values.view(np.int32)[place] = NAME_BITS | x.number
        return torch.from_numpy(values.reshape(numbers.shape))

    def read(self, tensor: Tensor) -> np.ndarray:
        """The inverse."""
        values = tensor.detach().float().flatten().numpy()
        pairs = zip(values.tolist(), values.view(np.int32).tolist(), strict=True)
        numbers = [
            self.lines[bits & NUMBER_BITS] if bits & ~NUMBER_BITS == NAME_BITS else value
            for value, bits in pairs
        ]
        return np.array(numbers, dtype=object).reshape(tensor.shape)

    def __torch_dispatch__(
        self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        _current.set(self)
        keywords = keywords or {}
        given = [*arguments, *keywords.values()]
        given = [x for some in given for x in (some if isinstance(some, list | tuple) else [some])]
        tensors = [x for x in given if isinstance(x, Tensor)]
        if not any(x.isnan().any() for x in tensors):
            return function(*arguments, **keywords)
        if any(x.dtype == torch.float64 and x.dim() for x in tensors):
            raise Untraceable("double precision")
        name = function.overloadpacket.__name__
        if name.removesuffix("_") in MOVES:
            return function(*arguments, **keywords)
        operands = [self.read(x) if isinstance(x, Tensor) else x for x in arguments]
        result = self.named(_apply(name.removesuffix("_"), operands, keywords))
        return arguments[0].copy_(result) if name.endswith("_") else result


def _apply(name: str, operands: list[Any], keywords: dict[str, Any]) -> Any:
    try:
        if name in ON_ARRAYS:
            return ON_ARRAYS[name](*operands, **keywords)
        each = ELEMENTWISE[name]
        return np.frompyfunc(lambda *x: each(*x, **keywords), len(operands), 1)(*operands)
    except (KeyError, TypeError) as error:  # an operator, or a keyword, with no formula here
        raise Untraceable(name) from error
