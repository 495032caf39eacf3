"""Runs the benchmarks, one process after another, and prints a table. Keep the machine idle.

python -m benchmarks [release] [hedges] [paths] [paper] [trainers] [pfhedge] [lookback] [growth]
python -m benchmarks tuning
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks import quality, race
from benchmarks.against_release import compare

RESULTS = Path("outputs/benchmarks")
PFHEDGE_PYTHON = ".venv-pfhedge/bin/python"
RIVALS = {  # each model's learning rate and batch, from `tuning`
    "call": {"band": (0.006, 2048), "mlp": (0.009, 1024), "free_band": (0.01, 2048)},
    "lookback": {"band": (0.006, 1024), "mlp": (0.009, 1024)},
}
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
    return compare()


def hedges():
    quality.compare()


def paths():
    twin = case("16,384 paths: plain twin", "paths", "kind=plain")
    return [
        twin,
        *(
            case(f"16,384 paths: {kind}", "paths", f"kind={kind}", against=twin)
            for kind in ("default", "compiled")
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
    return [_race("call", seed) for seed in range(3)]


def lookback():
    return [_race("lookback", seed) for seed in range(3)]


def _rival(course, model, settings, seed, judges_seed):
    arguments = (course, model, *settings, PFHEDGE_SECONDS, seed, judges_seed)
    return run(PFHEDGE_PYTHON, "benchmarks.race_pfhedge", *arguments)


def _race(course, seed):
    curves = {"hedging": run(sys.executable, "benchmarks.race_hedging", course, seed)}
    for model, settings in RIVALS[course].items():
        curves[model] = _rival(course, model, settings, seed, race.TEST_SEED)
        seconds, best = min(curves[model], key=lambda point: point[1])
        ours = next((f"{s:.1f} s" for s, risk in curves["hedging"] if risk <= best), "never")
        print(f"pfhedge {model}: best shortfall {best:.4f} at {seconds:.1f} s; hedging: {ours}")
    seconds, last = curves["hedging"][-1]
    print(f"{course}, seed {seed}: hedging ends at {last:.4f} after {seconds:.1f} s", flush=True)
    return curves


def tuning():
    """Each rival beside its neighbours in rate and batch, on paths that are not the race's."""
    found = []
    for course, rivals in RIVALS.items():
        for model, (rate, batch) in rivals.items():
            tries = [(rate * x, batch) for x in (1, 3, 1 / 3)]
            for settings in [*tries, (rate, 2 * batch), (rate, batch // 2)]:
                curve = _rival(course, model, settings, 3, race.TUNING_SEED)
                found.append((course, model, *settings, min(risk for _, risk in curve)))
                print(*found[-1], flush=True)
    return found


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
    usual = (release, hedges, paths, paper, trainers, pfhedge, lookback, growth)
    parts = {part.__name__: part for part in (*usual, tuning)}
    if unknown := set(sys.argv[1:]) - parts.keys():
        sys.exit(f"unknown benchmark {', '.join(unknown)}; choose among {', '.join(parts)}")
    RESULTS.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[1:] or [part.__name__ for part in usual]:
        (RESULTS / f"{name}.json").write_text(json.dumps(parts[name](), indent=1))
