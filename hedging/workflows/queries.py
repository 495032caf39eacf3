"""Checks the arrays that a user passes to a run, and turns them into a state."""

import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from hedging.core.errors import InputError, require, require_choice
from hedging.markets import packed
from hedging.markets.base import START_SPOT, State
from hedging.markets.paths import filtered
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


def price_paths(
    problem: Problem, prices: Any, variance: ArrayLike | None, more: dict[str, ArrayLike]
) -> tuple[State, bool]:
    """Paths [days + 1, B] from prices [B, days + 1, N], and whether those had the batch axis."""
    market, dates = problem.market, problem.contract.days + 1
    if hasattr(prices, "columns") and set(market.assets) <= set(prices.columns):
        prices = prices[list(market.assets)]
    if market.size == 1 and np.shape(prices)[-1:] == (dates,):
        prices = np.asarray(prices)[..., None]
    array = _array("prices", prices, (dates, market.size))
    _require_all(array > 0, "prices", "must be positive", array)
    batch = array.reshape(-1, dates, market.size)

    def along(name: str, value: ArrayLike) -> Tensor:
        whole = np.broadcast_to(
            _array(name, value, (dates, np.shape(value)[-1])),
            (len(batch), dates, np.shape(value)[-1]),
        )
        return torch.tensor(whole.T.copy())

    for name in more:
        require_choice("a keyword of replay", name, market.hidden_names)
    spot, given, first = (
        torch.tensor(batch.T.copy()),
        {n: along(n, x) for n, x in more.items()},
        None,
    )
    if (
        variance is not None
        and np.ndim(variance) == array.ndim
        and np.shape(variance) == array.shape
    ):
        given["variance"] = along("variance", variance)
    elif variance is not None:
        start = _array("variance", variance, (market.size,))
        require(
            start.size in (market.size, market.size * len(batch)),
            "variance",
            f"must hold {len(batch)} states, as prices does",
            len(start),
        )
        first = torch.tensor(np.broadcast_to(start, (len(batch), market.size)).T.copy())
    for values in filter(torch.is_tensor, (first, given.get("variance"))):
        _require_all(values.numpy() >= 0, "variance", "must not be negative", values.numpy())
        values.clamp_(min=SMALLEST)
    if not 0.2 < float(spot[:, 0].median()) / START_SPOT < 5:
        warnings.warn(
            "the run was trained on assets that start near 100; rebase the prices", stacklevel=3
        )
    if more:  # nothing is left to filter
        paths = market.initial_state(len(batch))[None].map(lambda x: x.expand(-1, dates, -1))
    else:
        paths = filtered(market, spot, first)
    return paths.replace(spot=spot, **given).map(Tensor.float), array.ndim == 3
