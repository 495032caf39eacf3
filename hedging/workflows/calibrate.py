"""Fits a market to a user's prices, and stores it where `market=NAME` finds it."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import yaml

from hedging.calibration.calendar import days_per_year
from hedging.calibration.chains import Chains
from hedging.calibration.fit import LEAST_ROWS, Fit, Method, fit_market
from hedging.calibration.surfaces import fit_dynamics
from hedging.core.console import progress_bar, say
from hedging.core.errors import InputError, require, require_between, require_choice
from hedging.core.storage import FORMAT, replaced_name, write_bytes, write_json, write_text
from hedging.core.text import escape, listed
from hedging.data import download, prices, rates
from hedging.data.cells import Hints
from hedging.data.closes import Closes
from hedging.desk.quoted_history import Quoted, read_quoted
from hedging.markets import Surface
from hedging.markets.base import DAYS_PER_YEAR, Market
from hedging.runs import presets
from hedging.runs.places import ROOT, calibrated_dir
from hedging.runs.schema import dump, parse
from hedging.runs.workspace import take

FACTOR_NAMES = ["log_one_month", "log_six_months", "skew", "smile", "smirk"]
BESIDE_THE_FIT = ("rate", "dividend_yield", "days_per_year")
NOT_TEXT_TO_HYDRA = {"null", "true", "false", "nan", "inf"}


@dataclass(frozen=True)
class Interest:
    """The keys that say what cash earns."""

    rates: str | None
    rate: float | None
    rate_unit: str | None
    rate_column: str | None

    def __post_init__(self) -> None:
        if self.rate_unit is not None:
            require_choice("rate_unit", self.rate_unit, rates.UNITS)
        if self.rates is not None and self.rate is not None:
            raise InputError("give rates=FILE or rate=NUMBER, not both")

    def daily(self, dates: pd.DatetimeIndex, hints: Hints) -> np.ndarray:
        year = days_per_year(dates)
        if self.rates:  # the price file's sheet need not be the rate file's
            path, own = Path(self.rates).expanduser(), Hints(hints.dayfirst)
            return rates.read_rates(path, dates, self.rate_unit, own, self.rate_column, year)
        if self.rate is None:
            warnings.warn(
                "interest is taken to be zero; set it with rates=FILE or rate=NUMBER", stacklevel=2
            )
        rate = rates.constant_rate(self.rate or 0.0, self.rate_unit, year)
        require_between("rate (as a daily rate)", rate, -0.002, 0.005)
        return np.full(len(dates), rate)


@dataclass(frozen=True)
class Request:
    name: str | None
    tickers: str | None
    seed: int

    def __post_init__(self) -> None:
        if self.name is not None:
            valid = re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,59}", self.name)
            rule = "must start with a letter, and hold up to 60 ASCII letters, digits, _ and -"
            require(valid, "name", rule, repr(self.name))
            taken = {path.stem for path in (ROOT / "conf" / "market").glob("*.yaml")}
            free = self.name.lower() not in taken | NOT_TEXT_TO_HYDRA
            require(
                free, "name", "must not be a built-in market or a reserved word", repr(self.name)
            )
        require_between("seed", self.seed, 0, 2**63)


class SurfaceFit(NamedTuple):
    market: Surface
    quoted: Quoted


def surface_market(
    name: str, closes: Closes, interest: Interest, hints: Hints, chains: Chains | None = None
) -> Surface:
    """Fitted to closes with surfaces. The rate is the user's, or else the one that parity gives."""
    assert closes.surfaces is not None
    year, fields = (
        days_per_year(closes.dates) if len(closes) > 50 else DAYS_PER_YEAR,
        dict[str, Any](),
    )
    if chains and chains.rate is not None and interest.rate is None and interest.rates is None:
        fields = {
            "rate": chains.rate / year,
            "dividend_yield": chains.dividend_yield and (chains.dividend_yield,),
        }
    else:
        fields = {"rate": float(interest.daily(closes.dates, hints).mean())}
    factors = closes.surfaces.dropna()
    return fit_dynamics(
        factors,
        closes.total.iloc[:, 0],
        name=name,
        assets=tuple(closes.names),
        days_per_year=year,
        **fields,
    )


def carry_of(interest: Interest) -> float:
    """Annual, for forwards that the quotes do not show."""
    return DAYS_PER_YEAR * rates.constant_rate(
        interest.rate or 0.0, interest.rate_unit, DAYS_PER_YEAR
    )


