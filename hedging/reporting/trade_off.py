"""The figure of terminal against dynamic risk."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import ScalarFormatter

from hedging.evaluation.terminal import level_key, percent
from hedging.reporting.estimates import (
    cell_figure,
    cell_validations,
    known_mean,
    nested_risk,
    validated,
)
from hedging.reporting.study import Study
from hedging.reporting.style import canvas, colour, literal, styled
from hedging.reporting.words import display
from hedging.risk.cvar import cvar

MARKERS = "os^vP"
OFF_SCALE = 30


class Point(NamedTuple):
    label: str
    colour: str
    marker: str
    terminal: float
    dynamic: float  # the nested estimate, or the bound where that is larger and not confirmed
    bound: float
    confirmed: bool


def _points(study: Study, alpha: float) -> list[Point]:
    """One for each cell and baseline that was validated at this level, or has a critic."""
    points = []

    def add(label: str, model: str, marker: str, x: float, checks: list[dict[str, Any]]) -> None:
        nested, bound, remarks = validated(checks)
        if (exact := known_mean([check.get("exact") for check in checks])) is not None:
            points.append(Point(label, colour(model), marker, x, exact, exact, True))
        elif bound is not None:
            confirmed, y = "nested" not in remarks, bound.value if nested is None else nested
            y = y if confirmed else max(y, bound.value)
            points.append(Point(label, colour(model), marker, x, y, bound.value, confirmed))

    for cell in study.cells:
        if cell.alpha == alpha and cell.measure == "cvar" and cell.review_every == 1:
            marker = MARKERS[study.trainer_number(cell) % len(MARKERS)]
            terminal = cell_figure(cell, level_key(alpha)).value
            add(literal(study.name(cell)), cell.model, marker, terminal, cell_validations(cell))
            if (own := nested_risk(cell)) and not own[1]:
                label = literal(f"{study.name(cell)}, by its own critic")
                points.append(Point(label, colour(cell.model), "x", terminal, own[0], own[0], True))
    for name in study.baseline_rows:
        terminal = float(cvar(study.baseline_losses[name], alpha))
        add(display(name), name, "D", terminal, [study.baseline_validation(name, alpha)])
    return points


def _place(axes: Axes, points: list[Point]) -> None:
    # An unhedged option's risk can be in the millions, and would flatten all the rest.
    heights = [abs(point.dynamic) for point in points]
    ceiling = 1.4 * max(x for x in heights if x <= OFF_SCALE * min(heights))
    for point in points:
        place = point.terminal, min(point.dynamic, ceiling)
        fill = point.colour if point.confirmed else "none"
        axes.plot(*place, point.marker, color=point.colour, markerfacecolor=fill)
        if not point.confirmed:
            axes.vlines(point.terminal, min(point.bound, ceiling), place[1], point.colour, ":")
        if point.dynamic > ceiling:
            side = 1 if point.terminal < np.median([p.terminal for p in points]) + 1e-9 else -1
            style: dict[str, Any] = {"ha": "left" if side > 0 else "right", "va": "center"}
            text, offset = f"{point.dynamic:.1g} ↑", (6 * side, 0)
            axes.annotate(text, place, offset, textcoords="offset points", fontsize=8, **style)
    if min(point.terminal for point in points) > 0:
        axes.set(xscale="log")
        low, high = axes.get_xlim()
        axes.set_xticks([x for x in (1, 2, 3, 5, 10, 20, 50, 100) if low < x < high])
        axes.xaxis.set_major_formatter(ScalarFormatter())
        axes.tick_params(axis="x", which="minor", labelbottom=False)


def drawn_levels(study: Study) -> list[float]:
    return [alpha for alpha in study.alphas if _points(study, alpha)]


@styled()
def terminal_against_dynamic(study: Study) -> Figure:
    levels = drawn_levels(study)
    columns = min(len(levels), 2)
    rows = math.ceil(len(levels) / columns)
    figure, entries = canvas(4.2 * columns + 3.5, 3.4 * rows), {}
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes, alpha in zip(panels, levels, strict=False):
        axes.set(title=f"α = {percent(alpha)}%", xlabel="terminal CVaR", ylabel="risk nested daily")
        _place(axes, points := _points(study, alpha))
        for point in points:
            sign = Line2D([], [], linestyle="", marker=point.marker, color=point.colour)
            entries[point.label] = sign
    for axes in panels[len(levels) :]:
        axes.set_axis_off()
    if entries:
        figure.legend(entries.values(), entries, loc="outside right upper")
    return figure
