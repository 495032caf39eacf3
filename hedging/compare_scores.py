"""Test whether saturating scores make the critic underestimate, where the truth is known.

  python -m hedging.compare_scores
  python -m hedging.compare_scores days=252 critic.groups=18 epochs=100

It freezes the delta hedge on `gbm` and trains Algorithm 1's critic under each score, once with the
paper's SGD and once with step sizes matched to the log score's, beside the exact nested CVaR.

  alpha, days, volatility, offset, epochs, seed, critic.*, device, output_dir

The last line on stdout is a folder with results.json and a plot.
"""

from typing import Any

from hedging import cli


def job(config: dict[str, Any]) -> cli.Outcome:
    from hedging.cli import machine
    from hedging.reporting.score_study_summary import study_figure, study_table
    from hedging.reporting.style import save
    from hedging.runs.schema import parse
    from hedging.runs.workspace import split_workspace
    from hedging.workflows import compare_scores as score_study

    workspace, config = split_workspace(config)
    request = parse(score_study.Request, config, "")
    folder, results = score_study.study(request, workspace.root, machine.claim(workspace))
    save(study_figure(results), folder / "critics.png")
    return cli.Outcome(f"{study_table(results)}\n{folder}")


if __name__ == "__main__":
    cli.main("compare_scores", __doc__, job)
