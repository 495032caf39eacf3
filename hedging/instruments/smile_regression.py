"""Implied deviations for any market: a small network for each day, fitted back from expiry."""

import torch
from torch import Tensor

from hedging.contracts.formulas import black
from hedging.core.regression import DateNetworks
from hedging.core.tensors import (
    Rng,
    normal_cdf,
    normal_pdf,
    normal_quantile,
    sobol_points,
    soft_clip,
)
from hedging.markets.base import Market, State
from hedging.markets.paths import neutral_paths

STATES, SHOCKS, WIDTH = 4096, 64, 14
PILOT_PATHS, PILOT_DAYS, PILOT_SPREAD = 4096, 126, 0.7  # the last in the first log variance
MOST_INPUTS = 40
REACH = 4.0  # the implied deviation is the expected one times e to at most plus or minus this
FIRST_ROUNDS, ROUNDS, DAMPING = 24, 3, 1e-7
LEAST_VEGA = 0.02  # in deviations: keeps far strikes from counting for nothing


class SmileRegression:
    def __init__(self, market: Market, days: int, sees_spots: bool) -> None:
        """`market` is risk-neutral, or has no twin. It `sees_spots` if returns depend on them."""
        self.sees_spots = sees_spots
        self.market, rng = market, Rng("smile")
        start = market.perturbed_start(PILOT_PATHS, rng)
        if not market.constant_variance:
            variance = start.variance * torch.exp(PILOT_SPREAD * rng.normal(PILOT_PATHS))
            start = start.replace(variance=variance.clamp(max=market.variance_ceiling))
        pilot = neutral_paths(market, start, PILOT_DAYS, rng)
        rows = self._shared(pilot).flatten(1)
        self.centre, self.spread = rows.mean(1), rows.std(1) + 1e-9
        inputs = len(self._inputs(pilot[0], pilot.spot[:, 0], pilot.spot[:, 0], 0))
        self.networks = [DateNetworks(days, inputs, WIDTH, rng) for _ in market.assets]
        for date in range(days):
            dates = (PILOT_DAYS * rng.uniform(STATES) ** 2).long()  # every life has early dates
            self._fit(pilot[dates, rng.integers(PILOT_PATHS, STATES)], date, rng)

    def _shared(self, state: State) -> Tensor:
        hidden = [state.named[name] for name in self.market.hidden_names]
        return torch.cat([*[state.spot.log()] * self.sees_spots, state.variance.log(), *hidden])

    def _inputs(self, state: State, moneyness: Tensor, expected: Tensor, asset: int) -> Tensor:
        shape, size = (-1, *[1] * len(state.shape)), self.market.size
        centre, spread = (x.to(moneyness).view(shape) for x in (self.centre, self.spread))
        rows = soft_clip((self._shared(state) - centre) / spread, 6) / 3
        if len(rows) > MOST_INPUTS:  # an asset's own rows, where each tensor has one for each
            rows = rows[asset::size]
        z = moneyness[asset] / expected[asset]
        level = expected[asset].log() / 2 + 1.5
        return torch.cat([torch.stack([z.asinh() / 1.5, level]), rows])

    def _on_date(self, state: State, moneyness: Tensor, expected: Tensor, date: int) -> Tensor:
        outputs = [
            network(self._inputs(state, moneyness, expected, asset), date)[0]
            for asset, network in enumerate(self.networks)
        ]
        return expected * soft_clip(torch.stack(outputs), REACH).exp()

    def _expected(self, state: State, days: int) -> Tensor:
        return self.market.expected_variance(state, state.spot.new_full((), days)).sqrt()

    def _fit(self, state: State, date: int, rng: Rng) -> None:
        """With `date + 1` days left, on puts whose forward is 1."""
        market, expected = self.market, self._expected(state, date + 1)
        spread = rng.uniform(STATES, low=1, high=2) ** 2
        moneyness = expected * spread * rng.normal(market.size, STATES)
        points = sobol_points(market.shock_size, SHOCKS // 2, rng.device)[:, None]
        shocks = normal_quantile((points + rng.uniform(market.shock_size, STATES, 1)).frac())
        after = market.transition(state[:, None], torch.cat([shocks, -shocks], -1))
        growth = after.spot / state.spot[..., None]
        forward = growth / growth.mean((1, 2), keepdim=True)
        strike, later = torch.exp(-moneyness)[..., None], forward.log() + moneyness[..., None]
        values = (strike - forward).relu()
        if date:
            deviation = self._on_date(after, later, self._expected(after, date), date - 1)
            values = black(-1, forward, strike, deviation)
        delta = -normal_cdf(-moneyness / expected - expected / 2)[..., None]
        targets = (values - delta * (forward - 1)).mean(-1)
        for asset, network in enumerate(self.networks):
            network.weights[date] = network.weights[max(date - 1, 0)]
            own = strike[asset, :, 0], expected[asset], targets[asset]
            inputs = self._inputs(state, moneyness, expected, asset)
            rounds = max(FIRST_ROUNDS // (date + 1), ROUNDS)
            network.fit(inputs, date, lambda x, own=own: _errors(x, *own), rounds, DAMPING)  # type: ignore[misc]

    def deviation(self, state: State, moneyness: Tensor, days: Tensor) -> Tensor:
        """[N, dates, B], at log(forward / strike) [N, dates, B], with `days` [dates, 1] left."""
        for network in self.networks:
            network.to(moneyness)
        period = len(self.networks[0].weights)  # an option's days count down from it, and roll
        found = torch.empty_like(moneyness)
        for age in range(min(period, len(days))):
            some = state[age::period]
            expected = self._expected(some, period - age)
            found[:, age::period] = self._on_date(
                some, moneyness[:, age::period], expected, period - age - 1
            )
        return found


def _errors(
    output: Tensor, strike: Tensor, expected: Tensor, target: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The weighted squared error in price, its gradient and its curvature."""
    ratio = soft_clip(output, REACH)
    deviation = expected * ratio.exp()
    error = (black(-1, torch.ones_like(strike), strike, deviation) - target) / expected
    slope = (
        normal_pdf(deviation / 2 - strike.log() / deviation)
        * ratio.exp()
        * (1 - (ratio / REACH) ** 2)
    )
    weight = 1 / (normal_pdf(strike.log() / expected) + LEAST_VEGA)
    return weight @ error.square(), weight * slope * error, weight * slope.square()
