"""Times what users wait for, against release 2 on the same machine. Keep the machine idle.

python -m benchmarks.against_release [REPEATS] [sweep]

The two versions take turns, each in an empty folder. The grid is timed only with `sweep`.
"""

import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

RELEASE, CHECKOUT = "09b289e", Path(__file__).parents[1]
BARRIER = (
    "market=heston",
    "contract=barrier",
    "hedges=options",
    "contract.days=63",
    "contract.barrier=115",
)
ROWS = {
    "the first train": ("train",),
    "validate": ("validate", "run=all"),
    "objective=static": ("train", "objective=static"),
    "the first report": ("report",),
    "a barrier with options": ("train", "objective=static", *BARRIER),
}
SWEEP = {"the grid, on two cores": ("train", "sweeps=fitted", "hydra/launcher=parallel")}


def timed(source, folder, command, *keys):
    """The seconds, and a run's terminal CVaR95."""
    line, began = [sys.executable, "-m", f"hedging.{command}", "threads=1", *keys], time.monotonic()
    done = subprocess.run(
        line,
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(source)},
        capture_output=True,
        text=True,
        check=True,
    )
    seconds, result = time.monotonic() - began, Path(done.stdout.splitlines()[-1]) / "result.json"
    return seconds, json.loads(result.read_text())["terminal"]["cvar"][
        "0.95"
    ] if result.is_file() else None


def compare(repeats=3, rows=ROWS):
    found = {name: {"release": [], "now": []} for name in rows}
    with tempfile.TemporaryDirectory() as scratch:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=CHECKOUT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(old := Path(scratch, "source"), filter="data")
        for repeat in range(repeats):
            for name, line in rows.items():
                for version, source in (("release", old), ("now", CHECKOUT)):
                    (folder := Path(scratch, f"{version}-{repeat}")).mkdir(exist_ok=True)
                    found[name][version].append(timed(source, folder, *line))
    for name, versions in found.items():
        before, after = (statistics.median(x for x, _ in times) for times in versions.values())
        risks = " then ".join(f"{times[0][1]:.3f}" for times in versions.values() if times[0][1])
        print(
            f"{name:<26}{before:7.0f} s then {after:5.0f} s {before / after:5.1f}×   {risks}",
            flush=True,
        )
    return found


if __name__ == "__main__":
    compare(
        int(next((x for x in sys.argv[1:] if x.isdigit()), 3)),
        ROWS | SWEEP if "sweep" in sys.argv else ROWS,
    )
