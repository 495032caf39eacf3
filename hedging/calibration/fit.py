"""The two-stage fit, from prices to a market."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hedging.calibration import dcc, heston_nandi
from hedging.calibration.inference import Estimates
from hedging.core.console import Progress
from hedging.markets.garch import DccGarch

LEAST_ROWS = 250


@dataclass(frozen=True)
class Fit:
    market: DccGarch
    assets: list[Estimates]
    dependence: Estimates | None  # one asset has none
    gjr_log_likelihoods: list[float]
    residuals: pd.DataFrame  # standardized, by date and asset


def gjr_log_likelihood(excess: np.ndarray) -> float:
    """A yardstick with as many parameters: arch's Gaussian GJR-GARCH(1, 1, 1)."""
    from arch import arch_model

    scale = 1 / excess.std()
    fitted = arch_model(scale * excess, p=1, o=1, q=1, rescale=False).fit(
        disp="off", show_warning=False
    )
    return float(fitted.loglikelihood + len(excess) * np.log(scale))


def fit_market(
    name: str, prices: pd.DataFrame, rates: np.ndarray, seed: int, progress: Progress
) -> Fit:
    """`prices` are by date and asset, and `rates` [D] are daily."""
    returns = np.diff(np.log(prices.to_numpy()), axis=0)
    excess, size = returns - rates[1:, None], prices.shape[1]
    assets, residuals = [], np.empty_like(excess)
    for i in range(size):
        fitted, residuals[:, i] = heston_nandi.fit_asset(excess[:, i], returns[:, i].var(), seed)
        assets.append(fitted)
        progress((i + 1) / (size + 1))
    dependence, correlation = dcc.fit_dependence(residuals) if size > 1 else (None, np.ones((1, 1)))
    owners = dict(zip(prices.columns, assets, strict=True))
    for owner, fitted in (owners | {"the copula": dependence} if dependence else owners).items():
        for parameter in fitted.on_bound:
            warnings.warn(
                f"{parameter} of {owner} lies on a bound of its search, at "
                f"{fitted.values[parameter]:.4g}, and has no standard error",
                stacklevel=2,
            )
    correlation = (correlation + correlation.T) / 2
    np.fill_diagonal(correlation, 1)
    parameters: dict[str, Any] = {
        key: tuple(a.values[key] for a in assets) for key in heston_nandi.NAMES
    }
    parameters |= dependence.values if dependence else {"dcc_a": 0.0, "dcc_b": 0.0, "dof": 30.0}
    market = DccGarch(
        name=name,
        assets=tuple(prices.columns),
        rate=float(rates.mean()),
        correlation=tuple(map(tuple, correlation.tolist())),
        fitted_from=f"{prices.index[0]:%Y-%m-%d}",
        fitted_to=f"{prices.index[-1]:%Y-%m-%d}",
        **parameters,
    )
    yardsticks = [gjr_log_likelihood(column) for column in excess.T]
    return Fit(
        market,
        assets,
        dependence,
        yardsticks,
        pd.DataFrame(residuals, prices.index[1:], prices.columns),
    )
