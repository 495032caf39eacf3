"""Whether the scores really differ, judged over seeds."""

from collections.abc import Callable, Iterator
from itertools import groupby

import numpy as np
from scipy import stats

from hedging.evaluation.terminal import level_key, percent
from hedging.reporting.study import Study
from hedging.reporting.table import Entry, Ranged, Table
from hedging.runs.folder import OWN_POLICY
from hedging.runs.records import Record

FEWEST_SEEDS = 3
MEASURES: dict[str, Callable[[Record], float | None]] = {
    "terminal CVaR": lambda r: r.result["terminal"]["cvar"][level_key(r.spec.alpha)],
    "nested": lambda r: r.validations.get(OWN_POLICY, {}).get("nested"),
}


def paired_difference(one: np.ndarray, other: np.ndarray) -> Ranged:
    gaps = one - other
    half = float(stats.t.ppf(0.975, len(gaps) - 1) * stats.sem(gaps))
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


def _rows(study: Study) -> Iterator[list[Entry]]:
    dynamic = [cell for cell in study.cells if cell.model != "static"]
    for (trainer, alpha), group in groupby(dynamic, lambda cell: (cell.trainer, cell.alpha)):
        cells = [cell for cell in group if len(cell.records) >= FEWEST_SEEDS]
        for name, measure in MEASURES.items() if len(cells) > 1 else ():
            by_seed = [
                {r.spec.seed: x for r in cell.records if (x := measure(r)) is not None}
                for cell in cells
            ]
            seeds = sorted(set.intersection(*map(set, by_seed)))
            if len(seeds) >= FEWEST_SEEDS:
                losses = np.array([[figures[seed] for figures in by_seed] for seed in seeds])
                for i, (cell, p_value) in enumerate(
                    zip(cells, confidence_set(losses), strict=True)
                ):
                    difference = paired_difference(losses[:, i], losses[:, 0]) if i else None
                    labels: list[Entry] = [
                        trainer,
                        f"{percent(alpha)}%",
                        name,
                        cell.model,
                        cells[0].model,
                        len(seeds),
                    ]
                    yield [*labels, float(losses[:, i].mean()), difference, float(p_value)]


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
