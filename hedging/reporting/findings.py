"""What a study shows, in a few sentences."""

from collections.abc import Iterator

from hedging.evaluation.terminal import level_key, percent
from hedging.reporting.comparison import score_findings
from hedging.reporting.estimates import cell_figure, cell_validations, nested_risk
from hedging.reporting.study import Cell, Study
from hedging.reporting.words import how_often, number


def _terminal(cell: Cell) -> float:
    return cell_figure(cell, level_key(cell.alpha)).value


def _on_nested_risk(study: Study, cells: list[Cell], best: Cell) -> Iterator[str]:
    """Of hedges that are judged at one period. One that is not validated counts by its critic."""
    every, alpha = cells[0].review_every, cells[0].alpha
    if not (known := [(found, cell) for cell in cells if (found := nested_risk(cell))]):
        return
    (risk, checked), safest = min(known, key=lambda pair: pair[0])
    name = f"CVaR{percent(alpha)}"
    bound = study.periodic_validation("delta", alpha, every).get("lower_bound")
    against = "" if bound is None else f", against at least {number(bound, 1)} for the delta hedge"
    source = "" if checked else " That is its own critic's figure, which is not validated."
    yield (
        f"The lowest dynamic risk ({name} nested {how_often(every)}) is {risk:.1f}, "
        f"by the {study.name(safest)}{against}.{source}"
    )
    if _terminal(safest) > 1.5 * _terminal(best):
        yield (
            f"That hedge's terminal {name} is {_terminal(safest):.2f}: the two kinds of risk pull "
            "apart. A hedge that is reviewed less often (review_every) is time-consistent at "
            "less cost."
        )


def _on_risks(study: Study) -> Iterator[str]:
    cells, alpha = study.featured, study.featured[0].alpha
    name, best = f"CVaR{percent(alpha)}", min(cells, key=_terminal)
    rows = study.baseline_rows
    delta = study.baseline_cvar("delta", alpha) if "delta" in rows else None
    against = "" if delta is None else f", against {delta:.2f} for the delta hedge"
    yield (
        f"The lowest terminal {name} is {_terminal(best):.2f}, by the {study.name(best)}{against}."
    )
    nested = [cell for cell in cells if cell.measure == "cvar"]
    for every in sorted({cell.review_every for cell in nested}):
        yield from _on_nested_risk(study, [x for x in nested if x.review_every == every], best)
    dynamic = [v for c in study.cells if c.objective == "dynamic" for v in cell_validations(c)]
    if unchecked := sum(not v for v in dynamic):
        yield (
            f"{unchecked} of the {len(dynamic)} dynamic runs are not validated, and are "
            "shown by their "
            "own critics. To check them, run python -m hedging.validate run=all policy=all."
        )
    checks = [v for c in study.cells for v in cell_validations(c) if "critic_contradicted" in v]
    if checks:
        wrong = sum(check["critic_contradicted"] for check in checks)
        yield f"Validation contradicts {wrong} of the {len(checks)} critics that it checked."


def findings(study: Study) -> list[str]:
    return [*_on_risks(study), *score_findings(study)]


def equal_risk_findings(studies: list[Study]) -> Iterator[str]:
    """A line for each short run that has its long twin."""
    runs = [
        (s, c, r)
        for s in studies
        for c in s.cells
        for r in c.records
        if "least_premium" in r.result and r.result["premium"] is not None
    ]
    longs = {r.spec.opposite().identity: r for _, _, r in runs if r.spec.contract.quantity < 0}
    for study, cell, short in runs:
        if long := longs.get(short.spec.identity):
            seller, buyer = short.result["least_premium"], long.result["least_premium"]
            yield (
                f"{study.title}, {study.name(cell)} at {percent(cell.alpha)}%, "
                f"seed {short.spec.seed}: "
                f"the equal-risk price is {(seller - buyer) / 2:.3f}, beside a risk-neutral "
                f"{short.result['premium']:.3f}. "
                f"It leaves each side a risk of {(seller + buyer) / 2:.3f}."
            )
