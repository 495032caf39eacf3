"""The first stage: each asset's Heston-Nandi GARCH, by a global search and a local polish."""

import numpy as np
from scipy import optimize

from hedging.calibration.inference import Estimates, estimates

NAMES = ("omega", "alpha", "beta", "gamma", "risk_premium")
MOST_PERSISTENT = 0.999
# The search runs in a box that holds stationary models only: ω and α over the sample variance,
# the persistence, the signed root of its share that is leverage, and λ times the deviation.
BOX = np.array([(1e-6, 1.0), (1e-5, 1.0), (0.0, MOST_PERSISTENT), (-1.0, 1.0), (-0.5, 0.5)])
AT_EDGE = ("omega", "alpha", "beta", "beta", "risk_premium")


def variances(parameters: np.ndarray, excess: np.ndarray, first: float) -> np.ndarray:
    """Each day's variance [T, K] under K parameter vectors [5, K], from excess log returns [T]."""
    omega, alpha, beta, gamma, premium = parameters
    lean, returns = gamma + premium, excess[:-1, None]
    # h′ = ω + β h + α (r − lean · h)² / h, with all that does not depend on h taken out of the loop
    kept, news = beta + alpha * lean**2, alpha * returns**2
    result = np.concatenate([np.full((1, len(omega)), first), omega - 2 * alpha * lean * returns])
    for today, tomorrow, shock in zip(result, result[1:], news, strict=False):
        tomorrow += kept * today + shock / today
    return result


def _natural(point: np.ndarray, variance: float) -> np.ndarray:
    omega, alpha, persistence, leverage, premium = point
    gamma = leverage * np.sqrt(persistence / (alpha * variance))
    beta = persistence * (1 - leverage**2)
    return np.array([omega * variance, alpha * variance, beta, gamma, premium / np.sqrt(variance)])


def fit_asset(excess: np.ndarray, first: float, seed: int) -> tuple[Estimates, np.ndarray]:
    """The estimates and the standardized residuals [T]. `first` is the first day's variance."""

    def terms(parameters: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            h = variances(parameters, excess, first)
            return -0.5 * (np.log(2 * np.pi * h) + (excess[:, None] - parameters[4] * h) ** 2 / h)

    def cost(points: np.ndarray) -> np.ndarray:
        _, alpha, beta, gamma, premium = parameters = _natural(points, first)
        # Pricing needs the risk-neutral model to be stationary too.
        beyond = np.maximum(beta + alpha * (gamma + premium + 0.5) ** 2 - MOST_PERSISTENT, 0)
        return np.asarray(
            np.nan_to_num(-terms(parameters).sum(0), nan=1e12, posinf=1e12) + 1e10 * beyond**2
        )

    def cost_and_gradient(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        probes = scaled[:, None] + 1e-6 * np.hstack([np.zeros((5, 1)), np.eye(5), -np.eye(5)])
        costs = cost(np.abs(probes * scale[:, None]) * np.where(BOX[:, :1] < 0, np.sign(probes), 1))
        return costs[0], (costs[1:6] - costs[6:]) / 2e-6

    scale = np.array([0.02, 0.02, 0.02, 0.1, 0.05])
    search = optimize.differential_evolution(
        cost,
        BOX,
        popsize=20,
        maxiter=400,
        tol=0,
        atol=0.05,
        recombination=0.9,
        polish=False,
        rng=seed,
        vectorized=True,
        updating="deferred",
        init="latinhypercube",
    )
    polish = optimize.minimize(
        cost_and_gradient,
        search.x / scale,
        jac=True,
        method="L-BFGS-B",
        bounds=BOX / scale[:, None],
        options={"ftol": 1e-13, "gtol": 1e-5, "maxfun": 300},
    )
    point = polish.x * scale if polish.fun <= search.fun else search.x
    best = _natural(point, first)
    at_edge = np.abs(point[:, None] - BOX).min(1) < 1e-5
    at_edge[2] |= best[2] + best[1] * (best[3] + best[4] + 0.5) ** 2 > MOST_PERSISTENT - 1e-5
    on_bound = list(
        dict.fromkeys(name for name, edge in zip(AT_EDGE, at_edge, strict=True) if edge)
    )
    steps = 1e-4 * np.array([first / 10, best[1], 0.1, 1 / np.sqrt(first), 1 / np.sqrt(first)])
    h = variances(best[:, None], excess, first)[:, 0]
    values = dict(zip(NAMES, best.tolist(), strict=True))
    return estimates(terms, values, steps, on_bound), (excess - best[4] * h) / np.sqrt(h)
