"""Holds the hedges against release 2's, away from the banks' call at 95%.

python -m benchmarks.quality [CASE ...]

Release 2 trains each case once, and today's code on three seeds. Today's code judges them all on
the same paths: a static hedge by its terminal CVaR, and a dynamic one by `validate`.
"""

import sys
from pathlib import Path

from benchmarks.accuracy import terminal
from benchmarks.against_release import HOME, read, timed, unpack

CASES = {"put": "contract=put", "gjr": "market=indices contract.days=63", "99": "alpha=0.99"}
SEEDS = {"release": (0,), "now": (0, 1, 2)}


def judge(version, case, objective, seed):
    folder = HOME / f"{version}-quality-{case}"
    if case == "gjr":
        timed(version, folder, "calibrate model=gjr")
    found = timed(version, folder, f"train objective={objective} seed={seed} {CASES[case]}")
    run = folder / Path(found["printed"].splitlines()[-1])
    print(f"{case}, {version}, {found['seconds']:.0f} s:", end=" ")
    if objective == "static":
        return terminal(run)
    timed("now", folder, f"validate run=outputs/runs/{run.name}")
    figures = read(run / "validation.json")
    print(f"seed {seed}", {x: figures[x] for x in ("critic", "nested", "lower_bound")}, flush=True)


def compare(*cases):
    unpack()
    for case in cases or CASES:
        for objective in ("dynamic", "static"):
            for version, seeds in SEEDS.items():
                for seed in seeds:
                    judge(version, case, objective, seed)


if __name__ == "__main__":
    compare(*sys.argv[1:])
