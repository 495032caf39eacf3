"""The figures of a study."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import ScalarFormatter
from scipy.ndimage import gaussian_filter1d

from hedging.evaluation.behaviour import maturities
from hedging.evaluation.terminal import level_key
from hedging.markets.base import DAYS_PER_YEAR
from hedging.reporting.run_summary import curve
from hedging.reporting.study import Cell, Study
from hedging.reporting.style import canvas, colour, display, level, literal
from hedging.reporting.tables import cell_figure, cell_validations, validated
from hedging.risk.cvar import cvar
from hedging.runs.folder import OWN_POLICY

DASHES = ("-", "--", "-.", ":")
MARKERS = "os^vP"
LEGEND_ENTRIES = 8
OFF_SCALE = 30


def _variant(study: Study, cell: Cell) -> int:
    """Trainers are numbered with the one that has the most cells first."""
    trainers = [other.trainer for other in study.cells]
    return sorted(set(trainers), key=lambda name: (-trainers.count(name), name)).index(cell.trainer)


def _line(study: Study, cell: Cell) -> dict[str, Any]:
    dashes = DASHES[_variant(study, cell) % len(DASHES)]
    return {
        "color": colour(cell.model),
        "linestyle": dashes,
        "label": literal(study.name(cell)),
        "linewidth": 1.2,
    }


def _series(study: Study) -> list[tuple[dict[str, Any], dict[str, Any], Any]]:
    """The line style, diagnostics and test losses of each featured cell's first seed, and
    of the baselines.
    """
    cells = [
        (_line(study, c), c.diagnostics[0], c.records[0].losses[OWN_POLICY]) for c in study.featured
    ]
    return cells + [
        (
            {"color": colour(name), "linestyle": ":", "label": display(name)},
            found,
            study.first.losses[name],
        )
        for name, found in study.baselines.items()
    ]


def _at_level(study: Study) -> str:
    return f"α = {level(study.featured[0].alpha)}%"


def pnl_densities(study: Study) -> Figure:
    figure = canvas(7.5, 4)
    axes, floor = figure.subplots(), 0.01 * study.spec.contract.strike
    # Far from the money the premium vanishes, and the ratio with it would mean nothing.
    samples = [
        (line, (-losses / found["premium"].clamp(min=floor)).numpy())
        for line, found, losses in _series(study)
    ]
    ends = np.median([np.quantile(sample, [0.01, 0.99]) for _, sample in samples], 0)
    margin = 0.3 * np.ptp(ends) + 1e-3
    edges = np.linspace(ends[0] - margin, ends[1] + margin, 241)
    for line, sample in samples:
        density = np.histogram(sample, edges)[0] / len(sample) / (edges[1] - edges[0])
        axes.plot((edges[1:] + edges[:-1]) / 2, gaussian_filter1d(density, 3), **line)
    axes.set(xlabel="terminal P&L over the premium", ylabel="density", title=_at_level(study))
    figure.legend(loc="outside right upper")
    return figure


def risk_by_maturity(study: Study) -> Figure:
    figure, alpha = canvas(7.5, 4), study.featured[0].alpha
    axes = figure.subplots()
    for line, found, _ in _series(study):
        axes.plot(
            maturities(study.spec.contract.days),
            cvar(found["maturity_losses"], alpha),
            marker=".",
            **line,
        )
    axes.set(
        xlabel="days to expiry when written",
        ylabel=f"terminal CVaR{level(alpha)}",
        title=_at_level(study),
    )
    figure.legend(loc="outside right upper")
    return figure


def delta_by_moneyness(study: Study) -> Figure:
    series = _series(study)[:-1]
    columns = min(len(series), 4 if len(series) != 9 else 3)
    rows = math.ceil(len(series) / columns)
    figure = canvas(2.5 * columns + 1, 2.3 * rows + 0.5)
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, (line, found, _) in zip(panels, series, strict=False):
        days = np.broadcast_to(
            np.arange(len(found["moneyness"]), 0, -1)[:, None], found["moneyness"].shape
        )
        dots = axes.scatter(
            found["moneyness"], found["basket_delta"], 1.5, days, cmap="viridis_r", rasterized=True
        )
        axes.set_title(line["label"])
    for axes in panels[len(series) :]:
        axes.set_axis_off()
    figure.colorbar(dots, ax=panels.tolist(), label="days left")
    figure.supxlabel(f"basket over strike ({_at_level(study)})", fontsize=9)
    figure.supylabel("basket delta: Σ weight × shares", fontsize=9)
    return figure


def high_gamma_path(study: Study) -> Figure:
    figure, assets, found = (
        canvas(10, 8),
        list(map(literal, study.spec.market.assets)),
        study.baselines["delta"],
    )
    delta, value, basket, spots, volatility, correlation = figure.subplots(
        3, 2, sharex=True
    ).ravel()
    for line, own, _ in _series(study):
        delta.plot(own["path_delta"], **line)
    figure.legend(loc="outside upper center", ncols=5)
    value.plot(found["path_value"], color="black")
    basket.plot(found["path_basket"], color="black")
    basket.axhline(study.spec.contract.strike, color="grey", linestyle="--")
    pairs = [f"{a}, {b}" for i, a in enumerate(assets) for b in assets[i + 1 :]]
    annual = (DAYS_PER_YEAR * found["path_variance"]).sqrt()
    for axes, rows, names in (
        (spots, found["path_spot"], assets),
        (volatility, annual, assets),
        (correlation, found["path_correlation"], pairs),
    ):
        lines = [axes.plot(row, linewidth=0.9)[0] for row in rows[:50]]
        if 0 < len(names) <= LEGEND_ENTRIES:
            axes.legend(lines, names, ncols=2, fontsize=8)
    titles = (
        f"basket delta, {_at_level(study)}",
        "option value",
        "basket and strike",
        "spots",
        "annual volatility",
        "correlations",
    )
    for axes, title in zip(figure.axes, titles, strict=True):
        axes.set_title(title)
    figure.supxlabel("day", fontsize=9)
    return figure


def training_curves(study: Study) -> Figure:
    figure = canvas(10, 6)
    titles = {
        "train/critic_loss": "critic's mean score",
        "train/actor_loss": "actor's loss (dynamic)",
        "test/critic": "critic at the start, net of the premium",
        "test/cvar": "test CVaR (dynamic)",
    }
    panels = figure.subplots(2, 3).ravel()
    for cell in study.featured:
        history = cell.records[0].history
        if cell.model == "static":
            panels[5].plot(*curve(history, "test/cvar"), **_line(study, cell))
        elif "test/cvar" in history[0]:
            for axes, key in zip(panels, titles, strict=False):
                axes.plot(*curve(history, key), **_line(study, cell))
        else:
            panels[4].plot(*curve(history, "train/value"), **_line(study, cell))
    for axes, title in zip(
        panels,
        [*titles.values(), "induction: capital by days left", "test CVaR (static)"],
        strict=True,
    ):
        axes.set(title=title, xlabel="epoch")
        axes.set_visible(bool(axes.lines))
    if panels[0].lines:
        panels[0].set_yscale("log")
    entries = {line.get_label(): line for axes in panels for line in axes.lines}
    figure.legend(
        entries.values(),
        map(str, entries),
        loc="outside upper center",
        ncols=5,
        title=_at_level(study),
    )
    return figure


def _place(
    axes: Axes, points: list[tuple[str, str, str, float, list[dict[str, Any]]]]
) -> dict[str, Line2D]:
    """Plot (label, model, marker, terminal CVaR, validations), and return the legend's entries."""
    known, entries = [], {}
    for *looks, terminal, validations in points:
        nested, bound, remarks = validated(validations)
        if bound is not None:
            sure = nested is not None and "nested" not in remarks
            known.append(
                (looks, terminal, nested if sure and nested is not None else bound.value, sure)
            )
    # An unhedged option's risk can be in the millions, and would flatten all the rest.
    heights = [abs(point[2]) for point in known]
    ceiling = 1.4 * max((x for x in heights if x <= OFF_SCALE * min(heights)), default=0)
    for (label, model, marker), terminal, risk, sure in known:
        fill = colour(model) if sure else "none"
        axes.plot(terminal, min(risk, ceiling), marker, color=colour(model), markerfacecolor=fill)
        entries[label] = Line2D([], [], linestyle="", marker=marker, color=colour(model))
        if risk > ceiling:
            axes.annotate(
                f"{risk:.1g} ↑  ", (terminal, ceiling), ha="right", va="center", fontsize=8
            )
    return entries


