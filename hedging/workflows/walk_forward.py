"""Refits and retrains every few years, and tests only on the prices that follow."""

import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from hedging.calibration.fit import LEAST_ROWS, MODELS, SURFACE, Method, fit_market
from hedging.core.errors import InputError, require, require_between
from hedging.core.limits import MAX_DAYS
from hedging.core.storage import read_if_whole, read_tensors, write_tensors
from hedging.core.tensors import Rng, blocks
from hedging.core.text import listed
from hedging.data import prices
from hedging.data.cells import Hints
from hedging.data.closes import Closes
from hedging.desk.history import chosen_before, history_of
from hedging.desk.quoted_history import read_quoted
from hedging.episode import Episode
from hedging.evaluation.backtest import replay
from hedging.evaluation.choice import NO_HEDGES
from hedging.evaluation.pooling import by_year, pooled
from hedging.markets import Heston, Market, Surface
from hedging.markets.base import State
from hedging.markets.paths import batch_size, simulate
from hedging.policies.base import Policy
from hedging.policies.baselines import baselines
from hedging.pricing.analytic import Pricer
from hedging.reporting.walk_forward_summary import write_walk_forward
from hedging.runs.agent import Agent
from hedging.runs.config import Spec, digest, identity_of
from hedging.runs.schema import import_classes, targets
from hedging.runs.workspace import split_workspace, take
from hedging.workflows import train
from hedging.workflows.calibrate import Interest, carry_of, changed_market, surface_market
from hedging.workflows.pricers import cached_pricer

REVISION = 1
PROMISE_PATHS = 64  # from each window's start


@dataclass(frozen=True)
class Request:
    baskets: str | None
    fit_years: float
    refit_years: float
    stride: int
    resamples: int
    cell: int | None

    def __post_init__(self) -> None:
        require_between("fit_years", self.fit_years, 1, 200)
        require_between("refit_years", self.refit_years, 0.08, 200)
        require_between("stride", self.stride, 1, 10 * MAX_DAYS)
        require_between("resamples", self.resamples, 10, 100_000)


@dataclass(frozen=True, eq=False)
class Period:
    """One basket, from the first day of a fit to the expiry of the last option written on it."""

    closes: Closes
    fitted: int  # the rows that the fit sees
    starts: range  # the rows on which an option is written

    @property
    def basket(self) -> str:
        return " ".join(self.closes.names)

    def __str__(self) -> str:
        first, last = self.closes.dates[[self.starts[0], self.starts[-1]]]
        return f"{self.basket}, written {first:%Y-%m-%d} to {last:%Y-%m-%d}"


