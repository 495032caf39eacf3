"""A backtest's table, files and plot."""

from typing import Any

from matplotlib.figure import Figure

from hedging.core.console import text_table
from hedging.core.storage import write_json, write_text
from hedging.evaluation.backtest import Backtest
from hedging.evaluation.choice import NO_HEDGES, Choice
from hedging.evaluation.terminal import percent
from hedging.reporting.formats import csv_text
from hedging.reporting.run_figures import PLOTTED
from hedging.reporting.style import canvas, colour, save, styled
from hedging.reporting.words import display
from hedging.runs.folder import OWN_POLICY


def with_interval(row: dict[str, Any], key: str) -> str:
    bounds = row["intervals"] and row["intervals"][key]
    return f"{row[key]:.2f}" + (f" ({bounds[0]:.2f} to {bounds[1]:.2f})" if bounds else "")


def yearly_table(summary: dict[str, Any]) -> str:
    years = summary["by_year"]
    names = [x for x in next(iter(years.values())) if x not in ("windows", *NO_HEDGES)]
    rows = [
        [year, str(row["windows"]), *(f"{row[x]:.2f}" for x in names)]
        for year, row in years.items()
    ]
    return text_table(
        [f"CVaR{percent(summary['alpha'])} by year", "windows", *map(display, names)], rows
    )


def backtest_table(summary: dict[str, Any]) -> str:
    against = "delta" if "delta" in summary["policies"] else "buy_and_hold"
    keys = ("mean", "std", "cvar", f"mean_over_{against}")
    header = [
        "",
        "mean P&L",
        "std",
        f"CVaR{percent(summary['alpha'])}",
        f"mean over {against.replace('_', ' ')}'s",
        "turnover",
        "costs",
    ]
    rows = [
        [
            display(name),
            *(with_interval(row, key) for key in keys),
            f"{row['turnover']:.0f}",
            f"{row['costs']:.2f}",
        ]
        for name, row in summary["policies"].items()
    ]
    lines = [
        f"{summary['windows']} windows, {summary['first_date']} to {summary['last_date']}; "
        f"{summary['windows_in_calibration_period']} overlap the calibration period",
        text_table(header, rows),
    ]
    lines += [yearly_table(summary)] * (len(summary["by_year"]) > 1)
    lines += [str(Choice(**summary["choice"]))] if summary["choice"] else []
    if summary["policies"][OWN_POLICY]["intervals"] is None:
        lines.append("There are too few separate windows for intervals.")
    if tests := summary["daily_var"]:
        every = tests["review_every"]
        name, unit = ("daily", "days") if every == 1 else (f"{every}-day", "periods")
        words = [
            f"{name} VaR exceeded on {tests['exceedances']} of {tests['days']} {unit} "
            f"({tests['expected']:.0f} expected)"
        ]
        words += [
            f"{n.title()} p = {tests[n]['p_value']:.3f}"
            for n in ("kupiec", "christoffersen")
            if n in tests
        ]
        lines.append("; ".join(words))
    return "\n".join(lines)


@styled()
def _figure(backtest: Backtest) -> Figure:
    figure, written = canvas(8, 5.5), backtest.dates[list(backtest.starts)]
    pnl, costs = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    for name in filter(backtest.replays.get, PLOTTED):
        pnl.plot(
            written, backtest.replays[name].pnl.cpu(), ".-", color=colour(name), label=display(name)
        )
        costs.plot(written, backtest.replays[name].costs.cpu(), ".-", color=colour(name))
    if any(backtest.in_sample):
        seen = written[backtest.in_sample]
        pnl.axvspan(seen[0], seen[-1], color="grey", alpha=0.1, label="overlaps the calibration")
    pnl.set(ylabel="P&L at expiry, assets rebased to 100")
    costs.set(ylabel="trading costs", xlabel="date the option is written")
    pnl.legend()
    return figure


def write_backtest(backtest: Backtest) -> None:
    dates, folder = backtest.dates.strftime("%Y-%m-%d").tolist(), backtest.folder
    windows = [
        [name, dates[start], dates[start + backtest.days], seen, *figures]
        for name, one in backtest.replays.items()
        for start, seen, *figures in zip(
            backtest.starts,
            backtest.in_sample,
            one.pnl.tolist(),
            one.turnover.tolist(),
            one.costs.tolist(),
            strict=True,
        )
    ]
    header = ["policy", "written", "expiry", "in_calibration_period", "pnl", "turnover", "costs"]
    write_text(folder / "windows.csv", csv_text(header, windows))
    held = backtest.replays[OWN_POLICY].positions.permute(2, 1, 0).tolist()
    positions = [
        [dates[start], dates[start + day], *shares]
        for start, window in zip(backtest.starts, held, strict=True)
        for day, shares in enumerate(window)
    ]
    write_text(folder / "positions.csv", csv_text(["written", "date", *backtest.assets], positions))
    save(_figure(backtest), folder / "backtest.png")
    write_json(folder / "summary.json", backtest.summary)
