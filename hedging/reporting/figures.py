"""The figures of a study."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from hedging.evaluation.behaviour import maturities
from hedging.evaluation.terminal import percent
from hedging.reporting.run_figures import curve
from hedging.reporting.study import Cell, Study
from hedging.reporting.style import canvas, colour, literal, styled
from hedging.reporting.words import display
from hedging.risk.cvar import cvar
from hedging.runs.folder import OWN_POLICY

DASHES = ("-", "--", "-.", ":")
LEGEND_ENTRIES = 8


def _line(study: Study, cell: Cell) -> dict[str, Any]:
    dashes = DASHES[study.trainer_number(cell) % len(DASHES)]
    return {
        "color": colour(cell.model),
        "linestyle": dashes,
        "label": literal(study.name(cell)),
        "linewidth": 1.2,
    }


def _series(study: Study) -> list[tuple[dict[str, Any], dict[str, Any], Any]]:
    """The line style, diagnostics and losses of the featured cells' first seeds and baselines."""
    cells = [
        (_line(study, c), c.diagnostics[0], c.records[0].losses[OWN_POLICY])
        for c in study.featured
        if c.diagnosed
    ]
    return cells + [
        (
            {"color": colour(name), "linestyle": ":", "label": display(name)},
            found,
            study.baseline_losses[name],
        )
        for name, found in study.baselines.items()
    ]


def _at_level(study: Study) -> str:
    return f"α = {percent(study.featured[0].alpha)}%"


@styled()
def pnl_densities(study: Study) -> Figure:
    figure = canvas(7.5, 4)
    axes, floor = figure.subplots(), 0.01 * study.spec.problem().option.strike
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


@styled()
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
        ylabel=f"terminal CVaR{percent(alpha)}",
        title=_at_level(study),
    )
    figure.legend(loc="outside right upper")
    return figure


@styled()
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


@styled()
def high_gamma_path(study: Study) -> Figure:
    figure, found = canvas(10, 8), study.baselines["delta"]
    assets = list(map(literal, study.spec.market.assets))
    panels = figure.subplots(3, 2, sharex=True).ravel()
    delta, value, basket, spots, volatility, correlation = panels
    for line, own, _ in _series(study):
        delta.plot(own["path_delta"], **line)
    figure.legend(loc="outside upper center", ncols=5)
    value.plot(found["path_value"], color="black")
    basket.plot(found["path_basket"], color="black")
    basket.axhline(study.spec.problem().option.strike, color="grey", linestyle="--")
    pairs = [f"{a}, {b}" for i, a in enumerate(assets) for b in assets[i + 1 :]]
    annual = (study.spec.market.days_per_year * found["path_variance"]).sqrt()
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


@styled()
def training_curves(study: Study) -> Figure:
    epochs = {
        "critic's mean score": "train/critic_loss",
        "actor's loss (dynamic)": "train/actor_loss",
        "critic at the start, net of the premium": "test/critic",
        "test CVaR (dynamic)": "test/cvar",
    }
    drawn: dict[tuple[str, str], list[Cell]] = defaultdict(list)
    for cell in study.featured:
        if cell.objective == "static":
            keys = {"test CVaR (static)": "test/cvar"}
        elif "test/cvar" in cell.records[0].history[0]:
            keys = epochs
        else:
            keys = {"backward sweep: capital by days left": "train/value"}
        for panel in keys.items():
            drawn[panel].append(cell)
    rows = math.ceil(len(drawn) / 3)
    figure, columns = canvas(10, 2.6 * rows + 0.8), math.ceil(len(drawn) / rows)
    grid = figure.add_gridspec(rows, columns)
    panels = [figure.add_subplot(grid[i]) for i in range(len(drawn))]
    for axes, ((title, key), cells) in zip(panels, drawn.items(), strict=True):
        for cell in cells:
            axes.plot(*curve(cell.records[0].history, key), **_line(study, cell))
        scale = "log" if key == "train/critic_loss" else "linear"
        axes.set(title=title, xlabel="epoch", yscale=scale)
    entries = {line.get_label(): line for axes in panels for line in axes.lines}
    figure.legend(
        entries.values(),
        map(str, entries),
        loc="outside upper center",
        ncols=5,
        title=_at_level(study),
    )
    return figure
