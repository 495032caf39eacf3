"""Fits a market to a user's prices, and stores it where `market=NAME` finds it."""

import re
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import yaml

from hedging.calibration.fit import LEAST_ROWS, Fit, fit_market
from hedging.core.console import progress_bar, say
from hedging.core.errors import InputError, require, require_between, require_choice
from hedging.core.text import escape, listed
from hedging.data import download, prices, rates
from hedging.data.cells import Hints
from hedging.runs.places import ROOT, calibrated_dir
from hedging.runs.schema import dump
from hedging.runs.storage import FORMAT, replaced_name, write_bytes, write_json, write_text

NOT_TEXT_TO_HYDRA = {"null", "true", "false", "nan", "inf"}


@dataclass(frozen=True)
class Request:
    name: str | None
    tickers: str | None
    rates: str | None
    rate: float | None
    rate_unit: str | None
    rate_column: str | None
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
        if self.rate_unit is not None:
            require_choice("rate_unit", self.rate_unit, rates.UNITS)
        if self.rates is not None and self.rate is not None:
            raise InputError("give rates=FILE or rate=NUMBER, not both")
        require_between("seed", self.seed, 0, 2**63)


def calibrate(request: Request, selection: prices.Selection, hints: Hints) -> Fit:
    if request.tickers and selection.prices is not None:
        raise InputError("give prices=FILE or tickers=LIST, not both")
    if request.name is None and (request.tickers or selection.prices is not None):
        raise InputError("name is missing: give the market one, as in name=mine")
    if request.tickers:
        tickers = listed(request.tickers)
        table = prices.align(
            prices.pick(download.download(tickers, selection), tickers), selection, LEAST_ROWS
        )
    else:
        table = prices.read_prices(selection, hints, LEAST_ROWS)
    if request.rates:
        # The price file's sheet need not be the rate file's.
        own = Hints(hints.dayfirst, None, None, None)
        daily = rates.read_rates(
            Path(request.rates).expanduser(),
            table.index,
            request.rate_unit,
            own,
            request.rate_column,
        )
    else:
        if request.rate is None:
            warnings.warn(
                "interest is taken to be zero; set it with rates=FILE or rate=NUMBER", stacklevel=2
            )
        daily = np.full(len(table), rates.constant_rate(request.rate or 0.0, request.rate_unit))
        require_between("rate (as a daily rate)", daily[0], -0.002, 0.005)
    with progress_bar(f"fitting {table.shape[1]} assets to {len(table):,} days") as progress:
        return fit_market(request.name or "indices", table, daily, request.seed, progress)


def store(fit: Fit, output_dir: Path) -> tuple[Path, Path]:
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
    rows = zip(market.assets, fit.assets, market.persistence, fit.gjr_log_likelihoods, strict=True)
    summary = {
        "assets": {
            name: {**asdict(a), "persistence": p, "gjr_log_likelihood": g} for name, a, p, g in rows
        },
        "dependence": fit.dependence and asdict(fit.dependence),
        "returns": len(fit.residuals),
    }
    write_json(folder / "fit.json", summary)
    write_text(path, text)
    return path, folder


class _QuotingDumper(yaml.SafeDumper):
    """OmegaConf reads a bare 1e3 as a number, where PyYAML writes it as text."""

    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar(
            "tag:yaml.org,2002:str", data, style=None if data[:1].isalpha() else '"'
        )


_QuotingDumper.add_representer(str, _QuotingDumper.represent_str)