def calibrate(config: dict[str, Any]) -> Fit | SurfaceFit:
    """From the command's keys, less the workspace's."""
    selection, hints = take(prices.Selection, config), take(Hints, config)
    interest, method, request = (
        take(Interest, config),
        take(Method, config),
        parse(Request, config, ""),
    )
    if request.tickers and selection.prices is not None:
        raise InputError("give prices=FILE or tickers=LIST, not both")
    method = method.given(selection.quotes is not None)
    if request.name is None and (
        request.tickers or selection.prices is not None or method.on_quotes
    ):
        raise InputError("name is missing: give the market one, as in name=mine")
    if method.on_quotes:
        require(not request.tickers, "tickers", "must be left out with quotes", request.tickers)
        quoted = read_quoted(selection, hints, carry_of(interest))
        market = surface_market(str(request.name), quoted.closes, interest, hints, quoted.chains)
        return SurfaceFit(market, quoted)
    if request.tickers:
        tickers = listed(request.tickers)
        table = prices.align(
            prices.pick(download.download(tickers, selection), tickers), selection, LEAST_ROWS
        ).for_fitting
    else:
        table = prices.read_prices(selection, hints, LEAST_ROWS)
    daily = interest.daily(table.index, hints)
    if (year := days_per_year(table.index)) != DAYS_PER_YEAR:
        warnings.warn(
            f"these prices include weekends, so a year has {year} days, "
            "and contract.days counts them all",
            stacklevel=2,
        )
    with progress_bar(f"fitting {table.shape[1]} assets to {len(table):,} days") as progress:
        return fit_market(request.name or "indices", table, daily, request.seed, progress, method)


def changed_market(market: Market, keys: Mapping[str, Any]) -> Market:
    """A fitted market, with whichever of `train`'s market keys the user has set."""
    usual = presets.compose("train", [])["market"]
    changes = {name: x for name, x in keys.items() if x != usual.get(name)}
    for name in changes.keys() - set(BESIDE_THE_FIT):
        raise InputError(
            f"market.{name} has no effect on a market that is fitted; of its keys only "
            f"{', '.join(BESIDE_THE_FIT)} can be set"
        )
    return replace(market, **changes)


def _summary(fit: Fit | SurfaceFit) -> dict[str, Any]:
    if isinstance(fit, SurfaceFit):
        surfaces = fit.quoted.surfaces
        return {
            "model": "surface",
            "days": len(surfaces.factors),
            "quotes": len(surfaces.quotes),
            "left_out": fit.quoted.chains.left_out,
            "error_in_points": surfaces.errors,
            "days_with_arbitrage": surfaces.arbitrage,
            "volatility_index": float(surfaces.volatility_index.iloc[-1]),
        }
    rows = zip(
        fit.market.assets, fit.assets, fit.market.persistence, fit.gjr_log_likelihoods, strict=True
    )
    return {
        "assets": {
            name: {**asdict(a), "persistence": p, "gjr_log_likelihood": g} for name, a, p, g in rows
        },
        "dependence": fit.dependence and asdict(fit.dependence),
        "model": fit.model,
        "bic": {model: fit.information(model) for model in fit.margins},
        "returns": len(fit.residuals),
    }


def store(fit: Fit | SurfaceFit, output_dir: Path) -> tuple[Path, Path]:
    """The market's file, and the folder for what describes the fit."""
    market, home = fit.market, calibrated_dir(output_dir)
    path, folder = home / "market" / f"{market.name}.yaml", home / "fits" / market.name
    # OmegaConf would take ${...} in a name for a reference, and ??? for a missing value.
    assets = [escape(asset) if asset != "???" else "??? " for asset in market.assets]
    data = {"format": FORMAT, **dump(market), "assets": assets}
    text = yaml.dump(
        data, Dumper=_QuotingDumper, sort_keys=False, allow_unicode=True, default_flow_style=None
    )
    if path.exists() and (old := path.read_bytes()) != text.encode():
        kept = folder / f"{replaced_name()}.yaml"
        write_bytes(kept, old)
        say(f"the market that had this name is kept as {kept}")
    write_json(folder / "fit.json", _summary(fit))
    if isinstance(fit, SurfaceFit):
        surfaces = fit.quoted.surfaces
        table = surfaces.factors.set_axis(FACTOR_NAMES, axis=1).assign(
            volatility_index=surfaces.volatility_index
        )
        write_text(folder / "surfaces.csv", table.to_csv(index_label="date"))
    write_text(path, text)
    return path, folder


class _QuotingDumper(yaml.SafeDumper):
    """OmegaConf reads a bare 1e3 as a number, where PyYAML writes it as text."""

    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar(
            "tag:yaml.org,2002:str", data, style=None if data[:1].isalpha() else '"'
        )


_QuotingDumper.add_representer(str, _QuotingDumper.represent_str)
