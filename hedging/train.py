"""Train a hedge, test it beside the baselines, and log it to MLflow.

  python -m hedging.train scoring=arctan alpha=0.99
  python -m hedging.train -m scoring=log,arctan objective=dynamic,static
  python -m hedging.train sweeps=quick

  market            banks, heston_nandi, gbm, or a name from hedging.calibrate
  contract          call, put; with contract.strike, contract.days, contract.weights
  objective         dynamic, static
  alpha             the CVaR level, strictly between 0 and 1 (0.95)
  scoring           log, power03, arcsinh, arctan, rational, arcsin
  trainer           quick, paper, induction, smoke
  transaction_cost  0.001 is 0.1%
  seed, device, output_dir, name, overwrite

The last line on stdout is the run's folder. The same command resumes an unfinished run and reuses
a finished one.
"""

from typing import Any

from hedging.runs import cli


def job(config: dict[str, Any]) -> cli.Outcome:
    from hedging.reporting.run_summary import illustrate, result_table
    from hedging.runs import machine, training
    from hedging.runs.config import Spec, split_workspace, take

    workspace, config = split_workspace(config)
    options = take(training.Options, config)
    spec = Spec.from_config(config)
    trained = training.train(spec, workspace, options, machine.claim(workspace), illustrate)
    folder = training.folder_of(spec, workspace)
    return cli.Outcome(f"{result_table(folder)}\n{folder.path}", reused=not trained)


if __name__ == "__main__":
    cli.main("train", __doc__, job)
