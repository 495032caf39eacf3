"""Premiums of path contracts, by risk-neutral Monte Carlo with the delta hedge as a control."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hedging.contracts import Derivative
from hedging.core.errors import InputError, require_between
from hedging.core.limits import MAX_PATHS
from hedging.core.tensors import Days, Rng, column
from hedging.markets.base import Market, State
from hedging.markets.paths import batch_size, neutral_paths
from hedging.pricing.analytic import Pricer
from hedging.pricing.fitting import Fitting, PricerRecipe
from hedging.pricing.reference import reference_along, with_history

# Multiples of the first day's variance at which the premium is simulated, beside 1.
CALM, TURBULENT = 0.25, 6.0


def hedged_samples(market: Market, contract: Derivative, paths: State, date: int = 0) -> Tensor:
    """Unbiased samples [B] of what is left to pay after `date`, on paths risk-neutral from then."""
    days, paths = paths.shape[0] - 1, with_history(contract, paths, market.rate)
    sample = contract.settle(paths.spot, market.rate) * math.exp(-market.rate * (days - date))
    if "paid" in paths.named:
        sample = sample - paths.paid[0, date]
    guide = reference_along(market, contract, paths[date:]) if market.risk_neutral() else None
    if guide is None:
        return sample
    spot = paths.spot[:, date:]
    growth = torch.exp(column(market.dividends or (0.0,), spot) - market.rate)
    gains = (guide.delta * (spot[:, 1:] * growth - spot[:, :-1])).sum(0)
    return sample - torch.exp(-market.rate * torch.arange(days - date).to(gains)) @ gains


def value_after(
    market: Market, contract: Derivative, past: State, count: int, rng: Rng
) -> tuple[float, float]:
    """The value and its standard error, on the last date of the one path `past` [dates]."""
    date, wide = past.shape[0] - 1, past[:, None].map(lambda x: x.expand(-1, -1, count))
    future = neutral_paths(market, wide[-1], contract.days - date, rng)
    sample = hedged_samples(market, contract, State.cat([wide[:-1], future]), date)
    return float(sample.mean()), float(sample.std() / math.sqrt(count))


class PathPricer(Pricer):
    """The premium on the first day, at spots of 100: a parabola in the deviation to expiry."""

    premiums: Tensor  # [3], at the usual, the calm and the turbulent variance
    standard_error: Tensor  # of the first

    def __init__(self, market: Market, contract: Derivative, device: torch.device) -> None:
        super().__init__(market, contract)  # type: ignore[arg-type]
        self.register_buffer("premiums", torch.zeros(3, device=device))
        self.register_buffer("standard_error", torch.zeros((), device=device))

    def _deviation(self, variance: Tensor) -> Tensor:
        total = self.market.variance_sum(variance, variance.new_full((), self.contract.days))
        return (column(self.contract.basket_weights, total) * total.sqrt()).sum(0)

    def forward(self, state: State, days_left: Days) -> Tensor:
        if isinstance(days_left, Tensor) or days_left != self.contract.days:
            raise InputError(
                f"after its first day, the value of {self.contract.kind} needs its path"
            )
        usual = self.market.initial_state(1, state.spot.device).variance
        if self.market.constant_variance:
            return self.premiums[0].expand(state.shape)
        a, b, c = (self._deviation(usual * multiple) for multiple in (1, CALM, TURBULENT))
        x = self._deviation(state.variance)
        first, second, third = self.premiums
        slope = (second - first) / (b - a - 1e-12)
        bend = ((third - first) / (c - a + 1e-12) - slope) / (c - b + 1e-12)
        return first + (x - a) * (slope + (x.clamp(b, c) - b) * bend)


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(PricerRecipe):
    kind = "monte_carlo"

    paths: int = 100_000

    def __post_init__(self) -> None:
        require_between("pricer.paths", self.paths, 64, MAX_PATHS)

    def blank(self, market: Market, contract: Derivative, rng: Rng) -> PathPricer:
        return PathPricer(market, contract, rng.device)

    def fitting(self, market: Market, contract: Derivative, rng: Rng) -> Fitting:
        return PathFitting(self.blank(market, contract, rng), self.paths, rng)


class PathFitting(Fitting):
    drawing_share = 1.0
    pricer: PathPricer

    def __init__(self, pricer: PathPricer, paths: int, rng: Rng) -> None:
        at_once = batch_size(pricer.market, pricer.contract.days, rng.device) // 4
        super().__init__(pricer, rng, math.ceil(paths / at_once), 1)
        self.size = math.ceil(paths / self.draws)

    def parts(self) -> dict[str, Any]:
        return {"pricer": self.pricer}

    def draw(self, index: int) -> Tensor:
        """Samples [n, 3]. The other two variances take the same shocks, on a few batches only."""
        market, contract = self.pricer.market, self.pricer.contract
        start = market.initial_state(self.size, self.rng.device)
        others = not market.constant_variance and index % 4 == 0
        samples = start.spot.new_full((3, self.size), math.nan)
        for row, multiple in enumerate((1, CALM, TURBULENT) if others else (1,)):
            rng = Rng(self.rng.seed, index, device=self.rng.device)
            first = start.replace(variance=multiple * start.variance)
            samples[row] = hedged_samples(
                market, contract, neutral_paths(market, first, contract.days, rng)
            )
        return samples.T

    def update(self, index: int, examples: Tensor) -> None:
        usual = examples[:, 0].double()
        changes = (examples - examples[:, :1]).nanmean(0).nan_to_num()
        self.pricer.premiums.copy_(usual.mean() + changes)
        self.pricer.standard_error.copy_(usual.std() / math.sqrt(len(usual)))
