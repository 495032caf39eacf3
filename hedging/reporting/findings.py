"""What a study shows, in a few sentences."""

from collections.abc import Iterator

from hedging.evaluation.terminal import level_key, percent
from hedging.reporting.comparison import score_findings
from hedging.reporting.estimates import cell_figure, cell_validations, known_mean, validated
from hedging.reporting.study import Cell, Study
from hedging.reporting.words import number


def _terminal(cell: Cell) -> float:
    return cell_figure(cell, level_key(cell.alpha)).value


def _dynamic(cell: Cell) -> float | None:
    """The best known figure: exact, or else the larger of the estimate and the bound."""
    checks = cell_validations(cell)
    nested, bound, _ = validated(checks)
    known = [x for x in (nested, bound and bound.value) if x is not None]
    return known_mean([check.get("exact") for check in checks]) or max(known, default=None)


def _on_risks(study: Study) -> Iterator[str]:
    cells, alpha = study.featured, study.featured[0].alpha
    name, best = f"CVaR{percent(alpha)}", min(cells, key=_terminal)
    rows = study.baseline_rows
    delta = study.baseline_cvar("delta", alpha) if "delta" in rows else None
    against = "" if delta is None else f", against {delta:.2f} for the delta hedge"
    yield f"The lowest terminal {name} is {_terminal(best):.2f}, by {study.name(best)}{against}."
    nested = [cell for cell in cells if cell.measure == "cvar"]
    if known := [(risk, cell) for cell in nested if (risk := _dynamic(cell)) is not None]:
        risk, safest = min(known, key=lambda pair: pair[0])
        bound = study.baseline_validation("delta", alpha).get("lower_bound")
        against = (
            "" if bound is None else f", against at least {number(bound, 1)} for the delta hedge"
        )
        yield (
            f"The lowest dynamic risk (nested {name}) is {risk:.1f}, "
            f"by {study.name(safest)}{against}."
        )
        if _terminal(safest) > 1.5 * _terminal(best):
            yield (
                f"That hedge's terminal {name} is {_terminal(safest):.2f}: the two kinds of risk "
                "pull apart. The entropic measure (risk=entropic) is time-consistent "
                "without that cost."
            )
    elif nested and not study.spec.problem().beyond_the_paper:
        yield "No run is validated yet, so dynamic risk rests on the runs' own critics."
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
