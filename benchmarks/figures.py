"""Redraws the manual's pictures from today's defaults. It resumes.

python -m benchmarks.figures OUTPUT_DIR [reviews] [behaviour] [frontier] [far_tail] [score_study]

reproduction.png needs the logs published with the paper: see benchmarks.reproduction.
"""

import shutil
import subprocess
import sys
from pathlib import Path

TARGET = Path(__file__).parents[1] / "docs" / "figures"
# For each group: its commands, and the pictures that they make.
GROUPS = {
    "reviews": (
        [
            ("train", "sweeps=reviews"),
            ("validate", "run=all"),
            ("validate", "run=all", "policy=delta"),
            ("report",),
        ],
        ["reviews"],
    ),
    "behaviour": (
        [("train", "-m", "objective=dynamic,static"), ("report",)],
        ["pnl_densities", "risk_by_maturity", "delta_by_moneyness"],
    ),
    "frontier": (
        [
            ("train", "sweeps=frontier"),
            ("validate", "run=all", "measure=cvar"),
            ("validate", "run=all", "measure=cvar", "policy=delta"),
            ("report",),
        ],
        ["frontier"],
    ),
    "far_tail": (
        [("train", "-m", "objective=static", "observe_pnl=false,true"), ("report",)],
        ["far_tail"],
    ),
    "score_study": ([("compare_scores",)], ["critics"]),
}


def main(output_dir, *names):
    for name in names or GROUPS:
        (commands, pictures), folder = GROUPS[name], Path(output_dir) / name
        for command, *keys in commands:
            swept = command in ("train", "validate")
            keys += [f"output_dir={folder}", *["hydra/launcher=parallel"] * swept]
            subprocess.run([sys.executable, "-m", f"hedging.{command}", *keys], check=True)
        for picture in pictures:
            newest = max(folder.rglob(f"{picture}.png"), key=lambda path: path.stat().st_mtime)
            shutil.copy(newest, TARGET / f"{name if len(pictures) == 1 else picture}.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
