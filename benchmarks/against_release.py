"""Times what users wait for, against release 2 on the same machine. Keep the machine idle.

python -m benchmarks.against_release [REPEATS [GRID_REPEATS]]

The two versions take turns, each in an empty folder, and a repeat's number is its seed. What has
been timed is kept in outputs/benchmarks/release, so a stopped comparison goes on: delete that
folder to start anew.
"""

import io
import json
import os
import shutil
import statistics
import subprocess
import sys
import tarfile
import time
from pathlib import Path

RELEASE, CHECKOUT = "09b289e", Path(__file__).parents[1]
HOME = Path("outputs/benchmarks/release").absolute()
SOURCES = {"release": HOME / "source", "now": CHECKOUT}
BARRIER = "market=heston contract=barrier hedges=options contract.days=63 contract.barrier=115"
GRID = "train sweeps=fitted hydra/launcher=parallel"
ROWS = {  # in this order, in one folder
    "the first train": "train seed={}",
    "validate": "validate run=all",
    "objective=static": "train objective=static seed={}",
    "a barrier with options": "train objective=static seed={} " + BARRIER,
}
REPORTED = (0.925, 0.95, 0.99)  # the levels of the log score's runs, and of the static ones


def read(path):
    return json.loads(path.read_text())


def timed(version, folder, line):
    """The command's seconds, its largest process's memory, and what it printed."""
    command, *keys = line.split()
    folder.mkdir(parents=True, exist_ok=True)
    if not (kept := folder / f"{'-'.join(line.split()[:4])}.json".replace("/", "-")).exists():
        began = time.monotonic()
        with (log := kept.with_suffix(".log")).open("w") as output:
            process = subprocess.Popen(
                [sys.executable, "-m", f"hedging.{command}", "threads=1", *keys],
                cwd=folder,
                env=os.environ | {"PYTHONPATH": str(SOURCES[version])},
                stdout=subprocess.PIPE,
                stderr=output,
                text=True,
            )
            printed = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{line} failed: see {log}")
        seconds, gigabytes = time.monotonic() - began, usage.ru_maxrss / 2**20
        kept.write_text(json.dumps({"seconds": seconds, "peak_gb": gigabytes, "printed": printed}))
    return read(kept)


def runs(folder):
    """The finished runs' folders, by score (None for a static run) and level."""
    found = {}
    for result in folder.glob("outputs/runs/*/result.json"):
        spec = read(result.with_name("config.json"))["spec"]
        score = spec["scoring"] and json.dumps(spec["scoring"])
        found[score, spec["alpha"]] = result.parent
    return found


def risk(run):
    """The critic's nested risk, or a static run's terminal one."""
    result = read(run / "result.json")
    return result.get("dynamic_risk") or result["terminal"]["risk"]


def first_report(version, repeat):
    if not (folder := HOME / f"{version}-report-{repeat}").exists():
        for (score, alpha), run in runs(HOME / f"{version}-grid-0").items():
            if alpha in REPORTED and (not score or '"log"' in score):
                shutil.copytree(run, folder / "outputs/runs" / run.name)
    return timed(version, folder, "report")


def unpack():
    if not SOURCES["release"].exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=CHECKOUT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(SOURCES["release"], filter="data")


def compare(repeats=3, grid_repeats=3):
    unpack()
    found = {name: {x: [] for x in SOURCES} for name in [*ROWS, "the first report", "the grid"]}
    for repeat in range(repeats):
        for version in SOURCES if repeat < grid_repeats else ():
            folder = HOME / f"{version}-grid-{repeat}"
            found["the grid"][version].append(timed(version, folder, GRID))
        for name, line in ROWS.items():
            for version in SOURCES:
                folder = HOME / f"{version}-{repeat}"
                found[name][version].append(timed(version, folder, line.format(repeat)))
        for version in SOURCES:
            found["the first report"][version].append(first_report(version, repeat))
    for name, versions in found.items():
        before, after = (statistics.median(x["seconds"] for x in v) for v in versions.values())
        peak = max(x["peak_gb"] for x in versions["now"])
        print(
            f"{name:<24}{before:7.1f} s then {after:6.1f} s {before / after:5.1f}× {peak:5.1f} GB"
        )
    old, new = (runs(HOME / f"{version}-grid-0") for version in SOURCES)
    gaps = [risk(new[cell]) / risk(old[cell]) - 1 for cell in old]
    print(f"the grid's {len(gaps)} risks moved by {min(gaps):+.2%} to {max(gaps):+.2%}", flush=True)
    return found


if __name__ == "__main__":
    compare(*map(int, sys.argv[1:]))
