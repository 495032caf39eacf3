"""Terminal against nested risk, for reviews from daily to never."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from hedging.evaluation.terminal import level_key, percent
from hedging.reporting.estimates import best_known, cell_figure, known_mean, nested_risk
from hedging.reporting.study import Cell, Study
from hedging.reporting.style import canvas, colour, styled
from hedging.reporting.words import how_often

TICKS = (0.2, 0.5, 1, 2, 3, 5, 10, 20, 50, 100, 200, 500)


def by_period(study: Study) -> dict[int, Cell]:
    """One cell for each period, with the contract's whole life for the static hedge."""
    days, found = study.spec.contract.days, dict[int, Cell]()
    for cell in study.featured:
        if cell.measure == "cvar":
            found.setdefault(days if cell.objective == "static" else cell.review_every, cell)
    return dict(sorted(found.items()))


@styled()
def reviews(study: Study) -> Figure:
    alpha, days, figure = study.featured[0].alpha, study.spec.contract.days, canvas(7.6, 4.8)
    axes, premium, own = figure.subplots(), study.first.result["premium"] or 0.0, []
    label: dict[str, Any] = {"textcoords": "offset points", "va": "center", "fontsize": 9}
    for every, cell in by_period(study).items():
        found, words = nested_risk(cell), f"reviewed {how_often(every)}"
        if every == days:  # nested once, it is the terminal risk from the fixed start
            least = known_mean([record.result.get("least_premium") for record in cell.records])
            found, words = (None if least is None else (least, True)), "never reviewed (static)"
        if found:
            own.append(point := (cell_figure(cell, level_key(alpha)).value, found[0] - premium))
            fill = colour("log") if found[1] else "white"
            axes.plot(*point, "o", color=colour("log"), markerfacecolor=fill, zorder=3)
            axes.annotate(words, point, (10, -4), color=colour("log"), **label)
    axes.plot(*zip(*own, strict=True), color=colour("log"), label="trained for that period")
    if "delta" in study.baseline_rows:
        terminal, heights = study.baseline_cvar("delta", alpha), []
        for every in by_period(study):
            if risk := best_known([study.periodic_validation("delta", alpha, every)]):
                heights.append(risk - premium)
                axes.annotate(
                    how_often(every),
                    (terminal, heights[-1]),
                    (-8, 0),
                    ha="right",
                    color=colour("delta"),
                    **label,
                )
        axes.plot(
            [terminal] * len(heights),
            heights,
            "D:",
            color=colour("delta"),
            label="delta hedge, judged at that period",
        )
    if min((min(point) for point in own), default=0) > 0:
        axes.set(xscale="log", yscale="log")
        axes.margins(0.3, 0.06)
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            axis.set_ticks([x for x in TICKS if low < x < high])
            axis.set_major_formatter(ScalarFormatter())
            axis.set_minor_formatter(NullFormatter())
    worst = f"{100 - float(percent(alpha)):g}%"
    axes.set_xlabel(f"Terminal risk: the mean loss at expiry in the worst {worst} of outcomes")
    axes.set_ylabel(f"Nested risk: the loss if each period\nis among its worst {worst}")
    axes.set_title("Lower left is better. Losses are net of the premium")
    axes.legend(loc="lower right")
    return figure
