"""A market that is an array of paths, from anyone's simulator."""

import hashlib
import warnings
import weakref
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hedging.core.errors import InputError, require
from hedging.core.storage import Damaged, read_tensors, write_tensors
from hedging.core.tensors import Rng
from hedging.core.units import START_SPOT
from hedging.markets.base import Market, State

FEWEST_PATHS = 200
PARTS = {"train": (0.0, 0.7), "monitor": (0.7, 0.8), "test": (0.8, 1.0)}
STORED = "scenarios.pt"
SHARED_WITH_MODEL = ("rate", "dividend_yield", "days_per_year")

# By digest, for as long as some market holds them. A market's fields stay plain data that way.
_arrays: weakref.WeakValueDictionary[str, Tensor] = weakref.WeakValueDictionary()


@dataclass(frozen=True, kw_only=True)
class Scenarios(Market):
    """`Scenarios(prices)` for an array [paths, days + 1, assets], or `Scenarios(file=...)`.

    Training takes 70% of the paths, 10% choose its best epoch, and 20% are the test. A `model` is a
    market that prices the contract and any listed options, and filters variances from the paths.

    Examples:
        >>> moves = 0.01 * torch.randn(500, 5, 1, generator=torch.Generator().manual_seed(0))
        >>> prices = 100 * torch.cat([0 * moves[:, :1], moves.cumsum(1)], 1).exp()
        >>> fit(markets.Scenarios(prices), contracts.Call(days=5)).result["premium"] is None
        True
    """

    kind = "scenarios"

    name: str = "scenarios"
    assets: tuple[str, ...] = ()  # the file's names, or else numbers
    file: str | None = field(default=None, compare=False, metadata={"identity": False})
    digest: str | None = None  # of the paths; it is filled in
    model: Market | None = None

    @classmethod
    def _arguments(
        cls, values: tuple[Any, ...], named: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        if len(values) + ("prices" in named) > 1:
            raise TypeError("Scenarios takes the prices, and all else by keyword")
        named = dict(named)
        prices = named.pop("prices", values[0] if values else None)
        if isinstance(file := named.get("file") if prices is None else prices, str | Path):
            named["file"], prices = str(file), None
            if named.get("digest") not in _arrays:
                from hedging.data.scenario_files import read_scenarios

                prices, names = read_scenarios(Path(file).expanduser())
                named["assets"] = named.get("assets") or names
        if prices is not None:
            spots = _checked(prices, named.get("file") or "the scenarios")
            named["digest"] = _digest(spots)
            cls._latest = _arrays.setdefault(named["digest"], spots)  # type: ignore[attr-defined]
        return (), named

    def __post_init__(self) -> None:
        if self.digest is None or self.digest not in _arrays:
            raise InputError("market.file is missing: give a .npy, Parquet or CSV file of paths")
        spots = vars(self)["_spots"] = _arrays[self.digest]
        numbers = (
            ("stock",) if len(spots) == 1 else tuple(f"asset {i + 1}" for i in range(len(spots)))
        )
        object.__setattr__(
            self, "assets", self.assets or (self.model.assets if self.model else numbers)
        )
        rule = f"must name the scenarios' {len(spots)} assets"
        require(self.size == len(spots), "market.assets", rule, list(self.assets))
        if self.model is not None:
            valid = self.model.size == self.size and not self.model.finite
            require(valid, "market.model", f"must simulate {self.size} assets", self.model.kind)
            for known in (x for x in fields(self) if x.name in SHARED_WITH_MODEL):
                own, its = getattr(self, known.name), getattr(self.model, known.name)
                require(
                    own in (its, known.default),
                    f"market.{known.name}",
                    f"must be the model's, {its}",
                    own,
                )
                object.__setattr__(self, known.name, its)
        super().__post_init__()

    @property
    def spots(self) -> Tensor:
        """[N, days + 1, B]."""
        spots: Tensor = vars(self)["_spots"]
        return spots

    @cached_property
    def _parts(self) -> dict[str, Tensor]:
        """A path's part follows from its content, so its copies share it, in any order of rows."""
        rows = np.ascontiguousarray(self.spots.flatten(0, 1).T.numpy())
        hashes = [hashlib.blake2b(row, digest_size=6).digest() for row in rows]
        lot = torch.tensor([int.from_bytes(x) / 2**48 for x in hashes], dtype=torch.float64)
        lot, order = lot.sort(stable=True)
        return {name: order[(low <= lot) & (lot < high)] for name, (low, high) in PARTS.items()}

    @property
    def pricing_model(self) -> Market | None:
        return self.model

    def require_days(self, days: int) -> None:
        most = self.spots.shape[1] - 1
        rule = (
            f"must be at most {most}: the scenarios [paths, days + 1, assets] hold {most + 1} dates"
        )
        require(days <= most, "contract.days", rule, days)

    def available(self, count: int) -> int:
        return min(count, len(self._parts["train"]))

    def stored_paths(self, count: int, days: int, rng: Rng, part: str) -> Tensor:
        own = self._parts[part]
        own = own[rng.uniform(len(own)).argsort().cpu()] if part == "train" else own
        return self.spots[:, : days + 1].index_select(2, own[:count].sort().values)

    def save(self, folder: Path) -> None:
        if not (folder / STORED).exists():
            write_tensors(folder / STORED, {"spots": self.spots})

    def start(self, count: int, device: torch.device | str = "cpu") -> State:
        return (
            self.model.initial_state(count, device) if self.model else super().start(count, device)
        )

    def step(self, state: State, shocks: Tensor) -> State:
        raise InputError("scenarios hold whole paths, and cannot be simulated from another state")

    def observe(self, state: State, spot: Tensor) -> State:
        return self.model.observe(state, spot) if self.model else State(spot)

    def variance_sum(self, variance: Tensor, days: Tensor, stress: float = 1.0) -> Tensor:
        total = self.model.variance_sum if self.model else super().variance_sum
        return total(variance, days, stress)

    @cached_property
    def _own_names(self) -> tuple[str, ...]:
        return self.model._own_names if self.model else ("spot",)

    @cached_property
    def _pilot_covariance(self) -> Tensor:
        returns = self.spots[..., self._parts["train"]].log().diff(dim=1).flatten(1)
        return returns.double().cov().view(self.size, self.size)


def stored_scenarios(folder: Path) -> Tensor | None:
    """Those that a run keeps. Its market can be built for as long as the caller holds them."""
    if not (folder / STORED).exists():
        return None
    spots = read_tensors(folder / STORED).get("spots")
    if not isinstance(spots, Tensor):
        raise Damaged(f"{folder / STORED} is damaged: it holds no paths")
    return _arrays.setdefault(_digest(spots), spots)


def _digest(spots: Tensor) -> str:
    return hashlib.sha256(repr(list(spots.shape)).encode() + spots.numpy().tobytes()).hexdigest()[
        :20
    ]


def _checked(prices: Any, name: str) -> Tensor:
    """[B, days + 1, N] or [B, days + 1] as spots [N, days + 1, B] that start at 100."""
    try:
        if np.iscomplexobj(
            prices := prices.detach().cpu() if isinstance(prices, Tensor) else prices
        ):
            raise TypeError("they are complex")
        array = np.asarray(prices, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from error
    shape, array = list(array.shape), array[..., None] if array.ndim == 2 else array
    rule = "must have the shape [paths, days + 1, assets], with two dates or more"
    require(array.ndim == 3 and array.shape[1] > 1 and array.size, name, rule, shape)
    for bad, what in (
        (np.isnan(array), "NaN"),
        (~np.isfinite(array) | (array <= 0), "not a positive price"),
    ):
        if bad.any():
            path, date, asset = np.argwhere(bad)[0]
            raise InputError(
                f"{name}: the value for path {path}, date {date}, asset {asset} is {what} "
                f"({bad.sum():,} in all, counting from 0)"
            )
    same_start = np.ptp(array[:, 0], axis=0).max() <= 1e-6 * array[:, 0].max()
    if not same_start and (
        np.ptp(array[0], axis=0).max() == 0 or (np.ptp(array[..., 0], axis=0) == 0).all()
    ):
        raise InputError(
            f"{name} must have the axes [paths, days + 1, assets], "
            f"but in {shape} the dates are not the second"
        )
    rebased = (START_SPOT * array / array[:, :1]).astype(np.float32)
    if (distinct := len(np.unique(rebased.reshape(len(array), -1), axis=0))) < FEWEST_PATHS:
        raise InputError(
            f"too few paths: {name}, read as [paths, days + 1, assets] = {list(array.shape)}, has "
            f"{distinct} distinct ones, and training and testing need {FEWEST_PATHS}"
        )
    if not np.allclose(array[:, 0], START_SPOT, rtol=1e-5):
        warnings.warn(
            f"{name}: each path is rebased to start at 100, so give the contract's "
            "terms on that scale",
            stacklevel=4,
        )
    return torch.from_numpy(np.ascontiguousarray(rebased.T))
