"""Runs the benchmarks, one process after another, and prints a table. Keep the machine idle.

python -m benchmarks [paths] [paper] [pfhedge] [growth]
"""

import json
import subprocess
import sys
from pathlib import Path

RESULTS = Path("outputs/benchmarks/results.json")
PFHEDGE_PYTHON = ".venv-pfhedge/bin/python"
PFHEDGE_RUNS = (("band", 0.01, 60), ("mlp", 0.01, 20))  # model, rate, seconds


def run(python, *arguments):
    done = subprocess.run(
        [python, "-m", *map(str, arguments)], stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def case(label, *arguments, against=None, scale=False):
    result = run(sys.executable, "benchmarks.cases", *arguments)
    note = "".join(
        f"  {key} {value:.1f} s"
        for key, value in result.items()
        if key not in ("seconds", "peak_gb")
    )
    if against:
        ratio = against["seconds"] / result["seconds"]
        note = (f"  {1 / ratio:.1f}× the time" if scale else f"  {ratio:.1f}× as fast") + note
    print(f"{label:<36}{result['seconds']:9.2f} s{result['peak_gb']:6.1f} GB{note}", flush=True)
    return result


def paths():
    twin = case("16,384 paths: plain twin", "paths", "kind=plain")
    return [
        twin,
        *(
            case(f"16,384 paths: {kind}", "paths", f"kind={kind}", against=twin)
            for kind in ("eager", "compiled")
        ),
    ]


def paper():
    results = []
    for name in ("epoch", "static_step"):
        results.append(case(f"paper {name}: plain (scaled up)", name, "kind=plain"))
        results.append(case(f"paper {name}", name, "kind=fast", against=results[-1]))
    results.append(case("paper actor step, α = 0.99", "actor_step", "alpha=0.99"))
    return [*results, case("paper static_step, α = 0.99", "static_step", "kind=fast", "alpha=0.99")]


def pfhedge():
    theirs = {
        f"{m} at {rate}": run(PFHEDGE_PYTHON, "benchmarks.race_pfhedge", m, rate, s)
        for m, rate, s in PFHEDGE_RUNS
    }
    ours = run(sys.executable, "benchmarks.race_hedging")
    bests = {name: min(curve, key=lambda point: point[1]) for name, curve in theirs.items()}
    for name, (seconds, shortfall) in bests.items():
        print(f"pfhedge {name}: best shortfall {shortfall:.4f} after {seconds:.1f} s")
    best = min(shortfall for _, shortfall in bests.values())
    reached = next(
        (f"after {seconds:.1f} s" for seconds, shortfall in ours if shortfall <= best), "never"
    )
    print(
        f"hedging: reaches {best:.4f} {reached}; ends at {ours[-1][1]:.4f} after "
        f"{ours[-1][0]:.1f} s",
        flush=True,
    )
    return {**theirs, "hedging": ours}


def growth():
    base = case("quick static step, 4,096 × 252 × 4", "growth")
    changes = ("count=40960", "days=2520", "assets=40")
    return [
        base,
        *(
            case(f"  with {change}", "growth", change, against=base, scale=True)
            for change in changes
        ),
    ]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (paths, paper, pfhedge, growth)}
    if unknown := set(sys.argv[1:]) - parts.keys():
        sys.exit(f"unknown benchmark {', '.join(unknown)}; choose among {', '.join(parts)}")
    results = {name: parts[name]() for name in sys.argv[1:] or parts}
    RESULTS.parent.mkdir(parents=True, exist_ok=True)
    RESULTS.write_text(json.dumps(results, indent=1))
