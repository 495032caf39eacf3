"""The default surrogate: a network that corrects the lognormal formula's deviation.

It learns from many states with one hedged path each. The noise averages out across states, and
every path labels several of its dates.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import silu

from hedging.contracts import European, Outlook
from hedging.contracts.european import Black
from hedging.core.errors import require_between, require_positive
from hedging.core.limits import MAX_PATHS, MAX_WIDTH
from hedging.core.networks import Mlp
from hedging.core.soap import Soap
from hedging.core.tensors import Days, Rng, soft_clip
from hedging.markets.base import Market, State
from hedging.markets.paths import batch_size, neutral_paths
from hedging.pricing.analytic import Pricer
from hedging.pricing.features import timed_features, timed_size
from hedging.pricing.fitting import Fitting, PricerRecipe, pricing_states
from hedging.pricing.monte_carlo import fitted_controls, hedged_payoffs

LABELS_PER_PATH, PREMIUM_LABELS = 8, 5  # the second on the first day, so that it counts for more
PILOT_PATHS = 1024
# Left open, the paths are as many as match the first under Black's greeks, but not under the
# second.
MATCHED_PATHS, FEWEST_PATHS = 400_000, 48_000
SOAP_STEPS, SOAP_PACE, RELEASE_2_STEPS = 1000, 2, 6000


class Surrogate(Pricer):
    def __init__(self, market: Market, contract: European, width: int, rng: Rng) -> None:
        super().__init__(market, contract)
        self.network = Mlp([timed_size(market), width, width, 1], silu, rng)

    def correct(self, black: Black, features: Tensor) -> Tensor:
        return black.widen(soft_clip(0.3 * self.network(features)[0], 1.0)).value

    def forward(self, state: State, days_left: Days) -> Tensor:
        outlook = Outlook.of(self.market, self.contract, state, days_left)
        return self.correct(outlook.black, timed_features(outlook))


@dataclass(frozen=True)
class ResidualRecipe(PricerRecipe):
    kind = "residual"

    paths: int | None  # None: by how noisy they are
    width: int
    steps: int | None  # Adam's. None: a few of SOAP's
    batch: int
    learning_rate: float

    def __post_init__(self) -> None:
        require_positive(
            "pricer", self, "batch", "learning_rate", *["steps"] * (self.steps is not None)
        )
        if self.paths is not None:
            require_between("pricer.paths", self.paths, 64, MAX_PATHS)
        require_between("pricer.width", self.width, 1, MAX_WIDTH)
        require_between("pricer.batch", self.batch, 1, 100_000)

    def as_first_released(self) -> "ResidualRecipe":
        return replace(self, paths=self.paths or MATCHED_PATHS, steps=self.steps or RELEASE_2_STEPS)

    def blank(self, market: Market, contract: Any, rng: Rng) -> Surrogate:
        return Surrogate(market, contract, self.width, rng)

    def fitting(self, market: Market, contract: Any, rng: Rng) -> Fitting:
        return ResidualFitting(self, self.blank(market, contract, rng), rng)


class ResidualFitting(Fitting):
    drawing_share = 0.6
    pricer: Surrogate

    def __init__(self, recipe: ResidualRecipe, pricer: Surrogate, rng: Rng) -> None:
        market, days = pricer.market, pricer.contract.days
        widest = min(batch_size(market, days, rng.device), 4096)
        pilot = min(PILOT_PATHS, widest), Rng(rng.seed, "controls", device=rng.device)
        self.controls, noise_left = fitted_controls(market, pricer.contract, *pilot)
        paths = recipe.paths or max(MATCHED_PATHS * noise_left, FEWEST_PATHS)
        # A path of a large basket costs far more, and its pooled features need no more of them.
        total = math.ceil(paths * min(1.0, (4 / market.size) ** 1.5))
        self.size = min(widest, math.ceil(total / 12))
        super().__init__(pricer, rng, math.ceil(total / self.size), recipe.steps or SOAP_STEPS)
        self.recipe = recipe
        fused = next(pricer.parameters()).device.type in ("cpu", "cuda")
        weights = pricer.parameters()
        self.optimizer = torch.optim.Adam(weights, fused=fused) if recipe.steps else Soap(weights)

    def parts(self) -> dict[str, Any]:
        return {"pricer": self.pricer, "optimizer": self.optimizer}

    def draw(self, index: int) -> Tensor:
        """Rows of basket, strike, deviation, price sample and features: [n, 4 + F]."""
        market, contract, size, rng = self.pricer.market, self.pricer.contract, self.size, self.rng
        if index % 4 == 0:  # premiums are read at these states
            fixed = market.initial_state(size // 2, rng.device)
            days, start = (
                contract.days,
                State.cat([fixed, market.perturbed_start(size - size // 2, rng)]),
            )
        else:
            days = math.ceil(contract.days * ((index + 1) / self.draws) ** 1.5)
            start = pricing_states(market, contract, days, size, rng)
        paths = neutral_paths(market, start, days, rng)
        dates = rng.integers(days, LABELS_PER_PATH, size)
        dates[: PREMIUM_LABELS if index % 4 == 0 else 1] = 0
        which = (dates.flatten(), torch.arange(size, device=rng.device).repeat(len(dates)))
        outlook = Outlook.of(market, contract, paths[which], (days - which[0]).float())
        black, sample = outlook.black, hedged_payoffs(market, contract, paths, self.controls)[which]
        known = torch.stack([black.basket, black.strike, black.deviation, sample])
        return torch.cat([known, timed_features(outlook)]).T

    def update(self, index: int, examples: Tensor) -> None:
        recipe, pricer = self.recipe, self.pricer
        rate = recipe.learning_rate * (1 if recipe.steps else SOAP_PACE)
        self.optimizer.param_groups[0]["lr"] = rate * (1 - index / self.updates)
        chosen = self.rng.integers(len(examples), recipe.batch)
        batch = examples.index_select(0, chosen).T.contiguous()
        basket, strike, deviation, sample = batch[:4]
        price = pricer.correct(Black(pricer.contract, basket, strike, deviation), batch[4:])
        noise = (basket + strike) / 200 * (0.5 + 2 * deviation)
        self.optimizer.zero_grad()
        ((price - sample) / noise).square().mean().backward()
        self.optimizer.step()
