"""Runs the benchmarks, one process after another, and prints a table. Keep the machine idle.

python -m benchmarks [release] [paths] [paper] [trainers] [pfhedge] [lookback] [growth]
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.against_release import ROWS, SWEEP, compare

RESULTS = Path("outputs/benchmarks")
PFHEDGE_PYTHON = ".venv-pfhedge/bin/python"
# Each model's learning rate and batch are the best of a few tries, on other test paths.
PFHEDGE_RUNS = {"band": (0.002, 2048), "mlp": (0.003, 1024), "free_band": (0.01, 2048)}
LOOKBACK_RUNS = {"band": (0.002, 512), "mlp": (0.003, 1024)}  # not tuned again
PFHEDGE_SECONDS = 60
# What hedging's commands ask of glibc. Every case gets it, pfhedge's too.
ALLOCATOR = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**30)}


def run(python, *arguments):
    command = [python, "-m", *map(str, arguments)]
    output = subprocess.check_output(command, text=True, env=os.environ | ALLOCATOR)
    return json.loads(output.splitlines()[-1])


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


def release():
    return compare(rows=ROWS | SWEEP)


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
    return [
        *results,
        case("paper static_step, the first", "static_step", "kind=first", against=results[-2]),
        case("paper actor step, α = 0.99", "actor_step", "alpha=0.99"),
        case("paper static_step, α = 0.99", "static_step", "kind=fast", "alpha=0.99"),
    ]


def trainers():
    """Each default beside what it replaces, on the banks."""
    results = []
    for objective, older in (("dynamic", "induction"), ("static", "quick")):
        before = case(
            f"{objective}: {older}", "training", f"trainer={older}", f"objective={objective}"
        )
        after = case(f"{objective}: default", "training", f"objective={objective}", against=before)
        results += [before, after]
    return results


def pfhedge():
    return _race("call", PFHEDGE_RUNS)


def lookback():
    return _race("lookback", LOOKBACK_RUNS)


def _race(course, rivals):
    curves = {"hedging": run(sys.executable, "benchmarks.race_hedging", course)}
    for model, settings in rivals.items():
        arguments = (course, model, *settings, PFHEDGE_SECONDS, 0)
        curves[model] = run(PFHEDGE_PYTHON, "benchmarks.race_pfhedge", *arguments)
        seconds, best = min(curves[model], key=lambda point: point[1])
        ours = next((f"{s:.1f} s" for s, risk in curves["hedging"] if risk <= best), "never")
        print(f"pfhedge {model}: best shortfall {best:.4f} at {seconds:.1f} s; hedging: {ours}")
    seconds, last = curves["hedging"][-1]
    print(f"hedging ends at {last:.4f} after {seconds:.1f} s", flush=True)
    return curves


def growth():
    base = case("static step, 4,096 × 252 × 4", "growth")
    changes = ("count=40960", "days=2520", "assets=40")
    return [
        base,
        *(
            case(f"  with {change}", "growth", change, against=base, scale=True)
            for change in changes
        ),
    ]


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (release, paths, paper, trainers, pfhedge, lookback, growth)
    }
    if unknown := set(sys.argv[1:]) - parts.keys():
        sys.exit(f"unknown benchmark {', '.join(unknown)}; choose among {', '.join(parts)}")
    RESULTS.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[1:] or parts:
        (RESULTS / f"{name}.json").write_text(json.dumps(parts[name](), indent=1))
