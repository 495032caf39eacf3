"""One run's table and plots."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from hedging.evaluation.terminal import level_key, percent
from hedging.reporting.style import canvas, colour, display, number, save, text_table
from hedging.runs.folder import OWN_POLICY, RunFolder
from hedging.runs.storage import read_json, read_tensors


def result_table(folder: RunFolder) -> str:
    result = read_json(folder.result)
    own, keys = level_key(result["alpha"]), list(result["terminal"]["cvar"])
    rows = []
    for name, row in {OWN_POLICY: result["terminal"], **result["baselines"]}.items():
        figures = [row["mean"], row["std"], *row["cvar"].values()]
        low, high = row["intervals"]["cvar"][own]
        rows.append([display(name), *(f"{x:.2f}" for x in figures), f"{low:.2f} to {high:.2f}"])
    header = [f"{result['paths']:,} paths", "mean P&L", "std", *(f"CVaR{percent(k)}" for k in keys)]
    lines = [text_table([*header, f"CVaR{percent(own)} interval"], rows)]
    lines.append(f"premium {result['premium']:.2f}")
    if "dynamic_risk" in result:
        lines[-1] += f"; dynamic risk {result['dynamic_risk']:.2f} by the run's own critic"
        lines[-1] += " (hedging.validate checks it)"
    return "\n".join(lines)


def validation_table(validations: Iterable[dict[str, Any]]) -> str:
    validations = list(validations)
    keys = ["critic", "nested", "lower_bound", "lower_bound_se", "exact", "exact_optimum"]
    keys = [key for key in keys if any(key in validation for validation in validations)]
    rows = [[display(v["policy"]), *(number(v.get(key)) for key in keys)] for v in validations]
    words = [f"{display(v['policy'])}: {line}" for v in validations for line in v["verdicts"]]
    return "\n".join([text_table(["dynamic risk", *keys], rows), *words])


def curve(history: list[dict[str, float]], key: str) -> tuple[list[float], list[float]]:
    rows = [row for row in history if key in row]
    return [row["epoch"] for row in rows], [row[key] for row in rows]


def illustrate(folder: RunFolder) -> None:
    """Draw the plots that the folder lacks."""
    if not (path := folder.path / "pnl.png").exists():
        losses, figure = read_tensors(folder.losses), canvas(6, 3.5)
        axes = figure.subplots()
        shown = {name: -losses[name].numpy() for name in (OWN_POLICY, "delta", "whalley_wilmott")}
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
            "test/critic",
            "test/cvar",
        )
        keys = [key for key in wanted if key in history[-1]]
        figure = canvas(3 * len(keys), 2.8)
        for axes, key in zip(figure.subplots(1, len(keys), squeeze=False)[0], keys, strict=True):
            axes.plot(*curve(history, key))
            axes.set(title=key, xlabel="epoch")
        save(figure, path)
