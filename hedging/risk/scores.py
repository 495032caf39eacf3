"""Strictly consistent scores for the pair (VaR, CVaR)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from hedging.errors import require_between

# Below x + C = EDGE, G continues as its second-order Taylor polynomial. That keeps it convex and
# decreasing, so the score stays consistent and pulls a stray forecast back into the domain.
EDGE = 1.0


@dataclass(frozen=True)
class Score(ABC):
    """S(v, c, y) = G(y) − G(c) + G′(c) · (c − v − (y − v)₊ / (1 − α)), with G(x) = g(x + C).

    A subclass gives a strictly convex, strictly decreasing g on (0, ∞) and its two derivatives.
    """

    kind: ClassVar[str]

    offset: float  # C

    def __post_init__(self) -> None:
        require_between("scoring.offset", self.offset, 0, 1_000_000)

    @abstractmethod
    def g(self, u: Tensor) -> Tensor: ...

    @abstractmethod
    def dg(self, u: Tensor) -> Tensor: ...

    @abstractmethod
    def d2g(self, u: Tensor) -> Tensor: ...

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        u = x + self.offset
        inside = u.clamp(min=EDGE)
        return inside, u - inside

    def level(self, x: Tensor) -> Tensor:
        """G(x)."""
        u, beyond = self._split(x)
        return self.g(u) + beyond * (self.dg(u) + beyond * self.d2g(u) / 2)

    def slope(self, x: Tensor) -> Tensor:
        """G′(x)."""
        u, beyond = self._split(x)
        return self.dg(u) + beyond * self.d2g(u)

    def curvature(self, x: Tensor) -> Tensor:
        """G″(x)."""
        return self.d2g(self._split(x)[0])

    def outside(self, x: Tensor) -> Tensor:
        """Whether a forecast lies where G is continued."""
        return x + self.offset < EDGE

    def __call__(self, var: Tensor, cvar: Tensor, outcome: Tensor, alpha: float) -> Tensor:
        """The score of each forecast. All shapes broadcast."""
        gap = cvar - var - torch.relu(outcome - var) / (1 - alpha)
        return self.level(outcome.detach()) - self.level(cvar) + self.slope(cvar) * gap

    def gradients(
        self, var: Tensor, cvar: Tensor, outcome: Tensor, alpha: float
    ) -> tuple[Tensor, Tensor]:
        """∂S/∂var and ∂S/∂cvar, in closed form."""
        excess = torch.relu(outcome - var)
        return (
            self.slope(cvar) * (excess.sign() / (1 - alpha) - 1),
            self.curvature(cvar) * (cvar - var - excess / (1 - alpha)),
        )


class Log(Score):
    kind = "log"

    def g(self, u: Tensor) -> Tensor:
        return -u.log()

    def dg(self, u: Tensor) -> Tensor:
        return -1 / u

    def d2g(self, u: Tensor) -> Tensor:
        return u**-2


class Power03(Score):
    kind = "power03"

    def g(self, u: Tensor) -> Tensor:
        return -(u**0.3)

    def dg(self, u: Tensor) -> Tensor:
        return -0.3 * u**-0.7

    def d2g(self, u: Tensor) -> Tensor:
        return 0.21 * u**-1.7


class Arcsinh(Score):
    kind = "arcsinh"

    def g(self, u: Tensor) -> Tensor:
        return -(u + (1 + u * u).sqrt()).log()

    def dg(self, u: Tensor) -> Tensor:
        return -(1 + u * u).rsqrt()

    def d2g(self, u: Tensor) -> Tensor:
        return u * (1 + u * u).rsqrt() ** 3


class Arctan(Score):
    kind = "arctan"

    def g(self, u: Tensor) -> Tensor:
        return -u.atan()

    def dg(self, u: Tensor) -> Tensor:
        return -1 / (1 + u * u)

    def d2g(self, u: Tensor) -> Tensor:
        return 2 * u / (1 + u * u) ** 2


class Rational(Score):
    kind = "rational"

    def g(self, u: Tensor) -> Tensor:
        return -u / (1 + u)

    def dg(self, u: Tensor) -> Tensor:
        return -((1 + u) ** -2)

    def d2g(self, u: Tensor) -> Tensor:
        return 2 / (1 + u) ** 3


class Arcsin(Score):
    kind = "arcsin"

    def g(self, u: Tensor) -> Tensor:
        return (1 / (1 + u)).asin()

    def dg(self, u: Tensor) -> Tensor:
        return -(u * (u + 2)).rsqrt() / (1 + u)

    def d2g(self, u: Tensor) -> Tensor:
        return (2 - (1 + u) ** -2) * (u * (u + 2)).rsqrt() ** 3


PAPER_SCORES = (Log, Power03, Arcsinh, Arctan, Rational, Arcsin)
