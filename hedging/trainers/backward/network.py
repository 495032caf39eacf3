"""The value model of `induction`: a small network for each date."""

import torch
from torch import Tensor

from hedging.contracts import Outlook
from hedging.core.regression import DateNetworks
from hedging.core.tensors import Rng, column
from hedging.pricing.features import basket_features
from hedging.trainers.backward.value_model import ValueModel

# In d₁. Near expiry the best hedge and the critic's delta differ in shape, not only in level.
BUMPS = tuple(step / 2 for step in range(-6, 7))


class DateRegression(DateNetworks, ValueModel):
    def __init__(self, days: int, features: int, width: int, rng: Rng) -> None:
        super().__init__(days, features, width, rng)
        self.basis_size = width + len(BUMPS) + 1

    def weights_on(self, date: int) -> tuple[Tensor, ...]:
        return (self.weights[date],)

    def outputs(self, outlook: Outlook, *weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        output, hidden = self.under(weights[0], basket_features(outlook))
        return output, output, hidden

    def basis(self, terms: Tensor, d1: Tensor) -> Tensor:
        distance = (d1 - column(BUMPS, d1[None])).square_().clamp_(max=10)
        return torch.cat([terms - 0.5, distance.mul_(-4).exp2_(), torch.ones_like(d1)[None]])
