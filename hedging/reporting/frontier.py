"""The figures that compare risk measures, and a policy that sees its P&L with one that does not."""

from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hedging.evaluation.terminal import level_key, percent
from hedging.reporting.estimates import cell_figure, known_mean
from hedging.reporting.study import Cell, Study
from hedging.reporting.style import canvas, colour, literal, styled
from hedging.reporting.words import display
from hedging.risk.cvar import cvar
from hedging.runs.folder import OWN_POLICY

FAMILIES = {
    "entropic": "#0072b2",
    "mean_cvar": "#d55e00",
    "expectile": "#009e73",
    "cvar": "#000000",
}
OFF_SCALE = 1000.0


def _own_risk(cell: Cell) -> float | None:
    return known_mean([record.result.get("dynamic_risk") for record in cell.records])


def _nested_cvar(cell: Cell) -> float | None:
    checks = [
        r.validations.get(OWN_POLICY if cell.measure == "cvar" else "cvar", {})
        for r in cell.records
    ]
    return known_mean([_answer(check) for check in checks])


def _answer(check: dict[str, float]) -> float | None:
    known = [x for key in ("nested", "lower_bound") if (x := check.get(key)) is not None]
    return max(known) if known and max(known) < OFF_SCALE else None


def _family(axes: Axes, cells: list[Cell], heights: list[float | None]) -> None:
    points = [
        (cell_figure(c, level_key(c.alpha)).value, y, c)
        for c, y in zip(cells, heights, strict=True)
        if y
    ]
    if points:
        kind = cells[0].measure
        xs, ys, _ = zip(*points, strict=True)
        axes.plot(xs, ys, "o-", color=FAMILIES.get(kind, colour(kind)), label=literal(kind))
        for x, y, cell in points:
            setting = cell.records[0].spec.risk.label.removeprefix(kind)
            axes.annotate(literal(setting), (x, y), (3, 3), textcoords="offset points", fontsize=8)


@styled()
def frontier(study: Study) -> Figure:
    alpha, figure = study.featured[0].alpha, canvas(10.5, 4.2)
    own, common = figure.subplots(1, 2, sharex=True)
    cells = [cell for cell in study.featured if cell.objective == "dynamic"]
    cells.sort(key=lambda cell: (cell.measure, _own_risk(cell) or 0))
    for _, group in groupby(cells, lambda cell: cell.measure):
        family = list(group)
        _family(own, family, [*map(_own_risk, family)])
        _family(common, family, [*map(_nested_cvar, family)])
    for name in study.baseline_rows.keys() - {"no_hedge"}:
        terminal = study.baseline_cvar(name, alpha)
        own.axvline(terminal, color=colour(name), linestyle=":", label=display(name))
        if height := _answer(study.baseline_validation(name, alpha)):
            common.plot(terminal, height, "D", color=colour(name))
    if not common.lines:
        common.text(0.5, 0.5, "validate with measure=cvar", ha="center", transform=common.transAxes)
    own.set(xscale="log", ylabel="dynamic risk under the run's own measure")
    common.set(ylabel=f"nested CVaR{percent(alpha)}")
    for axes in (own, common):
        low, high = axes.get_xlim()
        ticks = [x for x in (0.5, 1, 2, 3, 5, 10, 20, 50) if low < x < high]
        axes.set_xticks(ticks, [f"{x:g}" for x in ticks])
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.set_xlabel(f"terminal CVaR{percent(alpha)}")
    figure.legend(*own.get_legend_handles_labels(), loc="outside right upper")
    return figure


@styled()
def far_tail(study: Study) -> Figure:
    figure, alpha = canvas(7.5, 4), study.featured[0].alpha
    axes, count = figure.subplots(), study.spec.evaluation.paths
    tails = np.geomspace(0.25, min(20 / count, 0.01), 30)
    series = {
        study.name(c): c.records[0].losses[OWN_POLICY]
        for c in study.featured
        if c.objective == "static"
    }
    if "delta" in study.baseline_losses:
        series[display("delta")] = study.baseline_losses["delta"]
    for name, losses in series.items():
        axes.plot(
            100 * tails, [float(cvar(losses, 1 - tail)) for tail in tails], label=literal(name)
        )
    axes.axvline(100 * (1 - alpha), color="grey", linestyle=":", label="the level trained for")
    axes.set(xscale="log", xlabel="worst share of the paths, %", ylabel="mean loss on them")
    axes.invert_xaxis()
    axes.legend()
    return figure
