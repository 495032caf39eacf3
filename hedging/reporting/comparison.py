"""Whether the scores really differ, judged over seeds."""

from collections.abc import Callable, Iterator
from itertools import groupby, permutations
from typing import NamedTuple

import numpy as np

from hedging.evaluation.terminal import level_key, percent
from hedging.reporting.estimates import half_interval
from hedging.reporting.records import Record
from hedging.reporting.study import Cell, Study
from hedging.reporting.table import Entry, Ranged, Table
from hedging.reporting.words import how_often
from hedging.runs.folder import OWN_POLICY

FEWEST_SEEDS = 3
MATERIAL = 0.01  # of the risk
WORDS = {
    "exact": "exact dynamic risk",
    "nested": "estimated dynamic risk",
    "critic": "the runs' own critics",
    "terminal CVaR": "terminal CVaR",
}
MEASURES: dict[str, Callable[[Record], float | None]] = {
    "terminal CVaR": lambda r: r.result["terminal"]["cvar"][level_key(r.spec.alpha)],
    "nested": lambda r: r.validations.get(OWN_POLICY, {}).get("nested"),
    "exact": lambda r: r.validations.get(OWN_POLICY, {}).get("exact"),
    "critic": lambda r: r.result.get("dynamic_risk"),
}


def paired_difference(one: np.ndarray, other: np.ndarray, confidence: float = 0.95) -> Ranged:
    gaps = one - other
    half = half_interval(gaps, confidence)
    return Ranged(float(gaps.mean()), float(gaps.mean()) - half, float(gaps.mean()) + half)


def confidence_set(losses: np.ndarray) -> np.ndarray:
    """Each column's p-value in the model confidence set, for losses [seeds, models]."""
    from arch.bootstrap import MCS  # slow to import

    # MCS divides by the variance of a difference, so models that move in lockstep enter as one.
    shapes = losses - losses.mean(0)
    twin = [
        next(j for j in range(i + 1) if np.allclose(shapes[:, i], shapes[:, j], atol=1e-12))
        for i in range(losses.shape[1])
    ]
    means = losses.mean(0)
    leader = [
        min((j for j, t in enumerate(twin) if t == own), key=lambda j: means[j]) for own in twin
    ]
    distinct = sorted(set(leader))
    p_values = {distinct[0]: 1.0}
    if len(distinct) > 1:
        test = MCS(
            losses[:, distinct], size=0.1, reps=1000, block_size=1, bootstrap="circular", seed=0
        )
        test.compute()
        p_values = {distinct[place]: p for place, p in test.pvalues["Pvalue"].items()}
    return np.array(
        [
            p_values[j] if np.isclose(means[i], means[j], rtol=1e-12) else 0.0
            for i, j in enumerate(leader)
        ]
    )


class Contest(NamedTuple):
    """Scores that were run with the same seeds, on one measure."""

    cells: list[Cell]
    measure: str
    figures: np.ndarray  # [seeds, scores]


def _kind(cell: Cell) -> tuple[str, float, int]:
    return cell.trainer, cell.alpha, cell.review_every


def _contests(study: Study) -> Iterator[Contest]:
    scored = [c for c in study.cells if c.objective == "dynamic" and c.measure == "cvar"]
    scored.sort(key=_kind)
    for _, group in groupby(scored, _kind):
        cells = [cell for cell in group if len(cell.records) >= FEWEST_SEEDS]
        for name, measure in MEASURES.items() if len(cells) > 1 else ():
            by_seed = [
                {r.spec.seed: x for r in cell.records if (x := measure(r)) is not None}
                for cell in cells
            ]
            seeds = sorted(set.intersection(*map(set, by_seed)))
            if len(seeds) >= FEWEST_SEEDS:
                yield Contest(cells, name, np.array([[x[seed] for x in by_seed] for seed in seeds]))


def _rows(study: Study) -> Iterator[list[Entry]]:
    for cells, name, losses in _contests(study):
        for i, (cell, p_value) in enumerate(zip(cells, confidence_set(losses), strict=True)):
            difference = paired_difference(losses[:, i], losses[:, 0]) if i else None
            labels: list[Entry] = [
                cell.trainer,
                f"{percent(cell.alpha)}%",
                name,
                cell.model,
                cells[0].model,
            ]
            yield [*labels, len(losses), float(losses[:, i].mean()), difference, float(p_value)]


def _verdict(contest: Contest) -> str:
    (cells, name, figures), level = contest, abs(float(contest.figures.mean()))
    pairs = list(permutations(range(len(cells)), 2))
    confidence = 1 - 0.05 / (len(pairs) // 2)  # Bonferroni's, so that all intervals hold at once
    gaps = {(i, j): paired_difference(figures[:, i], figures[:, j], confidence) for i, j in pairs}
    (worse, better), gap = max(gaps.items(), key=lambda item: item[1].value)
    if not any(found.low > 0 for found in gaps.values()):
        answer = "do not differ detectably"
    else:
        answer = (
            "differ"
            if gap.value > MATERIAL * level
            else "differ detectably, but too little to matter"
        )
    return (
        f"Reviewed {how_often(cells[0].review_every)}, with {cells[0].trainer} at "
        f"{percent(cells[0].alpha)}%, over {len(figures)} seeds, "
        "the scores "
        f"{answer}. The widest gap in {WORDS[name]} is {cells[worse].model} "
        f"above {cells[better].model} "
        f"by {gap.value:.2g} ({gap.low:.2g} to {gap.high:.2g}, at 95% for all pairs together), "
        f"on a level of {level:.2f}."
    )


def score_findings(study: Study) -> Iterator[str]:
    """For each trainer and level, by the best evidence on dynamic risk that there is."""
    for _, group in groupby(_contests(study), lambda contest: _kind(contest.cells[0])):
        yield _verdict(min(group, key=lambda contest: list(WORDS).index(contest.measure)))


def comparison_table(study: Study) -> Table:
    rows = list(_rows(study))
    note = (
        "Runs with the same seed saw the same paths, so differences are paired, with 95% t "
        "intervals. A score whose p-value is above 0.1 is in the 90% model confidence set. With "
        "few seeds that test rejects too often: trust the intervals first."
        if rows
        else f"This needs two scores with {FEWEST_SEEDS} seeds in common: sweep over seed=0,1,2."
    )
    header = [
        "trainer",
        "α",
        "measure",
        "score",
        "against",
        "seeds",
        "mean",
        "difference",
        "MCS p-value",
    ]
    return Table("scores", "Do the scores differ?", note, header, rows, 5, digits=3)
