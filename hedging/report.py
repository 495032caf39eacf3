"""Build one page of tables and figures from the runs in output_dir.

  python -m hedging.report
  python -m hedging.report output_dir=study clock=rescaled

  clock  for shorter maturities: true, or rescaled as in the paper's table
  rules  hedges of your own to set beside the baselines, as desk.StopLoss
  output_dir, device

The last line on stdout is the page, OUTPUT_DIR/report/index.html. CSV and LaTeX tables and PNG and
PDF figures lie beside it.
"""

from typing import Any

from hedging import cli
from hedging.core.errors import require_choice


def job(config: dict[str, Any]) -> cli.Outcome:
    from hedging.cli import machine
    from hedging.runs.agent import rules_from
    from hedging.runs.workspace import split_workspace
    from hedging.workflows.report import CLOCKS, build_report

    workspace, config = split_workspace(config)
    clock = str(config.pop("clock")).lower()  # Hydra reads a bare `true` as a boolean
    require_choice("clock", clock, CLOCKS)
    rules = rules_from(config.pop("rules"))
    for key in config:
        require_choice("a key", key, ("clock", "output_dir", "device", "threads"))
    return cli.Outcome(
        str(build_report(workspace.root, clock, machine.claim(workspace), workspace.classes, rules))
    )


if __name__ == "__main__":
    cli.main("report", __doc__, job)
