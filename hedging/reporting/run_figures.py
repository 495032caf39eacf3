"""One run's plots."""

import numpy as np

from hedging.core.storage import read_json, read_tensors
from hedging.reporting.style import canvas, colour, save, styled
from hedging.reporting.words import display
from hedging.runs.folder import OWN_POLICY, RunFolder

PLOTTED = (OWN_POLICY, "delta", "whalley_wilmott", "buy_and_hold")


def curve(history: list[dict[str, float]], key: str) -> tuple[list[float], list[float]]:
    rows = [row for row in history if key in row]
    return [row["epoch"] for row in rows], [row[key] for row in rows]


@styled()
def illustrate(folder: RunFolder) -> None:
    """Draw the plots that the folder lacks."""
    if not (path := folder.path / "pnl.png").exists():
        losses, figure = read_tensors(folder.losses), canvas(6, 3.5)
        axes = figure.subplots()
        shown = {name: -losses[name].numpy() for name in PLOTTED if name in losses}
        edges = np.histogram_bin_edges(
            np.quantile(np.concatenate(list(shown.values())), [0.001, 0.999]).astype(float), 80
        )
        for name, pnl in shown.items():
            axes.hist(pnl, edges.tolist(), histtype="step", color=colour(name), label=display(name))
        axes.set(xlabel="terminal P&L", ylabel="paths")
        axes.legend()
        save(figure, path)
    if not (path := folder.path / "training.png").exists():
        history = read_json(folder.history)["epochs"]
        wanted = (
            "train/critic_loss",
            "train/actor_loss",
            "train/value",
            "train/exceedance_rate",
            "test/critic",
            "test/cvar",
        )
        keys = [key for key in wanted if key in history[-1]]
        figure = canvas(3 * len(keys), 2.8)
        for axes, key in zip(figure.subplots(1, len(keys), squeeze=False)[0], keys, strict=True):
            axes.plot(*curve(history, key))
            axes.set(title=key, xlabel="epoch")
        save(figure, path)
