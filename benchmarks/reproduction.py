"""Plots `trainer=paper` runs over the training logs published with the paper.

python -m benchmarks.reproduction paper_training_curves.csv OUT.png LABEL=RUN_FOLDER ...
"""

import sys
from pathlib import Path

import pandas as pd

from hedging.core.storage import read_json, read_tensors
from hedging.reporting.style import canvas, save
from hedging.runs.folder import RunFolder

PANELS = (
    ("test/cvar_95", "cvar_95", "terminal CVaR95"),
    ("test/critic", "critic_value_net_of_premium", "critic, net of the premium"),
    ("train/critic_loss", "critic_loss", "critic's mean score"),
)


def history(folder):
    """An unfinished run has it in its checkpoint."""
    rows = (
        read_json(folder.history)["epochs"]
        if folder.finished
        else read_tensors(folder.checkpoint)["history"]
    )
    return pd.DataFrame(rows).set_index("epoch")


def main(published, target, *runs):
    ours = {
        label: history(RunFolder.at(path))
        for label, _, path in (run.rpartition("=") for run in runs)
    }
    last = max(table.index[-1] for table in ours.values())
    theirs = pd.read_csv(published).query(
        "alpha == 0.95 and scoring in ('log', 'power03', 'arcsinh')"
    )
    figure = canvas(11, 3.6)
    for axes, (key, column, title) in zip(figure.subplots(1, 3), PANELS, strict=True):
        for label, table in ours.items():
            axes.plot(table[key].dropna(), label=label)
        for marker, (score, rows) in zip(
            "sox", theirs[theirs["epoch"] <= last].groupby("scoring"), strict=True
        ):
            style = {"color": "black", "fillstyle": "full" if score == "log" else "none"}
            axes.plot(rows["epoch"], rows[column], marker, label=f"published, {score}", **style)
        axes.set(title=title, xlabel="epoch")
    figure.axes[2].set_yscale("log")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    save(figure, Path(target))


if __name__ == "__main__":
    main(*sys.argv[1:])
