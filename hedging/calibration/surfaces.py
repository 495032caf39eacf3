"""A surface for each day of quotes, and the dynamics of its factors and the price."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import optimize, signal

from hedging.calibration.chains import Chains
from hedging.contracts.formulas import black
from hedging.core.errors import InputError
from hedging.markets import surface
from hedging.markets.surface import FACTORS, Surface

LONGEST = 2.0  # years
FEWEST_QUOTES, FEWEST_DAYS = 6, 120
REACH, WINGS = 1.5, 0.03  # a quote so many deviations out weighs e^-½, and none less than this
OUTLIER, REWEIGHTINGS = 0.015, 3  # in volatility
MEMORY = (1e-7, 1e-6, 1e-6, 1e-5, 1e-5)  # the pull on each loading towards the day before's
NEAR, NEAR_YEARS = 1.0, (1 / 12 - 0.005, 0.5 + 0.01)  # where the error is reported: in deviations
MOST_PERSISTENT = 0.997


@dataclass(frozen=True)
class Surfaces:
    factors: pd.DataFrame  # by date
    quotes: pd.DataFrame  # those that were fitted, with the `fitted` volatility

    @property
    def errors(self) -> dict[str, float | None]:
        """Root mean squares, in volatility points."""
        table = self.quotes
        error = 100 * (table["fitted"] - table["volatility"])
        near = table["distance"].abs().le(NEAR) & table["years"].between(*NEAR_YEARS)
        return {
            name: math.sqrt((x**2).mean()) if len(x) else None
            for name, x in (("all", error), ("near", error[near]))
        }

    def _prices(self, moneyness: np.ndarray, years: float) -> tuple[np.ndarray, np.ndarray]:
        """Calls on a forward of 1 [days, K], and their total variances."""
        x, factors = torch.tensor(moneyness), torch.tensor(self.factors.to_numpy().T)[..., None]
        deviation = surface.volatility(factors, x, x.new_tensor(years)) * math.sqrt(years)
        return black(
            1, torch.ones_like(x), torch.exp(-x), deviation
        ).numpy(), deviation.square().numpy()

    @property
    def volatility_index(self) -> pd.Series:
        """The VIX's formula on the fitted surface: 30 days, in points."""
        years, level = 30 / 365, np.exp(self.factors.to_numpy()[:, :1])
        logs = np.linspace(-8, 5, 521) * level * math.sqrt(years)
        calls = self._prices(-logs, years)[0]
        weighted = (calls - np.maximum(1 - np.exp(logs), 0)) * np.exp(-logs)
        return pd.Series(
            100 * np.sqrt(2 / years * np.trapezoid(weighted, logs)), self.factors.index
        )

    @property
    def arbitrage(self) -> dict[str, int]:
        """Days with one, within two deviations of the money, from a week to the longest quote."""
        level, longest = np.exp(self.factors.to_numpy()[:, :1]), self.quotes["years"].max()
        butterfly = calendar = np.zeros(len(level), bool)
        for years in np.geomspace(surface.SHORTEST, max(longest, 0.05), 10):
            logs = np.linspace(-2, 2, 41) * level * math.sqrt(years)
            calls, variance = self._prices(-logs, years)
            slopes = np.diff(calls) / np.diff(np.exp(logs))
            butterfly = butterfly | (np.diff(slopes) < -1e-6).any(1) | (slopes > 1e-6).any(1)
            calendar = calendar | (self._prices(-logs, 1.05 * years)[1] < variance).any(1)
        return {"butterfly": int(butterfly.sum()), "calendar": int(calendar.sum())}


def fit_surfaces(chains: Chains) -> Surfaces:
    """Each day is one weighted regression, which sees no later quote."""
    table = chains.table[
        chains.table["years"].between(0.9 * surface.SHORTEST, LONGEST)
    ].sort_values("date", kind="stable")
    table = table[table.groupby("date")["years"].transform("size") >= FEWEST_QUOTES]
    if table.empty:
        raise InputError(
            f"no day has {FEWEST_QUOTES} usable quotes with a week to two years to run"
        )
    expiries = [table["date"], table["years"]]
    central = table["volatility"].where(
        table["moneyness"].abs() == table["moneyness"].abs().groupby(expiries).transform("min")
    )
    distance = table["moneyness"] / (
        central.groupby(expiries).transform("mean") * np.sqrt(table["years"])
    )
    weight = np.exp(-((distance / REACH) ** 2) / 2) + WINGS
    weight = weight / weight.groupby(expiries).transform("sum")  # each expiry counts once
    weight = (weight * np.minimum(12 * table["years"], 1)).to_numpy()  # but the shortest less
    design = (
        surface.basis(
            torch.tensor(table["moneyness"].to_numpy()), torch.tensor(table["years"].to_numpy())
        )
        .numpy()
        .T
    )
    target, fitted, found = table["volatility"].to_numpy(), np.empty(len(table)), {}
    loadings = np.r_[np.median(target[:FEWEST_QUOTES]), np.zeros(FACTORS - 1)]
    for day, rows in table.groupby("date").indices.items():
        x, y, trust, before = design[rows], target[rows], 1.0, loadings
        for _ in range(REWEIGHTINGS):
            weighted = x.T * (weight[rows] * trust) / weight[rows].sum()
            loadings = np.linalg.solve(
                weighted @ x + np.diag(MEMORY), weighted @ y + MEMORY * before
            )
            trust = OUTLIER / np.maximum(np.abs(x @ loadings - y), OUTLIER)
        found[day], fitted[rows] = loadings, x @ loadings
    factors = surface.to_factors(torch.tensor(np.array(list(found.values())).T)).numpy().T
    return Surfaces(
        pd.DataFrame(factors, pd.DatetimeIndex(list(found))),
        table.assign(fitted=fitted, distance=distance),
    )


