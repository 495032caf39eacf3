"""A walk-forward test's table, files and plot."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from hedging.core.console import text_table
from hedging.core.storage import write_json, write_text
from hedging.evaluation.choice import Choice
from hedging.evaluation.terminal import percent
from hedging.reporting.backtest_summary import with_interval, yearly_table
from hedging.reporting.formats import csv_text
from hedging.reporting.style import canvas, literal, save, styled
from hedging.reporting.words import display
from hedging.risk.cvar import cvar


def _rows(summary: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    return [*summary["baskets"].items(), ("pooled", summary["pooled"])]


def walk_forward_table(summary: dict[str, Any]) -> str:
    deltas = summary["deltas"]
    header = [f"CVaR{percent(summary['alpha'])}", "windows", "promised", "real", "real / promised"]
    header += [*(key.replace("_", ", ", 1) for key in deltas), "real / better delta"]
    rows = [
        [
            name,
            str(row["windows"]),
            *(f"{row[key]:.2f}" for key in ("promised", "real")),
            with_interval(row, "real_over_promised"),
            *(f"{row[key]:.2f}" for key in deltas),
            with_interval(row, "real_over_delta"),
        ]
        for name, row in _rows(summary)
    ]
    span = f"Options written from {summary['first_date']} to {summary['last_date']}"
    title = f"{span}, each after its {summary['model']} fit. Brackets are 95% intervals."
    pooled = summary["pooled"]
    others = [
        [display(x), with_interval(pooled, x), with_interval(pooled, f"real_over_{x}")]
        for x in (*deltas, *summary["rules"])
    ]
    own = [["this run", with_interval(pooled, "real"), ""]]
    choices = [
        f"{period}: {Choice(**x) if x else 'too little history to choose by.'}"
        for period, x in summary["choices"].items()
    ]
    tables = [
        text_table(header, rows),
        text_table(["pooled", header[0], "this run over it"], own + others),
    ]
    return "\n".join([title, *tables, yearly_table(summary), *choices])


@styled()
def _figure(summary: dict[str, Any], table: pd.DataFrame, promised: np.ndarray) -> Figure:
    rows = _rows(summary)[::-1]
    figure = canvas(10.5, max(3.6, 0.35 * len(rows)))
    baskets, tails = figure.subplots(1, 2)
    for place, (_, row) in enumerate(rows):
        if row["intervals"]:
            baskets.hlines(place, *row["intervals"]["real"], color="#0072b2")
    for key, marker, colour in (("real", "o", "#0072b2"), ("promised", "x", "black")):
        baskets.plot(
            [row[key] for _, row in rows], range(len(rows)), marker, color=colour, label=key
        )
    baskets.set_yticks(range(len(rows)), [literal(name[:40]) for name, _ in rows])
    baskets.set(xlabel=f"CVaR{percent(summary['alpha'])}, assets rebased to 100")
    baskets.legend()
    shares = np.geomspace(0.25, 0.01, 25)
    series = {"real": table["run"], "promised": promised.ravel()}
    series |= {key.replace("_", ", ", 1): table[key] for key in summary["deltas"]}
    for (name, losses), line in zip(series.items(), ("-", "k--", ":", ":"), strict=False):
        values = torch.tensor(np.array(losses))
        tails.plot(100 * shares, [float(cvar(values, 1 - x)) for x in shares], line, label=name)
    tails.set(xscale="log", xlabel="worst share of all windows, %", ylabel="mean loss on them")
    tails.set_xticks([1, 2, 5, 10, 25], ["1", "2", "5", "10", "25"])
    tails.invert_xaxis()
    tails.legend()
    return figure


def write_walk_forward(
    folder: Path, summary: dict[str, Any], table: pd.DataFrame, promised: np.ndarray
) -> None:
    shown = table.assign(written=table["written"].dt.strftime("%Y-%m-%d"))
    write_text(folder / "windows.csv", csv_text(list(shown), shown.itertuples(index=False)))
    save(_figure(summary, table, promised), folder / "walk_forward.png")
    write_json(folder / "summary.json", summary)
