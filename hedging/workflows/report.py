"""Builds the report: one self-contained page, with its tables and figures as files beside it."""

import base64
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import torch
from matplotlib.figure import Figure
from torch import Tensor

from hedging.core.console import progress_bar, warn
from hedging.core.storage import write_bytes, write_text
from hedging.policies import Rule
from hedging.reporting import figures, frontier, review_figure, score_figures, tables, trade_off
from hedging.reporting.comparison import comparison_table
from hedging.reporting.diagnostics import diagnostics
from hedging.reporting.findings import equal_risk_findings, findings
from hedging.reporting.records import Record, read_records
from hedging.reporting.study import Study, studies
from hedging.reporting.style import laid_out, render, save
from hedging.runs.agent import Agent
from hedging.workflows.results import judge

CLOCKS = ("true", "rescaled")
TRADE_OFF = (
    trade_off.terminal_against_dynamic,
    "Terminal against dynamic risk",
    "Lower left is better. Where the nested estimate and the lower bound disagree, a hollow "
    "point marks the larger, and a dotted line runs down to the bound.",
)
REVIEWS = (
    review_figure.reviews,
    "How often to review the risk",
    "Each hedge is judged at its own period. A hollow point is its own critic's figure, and is "
    "not validated.",
)
FRONTIER = (
    frontier.frontier,
    "The frontier of risk measures",
    "Each point is labelled with its aversion or its weight on the CVaR. Only the right panel "
    "holds all hedges to one yardstick.",
)
FAR_TAIL = (
    frontier.far_tail,
    "What watching the P&L costs in the far tail",
    "A policy that is already behind can lower its CVaR by gambling, which it would not choose to "
    "do if it were asked again. That is time inconsistency.",
)
CURVES = (figures.training_curves, "Training curves", "Test figures use paths kept for monitoring.")
BEHAVIOUR = (
    (
        figures.pnl_densities,
        "P&L densities",
        "Each path's P&L over its premium, or over 1% of the strike if that is more. This "
        "figure and those below show each cell's first seed.",
    ),
    (
        figures.risk_by_maturity,
        "Risk against maturity",
        "The same policies, given an option with fewer days to run.",
    ),
    (
        figures.delta_by_moneyness,
        "Basket delta against moneyness",
        "Every date of 40 paths from the fixed start.",
    ),
    (
        figures.high_gamma_path,
        "A high-gamma path",
        "The test path with the largest moves near the strike as expiry nears.",
    ),
)
SCORE_FIGURES = (
    (
        score_figures.convex_functions,
        "The six G",
        "The first three fall without bound, and the others saturate.",
    ),
    (
        score_figures.landscapes,
        "Score landscapes",
        "The expected score along each forecast, the other held at its optimum.",
    ),
)


def _picture(folder: Path, stem: str, figure: Figure, title: str, note: str) -> dict[str, str]:
    image = render(laid_out(figure), "png")
    write_bytes(folder / f"{stem}.png", image)
    save(figure, folder / f"{stem}.pdf")
    return {"stem": stem, "title": title, "note": note, "data": base64.b64encode(image).decode()}


def _section(study: Study, folder: Path, clock: str) -> dict[str, Any]:
    found = [
        tables.dynamic_table(study),
        tables.terminal_table(study),
        tables.maturity_table(study, clock),
        comparison_table(study),
        tables.runs_table(study),
    ]
    for table in found:
        write_text(folder / study.key / f"{table.name}.csv", table.csv())
        write_text(folder / study.key / f"{table.name}.tex", table.latex())
    cells = study.featured
    others = any(cell.objective == "dynamic" and cell.measure != "cvar" for cell in cells)
    leading = [REVIEWS] * any(cell.review_every > 1 and cell.measure == "cvar" for cell in cells)
    leading += [TRADE_OFF] * bool(trade_off.drawn_levels(study)) + [FRONTIER] * others
    leading += [FAR_TAIL] * any(cell.records[0].spec.observe_pnl for cell in cells)
    rest = [*(BEHAVIOUR if any(cell.diagnosed for cell in cells) else ()), CURVES]
    pictures = {
        part: [
            _picture(folder, f"{study.key}/{draw.__name__}", draw(study), *words)
            for draw, *words in chosen
        ]
        for part, chosen in (("leading", leading), ("pictures", rest))
    }
    return {"study": study, "findings": findings(study), "tables": found, **pictures}


def build_report(
    output_dir: Path,
    clock: str,
    device: torch.device,
    trusted: Sequence[type] = (),
    rules: Sequence[Rule] = (),
) -> Path:
    records, left_out = read_records(output_dir, trusted)
    if rules:
        for record in {record.problem_key: record for record in records}.values():
            for rule in rules:
                judge(Agent.load(record.folder, device, trusted), record.folder, rule)
        records, left_out = read_records(output_dir, trusted)
    for line in left_out if records or left_out else [f"there is no run in {output_dir}"]:
        warn(line)
    folder, seen = output_dir / "report", set()
    with progress_bar("report") as progress:

        def diagnose(record: Record, policy: str) -> dict[str, Tensor]:
            seen.add(record.folder)
            progress(0.9 * len(seen) / len(records))
            return diagnostics(record, policy, clock == "rescaled", device, trusted)

        sections = [_section(study, folder, clock) for study in studies(records, diagnose)]
        pictures = [
            _picture(folder, draw.__name__, draw(), *words) for draw, *words in SCORE_FIGURES
        ]
        progress(1)
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    template = environment.from_string(
        files("hedging.reporting").joinpath("page.html").read_text("utf-8")
    )
    write_text(
        folder / "index.html",
        template.render(
            sections=sections,
            pictures=pictures,
            left_out=left_out,
            prices=list(equal_risk_findings([s["study"] for s in sections])),
        ),
    )
    return folder / "index.html"
