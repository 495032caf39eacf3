"""Symmetric N×N matrices stored as their upper triangle, row by row: [N(N+1)/2, ...]."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hedging.core.errors import require

SMALLEST_PIVOT = 1e-7  # rounding can push a pivot below zero when correlations are near one
WRITTEN_OUT = 10  # assets: beyond that, one call for each entry of the factor is too many


def rows(matrix: Tensor) -> tuple[Tensor, ...]:
    """Views of each row, from its diagonal entry on."""
    size = int(math.sqrt(2 * len(matrix)))
    return matrix.split_with_sizes(list(range(size, 0, -1)))


def diagonal(matrix: Tensor) -> Tensor:
    return torch.stack([row[0] for row in rows(matrix)])


def outer(x: Tensor) -> Tensor:
    """x xᵀ for x of shape [N, ...]."""
    return torch.cat([x[i:] * x[i] for i in range(len(x))])


def correlations(matrix: Tensor) -> Tensor:
    """The N(N−1)/2 correlations that a covariance matrix implies."""
    scale = diagonal(matrix).rsqrt()
    return torch.cat([row[1:] * scale[i + 1 :] * scale[i] for i, row in enumerate(rows(matrix))])


def multiply(matrix: Tensor, x: Tensor) -> Tensor:
    """matrix · x for x of shape [N, ...]. It carries no gradient."""
    x = x.detach()
    result = torch.zeros_like(x)
    for i, row in enumerate(rows(matrix)):
        result[i] += (row * x[i:]).sum(0)
        result[i + 1 :].addcmul_(row[1:], x[i])
    return result


def cholesky(matrix: Tensor) -> list[Tensor]:
    """The columns of the lower factor, each from its diagonal entry down."""
    upper = rows(matrix)
    if len(upper) > WRITTEN_OUT:
        return _dense_cholesky(upper)
    columns: list[Tensor] = []
    for i, row in enumerate(upper):
        for j, earlier in enumerate(columns):
            row = torch.addcmul(row, earlier[i - j :], earlier[i - j], value=-1)
        columns.append(_over_pivot(row))
    return columns


def _dense_cholesky(upper: tuple[Tensor, ...]) -> list[Tensor]:
    """The same columns, each from all the earlier ones at once."""
    factor = upper[0].new_empty(len(upper), *upper[0].shape)
    for i, row in enumerate(upper):
        factor[i, i:] = _over_pivot(row - (factor[:i, i:] * factor[:i, i, None]).sum(0))
    return [factor[i, i:] for i in range(len(upper))]


def _over_pivot(row: Tensor) -> Tensor:
    return row * row[0].clamp(min=SMALLEST_PIVOT).rsqrt()


def colour(matrix: Tensor, noise: Tensor) -> Tensor:
    """Turn independent normals [N, ...] into normals whose covariance is `matrix`."""
    columns = cholesky(matrix)
    rest, finished = columns[0] * noise[0], []
    for i in range(1, len(columns)):
        finished.append(rest[:1])
        rest = torch.addcmul(rest[1:], columns[i], noise[i])
    return torch.cat([*finished, rest])


def pack(matrix: Tensor) -> Tensor:
    """[N, N, ...] to [N(N+1)/2, ...]."""
    return torch.cat([matrix[i, i:] for i in range(len(matrix))])


def unpack(matrix: Tensor) -> Tensor:
    """[N(N+1)/2, ...] to [N, N, ...]."""
    upper = rows(matrix)
    size = range(len(upper))
    return torch.stack([torch.stack([upper[min(i, j)][abs(i - j)] for j in size]) for i in size])


def require_correlation(key: str, rows: Sequence[Sequence[float]], size: int) -> None:
    valid = [len(row) for row in rows] == [size] * size
    if valid:
        matrix = np.array(rows)
        valid = np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)
        valid = valid and np.linalg.eigvalsh(matrix)[0] > 0
    rule = f"must be a positive definite {size}x{size} correlation matrix"
    require(valid, key, rule, [list(row) for row in rows])
