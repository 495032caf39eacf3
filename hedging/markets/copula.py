"""The Student-t copula's two slow special functions, replaced by polynomials fitted to ν."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special
from torch import Tensor

from hedging.core.tensors import polynomial

REACH = 6.0  # in normal deviations; torch's float32 generator stops short of it
TOLERANCE = 1e-4
# Real returns hold a few days of 7 or 8 deviations. At face value, one of them would decide Q̄.
RAREST = 1e-10


def normal_to_t(z: np.ndarray, dof: float) -> np.ndarray:
    """T⁻¹(Φ(z)), through the lower tail, where both keep their precision."""
    tail = np.maximum(special.ndtr(-np.abs(z)), RAREST)
    return np.asarray(-np.sign(z) * special.stdtrit(dof, tail))


def _fit(x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> tuple[float, ...]:
    """The polynomial of least degree whose weighted error is within the tolerance."""
    for degree in range(2, 15):
        fitted: Callable[[np.ndarray], np.ndarray] = Chebyshev.fit(x, y, degree, w=weight)
        if np.abs(weight * (fitted(x) - y)).max() < TOLERANCE:
            break
    return tuple(fitted.convert(kind=Polynomial).coef.tolist())  # type: ignore[attr-defined]


class StudentCopula:
    def __init__(self, dof: float) -> None:
        self.dof = dof
        z = np.linspace(-REACH, REACH, 1200)
        weight = 1 / (1 + (z / 3) ** 6)  # rare draws may err a little more
        below = 2 * special.gammaincinv(dof / 2, special.ndtr(z))
        chi_square = np.where(z < 0, below, special.chdtri(dof, special.ndtr(-z)))
        self._mixing = _fit(z, -0.5 * np.log2(chi_square), weight)
        u = np.log1p(normal_to_t(z, dof) ** 2 / dof)
        self._largest = float(u.max())
        self._margin = _fit(self._squash(u), z**2 / u, weight * u / np.abs(2 * z))

    @staticmethod
    def _squash(u: np.ndarray) -> np.ndarray:
        return u / (u + 4)

    def mixing(self, normal: Tensor) -> Tensor:
        """1 / √χ²_ν at the quantile of a standard normal. Times a normal it is a t / √ν."""
        return torch.exp2(polynomial(self._mixing, normal.clamp(-REACH, REACH)))

    def to_normal(self, x: Tensor) -> Tensor:
        """Φ⁻¹(T_ν(x √ν)). z² is nearly proportional to log(1 + x²), so only the ratio is fitted."""
        u = torch.log1p(x * x).clamp_(1e-20, self._largest)
        square = polynomial(self._margin, u / (u + 4)).mul_(u)
        return square.rsqrt().mul_(square).copysign_(x)
