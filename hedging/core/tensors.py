"""Seeded randomness and small tensor helpers.

Tensors put their components first and their batch axes last: the spots of N assets are
[N, ...]. Each component is then one contiguous row, which is what vector units want.
"""

import hashlib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import torch
from torch import Tensor

Days = int | Tensor  # a tensor broadcasts against the batch axes


class Rng:
    """A random stream for one device, fixed by a key such as (seed, "critic", epoch).

    Devices draw different numbers from one seed. A `portable` stream draws on the CPU and copies.
    """

    def __init__(
        self, *key: object, device: torch.device | str = "cpu", portable: bool = False
    ) -> None:
        self.device = torch.device(device)
        self.seed = int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:7], "little")
        self.source = torch.device("cpu") if portable or self.device.type == "meta" else self.device
        self.generator = torch.Generator(self.source)
        self.generator.manual_seed(self.seed)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, device=self.source).to(self.device)

    def uniform(self, *shape: int, low: float = 0.0, high: float = 1.0) -> Tensor:
        numbers = torch.empty(shape, device=self.source).uniform_(
            low, high, generator=self.generator
        )
        return numbers.to(self.device)

    def integers(self, high: int, *shape: int) -> Tensor:
        return torch.randint(high, shape, generator=self.generator, device=self.source).to(
            self.device
        )


@contextmanager
def seeded_globally(rng: Rng) -> Iterator[None]:
    """For users' modules, which draw from PyTorch's global streams. Those come back unchanged."""
    with torch.random.fork_rng([rng.device] if rng.device.type == "cuda" else []):
        torch.default_generator.manual_seed(rng.seed)
        if rng.device.type == "cuda":
            with torch.cuda.device(rng.device):
                torch.cuda.manual_seed(rng.seed)
        yield


class SobolRng(Rng):
    """Each draw of shape [count] is one more coordinate of a randomly shifted Sobol sequence.

    Every point is distributed as a plain draw would be, but together they cover the space far more
    evenly. Draws of other shapes are plain.
    """

    COORDINATES = 12

    def __init__(self, source: Rng, count: int) -> None:
        super().__init__(source.seed, "sobol", device=source.device)
        points = sobol_points(self.COORDINATES, count, self.device)
        self.count, self.coordinates = (
            count,
            iter((points + source.uniform(len(points), 1)).frac_()),
        )

    def uniform(self, *shape: int, low: float = 0.0, high: float = 1.0) -> Tensor:
        coordinate = next(self.coordinates, None) if shape == (self.count,) else None
        if coordinate is None:
            return super().uniform(*shape, low=low, high=high)
        return low + (high - low) * coordinate

    def normal(self, *shape: int) -> Tensor:
        if shape != (self.count,):
            return super().normal(*shape)
        return normal_quantile(self.uniform(*shape))


@cache
def sobol_points(dimensions: int, count: int, device: torch.device) -> Tensor:
    """[dimensions, count]."""
    return torch.quasirandom.SobolEngine(dimensions).draw(count).T.contiguous().to(device)


_columns: dict[tuple[object, ...], Tensor] = {}


def column(values: tuple[float, ...], like: Tensor) -> Tensor:
    """Constants [N, 1, ...] that broadcast against `like`, copied to its device once."""
    key = (values, like.dtype, like.device, like.dim())
    if key not in _columns:
        with torch.inference_mode(False):  # training could not use one that was made in that mode
            flat = torch.tensor(values, dtype=like.dtype, device=like.device)
            _columns[key] = flat.view(-1, *[1] * (like.dim() - 1))
    return _columns[key]


def as_days(days_left: Days, like: Tensor) -> Tensor:
    return days_left if isinstance(days_left, Tensor) else like.new_full((), days_left)


def joined(rows: Sequence[Tensor], axis: int = 0) -> Tensor:
    """`torch.cat`, without a copy of a tensor that stands alone."""
    return rows[0] if len(rows) == 1 else torch.cat(list(rows), axis)


def normal_cdf(x: Tensor) -> Tensor:
    """Φ(x), through erfc so that the lower tail keeps its relative precision."""
    return 0.5 * torch.erfc(x * -math.sqrt(0.5))


def normal_quantile(probability: Tensor) -> Tensor:
    return math.sqrt(2) * torch.erfinv((2 * probability - 1).clamp_(-1 + 1e-7, 1 - 1e-7))


def normal_pdf(x: Tensor) -> Tensor:
    return torch.exp(-0.5 * x.square()) / math.sqrt(2 * math.pi)


def soft_clip(x: Tensor, limit: float) -> Tensor:
    """limit · tanh(x / limit). The sigmoid's CPU kernel is several times faster than tanh's."""
    return torch.sigmoid(x * (2 / limit)) * (2 * limit) - limit


def polynomial(coefficients: Sequence[float], x: Tensor) -> Tensor:
    """Horner's rule, lowest power first."""
    total = x * coefficients[-1]
    for coefficient in reversed(coefficients[1:-1]):
        total.add_(coefficient).mul_(x)
    return total.add_(coefficients[0])


def blocks(total: int, size: int) -> Iterator[slice]:
    """Cut range(total) into the fewest slices of at most `size`, as equal as they can be."""
    count = -(-total // max(size, 1))
    for index in range(count):
        yield slice(total * index // count, total * (index + 1) // count)
