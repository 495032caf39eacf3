"""The score study's table and plot."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hedging.core.console import text_table
from hedging.reporting.style import canvas, colour, styled

TITLES = {"paper": "the paper's SGD", "matched": "step sizes matched"}


def study_table(results: dict[str, Any]) -> str:
    """Means over the last quarter of the epochs: a reading jumps whenever a shift does."""
    exact, arms = results["exact"], results["readings"]
    rows = []
    for score in arms["paper"]:
        late = [np.mean(arm[score][3 * len(arm[score]) // 4 :]) for arm in arms.values()]
        rows.append([score, *(f"{x:.2f} ({x / exact - 1:+.0%})" for x in late)])
    return f"{text_table(['critic', *map(TITLES.__getitem__, arms)], rows)}\nexact {exact:.2f}"


@styled()
def study_figure(results: dict[str, Any]) -> Figure:
    figure = canvas(9, 3.4)
    for axes, (name, arm) in zip(
        figure.subplots(1, 2, sharey=True), results["readings"].items(), strict=True
    ):
        for score, readings in arm.items():
            axes.plot(readings, color=colour(score), label=score)
        axes.axhline(results["exact"], color="black", linestyle="--", label="exact")
        axes.set(title=TITLES[name], xlabel="epoch")
    figure.axes[0].set_ylabel("dynamic risk of the delta hedge")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
    return figure
