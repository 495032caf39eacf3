"""Checks the arrays that a user passes to a run, and turns them into a state."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from hedging.errors import InputError, require
from hedging.markets import packed
from hedging.markets.base import State
from hedging.problem import Problem

SLACK = 1e-4  # for correlations that were rounded or kept in single precision
SMALLEST, LARGEST = 1e-15, 1e15  # squares of these stay within single precision


@dataclass(frozen=True)
class Query:
    state: State  # [B]
    position: Tensor  # [N, B]
    days_left: int
    batched: bool

    def answer(self, values: Tensor) -> np.ndarray:
        """[B, ...] as the user's array, without the batch axis if no argument had one."""
        result = np.ascontiguousarray(values.double().cpu().numpy())
        return result if self.batched else result[0]


def _array(name: str, value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from error
    if shape[0] == 1 and array.ndim == 0:
        array = array.reshape(shape)
    fits = array.shape in (shape, (*array.shape[:1], *shape)) and array.size > 0
    rule = f"must have the shape {list(shape)} or [B, {', '.join(map(str, shape))}]"
    require(fits, name, rule, list(array.shape))
    _require_all(np.abs(array) <= LARGEST, name, "must be finite and below 1e15", array)
    return array


def _require_all(good: np.ndarray, name: str, rule: str, array: np.ndarray) -> None:
    if not good.all():
        place = np.argwhere(~good)[0].tolist()
        raise InputError(f"{name} {rule}, but holds {array[tuple(place)]} at {place}")


def _check_correlation(matrix: np.ndarray) -> None:
    name, diagonal = "correlation", np.eye(matrix.shape[-1], dtype=bool)
    unit = ~diagonal | (np.abs(matrix - 1) <= SLACK)
    _require_all(unit, name, "must have ones on its diagonal", matrix)
    _require_all(
        np.abs(matrix - matrix.swapaxes(-1, -2)) <= SLACK, name, "must be symmetric", matrix
    )
    least = np.linalg.eigvalsh(matrix)[..., 0].min()
    rule = "must be positive semidefinite"
    require(least >= -SLACK, name, rule, f"a matrix with the eigenvalue {least:.3g}")


def check(
    problem: Problem,
    device: torch.device,
    spot: ArrayLike,
    variance: ArrayLike,
    correlation: ArrayLike,
    position: ArrayLike,
    days_left: int,
) -> Query:
    size, last = problem.market.size, problem.contract.days
    valid = isinstance(days_left, Real) and not isinstance(days_left, bool)
    valid = valid and days_left in range(1, last + 1)
    require(valid, "days_left", f"must be a whole number from 1 to {last}", repr(days_left))
    given = {"spot": spot, "variance": variance, "position": position, "correlation": correlation}
    shapes = {name: (size, size) if name == "correlation" else (size,) for name in given}
    arrays = {name: _array(name, value, shapes[name]) for name, value in given.items()}
    for name in ("spot", "variance"):
        _require_all(arrays[name] > 0, name, "must be positive", arrays[name])
        arrays[name] = arrays[name].clip(min=SMALLEST)
    _check_correlation(arrays["correlation"])
    counts = {name: len(x) for name, x in arrays.items() if x.shape != shapes[name]}
    first, count = next(iter(counts.items()), ("", 1))
    for name, other in counts.items():
        require(other == count, name, f"must hold {count} states, as {first} does", other)
    rows = {
        name: torch.tensor(
            np.moveaxis(np.broadcast_to(x, (count, *shapes[name])), 0, -1),
            dtype=torch.float32,
            device=device,
        ).contiguous()
        for name, x in arrays.items()
    }
    state = State(rows["spot"], rows["variance"], packed.pack(rows["correlation"]))
    return Query(state, rows["position"], int(days_left), bool(counts))
