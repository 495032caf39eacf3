import ast
import os
import subprocess
import sys

import pytest

from hedging.runs.places import PACKAGE, ROOT

COMMANDS = ["train", "validate", "report", "calibrate", "backtest", "hedge", "compare_scores"]
# From the bottom up. A module imports from its own row and the rows before it.
LAYERS = [
    ["errors", "limits", "tensors", "networks", "hardware", "onednn", "progress"],
    ["markets", "contracts", "risk"],
    ["pricing", "calibration"],
    ["ledger", "problem", "policies", "critics"],
    ["trainers", "evaluation"],
    ["runs"],
    ["reporting"],
    COMMANDS,
]
ROW = {name: row for row, names in enumerate(LAYERS) for name in names}


def test_imports_run_one_way():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            names = (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else [a.name for a in node.names]
                if isinstance(node, ast.Import)
                else []
            )
            for top, *rest in (name.split(".") for name in names):
                assert top not in ("hydra", "omegaconf", "mlflow") or own == "runs", path
                assert top != "hedging" or not rest or ROW[rest[0]] <= ROW[own], path


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_and_waits_for_no_heavy_library(name):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", f"hedging.{name}", "--help"],
        capture_output=True,
        text=True,
        cwd=ROOT,
    )
    assert done.returncode == 0 and f"python -m hedging.{name}" in done.stdout
    assert not {"torch", "mlflow", "pandas", "scipy"} & {
        line.rpartition("|")[2].strip() for line in done.stderr.splitlines()
    }


def test_telemetry_is_off():
    code = (
        "import hedging; from mlflow.telemetry.utils import is_telemetry_disabled as off; "
        "print(off())"
    )
    clean = {
        "PATH": os.environ["PATH"]
    }  # MLflow also switches it off when it finds itself in a test
    assert (
        subprocess.check_output(
            [sys.executable, "-c", code], cwd=ROOT, env=clean, text=True
        ).split()[-1]
        == "True"
    )
