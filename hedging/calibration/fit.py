"""The two-stage fit, from prices to a market."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hedging.calibration import calendar, dcc, gjr, heston_nandi
from hedging.calibration.inference import Estimates, FailedFit
from hedging.core.console import Progress
from hedging.core.errors import InputError, require_between, require_choice
from hedging.markets import DccGarch, DccGjr

LEAST_ROWS = 250
SURFACE = "surface"
MOST_REPEATS, FEW_REPEATS = 0.05, 6  # a share of the days, and a count: what chance gives


class Model(NamedTuple):
    market: type[DccGarch | DccGjr]
    fit_asset: Callable[[np.ndarray, float, int], tuple[Estimates, np.ndarray]]
    no_premium: float  # the λ at which the expected return is the rate
    shrinkage: float  # of the premium, unless the user sets it


MODELS = {
    "heston_nandi": Model(DccGarch, heston_nandi.fit_asset, -0.5, 0.0),
    "gjr": Model(DccGjr, gjr.fit_asset, 0.0, 1.0),
}


@dataclass(frozen=True)
class Method:
    """The keys that say how to fit."""

    model: str = "heston_nandi"
    premium_shrinkage: float | None = None
    synchronize: bool = False

    def __post_init__(self) -> None:
        require_choice("model", self.model, [*MODELS, SURFACE])
        require_between("premium_shrinkage", self.premium_shrinkage or 0, 0, 1)
        if self.on_quotes and (self.synchronize or self.premium_shrinkage is not None):
            raise InputError("synchronize and premium_shrinkage have no effect on a surface")

    @property
    def on_quotes(self) -> bool:
        return self.model == SURFACE

    def given(self, quotes: bool) -> "Method":
        """Quotes are for a surface, which needs them."""
        if self.on_quotes and not quotes:
            raise InputError("quotes is missing: model=surface is fitted to option quotes")
        if quotes and not self.on_quotes:
            raise InputError(f"model={self.model} takes no quotes; pass model=surface")
        return self


@dataclass(frozen=True)
class Fit:
    market: DccGarch | DccGjr
    model: str
    margins: dict[str, list[Estimates]]  # by model, then asset
    dependence: Estimates | None  # one asset has none
    gjr_log_likelihoods: list[float]
    residuals: pd.DataFrame  # as normals, by date and asset

    @property
    def assets(self) -> list[Estimates]:
        return self.margins[self.model]

    def information(self, model: str) -> float:
        """The margins' Bayesian information criterion. Lower is better."""
        cost = math.log(len(self.residuals))
        return sum(cost * len(a.values) - 2 * a.log_likelihood for a in self.margins[model])


def gjr_log_likelihood(excess: np.ndarray) -> float:
    """A yardstick with as many parameters as Heston-Nandi: arch's Gaussian GJR-GARCH(1, 1, 1)."""
    from arch import arch_model

    scale = 1 / excess.std()
    with warnings.catch_warnings():  # arch changes the filters as it fits
        model = arch_model(scale * excess, p=1, o=1, q=1, rescale=False)
        fitted = model.fit(disp="off", show_warning=False)
    return float(fitted.loglikelihood + len(excess) * np.log(scale))


def _fit_margin(
    model: str, excess: np.ndarray, returns: np.ndarray, seed: int
) -> tuple[Estimates, np.ndarray]:
    """Runs of repeated closes count as missing, and so does every repeat where they are common."""
    still = returns == 0
    runs = still & (np.r_[False, still[:-1]] | np.r_[still[1:], False])
    missing = still if still.mean() > MOST_REPEATS else runs & (runs.sum() > FEW_REPEATS)
    fitted, found = MODELS[model].fit_asset(excess[~missing], returns[~missing].var(), seed)
    normals = np.zeros_like(excess)
    normals[~missing] = found
    return fitted, normals


def _warn_of_bounds(owners: dict[str, Estimates]) -> None:
    for owner, fitted in owners.items():
        for parameter in fitted.on_bound:
            warnings.warn(
                f"{parameter} of {owner} lies on a bound of its search, at "
                f"{fitted.values[parameter]:.4g}, and has no standard error",
                stacklevel=2,
            )


def fit_market(
    name: str,
    prices: pd.DataFrame,
    rates: np.ndarray,
    seed: int,
    progress: Progress,
    method: Method | None = None,
    compare: bool = True,
) -> Fit:
    """`prices` are by date and asset, and `rates` [D] are daily.

    With `compare`, the other models' margins are fitted too.
    """
    method, names = method or Method(), list(prices.columns)
    returns = np.diff(np.log(prices.to_numpy()), axis=0)
    excess, model = returns - rates[1:, None], MODELS[method.model]
    margins: dict[str, list[Estimates]] = {
        key: [] for key in (MODELS if compare else [method.model])
    }
    residuals = np.empty_like(excess)
    for i in range(len(names)):
        if (moves := np.count_nonzero(returns[:, i])) < LEAST_ROWS // 2:
            raise InputError(f"{names[i]} moves on only {moves} days, which is too few for a fit")
        for key in list(margins):
            try:
                fitted, normals = _fit_margin(key, excess[:, i], returns[:, i], seed)
            except FailedFit as error:
                if key == method.model:
                    cure = "check its prices, or choose other dates or another model"
                    raise InputError(f"{names[i]}: {error}; {cure}") from error
                del margins[key]
                continue
            margins[key].append(fitted)
            if key == method.model:
                residuals[:, i] = normals
        progress((i + 1) / (len(names) + 1))
    assets = margins[method.model]
    dependence, correlation = (
        dcc.fit_dependence(residuals) if len(names) > 1 else (None, np.ones((1, 1)))
    )
    _warn_of_bounds(
        dict(zip(names, assets, strict=True)) | ({"the copula": dependence} if dependence else {})
    )
    if method.synchronize:
        correlation = calendar.synchronized(residuals, correlation)
    else:
        calendar.warn_of_leads(residuals, correlation, names)
    correlation = (correlation + correlation.T) / 2
    np.fill_diagonal(correlation, 1)

    parameters: dict[str, Any] = {key: [a.values[key] for a in assets] for key in assets[0].values}
    parameters |= dependence.values if dependence else {}
    if (
        shrinkage := model.shrinkage
        if method.premium_shrinkage is None
        else method.premium_shrinkage
    ):
        premiums = np.array(parameters["risk_premium"])
        parameters["risk_premium"] = premiums + shrinkage * (model.no_premium - premiums)
        if model.market is DccGarch:  # its variance responds to returns through γ + λ
            parameters["gamma"] = parameters["gamma"] + premiums - parameters["risk_premium"]
    market = model.market(
        name=name,
        assets=tuple(names),
        rate=float(rates.mean()),
        days_per_year=calendar.days_per_year(prices.index),
        correlation=correlation.tolist(),
        fitted_from=f"{prices.index[0]:%Y-%m-%d}",
        fitted_to=f"{prices.index[-1]:%Y-%m-%d}",
        **parameters,
    )
    yardsticks = [gjr_log_likelihood(column) for column in excess.T] if compare else []
    table = pd.DataFrame(residuals, prices.index[1:], prices.columns)
    return Fit(market, method.model, margins, dependence, yardsticks, table)
