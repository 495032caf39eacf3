"""Print the link that opens the comparison of runs in MLflow's UI.

  python -m hedging.ui port=5000

  port  the one on which `make ui` serves the store
  output_dir, tracking.uri, tracking.experiment

It also mends the store's paths to artifacts, if output_dir was moved.
"""

from typing import Any

from hedging import cli


def job(config: dict[str, Any]) -> cli.Outcome:
    from hedging.runs.workspace import split_workspace
    from hedging.tracking import store

    workspace, config = split_workspace(config)
    with store.opened(workspace) as client:
        experiment = store.experiment(client, workspace)
    return cli.Outcome(store.comparison_link(workspace, experiment, config["port"]))


if __name__ == "__main__":
    cli.main("ui", __doc__, job)
