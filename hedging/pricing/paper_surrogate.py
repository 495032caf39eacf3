"""The paper's surrogate: a residual network for log(1 + time value), fitted to exact prices."""

import copy
import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss, silu

from hedging.contracts import Contract
from hedging.errors import require_between, require_positive
from hedging.limits import MAX_PATHS
from hedging.markets.base import Market, State
from hedging.pricing.analytic import Days, Lognormal, Pricer, as_days, at_moneyness
from hedging.pricing.features import raw_features, raw_size
from hedging.pricing.monte_carlo import monte_carlo
from hedging.pricing.surrogate import PricerRecipe, Progress, pricing_states
from hedging.tensors import Rng

DROPOUT = 0.05
TRAINING_SHARE = 0.85


def _linear(inputs: int, outputs: int, rng: Rng) -> nn.Linear:
    layer = nn.Linear(inputs, outputs, device="meta").to_empty(device=rng.device)
    for parameter in layer.parameters():
        nn.init.uniform_(parameter, -(inputs**-0.5), inputs**-0.5, generator=rng.generator)
    return layer


class PaperSurrogate(Pricer):
    def __init__(self, market: Market, contract: Contract, rng: Rng) -> None:
        super().__init__(market, contract)
        sizes = [raw_size(market), 256, 128, 64, 32, 1]
        self.layers = nn.ModuleList(_linear(*pair, rng) for pair in pairwise(sizes))
        self.norm = nn.LayerNorm(256, device=rng.device)
        self.skip = _linear(256, 128, rng)

    def log_time_value(self, features: Tensor, dropout: Rng | None = None) -> Tensor:
        """[..., F] to [...]."""

        def drop(x: Tensor) -> Tensor:
            return (
                x if dropout is None else x * (dropout.uniform(*x.shape) > DROPOUT) / (1 - DROPOUT)
            )

        first, second, third, head, last = self.layers
        wide = drop(silu(self.norm(first(features))))
        narrow = silu(third(drop(silu(second(wide)) + self.skip(wide))))
        return last(silu(head(narrow))).squeeze(-1)

    def split(self, state: State, days_left: Days) -> tuple[Tensor, Tensor]:
        """Features [..., F], and the intrinsic value against the discounted strike."""
        growth = torch.exp(self.market.rate * as_days(days_left, state.spot))
        intrinsic = self.contract.payoff(self.contract.basket(state.spot) * growth) / growth
        return raw_features(self.market, self.contract, state, days_left).movedim(0, -1), intrinsic

    def forward(self, state: State, days_left: Days) -> Tensor:
        features, intrinsic = self.split(state, days_left)
        return intrinsic + torch.expm1(self.log_time_value(features)).clamp(min=0)


@dataclass(frozen=True)
class PaperRecipe(PricerRecipe):
    kind = "paper"

    states: int
    paths: int  # for each state
    epochs: int
    batch: int
    learning_rate: float
    weight_decay: float
    plateau_patience: int
    stopping_patience: int

    def __post_init__(self) -> None:
        require_positive("pricer", self, "epochs", "batch", "learning_rate", "stopping_patience")
        require_between("pricer.states", self.states, 20, 1_000_000)
        require_between("pricer.paths", self.paths, 2, MAX_PATHS)

    def blank(self, market: Market, contract: Contract, rng: Rng) -> PaperSurrogate:
        return PaperSurrogate(market, contract, rng)

    def _strata(self, last: int, rng: Rng) -> tuple[Tensor, Tensor]:
        """Days left and moneyness: expired, deep, at the money near and far, and a general mix."""
        stratum, u, z = rng.uniform(self.states), rng.uniform(self.states), rng.normal(self.states)
        years = torch.where(stratum > 0.75, u**3, u)
        years = torch.where((stratum >= 0.15) & (stratum < 0.25), 0.04 * u, years)
        years = torch.where((stratum >= 0.25) & (stratum < 0.3), 1 - 0.2 * u, years)
        days = torch.where(stratum < 0.05, 0, (years * last).ceil().clamp(min=1))
        moneyness = torch.where(stratum < 0.3, 0.3 * z, 1.5 * z)
        return days, torch.where(stratum < 0.15, z.sign() * 2 + 2 * z, moneyness)

    def _examples(
        self, pricer: PaperSurrogate, rng: Rng, progress: Progress
    ) -> tuple[Tensor, Tensor]:
        market, contract = pricer.market, pricer.contract
        days, moneyness = self._strata(contract.days, rng)
        state = pricing_states(market, contract, contract.days, self.states, rng)
        state = at_moneyness(Lognormal(market, contract, state, days.clamp(min=5)), moneyness)
        features, intrinsic = pricer.split(state, days)
        price = intrinsic.clone()
        for day in range(1, contract.days + 1):
            if (chosen := days == day).any():
                estimate = monte_carlo(market, contract, state[chosen], day, self.paths, rng)
                price[chosen] = estimate.price.float()
            progress(0.9 * (day / contract.days) ** 2)
        return features, torch.log1p((price - intrinsic).clamp(min=0))

    def train(self, market: Market, contract: Contract, rng: Rng, progress: Progress) -> Pricer:
        pricer = self.blank(market, contract, rng)
        features, target = self._examples(pricer, rng, progress)
        cut = round(TRAINING_SHARE * self.states)
        optimizer = torch.optim.AdamW(
            pricer.parameters(), self.learning_rate, weight_decay=self.weight_decay
        )
        plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(
            optimizer, factor=0.5, patience=self.plateau_patience, min_lr=1e-6
        )
        best, best_error, best_epoch = pricer, math.inf, 0
        for epoch in range(self.epochs):
            for batch in rng.uniform(cut).argsort().split(self.batch):
                optimizer.zero_grad()
                mse_loss(pricer.log_time_value(features[batch], rng), target[batch]).backward()
                optimizer.step()
            with torch.no_grad():
                held_out = pricer.log_time_value(features[cut:])
            plateau.step(mse_loss(held_out, target[cut:]))
            error = float((held_out.expm1() - target[cut:].expm1()).abs().mean())
            if error < best_error:
                best, best_error, best_epoch = copy.deepcopy(pricer), error, epoch
            if epoch - best_epoch >= self.stopping_patience:
                break
            progress(0.9 + 0.1 * (epoch + 1) / self.epochs)
        return best