def _scales(squares: np.ndarray, a: float, b: float) -> np.ndarray:
    """m on each day, from the squared returns over the implied variance."""
    level = squares.mean()
    return np.asarray(
        signal.lfilter([1], [1, -b], np.r_[level, (1 - a - b) * level + a * squares[:-1]])
    )


def _returns_law(moves: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """From log returns over the implied deviation. It gives each day's m too."""
    from arch.univariate import SkewStudent

    def misfit(x: np.ndarray) -> float:
        total, share, dof, skew = x
        scales = _scales(moves**2, total * share, total * (1 - share))
        return -float(SkewStudent().loglikelihood([dof, skew], moves, scales))

    bounds = [(0, 0.995), (0.001, 0.5), (3.0, 50), (-0.5, 0.5)]
    total, share, dof, skew = optimize.minimize(
        misfit, [0.9, 0.05, 8, -0.05], bounds=bounds
    ).x.tolist()
    clustering = total * share, total * (1 - share)
    law = {
        "realized": float((moves**2).mean()),
        "clustering": clustering,
        "tail_dof": dof,
        "skew": skew,
    }
    return law, _scales(moves**2, *clustering)


def _root(covariance: np.ndarray) -> Any:
    return np.linalg.cholesky(covariance + 1e-12 * np.eye(FACTORS)).tolist()


def _assumed(factors: np.ndarray) -> dict[str, Any]:
    """An equity index's, around the last surface. The skew tells how the level responds."""
    skew, kept = factors[2], 0.98
    response = -np.array([0.8, 0.4, 0, 0, 0]) * skew / math.sqrt(252) * math.sqrt(12)
    noise = np.diag([0.03, 0.012, 0.005, 0.001, 0.001])
    covariance = (np.outer(response, response) + noise**2) / (1 - kept**2)
    return {
        "mean": factors.tolist(),
        "spread": _root(covariance),
        "persistence": (kept * np.eye(FACTORS)).tolist(),
        "response": np.c_[response, np.zeros(FACTORS)].tolist(),
        "noise": noise.tolist(),
    }


def fit_dynamics(factors: pd.DataFrame, closes: pd.Series, **fields: Any) -> Surface:
    """`closes` are adjusted for dividends. `fields` are the market's name, rate and such."""
    known = factors.reindex(closes.index)
    pairs = (known.notna().all(axis=1) & known.shift().notna().all(axis=1)).to_numpy()[1:]
    fields |= {
        "fitted_from": f"{factors.index[0]:%Y-%m-%d}",
        "fitted_to": f"{factors.index[-1]:%Y-%m-%d}",
    }
    if pairs.sum() < FEWEST_DAYS:
        cause = (
            f"{pairs.sum() + 1} days of quotes are too few to show how the surface moves "
            f"({FEWEST_DAYS} are needed)"
        )
        warnings.warn(f"{cause}, so it is assumed to move as an equity index's does", stacklevel=2)
        return Surface(**fields, **_assumed(factors.to_numpy()[-1]))
    before, after = known.to_numpy()[:-1][pairs], known.to_numpy()[1:][pairs]
    excess = np.diff(np.log(closes.to_numpy()))[pairs] - fields.get("rate", 0.0)
    moves = (excess - excess.mean()) / (
        np.exp(before[:, 0]) / math.sqrt(fields.get("days_per_year", 252))
    )
    law, scales = _returns_law(moves)
    size = np.abs(moves) - np.sqrt(scales) * np.abs(moves / np.sqrt(scales)).mean()
    mean = before.mean(0)
    design = np.c_[before - mean, moves, size]
    slopes = np.linalg.lstsq(design, after - mean, rcond=None)[0]
    persistence = slopes[:FACTORS].T
    persistence = persistence * min(
        1, MOST_PERSISTENT / np.abs(np.linalg.eigvals(persistence)).max()
    )
    return Surface(
        **fields,
        **law,
        mean=mean.tolist(),
        spread=_root(np.cov(before.T)),
        persistence=persistence.tolist(),
        response=slopes[FACTORS:].T.tolist(),
        noise=_root(np.cov((after - mean - design @ slopes).T)),
    )
