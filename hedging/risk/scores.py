"""Strictly consistent scores for the pair (VaR, CVaR)."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from hedging.core.errors import require_between
from hedging.core.settings import Settings

# Below x + C = EDGE, G continues as its second-order Taylor polynomial. That keeps it convex and
# decreasing, so the score stays consistent and pulls a stray forecast back into the domain.
EDGE = 1.0


@dataclass(frozen=True, kw_only=True)
class Score(Settings):
    """S(v, c, y) = G(y) − G(c) + G′(c) · (c − v − (y − v)₊ / (1 − α)), with G(x) = g(x + C).

    A subclass gives a strictly convex, strictly decreasing g on (0, ∞) and its two derivatives.

    Examples:
        >>> class Inverse(risk.Score):
        ...     def g(self, u): return 1 / u
        ...     def dg(self, u): return -1 / u**2
        ...     def d2g(self, u): return 2 / u**3
        >>> hedging.check(Inverse)
    """

    offset: float = 40.0  # C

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
    """g(u) = −log u.

    Examples:
        >>> score = risk.Log()  # least where the forecast is right
        >>> bool(score(one, one, one, 0.95) < score(one, 3 * one, one, 0.95))
        True
    """

    kind = "log"

    def g(self, u: Tensor) -> Tensor:
        return -u.log()

    def dg(self, u: Tensor) -> Tensor:
        return -1 / u

    def d2g(self, u: Tensor) -> Tensor:
        return u**-2


class Power03(Score):
    """g(u) = −u^0.3.

    Examples:
        >>> score = risk.Power03()  # least where the forecast is right
        >>> bool(score(one, one, one, 0.95) < score(one, 3 * one, one, 0.95))
        True
    """

    kind = "power03"

    def g(self, u: Tensor) -> Tensor:
        return -(u**0.3)

    def dg(self, u: Tensor) -> Tensor:
        return -0.3 * u**-0.7

    def d2g(self, u: Tensor) -> Tensor:
        return 0.21 * u**-1.7


class Arcsinh(Score):
    """g(u) = −arcsinh u.

    Examples:
        >>> score = risk.Arcsinh()  # least where the forecast is right
        >>> bool(score(one, one, one, 0.95) < score(one, 3 * one, one, 0.95))
        True
    """

    kind = "arcsinh"

    def g(self, u: Tensor) -> Tensor:
        return -(u + (1 + u * u).sqrt()).log()

    def dg(self, u: Tensor) -> Tensor:
        return -(1 + u * u).rsqrt()

    def d2g(self, u: Tensor) -> Tensor:
        return u * (1 + u * u).rsqrt() ** 3


class Arctan(Score):
    """g(u) = −arctan u.

    Examples:
        >>> score = risk.Arctan()  # least where the forecast is right
        >>> bool(score(one, one, one, 0.95) < score(one, 3 * one, one, 0.95))
        True
    """

    kind = "arctan"

    def g(self, u: Tensor) -> Tensor:
        return -u.atan()

    def dg(self, u: Tensor) -> Tensor:
        return -1 / (1 + u * u)

    def d2g(self, u: Tensor) -> Tensor:
        return 2 * u / (1 + u * u) ** 2


class Rational(Score):
    """g(u) = −u / (1 + u).

    Examples:
        >>> score = risk.Rational()  # least where the forecast is right
        >>> bool(score(one, one, one, 0.95) < score(one, 3 * one, one, 0.95))
        True
    """

    kind = "rational"

    def g(self, u: Tensor) -> Tensor:
        return -u / (1 + u)

    def dg(self, u: Tensor) -> Tensor:
        return -((1 + u) ** -2)

    def d2g(self, u: Tensor) -> Tensor:
        return 2 / (1 + u) ** 3


class Arcsin(Score):
    """g(u) = arcsin(1 / (1 + u)).

    Examples:
        >>> score = risk.Arcsin()  # least where the forecast is right
        >>> bool(score(one, one, one, 0.95) < score(one, 3 * one, one, 0.95))
        True
    """

    kind = "arcsin"

    def g(self, u: Tensor) -> Tensor:
        return (1 / (1 + u)).asin()

    def dg(self, u: Tensor) -> Tensor:
        return -(u * (u + 2)).rsqrt() / (1 + u)

    def d2g(self, u: Tensor) -> Tensor:
        return (2 - (1 + u) ** -2) * (u * (u + 2)).rsqrt() ** 3


PAPER_SCORES = (Log, Power03, Arcsinh, Arctan, Rational, Arcsin)
