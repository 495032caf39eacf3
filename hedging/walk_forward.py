"""Refit and retrain every few years, test on what follows, and set the promise beside the outcome.

  python -m hedging.walk_forward fit_years=8 refit_years=4
  python -m hedging.walk_forward prices=closes.csv "baskets=JPM,BAC;KO,PEP" hydra/launcher=parallel

  prices       daily closes, in any form that hedging.calibrate reads; with start and end
  baskets      the assets of each, with commas between them and semicolons between baskets
  fit_years    of prices behind each fit (10)
  refit_years  for which each fit and its hedge are used (2)
  stride       trading days between the dates on which the option is written (5)
  model        gjr or heston_nandi, beside the other one's delta hedge; with quotes, surface
  quotes       option prices or implied volatilities: options are then sold at the market's prices
  and the keys of hedging.train, with objective=static and contract.days=63 as defaults

The last line on stdout is a folder with summary.json, windows.csv and a plot. The same command
resumes.
"""

from typing import Any

from hedging import cli


def cells(config: dict[str, Any]) -> int:
    from hedging.workflows.walk_forward import WalkForward

    return len(WalkForward(config).periods)


def job(config: dict[str, Any]) -> cli.Outcome:
    from hedging.cli import machine
    from hedging.reporting.walk_forward_summary import walk_forward_table
    from hedging.workflows.walk_forward import WalkForward

    study = WalkForward(config)
    if study.request.cell is None:
        folder, summary = study.pool()
        return cli.Outcome(f"{walk_forward_table(summary)}\n{folder}")
    period = study.periods[study.request.cell]
    fresh = study.test(period, machine.claim(study.workspace))
    return cli.Outcome(str(period), reused=not fresh)


if __name__ == "__main__":
    cli.main("walk_forward", __doc__, job, cells)
