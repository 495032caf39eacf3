"""Print the shares to hold and to trade today, for the writer of a run's option.

  python -m hedging.hedge run=FOLDER prices=closes.csv days_left=100 position=[12,80] options=50
  python -m hedging.hedge run=FOLDER prices=closes.csv shares=[100,400] strike=35000 \\
      written_on=2024-01-02 expires_on=2024-04-02 trades=trades.csv

  run         a finished run's folder
  prices      daily closes up to today, in any form that hedging.calibrate reads
  shares, strike, written_on, expires_on   the contract as on its term sheet
  days_left   trading days from the last close to expiry, in place of expires_on
  position    the shares now held, in the run's order of assets (none)
  trades      or a file of the shares traded so far, by date and asset
  options     how many were written (1). Without shares=, each is on assets rebased to 100
  written_at  the prices to rebase by (those on the day it was written)
  risk_paths  paths for the risk that is left (4,000 with a term sheet, else none)
  json        true for JSON on stdout
  assets, end, dayfirst, decimal, encoding, sheet   as for hedging.calibrate

It warns when today's state lies outside those that the run was trained on.
"""

import json
from typing import Any

from hedging import cli


def job(config: dict[str, Any]) -> cli.Outcome:
    from hedging.cli import machine
    from hedging.core.console import warn
    from hedging.data.cells import Hints
    from hedging.data.prices import Selection
    from hedging.reporting.advice_summary import advice_table
    from hedging.runs.agent import Agent
    from hedging.runs.folder import RunFolder
    from hedging.runs.schema import parse
    from hedging.runs.workspace import split_workspace, take
    from hedging.workflows import hedge as advice
    from hedging.workflows.term_sheet import Terms

    workspace, config = split_workspace(config)
    selection, hints = take(Selection, config), take(Hints, config)
    terms = take(Terms, config)
    request = parse(advice.Request, config, "")
    agent = Agent.load(RunFolder.at(request.run), machine.claim(workspace), workspace.classes)
    result = advice.advise(agent, request, terms, selection, hints)
    for message in result["warnings"]:
        warn(message)
    return cli.Outcome(json.dumps(result, indent=2) if request.json else advice_table(result))


if __name__ == "__main__":
    cli.main("hedge", __doc__, job)