def terminal_against_dynamic(study: Study) -> Figure:
    """A hollow point is a lower bound that the nested estimate does not confirm."""
    columns = min(len(study.alphas), 2)
    rows = math.ceil(len(study.alphas) / columns)
    figure = canvas(4.2 * columns + 2, 3.4 * rows)
    entries: dict[str, Line2D] = {}
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes, alpha in zip(panels, study.alphas, strict=False):
        points = [
            (
                literal(study.name(c)),
                c.model,
                MARKERS[_variant(study, c) % len(MARKERS)],
                cell_figure(c, level_key(alpha)).value,
                cell_validations(c),
            )
            for c in study.cells
            if c.alpha == alpha
        ]
        for name in study.first.result["baselines"]:
            terminal = float(cvar(study.first.losses[name], alpha))
            points.append(
                (display(name), name, "D", terminal, [study.baseline_validation(name, alpha)])
            )
        entries |= _place(axes, points)
        axes.set(title=f"α = {level(alpha)}%", xlabel="terminal CVaR", ylabel="dynamic risk")
        if not axes.lines:
            axes.text(0.5, 0.5, "not validated yet", ha="center", transform=axes.transAxes)
        elif min(np.min(line.get_xydata()) for line in axes.lines) > 0:
            axes.set(xscale="log")
            axes.set_xticks(
                [
                    x
                    for x in (1, 2, 3, 5, 10, 20, 50, 100)
                    if axes.get_xlim()[0] < x < axes.get_xlim()[1]
                ]
            )
            axes.xaxis.set_major_formatter(ScalarFormatter())
            axes.tick_params(axis="x", which="minor", labelbottom=False)
    for axes in panels[len(study.alphas) :]:
        axes.set_axis_off()
    if entries:
        figure.legend(entries.values(), entries, loc="outside right upper")
    return figure
