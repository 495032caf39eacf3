"""Measure the true dynamic risk of a finished run, and check its critic.

  python -m hedging.validate run=FOLDER
  python -m hedging.validate run=FOLDER policy=delta
  python -m hedging.validate run=all policy=all hydra/launcher=joblib

  run              a run's folder; several with -m; `all` for every finished run in output_dir
  policy           run, no_hedge, delta, whalley_wilmott, covered_call (or covered_put), all
  rules            hedges of your own to judge too, as desk.StopLoss
  review_every     days between reviews of the risk (the run's own)
  nested.sampling  stressed, or on_policy for the paper's states
  seed, exact, overwrite, device, output_dir

It writes validation.json in the run's folder, and adds the figures to its MLflow entry.
"""

from typing import Any

from hedging import cli


def job(config: dict[str, Any]) -> cli.Outcome:
    from hedging.cli import machine
    from hedging.reporting.run_summary import validation_table
    from hedging.runs.agent import rules_from
    from hedging.runs.schema import parse
    from hedging.runs.workspace import split_workspace
    from hedging.workflows import validate as validation

    workspace, config = split_workspace(config)
    rules, request = rules_from(config.pop("rules")), parse(validation.Request, config, "")
    files, measured = validation.validate(request, workspace, machine.claim(workspace), rules)
    return cli.Outcome(f"{validation_table(files.values())}\n{next(iter(files))}", not measured)


if __name__ == "__main__":
    cli.main("validate", __doc__, job)
