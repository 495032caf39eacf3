"""The second stage: DCC correlations under a Student-t copula, fitted to the residuals."""

from functools import lru_cache

import numpy as np
from scipy import optimize, signal, special

from hedging.calibration.inference import Estimates, estimates
from hedging.core.errors import InputError
from hedging.markets.copula import normal_to_t

# a, b / (1 − a) and 1 / ν
BOX = np.array([(0.0, 0.3), (0.0, 0.9995), (1 / 200, 1 / 2.05)])
NAMES = ("dcc_a", "dcc_b", "dof")


def daily_likelihood(t: np.ndarray, a: float, b: float, dof: float) -> np.ndarray:
    """The copula's log density [T] at the t-transformed residuals [T, N]."""
    size, usual = t.shape[1], np.corrcoef(t.T)
    news = a * ((dof - 2) / dof * t[:, :, None] * t[:, None] - usual)
    q = usual + signal.lfilter([0, 1], [1, -b], news, axis=0)
    scale = np.sqrt(np.einsum("tii->ti", q))
    log_det = np.linalg.slogdet(q)[1] - 2 * np.log(scale).sum(1)
    distance = (t * scale * np.linalg.solve(q, (t * scale)[..., None])[..., 0]).sum(1)
    constant = special.gammaln([(dof + size) / 2, dof / 2, (dof + 1) / 2]) @ [1, size - 1, -size]
    margins = (dof + 1) / 2 * np.log1p(t**2 / dof).sum(1)
    return np.asarray(
        constant - log_det / 2 - (dof + size) / 2 * np.log1p(distance / dof) + margins
    )


def fit_dependence(residuals: np.ndarray) -> tuple[Estimates, np.ndarray]:
    """The estimates and Q̄ [N, N], from standardized residuals [T, N]."""
    if np.linalg.eigvalsh(np.corrcoef(residuals.T))[0] < 1e-7:
        raise InputError(
            "one asset's returns are a combination of the others'; drop it with assets="
        )

    @lru_cache(maxsize=8)
    def transformed(dof: float) -> np.ndarray:
        return normal_to_t(residuals, dof)

    def terms(parameters: np.ndarray) -> np.ndarray:
        return np.stack([daily_likelihood(transformed(p[2]), *p) for p in parameters.T], 1)

    def natural(point: np.ndarray) -> np.ndarray:
        return np.array([point[0], point[1] * (1 - point[0]), 1 / point[2]])

    def cost(scaled: np.ndarray) -> float:
        return float(-terms(natural(scaled * scale)[:, None]).sum())

    scale = np.array([0.005, 0.01, 0.01])
    starts = [np.array([a, b, 0.1]) / scale for a, b in ((0.02, 0.97), (0.005, 0.99), (0.05, 0.8))]
    found = optimize.minimize(
        cost,
        min(starts, key=cost),
        method="L-BFGS-B",
        bounds=BOX / scale[:, None],
        options={"eps": 1e-5, "ftol": 1e-11},
    )
    best, at_edge = natural(found.x * scale), np.abs((found.x * scale)[:, None] - BOX).min(1) < 1e-6
    on_bound = [name for name, edge in zip(NAMES, at_edge, strict=True) if edge]
    values = dict(zip(NAMES, best.tolist(), strict=True))
    steps = np.array([1e-5, 1e-5, 1e-3 * best[2]])
    return estimates(terms, values, steps, on_bound), np.corrcoef(transformed(best[2]).T)
