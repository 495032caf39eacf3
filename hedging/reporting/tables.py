"""The paper's three results tables, and the list of runs."""

from torch import Tensor

from hedging.evaluation.behaviour import maturities
from hedging.evaluation.terminal import level_key, percent
from hedging.reporting.estimates import (
    cell_figure,
    cell_validations,
    known_mean,
    over_seeds,
    ranged_cvar,
    terminal_figure,
    validated,
)
from hedging.reporting.study import Cell, Study
from hedging.reporting.table import Entry, Table
from hedging.reporting.words import display
from hedging.risk.cvar import LEVELS

LABELS = ["trainer", "α", "model", "seeds"]
KEYS = ["mean", "std", *map(level_key, LEVELS)]
INTERVALS = (
    "± is half a 95% interval: over test paths, widened by the spread over seeds where there "
    "are several."
)


def _with_paper(study: Study, cell: Cell, row: list[Entry], keys: list[str]) -> list[Entry]:
    published = study.published.get((cell.alpha, cell.model), {})
    return [*row, *(published.get(key) for key in keys)] if study.published else row


def _table(
    study: Study,
    name: str,
    title: str,
    note: str,
    ours: list[str],
    theirs: list[str],
    rows: list[list[Entry]],
) -> Table:
    header = [*LABELS, *ours, *(f"paper: {column}" for column in theirs if study.published)]
    return Table(
        name, title, note, header, [row + [None] * (len(header) - len(row)) for row in rows], 3
    )


def terminal_table(study: Study) -> Table:
    rows = [
        _with_paper(study, c, [*c.label, *(cell_figure(c, key) for key in KEYS)], KEYS)
        for c in study.cells
    ]
    for name, row in study.baseline_rows.items():
        rows.append(
            ["baseline", "", display(name), "", *(terminal_figure(row, key) for key in KEYS)]
        )
    names = ["mean", "std", *(f"CVaR{percent(alpha)}" for alpha in LEVELS)]
    note = (
        f"P&L at expiry and the CVaR of the loss, on {study.spec.evaluation.paths:,} paths "
        f"from perturbed starts. {INTERVALS}"
    )
    return _table(study, "terminal", "Terminal P&L", note, names, names, rows)


def maturity_table(study: Study, clock: str) -> Table:
    days = maturities(study.spec.contract.days)
    shown = [d for d in reversed(days) if 6.5 * d >= days[-1]]
    places, theirs = [days.index(d) for d in shown], shown[1:]

    def figures(diagnostics: list[dict[str, Tensor]], alpha: float) -> list[Entry]:
        return [
            over_seeds([ranged_cvar(d["maturity_losses"][p], alpha) for d in diagnostics])
            for p in places
        ]

    rows = [
        _with_paper(study, c, [*c.label, *figures(c.diagnostics, c.alpha)], list(map(str, theirs)))
        for c in study.cells
        if c.diagnosed
    ]
    for alpha in study.alphas:
        for name, found in study.baselines.items():
            rows.append(
                ["baseline", f"{percent(alpha)}%", display(name), "", *figures([found], alpha)]
            )
    note = (
        "Terminal CVaR at each row's α, for an option written with fewer days to run, on the "
        f"{clock} clock. {INTERVALS}"
    )
    if study.published:
        note += " The paper's figures use the rescaled clock."
    return _table(
        study,
        "maturity",
        "CVaR by maturity",
        note,
        [f"{d} days" for d in shown],
        [f"{d} days" for d in theirs],
        rows,
    )


def dynamic_table(study: Study) -> Table:
    rows = []
    for cell in study.cells:
        critic = known_mean([record.result.get("dynamic_risk") for record in cell.records])
        static = study.static_for(cell)
        static_risk = static and known_mean(
            [float(d["fixed_start_cvar"]) for d in static.diagnostics if "fixed_start_cvar" in d]
        )
        ratio = critic / static_risk if critic is not None and static_risk else None
        nested, bound, remarks = validated(cell_validations(cell))
        row = [
            *cell.label,
            cell_figure(cell, level_key(cell.alpha)),
            critic,
            nested,
            bound,
            ratio,
            remarks,
        ]
        rows.append(_with_paper(study, cell, row, ["critic", "nested", "ratio"]))
    for alpha in study.alphas:
        for name in study.baseline_rows:
            nested, bound, remarks = validated([study.baseline_validation(name, alpha)])
            terminal = ranged_cvar(study.baseline_losses[name], alpha)
            rows.append(
                [
                    "baseline",
                    f"{percent(alpha)}%",
                    display(name),
                    "",
                    terminal,
                    None,
                    nested,
                    bound,
                    None,
                    remarks,
                ]
            )
    note = (
        "Dynamic figures are nested daily unless the model names a period, at the fixed "
        "start with the premium added back; the terminal "
        "CVaR, at the row's α, is net of it. The ratio is the critic over the static policy's "
        "terminal CVaR, also at the fixed start with the premium added back."
    )
    ours = ["terminal CVaR", "critic", "nested", "lower bound", "ratio", "remarks"]
    return _table(
        study,
        "dynamic",
        "Dynamic and terminal risk",
        note,
        ours,
        ["critic", "nested", "ratio"],
        rows,
    )


def runs_table(study: Study) -> Table:
    rows: list[list[Entry]] = [
        [r.name, cell.trainer, r.folder.path.name, round(r.result["seconds"])]
        for cell in study.cells
        for r in cell.records
    ]
    return Table(
        "runs",
        "Runs",
        "The runs behind these tables.",
        ["name", "trainer", "folder", "seconds"],
        rows,
        3,
    )
