"""Fit a market to daily closing prices, for `market=NAME` to train on.

  python -m hedging.calibrate
  python -m hedging.calibrate prices=closes.csv rates=DTB3.csv name=mine assets=JPM,BAC start=2016

  prices     a CSV, Excel, JSON or Parquet file, a folder, a wildcard or a list; without it, the
             S&P 500 and NASDAQ that arch ships, as the market `indices`
  tickers    download these from Yahoo Finance instead (needs yfinance)
  name       what to call the market
  model      heston_nandi, or gjr for fat tails; with premium_shrinkage and synchronize
  quotes     option prices or implied volatilities, for model=surface; with quote_date if need be
  rates      a file of risk-free rates; or `rate`, a constant daily one
  rate_unit  percent (a year), annual or daily, where it cannot be told
  assets, start, end                   which columns and dates to use
  dayfirst, decimal, encoding, sheet, column, rate_column   for a file that is ambiguous
  output_dir

The last line on stdout is the market's file.
"""

from typing import Any

from hedging import cli


def job(config: dict[str, Any]) -> cli.Outcome:
    from hedging.core.storage import read_json
    from hedging.markets import DccGjr
    from hedging.reporting.fit_summary import fit_table, residual_figure
    from hedging.reporting.style import save
    from hedging.reporting.surface_summary import smile_figure, surface_lines
    from hedging.runs.workspace import split_workspace
    from hedging.workflows import calibrate as calibration

    workspace, config = split_workspace(config)
    fit = calibration.calibrate(config)
    path, folder = calibration.store(fit, workspace.root)
    if isinstance(fit, calibration.SurfaceFit):
        save(smile_figure(fit.quoted.surfaces), folder / "smiles.png")
        hint = (
            f"smiles.png, surfaces.csv and fit.json are in {folder}. Train on it with "
            f"market={fit.market.name} objective=static"
        )
        return cli.Outcome(
            f"{surface_lines(fit.market, read_json(folder / 'fit.json'))}\n\n{hint}\n{path}"
        )
    save(residual_figure(fit), folder / "residuals.png")
    hint = f"Residual plots and fit.json are in {folder}. Train on it with market={fit.market.name}"
    if isinstance(fit.market, DccGjr):  # its nested CVaR is soon that of a covered position
        hint += " objective=static"
    return cli.Outcome(f"{fit_table(fit)}\n\n{hint}\n{path}")


if __name__ == "__main__":
    cli.main("calibrate", __doc__, job)
