"""The default surrogate: a network that corrects the lognormal formula's deviation.

It learns from many states with one hedged path each. The noise averages out across states, and
every path labels several of its dates.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import silu

from hedging.contracts import Contract
from hedging.errors import require_between, require_positive
from hedging.limits import MAX_PATHS, MAX_WIDTH
from hedging.markets.base import Market, State
from hedging.markets.paths import batch_size, simulate
from hedging.markets.stress import broad_states
from hedging.networks import Mlp
from hedging.pricing.analytic import Black, Days, Lognormal, Pricer, at_moneyness
from hedging.pricing.features import timed_features, timed_size
from hedging.pricing.monte_carlo import hedged_payoffs
from hedging.tensors import Rng, soft_clip

Progress = Callable[[float], None]  # told the share of the work that is done
LABELS_PER_PATH = 4


@dataclass(frozen=True)
class PricerRecipe(ABC):
    kind: ClassVar[str]

    @abstractmethod
    def blank(self, market: Market, contract: Contract, rng: Rng) -> Pricer:
        """The untrained pricer, ready for stored weights."""

    @abstractmethod
    def train(self, market: Market, contract: Contract, rng: Rng, progress: Progress) -> Pricer: ...


def pricing_states(market: Market, contract: Contract, days: int, count: int, rng: Rng) -> State:
    """States [count] that cover what a user may ask the price of, with `days` left."""
    state = broad_states(market, count, rng, highest=10.0, dispersion=0.7, herding=1.0)
    return at_moneyness(Lognormal(market, contract, state, days), 1.4 * rng.normal(count))


class Surrogate(Pricer):
    def __init__(self, market: Market, contract: Contract, width: int, rng: Rng) -> None:
        super().__init__(market, contract)
        self.network = Mlp([timed_size(market), width, width, 1], silu, rng)

    def correct(self, black: Black, features: Tensor) -> Tensor:
        return black.widen(soft_clip(0.3 * self.network(features)[0], 1.0)).value

    def forward(self, state: State, days_left: Days) -> Tensor:
        view = Lognormal(self.market, self.contract, state, days_left)
        return self.correct(view.black, timed_features(view))


@dataclass(frozen=True)
class ResidualRecipe(PricerRecipe):
    kind = "residual"

    paths: int
    width: int
    steps: int
    batch: int
    learning_rate: float

    def __post_init__(self) -> None:
        require_positive("pricer", self, "steps", "batch", "learning_rate")
        require_between("pricer.paths", self.paths, 64, MAX_PATHS)
        require_between("pricer.width", self.width, 1, MAX_WIDTH)
        require_between("pricer.batch", self.batch, 1, 100_000)

    def blank(self, market: Market, contract: Contract, rng: Rng) -> Surrogate:
        return Surrogate(market, contract, self.width, rng)

    def _examples(self, market: Market, contract: Contract, rng: Rng, progress: Progress) -> Tensor:
        """Rows of basket, strike, deviation, price sample and features: [examples, 4 + F]."""
        # A path of a large basket costs far more, and its pooled features need no more of them.
        total = math.ceil(self.paths * min(1.0, (4 / market.size) ** 1.5))
        size = min(batch_size(market, contract.days, rng.device), 4096, math.ceil(total / 12))
        batches, neutral, rows = math.ceil(total / size), market.risk_neutral(), []
        for index in range(batches):
            if index % 4 == 0:  # premiums are read at these states
                days, start = contract.days, market.perturbed_start(size, rng)
            else:
                days = math.ceil(contract.days * ((index + 1) / batches) ** 1.5)
                start = pricing_states(market, contract, days, size, rng)
            paths = simulate(neutral, start, days, rng)
            dates = rng.integers(days, LABELS_PER_PATH, size)
            dates[0] = 0
            which = (dates.flatten(), torch.arange(size, device=rng.device).repeat(len(dates)))
            view = Lognormal(market, contract, paths[which], (days - which[0]).float())
            black, sample = view.black, hedged_payoffs(market, contract, paths)[which]
            known = torch.stack([black.basket, black.strike, black.deviation, sample])
            rows.append(torch.cat([known, timed_features(view)]).T)
            progress(0.6 * (index + 1) / batches)
        return torch.cat(rows)

    def train(self, market: Market, contract: Contract, rng: Rng, progress: Progress) -> Pricer:
        pricer = self.blank(market, contract, rng)
        examples = self._examples(market, contract, rng, progress)
        optimizer = torch.optim.Adam(pricer.parameters(), fused=True)
        for step in range(self.steps):
            optimizer.param_groups[0]["lr"] = self.learning_rate * (1 - step / self.steps)
            batch = examples.index_select(0, rng.integers(len(examples), self.batch)).T.contiguous()
            basket, strike, deviation, sample = batch[:4]
            error = pricer.correct(Black(contract, basket, strike, deviation), batch[4:]) - sample
            noise = (basket + strike) / 200 * (0.5 + 2 * deviation)
            optimizer.zero_grad()
            (error / noise).square().mean().backward()
            optimizer.step()
            progress(0.6 + 0.4 * (step + 1) / self.steps)
        return pricer


@dataclass(frozen=True)
class AnalyticRecipe(PricerRecipe):
    """No surrogate: the lognormal formula as it stands."""

    kind = "analytic"

    def blank(self, market: Market, contract: Contract, rng: Rng) -> Pricer:
        return Pricer(market, contract)

    def train(self, market: Market, contract: Contract, rng: Rng, progress: Progress) -> Pricer:
        return Pricer(market, contract)
