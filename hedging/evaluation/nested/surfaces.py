"""A piecewise cubic surface for each date, fitted by least squares.

A frozen policy does not hedge its critic's ripples, so each one counts as risk in full and lifts
every earlier date. Fitting at the knots of a local interpolant damps them, as an upwind scheme
does. Networks, B-splines on scattered states and extra linear terms all let them grow without
bound.
"""

import torch
from torch import Tensor, nn


def _lagrange(position: Tensor, knots: int) -> tuple[Tensor, Tensor]:
    """The first of four knots [n] around positions in [0, 1], and their weights [4, n]."""
    x = position * (knots - 1)
    first = (x.floor() - 1).clamp_(0, knots - 4)
    a = x - first
    b, c, d = a - 1, a - 2, a - 3
    left, right = a * b, c * d
    return first.long(), torch.stack([b * right / -6, a * right / 2, left * d / -2, left * c / 6])


class DateSurfaces(nn.Module):
    """Functions on the unit square, flat beyond its edges."""

    levels: Tensor  # [days, rows · columns]

    def __init__(self, days: int, rows: int, columns: int, device: torch.device) -> None:
        super().__init__()
        self.rows, self.columns = rows, columns
        self.register_buffer("levels", torch.zeros(days, rows * columns, device=device))
        axes = (torch.linspace(0, 1, count, device=device) for count in (rows, columns))
        self.knots = torch.cartesian_prod(*axes).T  # [2, rows · columns]

    def forward(self, points: Tensor, date: int) -> Tensor:
        """[2, ...] to [...]."""
        across, up = points.flatten(1).nan_to_num(0.5).clamp(0, 1)
        first, weights = _lagrange(across, self.rows)
        offsets = torch.arange(4, device=points.device)[:, None]
        if self.columns > 1:
            column, others = _lagrange(up, self.columns)
            first, weights = (
                first * self.columns + column,
                (weights[:, None] * others).flatten(0, 1),
            )
            offsets = (offsets * self.columns + offsets.T).view(-1, 1)
        near = self.levels[date].index_select(0, (first + offsets).flatten()).view_as(weights)
        return near.mul_(weights).sum(0).view(points.shape[1:])

    def fit(self, points: Tensor, date: int, target: Tensor) -> None:
        """The next date's surface, plus the mean residual of the points [2, B] near each knot."""
        if date + 1 < len(self.levels):
            self.levels[date] = self.levels[date + 1]
        across, up = points.nan_to_num(0.5).clamp(0, 1)
        knot = (
            (across * (self.rows - 1)).round() * self.columns + (up * (self.columns - 1)).round()
        ).long()
        residual = target - self(points, date)
        total, count = self.levels.new_zeros(2, self.levels.shape[1]).index_add_(
            1, knot, torch.stack([residual, torch.ones_like(residual)])
        )
        change, seen = total / count, count > 0
        if not seen.all():  # a knot that no point is near follows the nearest one that has some
            change = change[seen][torch.cdist(self.knots.T, self.knots.T[seen]).argmin(1)]
        self.levels[date] += change
