"""The first stage for `model=gjr`: each asset's GJR-GARCH with skewed Student shocks, by arch."""

import warnings
from typing import Any

import numpy as np
from scipy import signal, stats

from hedging.calibration.inference import Estimates, FailedFit
from hedging.markets.gjr import skewed_t_quantiles
from hedging.markets.quantiles import MASSES, NORMALS

NAMES = ("omega", "alpha", "gamma", "beta", "tail_dof", "skew", "risk_premium")
MOST_PERSISTENT = 0.995
# Near a persistence of one, ω / (1 − persistence) is noise. It stays this near the sample's.
LONG_RUN_RANGE = (0.6, 1.25)
# arch's own, and then others: ω, α, γ, β, the degrees of freedom and the skew.
STARTS = (
    None,
    (0.05, 0.03, 0.1, 0.87, 7, -0.05),
    (0.02, 0.02, 0.04, 0.94, 5, 0),
    (0.4, 0.1, 0.1, 0.45, 12, 0),
)
SLACK = 5.0  # in the log-likelihood
FEWEST_DOF, LARGEST_SKEW = 2.5, 0.9


def _converged(returns: np.ndarray) -> Any:
    """arch's fit to returns of variance one, from the first start that gives a believable one."""
    from arch import arch_model

    model = arch_model(returns, p=1, o=1, q=1, dist="skewt", rescale=False)
    constant = stats.norm.logpdf(returns, returns.mean()).sum()  # which the model all but holds
    for start in STARTS:
        values = start and np.array([returns.mean(), *start])
        with warnings.catch_warnings():  # arch changes the filters as it fits
            warnings.simplefilter("ignore")
            fitted = model.fit(disp="off", show_warning=False, starting_values=values)
        sane = fitted.loglikelihood > constant - SLACK and abs(fitted.params.iloc[0]) < 1
        if fitted.convergence_flag == 0 and sane:
            return fitted
    return None


def fit_asset(excess: np.ndarray, first: float, seed: int) -> tuple[Estimates, np.ndarray]:
    """The estimates, and the normals [T] behind the shocks. `first` is the first day's variance."""
    scale = 1 / excess.std()
    if (fitted := _converged(scale * excess)) is None:
        raise FailedFit(f"the GJR-GARCH fit failed from each of {len(STARTS)} starts")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _, *errors = fitted.std_err
    mean, omega, alpha, gamma, beta, dof, skew = fitted.params
    dof, skew = max(dof, FEWEST_DOF), float(np.clip(skew, -LARGEST_SKEW, LARGEST_SKEW))
    alpha, shocks, on_bound = max(alpha, 0.0), skewed_t_quantiles(dof, skew), []
    gamma, beta, omega = max(gamma, -alpha), max(beta, 0.0), omega / scale**2
    persistence = alpha + beta + gamma * (shocks.clip(max=0) ** 2 @ MASSES)
    if persistence > MOST_PERSISTENT:
        alpha, gamma, beta = (x * MOST_PERSISTENT / persistence for x in (alpha, gamma, beta))
        persistence, on_bound = MOST_PERSISTENT, ["beta"]
    sane = float(np.clip(omega, *(x * first * (1 - persistence) for x in LONG_RUN_RANGE)))
    on_bound += ["omega"] * bool(sane != omega)

    surprises = excess - mean / scale
    news = sane + (alpha + gamma * (surprises < 0)) * surprises**2
    deviations = np.sqrt(signal.lfilter([1], [1, -beta], np.r_[first, news[:-1]]))
    sharpe_ratios = np.expm1(excess) / deviations
    found = [sane, alpha, gamma, beta, dof, skew, sharpe_ratios.mean()]
    errors = [errors[0] / scale**2, *errors[1:], sharpe_ratios.std() / np.sqrt(len(excess))]
    known = {
        name: float(error) if np.isfinite(error) and name not in on_bound else None
        for name, error in zip(NAMES, errors, strict=True)
    }
    likelihood = float(fitted.loglikelihood + len(excess) * np.log(scale))
    estimates = Estimates(
        dict(zip(NAMES, map(float, found), strict=True)), known, on_bound, likelihood
    )
    return estimates, np.interp(surprises / deviations, shocks, NORMALS)
