"""Premiums of path contracts, by risk-neutral Monte Carlo with the delta hedge as a control."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline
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

# Multiples of the usual first day's variance at which the premium is simulated.
MULTIPLES = (1.0, 0.09, 0.25, 0.55, 1.7, 2.8, 4.6, 7.7, 13.0, 22.0)
RELEASE_2_MULTIPLES = (1.0, 0.25, 6.0)
OTHERS_EVERY = 4  # batches: the multiples beside the first get this much fewer paths
CURVE_POINTS = 1024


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
    """The premium on the first day, at spots of 100.

    Between the simulated variances it is a cubic spline in the log deviation to expiry, which
    keeps their sign. Beyond them it is flat or, if rising, straight.
    """

    premiums: Tensor  # at each of the multiples
    standard_error: Tensor  # of the first

    def __init__(self, market: Market, contract: Derivative, device: torch.device) -> None:
        super().__init__(market, contract)  # type: ignore[arg-type]
        self.register_buffer("premiums", torch.zeros(len(MULTIPLES), device=device))
        self.register_buffer("standard_error", torch.zeros((), device=device))
        self.curve: tuple[float, float, Tensor] | None = None

    def load_state_dict(self, state_dict: Mapping[str, Any], *rest: Any, **named: Any) -> Any:
        self.premiums, self.curve = torch.empty_like(state_dict["premiums"]).to(self.premiums), None
        return super().load_state_dict(state_dict, *rest, **named)

    def _deviation(self, variance: Tensor) -> Tensor:
        total = self.market.variance_sum(variance, variance.new_full((), self.contract.days))
        return (column(self.contract.basket_weights, total) * total.sqrt()).sum(0)

    def _curve(self) -> tuple[float, float, Tensor]:
        """The first deviation, the step to the next, and the premiums at them."""
        multiples = MULTIPLES if len(self.premiums) == len(MULTIPLES) else RELEASE_2_MULTIPLES
        variances = self.market.initial_state(1).variance.double() * torch.tensor(multiples)
        deviations = self._deviation(variances.clamp(max=self.market.variance_ceiling))
        knots, places = np.unique(deviations.numpy(), return_index=True)
        values = self.premiums.cpu().numpy()[places]
        if len(knots) == 1:
            return 0.0, 1.0, self.premiums[:1].repeat(2)
        points, step = np.linspace(knots[0], knots[-1], CURVE_POINTS, retstep=True)
        curve = CubicSpline(np.log(knots), values)(np.log(points))
        curve = curve.clip(0 if values.min() >= 0 else None, 0 if values.max() <= 0 else np.inf)
        return float(knots[0]), float(step), torch.tensor(curve).to(self.premiums)

    def forward(self, state: State, days_left: Days) -> Tensor:
        if isinstance(days_left, Tensor) or days_left != self.contract.days:
            raise InputError(
                f"after its first day, the value of {self.contract.kind} needs its path"
            )
        if self.market.constant_variance:
            return self.premiums[0].expand(state.shape)
        first, step, curve = self.curve = self.curve or self._curve()
        place = ((self._deviation(state.variance) - first) / step).clamp(min=0)
        below = place.long().clamp(max=len(curve) - 2)
        slope, beyond = curve[below + 1] - curve[below], place - below
        return curve[below] + slope * torch.where(
            slope * curve[below] > 0, beyond, beyond.clamp(max=1)
        )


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
        """Samples [n, multiples + 1], with the same shocks for each variance. The payoff comes
        last.
        """
        market, contract = self.pricer.market, self.pricer.contract
        start = market.initial_state(self.size, self.rng.device)
        others = not market.constant_variance and index % OTHERS_EVERY == 0
        samples = start.spot.new_full((len(MULTIPLES) + 1, self.size), math.nan)
        for row, multiple in enumerate(MULTIPLES if others else MULTIPLES[:1]):
            rng = Rng(self.rng.seed, index, device=self.rng.device)
            variance = (multiple * start.variance).clamp(max=market.variance_ceiling)
            paths = neutral_paths(market, start.replace(variance=variance), contract.days, rng)
            samples[row] = hedged_samples(market, contract, paths)
            samples[-1] = samples[-1].fmin(contract.settle(paths.spot, market.rate))
        return samples.T

    def update(self, index: int, examples: Tensor) -> None:
        """The usual variance has the most paths, and serves the others as a control."""
        usual, floor = examples[:, 0].double(), examples[:, -1].min()
        some = examples[:, :-1].double()[examples[:, 1].isfinite()]
        premiums = usual.mean().repeat(len(MULTIPLES))
        if len(some):
            gaps = some - some.mean(0)
            slopes = gaps[:, 0] @ gaps / (gaps[:, 0].square().sum() + 1e-30)
            premiums = some.mean(0) + slopes * (usual.mean() - some[:, 0].mean())
        # The control's noise must not take a premium below every payoff's sign.
        self.pricer.premiums.copy_(premiums.maximum(floor.clamp(max=0)))
        self.pricer.standard_error.copy_(usual.std() / math.sqrt(len(usual)))
