"""Any one-dimensional law as a rising function of a standard normal."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

REACH, KNOTS = 8.0, 8193
NORMALS = np.linspace(-REACH, REACH, KNOTS)
MASSES = np.exp(-(NORMALS**2) / 2) / np.exp(-(NORMALS**2) / 2).sum()


@dataclass(frozen=True, eq=False)
class Quantiles:
    """Piecewise linear, for each of N assets."""

    values: np.ndarray  # [N, KNOTS], at `NORMALS`

    def __call__(self, normal: Tensor) -> Tensor:
        """[N, ...] to [N, ...]."""
        place = ((normal + REACH) * ((KNOTS - 1) / (2 * REACH))).clamp(0, KNOTS - 1.01).flatten(1)
        knot, table = place.long(), _on_device(self, normal.dtype, normal.device)
        return torch.lerp(table.gather(1, knot), table.gather(1, knot + 1), place.frac()).view_as(
            normal
        )

    def normal_of(self, value: Tensor) -> Tensor:
        """The inverse."""
        pairs = zip(value.detach().cpu().double().numpy(), self.values, strict=True)
        return torch.as_tensor(np.stack([np.interp(x, row, NORMALS) for x, row in pairs])).to(value)


@cache
def _on_device(quantiles: Quantiles, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(quantiles.values, dtype=dtype, device=device)
