"""The paper's surrogate: a residual network for log(1 + time value), fitted to exact prices."""

import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss, silu

from hedging.contracts import European, Outlook
from hedging.core.errors import require_between, require_positive
from hedging.core.limits import MAX_PATHS
from hedging.core.tensors import Days, Rng, as_days
from hedging.markets.base import Market, State
from hedging.pricing.analytic import Pricer
from hedging.pricing.features import raw_features, raw_size
from hedging.pricing.fitting import Fitting, PricerRecipe, pricing_states
from hedging.pricing.monte_carlo import monte_carlo

DROPOUT = 0.05
TRAINING_SHARE = 0.85
PATHS_PER_DRAW = 2**18  # so that a checkpoint is never far off


def _linear(inputs: int, outputs: int, rng: Rng) -> nn.Linear:
    layer = nn.Linear(inputs, outputs, device="meta").to_empty(device=rng.device)
    for parameter in layer.parameters():
        nn.init.uniform_(parameter, -(inputs**-0.5), inputs**-0.5, generator=rng.generator)
    return layer


class PaperSurrogate(Pricer):
    def __init__(self, market: Market, contract: European, rng: Rng) -> None:
        super().__init__(market, contract)
        sizes = [raw_size(market), 256, 128, 64, 32, 1]
        self.layers = nn.ModuleList(_linear(*pair, rng) for pair in pairwise(sizes))
        self.norm = nn.LayerNorm(256, device=rng.device)
        self.skip = _linear(256, 128, rng)

    def log_time_value(self, features: Tensor, dropout: Rng | None = None) -> Tensor:
        """[..., F] to [...]."""

        def drop(x: Tensor) -> Tensor:
            if dropout is None:
                return x
            return x * (dropout.uniform(*x.shape) > DROPOUT) / (1 - DROPOUT)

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

    def blank(self, market: Market, contract: Any, rng: Rng) -> PaperSurrogate:
        return PaperSurrogate(market, contract, rng)

    def fitting(self, market: Market, contract: Any, rng: Rng) -> Fitting:
        return PaperFitting(self, self.blank(market, contract, rng), rng)


def _strata(count: int, last: int, rng: Rng) -> tuple[Tensor, Tensor]:
    """Days left and moneyness: expired, deep, at the money near and far, and a general mix."""
    stratum, u, z = rng.uniform(count), rng.uniform(count), rng.normal(count)
    years = torch.where(stratum > 0.75, u**3, u)
    years = torch.where((stratum >= 0.15) & (stratum < 0.25), 0.04 * u, years)
    years = torch.where((stratum >= 0.25) & (stratum < 0.3), 1 - 0.2 * u, years)
    days = torch.where(stratum < 0.05, 0, (years * last).ceil().clamp(min=1))
    moneyness = torch.where(stratum < 0.3, 0.3 * z, 1.5 * z)
    return days, torch.where(stratum < 0.15, z.sign() * 2 + 2 * z, moneyness)


class PaperFitting(Fitting):
    """An update is an epoch. `pricer` keeps the weights with the least held-out error."""

    drawing_share = 0.9

    def __init__(self, recipe: PaperRecipe, pricer: PaperSurrogate, rng: Rng) -> None:
        market, contract = pricer.market, pricer.contract
        days, moneyness = _strata(recipe.states, contract.days, rng)
        state = pricing_states(market, contract, contract.days, recipe.states, rng)
        self.state = Outlook.of(market, contract, state, days.clamp(min=5)).at_moneyness(moneyness)
        self.features, self.intrinsic = pricer.split(self.state, days)
        self.batches = [
            (int(day), states)
            for day in days.unique()
            for states in (days == day).nonzero()[:, 0].split(PATHS_PER_DRAW // recipe.paths or 1)
        ]
        self.places = torch.cat([states for _, states in self.batches]).argsort()
        super().__init__(pricer, rng, len(self.batches), recipe.epochs)
        self.recipe, self.learner = recipe, copy.deepcopy(pricer)
        self.optimizer = torch.optim.AdamW(
            self.learner.parameters(), recipe.learning_rate, weight_decay=recipe.weight_decay
        )
        self.plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(
            self.optimizer, factor=0.5, patience=recipe.plateau_patience, min_lr=1e-6
        )
        self.best = _Best()

    def parts(self) -> dict[str, Any]:
        names = ("pricer", "learner", "optimizer", "plateau", "best")
        return {name: getattr(self, name) for name in names}

    def draw(self, index: int) -> Tensor:
        """log(1 + time value) [n] of some states with the same days left."""
        days, states = self.batches[index]
        market, contract = self.pricer.market, self.pricer.contract
        intrinsic = self.intrinsic[states]
        if days == 0:
            return torch.zeros_like(intrinsic)
        price, _ = monte_carlo(
            market, contract, self.state[states], days, self.recipe.paths, self.rng
        )
        return torch.log1p((price.float() - intrinsic).clamp(min=0))

    def update(self, index: int, examples: Tensor) -> None:
        features, target = self.features, examples[self.places]
        cut = round(TRAINING_SHARE * len(target))
        for batch in self.rng.uniform(cut).argsort().split(self.recipe.batch):
            self.optimizer.zero_grad()
            fitted = self.learner.log_time_value(features[batch], self.rng)
            mse_loss(fitted, target[batch]).backward()
            self.optimizer.step()
        with torch.no_grad():
            held_out = self.learner.log_time_value(features[cut:])
        self.plateau.step(mse_loss(held_out, target[cut:]))
        error = (held_out.expm1() - target[cut:].expm1()).abs().mean()
        self.best.age.add_(1)
        if error < self.best.error or index == 0:
            self.best.error.copy_(error)
            self.best.age.zero_()
            self.pricer.load_state_dict(self.learner.state_dict())

    @property
    def converged(self) -> bool:
        return int(self.best.age) >= self.recipe.stopping_patience


class _Best(nn.Module):
    """The least held-out error so far, and the epochs since."""

    def __init__(self) -> None:
        super().__init__()
        self.error, self.age = nn.Buffer(torch.zeros(())), nn.Buffer(torch.tensor(0))
