"""Calibrates and trains for exactly one term sheet, and finds that run again on later days."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from hedging.calibration.fit import LEAST_ROWS, Method, fit_market
from hedging.contracts import Derivative
from hedging.core.console import progress_bar, say
from hedging.core.errors import InputError, require_choice
from hedging.core.storage import Damaged, read_json, write_json
from hedging.data.cells import Hints
from hedging.desk.placement import as_sold
from hedging.desk.schedule import Schedule
from hedging.desk.term_sheet import SIDES, TermSheet
from hedging.markets import Market
from hedging.runs import presets
from hedging.runs.config import Spec, digest
from hedging.runs.folder import RunFolder
from hedging.runs.schema import dump, import_classes, kinds, parse, targets
from hedging.runs.workspace import Workspace, split_workspace, take
from hedging.workflows import train
from hedging.workflows.calibrate import Interest, changed_market, surface_market

FIT_YEARS = pd.DateOffset(years=10)
MARK_DAYS = 10  # of prices before the sale, which tell one asset from another of the same name
NO_DEFAULT = ("barrier", "cash", "coupon", "principal")  # the rest are at the money
FROM_THE_SHEET = {
    "days": "written_on= and expires_on=",
    "weights": "shares=",
    "quantity": "options= and side=",
}


def _composed(sheet: TermSheet, overrides: list[str], workspace: Workspace) -> dict[str, Any]:
    given = {key.lstrip("+~"): x for key, _, x in (item.partition("=") for item in overrides)}
    for name in ("shares", "written_on"):
        if getattr(sheet, name) is None:
            raise InputError(f"{name} is missing: give the whole term sheet, or a run in run=")
    for name in [*FROM_THE_SHEET, *sheet.amounts]:
        if f"contract.{name}" in given:
            raise InputError(
                f"leave out contract.{name}: it follows from {FROM_THE_SHEET.get(name, f'{name}=')}"
            )
    kind = sheet.kind or sheet.option or "call"
    require_choice("contract", kind, kinds(Derivative))
    presets.require_plain_markets(workspace.root, [given.get("market", "")], workspace.trusted)
    first = [*presets.implied_trainer(given), f"contract={kind}"]
    first += ["objective=static"] * ("review_every" not in given)
    config = presets.resolved(presets.compose("train", first + overrides, workspace.root))
    for name in NO_DEFAULT:
        if (
            name in config["contract"]
            and name not in sheet.amounts
            and f"contract.{name}" not in given
        ):
            raise InputError(f"{name} is missing: give the {kind}'s, in money")
    return split_workspace(config)[1]


def _market(
    schedule: Schedule, rows: int, interest: Interest, method: Method, hints: Hints
) -> Market:
    """Fitted to the first `rows` closes. Its yield is that of their last year's dividends."""
    closes = schedule.closes[:rows]
    if method.given(closes.surfaces is not None).on_quotes:
        assert closes.surfaces is not None
        closes = closes if closes.surfaces.notna().any(axis=None) else schedule.closes
        return surface_market(
            " ".join(closes.names)[:40],
            closes[closes.dates > closes.dates[-1] - FIT_YEARS],
            interest,
            hints,
        )
    table = closes.for_fitting[closes.dates[-1] - FIT_YEARS :]
    if len(table) < LEAST_ROWS:
        raise InputError(
            f"too little history to calibrate: {len(table)} days, and {LEAST_ROWS} are needed"
        )
    rates, name = interest.daily(table.index, hints), " ".join(closes.names)[:40]
    with progress_bar(f"fitting {table.shape[1]} assets to {len(table):,} days") as progress:
        market = fit_market(name, table, rates, 0, progress, method, compare=False).market
    year = closes.dates > closes.dates[-1] - pd.DateOffset(years=1)
    yields = (closes.paid.diff() / (closes.traded * closes.shares))[year].sum().clip(0, 0.5)
    # Cash earns today's rate, and not the mean of ten years.
    return replace(
        market, rate=float(rates[-1]), dividend_yield=tuple(yields) if yields.any() else None
    )


def _remembered(path: Path, root: Path) -> RunFolder | None:
    try:
        folder = RunFolder(root / "runs" / Path(read_json(path)["run"]).name)
    except (Damaged, KeyError):
        return None
    return folder if folder.finished else None


def tailored_run(
    sheet: TermSheet,
    schedule: Schedule,
    overrides: list[str],
    fit: dict[str, Any],
    hints: Hints,
    workspace: Workspace,
    device: torch.device,
) -> tuple[RunFolder, list[type]]:
    """The run, and the user's classes in it. `overrides` are `train`'s, and `fit` `calibrate`'s."""
    config = _composed(sheet, overrides, workspace)
    options, classes = (
        take(train.Options, config),
        workspace.classes + import_classes(targets(config)),
    )
    size = len(schedule.closes.names)
    template = parse(Derivative, config["contract"], "contract", classes).on((1 / size,) * size)  # type: ignore[type-abstract]
    config["contract"] = as_sold(
        replace(sheet, side=sheet.side or next(iter(SIDES))), schedule, template
    )[0]
    sold = len(schedule.closes) - schedule.elapsed
    marks = (schedule.closes.traded * schedule.closes.shares).iloc[:sold].tail(MARK_DAYS)
    key = digest(
        {**config, "contract": dump(config["contract"], identity=True)},
        fit,
        np.round(marks / marks.iloc[-1], 4).to_csv(),
    )
    note = workspace.root / "contracts" / f"{key}.json"
    if not options.overwrite and (folder := _remembered(note, workspace.root)):
        return folder, classes

    say("no run has been trained for this contract yet; later calls will reuse this one")
    if not any(item.startswith("market=") for item in overrides):
        # Only prices up to the sale, where they suffice, so that the day of the first call does not
        # matter.
        enough = len(schedule.closes[:sold].for_fitting) >= LEAST_ROWS and not options.overwrite
        fitting = take(Interest, fit), take(Method, fit), hints
        fitted = _market(schedule, sold if enough else len(schedule.closes), *fitting)
        config["market"] = changed_market(fitted, config["market"])
    folder = train.train(Spec.from_config(config, classes), workspace, options, device).folder
    write_json(note, {"run": folder.path.name})
    return folder, classes
