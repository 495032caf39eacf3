"""Train a hedge, test it beside the baselines, and log it to MLflow.

  python -m hedging.train scoring=arctan alpha=0.99
  python -m hedging.train -m scoring=log,arctan objective=dynamic,static
  python -m hedging.train sweeps=fitted

  market            banks, heston_nandi, gbm, heston, merton, rough_bergomi, scenarios (with
                    market.file), or a name from hedging.calibrate
  contract          call, put, asian, lookback, barrier, digital, worst_of, autocall, book; with
                    contract.strike, .days, .weights and .quantity
  objective         dynamic, static
  review_every      days between reviews of the dynamic risk: 1 is the paper's, and 21 gives a
                    time-consistent hedge worth trading
  risk              cvar, entropic (risk.aversion), mean_cvar (risk.weight), expectile, quadratic,
                    semi_quadratic
  alpha             the level, strictly between 0 and 1 (0.95)
  scoring           log, power03, arcsinh, arctan, rational, arcsin
  trainer           fitted, induction, paper, quick, smoke
  network           mlp, gru
  hedges            stock, option, options, variance_swap; with trade_every and observe_pnl
  transaction_cost  0.001 is 0.1%
  seed, device, output_dir, name, overwrite

The last line on stdout is the run's folder. The same command resumes an unfinished run and reuses
a finished one.
"""

from typing import Any

from hedging import cli


def job(config: dict[str, Any]) -> cli.Outcome:
    from hedging.cli import machine
    from hedging.reporting.run_summary import result_table
    from hedging.runs.agent import Agent
    from hedging.runs.config import Spec
    from hedging.runs.schema import outside_classes
    from hedging.runs.workspace import split_workspace, take
    from hedging.workflows import train as training
    from hedging.workflows.results import tuning_metric

    workspace, config = split_workspace(config)
    options = take(training.Options, config)
    spec = Spec.from_config(config, workspace.classes)
    device = machine.claim(workspace, spec.trainer.uses_many_threads)
    folder, fresh, link = training.train(spec, workspace, options, device)
    text, metric = result_table(folder), None
    if options.metric:
        agent = Agent.load(folder, device, [*workspace.classes, *outside_classes(spec)])
        metric = tuning_metric(agent, folder, options.metric)
        text += f"\n{options.metric}, apart from the test's paths: {metric:.4f}"
    return cli.Outcome(f"{text}\n{folder.path}", not fresh, link, metric)


def identify(config: dict[str, Any]) -> str:
    from hedging.runs.config import Spec
    from hedging.runs.workspace import split_workspace, take
    from hedging.workflows.train import Options

    workspace, config = split_workspace(config)
    name = take(Options, config).name
    return f"{workspace} {name} {Spec.from_config(config, workspace.classes).identity}"


if __name__ == "__main__":
    cli.main("train", __doc__, job, identify=identify)
