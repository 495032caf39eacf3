"""Implied deviations for a market in which an asset's future depends on its own variance alone.

The market's own step, from a grid of variances, gives the law of a day's return and next variance.
Days are chained by multiplying its Fourier transforms, so the prices are those of the simulator.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from hedging.contracts.formulas import black
from hedging.core.tensors import Rng, column, normal_quantile
from hedging.markets.base import Market, State

VARIANCE_KNOTS, RETURN_POINTS, MONEYNESS_KNOTS = 48, 2**13, 193
# Variances are multiples of the long-run level, spaced evenly in log(multiple + SOFTNESS).
LOWEST, HIGHEST, SOFTNESS = 1e-3, 60.0, 0.02
FARTHEST = math.asinh(60)  # moneyness is spaced evenly in asinh(deviations from the forward)
SHOCKS, SHOCKS_OF_ONE_KNOT = 2**16, 2**20
SHOCK_FLOATS = 2**23
TAIL_DEVIATIONS, TAIL_DAYS, NARROWEST = 6, 3, 1.0  # the grid of returns reaches so far
LEAST_VALUE = 1e-11  # of a unit forward: below it the transform's rounding shows
LEAST_RATIO, LARGEST_RATIO, BISECTIONS = -5.0, 5.0, 26  # in the logarithm of the deviation


def _quadratic(place: Tensor, knots: Tensor, point: Tensor) -> Tensor:
    """Lagrange's weights [3, ...] on the knots around `place`, which keep two moments."""
    a, b, c = (knots[place + shift] for shift in (-1, 0, 1))
    triples = ((a, b, c), (b, a, c), (c, a, b))
    return torch.stack([(point - y) * (point - z) / ((x - y) * (x - z)) for x, y, z in triples])