class WalkForward:
    def __init__(self, config: dict[str, Any]) -> None:
        self.workspace, config = split_workspace(config)
        self.selection, self.hints = take(prices.Selection, config), take(Hints, config)
        self.interest, self.method = take(Interest, config), take(Method, config)
        self.request, self.options = take(Request, config), take(train.Options, config)
        self.config, self.method = config, self.method.given(self.selection.quotes is not None)
        if self.method.on_quotes:
            rule = "must be left out with quotes, which are of one underlying"
            require(self.request.baskets is None, "baskets", rule, self.request.baskets)
            tables = [
                read_quoted(self.selection, self.hints, carry_of(self.interest)).closes.quoted
            ]
        else:
            found = prices.available(self.selection, self.hints)
            lists = (self.request.baskets or self.selection.assets or "").split(";")
            tables = [
                prices.align(
                    prices.pick(found, listed(x) or None), self.selection, LEAST_ROWS
                ).common
                for x in lists
                if x.strip() or len(lists) == 1
            ]
        self.periods = [period for table in tables for period in self._cut(table)]
        require(
            self.request.cell in (None, *range(len(self.periods))),
            "cell",
            "is set by the command",
            self.request.cell,
        )

    def _spec(self, market: Any) -> Spec:
        return Spec.from_config({**self.config, "market": market}, self.workspace.classes)

    def _blank(self, table: Closes) -> Spec:
        """The settings on a stand-in market, so that bad ones are refused before any fit."""
        kind = Surface if self.method.on_quotes else Heston
        return self._spec(changed_market(kind(assets=tuple(table.names)), self.config["market"]))

    def _cut(self, table: Closes) -> list[Period]:
        request, dates, days = self.request, table.dates, self._blank(table).contract.days
        periods: list[Period] = []

        def row(years: float) -> int:
            return int(dates.searchsorted(dates[0] + pd.DateOffset(months=round(12 * years))))

        while (
            fitted := row((shift := len(periods) * request.refit_years) + request.fit_years)
        ) < len(table) - days:
            first, end = (
                row(shift),
                min(row(shift + request.fit_years + request.refit_years), len(table) - days),
            )
            starts = range(fitted - first, max(end, fitted + 1) - first, request.stride)
            periods.append(
                Period(table[first : first + starts[-1] + days + 1], fitted - first, starts)
            )
        if not periods:
            raise InputError(
                f"too little history: the prices of {', '.join(table.names)} end within "
                f"fit_years={request.fit_years:g} and one option's life; lower fit_years"
            )
        return periods

    def _path(self, period: Period) -> Path:
        rates = self.interest.daily(period.closes.dates[: period.fitted], self.hints).tolist()
        settings = identity_of(REVISION, self._blank(period.closes), self.method)
        key = digest(settings, period.closes.to_csv(), rates, list(period.starts))
        return self.workspace.root / "walk_forward" / "periods" / f"{key}.pt"

    def _fitted(self, period: Period, model: str) -> Spec:
        seen = period.closes[: period.fitted]
        name, own = f"{period.basket} {seen.dates[-1]:%Y}", model == self.method.model
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if self.method.on_quotes:
                market: Market = surface_market(name, seen, self.interest, self.hints)
            else:
                method = (
                    self.method
                    if own
                    else replace(self.method, model=model, premium_shrinkage=None)
                )
                rates = self.interest.daily(seen.for_fitting.index, self.hints)
                market = fit_market(
                    name,
                    seen.for_fitting,
                    rates,
                    self.config["seed"],
                    lambda _: None,
                    method,
                    False,
                ).market
        for warning in caught if own else ():
            warnings.warn(f"{name}: {warning.message}", stacklevel=2)
        return self._spec(changed_market(market, self.config["market"]))

    @property
    def _deltas(self) -> dict[str, str]:
        """Each model's plain delta hedge, and its column."""
        return {SURFACE: "delta"} if self.method.on_quotes else {x: f"delta_{x}" for x in MODELS}

    def test(self, period: Period, device: torch.device) -> bool:
        """Make sure that the period's losses are stored. Returns whether that took any work."""
        path, workspace = self._path(period), self.workspace
        if not self.options.overwrite and read_if_whole(path, "testing the period again"):
            return False
        losses, found = dict[str, torch.Tensor](), dict[str, Any]()
        for model, column in self._deltas.items():
            spec = self._fitted(period, model)
            real = history_of(spec.market, period.closes).windows(
                spec.problem(), period.starts, device
            )
            pricer = cached_pricer(spec, workspace.root, device, self.options.checkpoint_seconds)
            rules = {x: rule for x, rule in baselines(spec.problem()).items() if x not in NO_HEDGES}
            losses[column] = _losses(
                rules.pop("delta" if "delta" in rules else "buy_and_hold"), pricer, real
            )
            if model != self.method.model:
                continue
            folder = train.train(spec, workspace, self.options, device).folder
            agent = Agent.load(
                folder, device, workspace.classes + import_classes(targets(self.config))
            )
            choice = chosen_before(agent, period.closes, period.closes.dates[period.fitted - 1])
            policy = choice.policy(agent.policy) if choice else agent.policy
            hedges = {"run": policy, "network": agent.policy, **rules}
            losses |= {name: _losses(hedge, pricer, real) for name, hedge in hedges.items()}
            found = {
                "promised": _promise(policy, pricer, real.states[0]),
                "folder": folder.path.name,
                "choice": choice and asdict(choice),
            }
        write_tensors(path, found | {"losses": losses})
        return True

    def pool(self) -> tuple[Path, dict[str, Any]]:
        paths, spec = (
            [self._path(period) for period in self.periods],
            self._blank(self.periods[0].closes),
        )
        stored, deltas = [read_tensors(path) for path in paths], self._deltas
        hedges = [x for x in stored[0]["losses"] if all(x in found["losses"] for found in stored)]
        rules = [name for name in hedges if name not in ("run", *deltas.values())]
        tables = [
            pd.DataFrame(
                {
                    "basket": period.basket,
                    "written": period.closes.dates[list(period.starts)],
                    "folder": found["folder"],
                }
                | {
                    key: found["losses"][key].double().numpy()
                    for key in ("run", *deltas.values(), *rules)
                }
            )
            for period, found in zip(self.periods, stored, strict=True)
        ]
        table = pd.concat(tables, ignore_index=True)
        promised = torch.cat([found["promised"] for found in stored]).double().numpy()
        settings = deltas, spec.alpha, spec.contract.days, self.request.resamples, rules
        summary = {
            "alpha": spec.alpha,
            "model": self.method.model,
            "first_date": f"{table['written'].min():%Y-%m-%d}",
            "last_date": f"{table['written'].max():%Y-%m-%d}",
            "baskets": {
                name: pooled(rows, promised[rows.index], *settings)
                for name, rows in table.groupby("basket", sort=False)
            },
            "deltas": list(deltas.values()),
            "rules": rules,
            "choices": {
                str(period): x["choice"] for period, x in zip(self.periods, stored, strict=True)
            },
            "by_year": by_year(
                pd.DatetimeIndex(table["written"]),
                {x: table[x].to_numpy() for x in table.columns[3:]},
                spec.alpha,
            ),
            "pooled": pooled(table, promised, *settings),
        }
        if summary["pooled"]["intervals"] is None:  # type: ignore[index]
            warnings.warn(
                "resamples has no effect: too few months were tested for an interval", stacklevel=2
            )
        folder = (
            self.workspace.root
            / "walk_forward"
            / digest([path.stem for path in paths], self.request.resamples)
        )
        write_walk_forward(folder, summary, table, promised)
        return folder, summary


def _losses(policy: Policy, pricer: Pricer, episode: Episode) -> torch.Tensor:
    return -replay(policy, pricer, episode).pnl.cpu()


def _promise(policy: Policy, pricer: Pricer, starts: State) -> torch.Tensor:
    """The model's losses [W, PROMISE_PATHS], from the state on each option's day of writing."""
    market, days, rng = (
        policy.problem.market,
        policy.problem.contract.days,
        Rng("promise", device=starts.spot.device),
    )
    own = State(**{name: starts.named[name] for name in market.initial_state(1).named})
    repeated = own.map(lambda x: x.repeat_interleave(PROMISE_PATHS, 1))
    parts = blocks(repeated.shape[0], batch_size(market, days, rng.device) // 2)
    paths = (simulate(market, repeated[some], days, rng) for some in parts)
    losses = [_losses(policy, pricer, Episode.of(policy.problem, x)) for x in paths]
    return torch.cat(losses).view(-1, PROMISE_PATHS)
