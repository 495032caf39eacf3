"""Replay a run's hedge and the baselines on historical prices.

  python -m hedging.backtest run=FOLDER prices=closes.csv

  run      a finished run's folder
  prices   a CSV, Excel, JSON or Parquet file, a folder, a wildcard or a list; without it, the
           S&P 500 and NASDAQ that arch ships
  quotes   option prices or implied volatilities, for a run on a surface
  rules    hedges of your own to set beside the baselines, as desk.StopLoss
  stride   trading days between the dates on which the option is written (21)
  burn_in  days of prices that only settle the variances and correlations (60)
  assets   the columns that stand for the run's assets, if their names differ
  start, end, dayfirst, decimal, encoding, sheet   as for hedging.calibrate

The last line on stdout is a folder with windows.csv, positions.csv, summary.json and a plot.
"""

from typing import Any

from hedging import cli


def job(config: dict[str, Any]) -> cli.Outcome:
    from hedging.cli import machine
    from hedging.data.cells import Hints
    from hedging.data.prices import Selection
    from hedging.reporting.backtest_summary import backtest_table
    from hedging.runs.agent import Agent, rules_from
    from hedging.runs.folder import RunFolder
    from hedging.runs.schema import parse
    from hedging.runs.workspace import split_workspace, take
    from hedging.workflows import backtest as backtesting

    workspace, config = split_workspace(config)
    selection, hints = take(Selection, config), take(Hints, config)
    rules, request = rules_from(config.pop("rules")), parse(backtesting.Request, config, "")
    agent = Agent.load(RunFolder.at(request.run), machine.claim(workspace), workspace.classes)
    result = backtesting.backtest(agent, request, selection, hints, rules)
    return cli.Outcome(f"{backtest_table(result.summary)}\n{result.folder}")


if __name__ == "__main__":
    cli.main("backtest", __doc__, job)