class SmileTable:
    def __init__(self, market: Market, days: int) -> None:
        """`market` is risk-neutral, or has no twin."""
        self.market, self.days = market, days
        usual = torch.tensor(market.long_run_variance).double()
        highest = market.variance_ceiling / float(usual.min())
        self.span = (
            math.log(LOWEST + SOFTNESS),
            math.log((highest if highest < 1e3 else HIGHEST) + SOFTNESS),
        )
        multiples = torch.linspace(*self.span, VARIANCE_KNOTS).double().exp() - SOFTNESS
        self.knots = usual[:, None] * (torch.ones(1) if market.constant_variance else multiples)
        knots = self.knots.float()
        ahead = torch.arange(1.0, days + 1)[:, None]
        deviations = market.variance_sum(knots[:, None], ahead).sqrt().double()  # [N, days, V]
        returns, variances = self._next_days(knots)
        tables = map(self._log_ratios, returns, variances, self.knots, deviations)
        self.table = torch.stack(list(tables)).float().flatten(1, 2)[:, None]  # [N, 1, days · V, Z]

    def _next_days(self, knots: Tensor) -> tuple[Tensor, Tensor]:
        """Log returns and next variances [N, V, M]."""
        market = self.market
        count = SHOCKS_OF_ONE_KNOT if market.constant_variance else SHOCKS
        count = min(count, 2 ** int(math.log2(SHOCK_FLOATS / market.size / knots.shape[1] ** 0.5)))
        engine = torch.quasirandom.SobolEngine(market.shock_size, True, Rng("smile").seed % 2**31)
        shocks = normal_quantile(engine.draw(count // 2, dtype=torch.float64)).T.float()
        shocks = torch.cat([shocks, -shocks], 1)
        shocks, start = (
            shocks / shocks.square().mean(1, keepdim=True).sqrt(),
            market.initial_state(1),
        )
        after = [market.transition(start.replace(variance=x), shocks) for x in knots.split(1, 1)]
        growth = torch.stack([x.spot for x in after], 1)
        returns = (growth / growth.mean(-1, keepdim=True, dtype=torch.float64).float()).log()
        return returns, torch.stack([x.variance for x in after], 1)

    def _place(self, multiple: Tensor) -> Tensor:
        """On the grid of variances, in knots."""
        low, high = self.span
        last = self.knots.shape[1] - 1
        return (((multiple + SOFTNESS).log() - low) * (last / (high - low))).clamp(0, last)

    def _transform(self, returns: Tensor, variances: Tensor, knots: Tensor, step: float) -> Tensor:
        """[frequencies, V, V]: from today's knot to tomorrow's."""
        size, shifts = len(knots), torch.arange(-1, 2)[:, None]
        law = torch.zeros(size, size * RETURN_POINTS, dtype=torch.float64)
        usual = knots[0] / (math.exp(self.span[0]) - SOFTNESS)
        for row, moves, after in zip(law, returns.double() / step, variances.double(), strict=True):
            nearest = moves.round()
            gap = moves - nearest
            along = torch.stack([gap * (gap - 1) / 2, 1 - gap * gap, gap * (gap + 1) / 2])
            cells = (nearest.long() + shifts) % RETURN_POINTS
            if size > 1:
                place = self._place(after / usual).round().long().clamp(1, size - 2)
                across = _quadratic(place, knots, after.clamp(knots[0], knots[-1]))
                cells, along = (
                    (place + shifts)[:, None] * RETURN_POINTS + cells,
                    across[:, None] * along,
                )
            row += torch.bincount(cells.flatten(), along.flatten(), len(row)) / len(moves)
        return torch.fft.rfft(law.view(size, size, -1)).permute(2, 0, 1).contiguous()

    def _log_ratios(
        self, returns: Tensor, variances: Tensor, knots: Tensor, deviations: Tensor
    ) -> Tensor:
        """[days, V, Z]: of one asset's implied deviation to its expected one."""
        reach = max(
            TAIL_DEVIATIONS * float(deviations.max()),
            TAIL_DAYS * float(returns[0].abs().max()),
            NARROWEST,
        )
        step = 2 * reach / RETURN_POINTS
        levels = (step * (torch.arange(RETURN_POINTS) - RETURN_POINTS // 2).double()).exp()
        day, law, values = self._transform(returns, variances, knots, step), None, []
        z = torch.linspace(-FARTHEST, FARTHEST, MONEYNESS_KNOTS).double().sinh()
        strikes = (-z * deviations[..., None]).clamp(-0.7 * reach, 0.7 * reach).exp()
        for strike in strikes:
            law = day.sum(2) if law is None else (day @ law[..., None])[..., 0]
            mass = torch.fft.irfft(law.T, RETURN_POINTS).roll(RETURN_POINTS // 2, 1)
            place = torch.searchsorted(levels, strike) - 1
            below, part = (x.cumsum(1).gather(1, place) for x in (mass, mass * levels))
            # Puts are bounded, so calls follow from them by parity.
            values.append(strike * below - part - (strike - 1).relu())
        return _implied(torch.stack(values).clamp(min=LEAST_VALUE), strikes, deviations[..., None])

    def deviation(self, state: State, moneyness: Tensor, days: Tensor) -> Tensor:
        """[N, dates, B], at log(forward / strike) [N, dates, B], with `days` [dates, 1] left."""
        expected = self.market.variance_sum(state.variance, days).sqrt()
        usual, (rows, _) = column(self.market.long_run_variance, expected), self.table.shape[2:]
        row = self._place(state.variance / usual) + (days - 1) * self.knots.shape[1]
        z = moneyness / expected
        across = (z.abs() + (1 + z * z).sqrt()).log().copysign(z) / FARTHEST  # `asinh` is slow
        grid = torch.stack([across, row * (2 / max(rows - 1, 1)) - 1], -1)
        self.table = self.table.to(grid)
        ratio = grid_sample(self.table, grid, padding_mode="border", align_corners=True)[:, 0]
        return expected * ratio.exp()


def _implied(values: Tensor, strikes: Tensor, deviations: Tensor) -> Tensor:
    """The log multiples of the deviations at which Black's formula gives these time values."""
    low, width = torch.full_like(values, LEAST_RATIO), LARGEST_RATIO - LEAST_RATIO
    smaller, larger = strikes.clamp(max=1), strikes.clamp(min=1)
    for _ in range(BISECTIONS):
        width /= 2
        low += width * (black(1, smaller, larger, deviations * (low + width).exp()) < values)
    return low
