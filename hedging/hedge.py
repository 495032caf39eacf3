"""Print the shares to hold and to trade today, for a contract that you sold or bought.

  python -m hedging.hedge prices=closes.csv contract=barrier shares=1000 strike=59510 \\
      barrier=68000 written_on=2024-03-13 expires_on=2024-06-21 trades=blotter.csv
  python -m hedging.hedge run=FOLDER prices=closes.csv days_left=100 position=[12,80] options=50

Without run=, it calibrates to the prices and trains a hedge for exactly that contract. Later calls
reuse it. Keys of hedging.train, such as transaction_cost, and of hedging.calibrate then apply too.

  prices      daily closes up to today, in any form that hedging.calibrate reads
  quotes      option prices or implied volatilities up to today, to hedge on the market's surface
  contract    call, put, asian, lookback, barrier, digital, worst_of, autocall
  shares      of each asset in one option; options says how many (1), and side, sold or bought
  strike, barrier, cash, coupon, coupon_level, call_level, principal   in money, for one option
  option, knock, watched, underlying                                   as in hedging.train
  written_on, expires_on, observations   dates, year first; days_left may stand for expires_on
  exchange    such as XNYS, if the file's holidays do not tell
  position    the shares now held (none); or trades, a broker's file of them
  splits, dividends   that the prices do not show, as AAA:2024-03-20:2
  risk_paths  paths for the risk that is left (4,000 with a term sheet, else none)
  json        true for JSON on stdout
  assets, end, dayfirst, decimal, encoding, sheet   as for hedging.calibrate
"""

import json
from typing import Any

from hedging import cli


def job(config: dict[str, Any]) -> cli.Outcome:
    from hedging.cli import machine
    from hedging.reporting.advice_summary import advice_table
    from hedging.runs.workspace import split_workspace
    from hedging.workflows.hedge import Hedge

    hedge = Hedge(*split_workspace(config))
    advice = hedge.advise(machine.claim(hedge.workspace))
    return cli.Outcome(json.dumps(advice, indent=2) if hedge.request.json else advice_table(advice))


if __name__ == "__main__":
    cli.main("hedge", __doc__, job)
