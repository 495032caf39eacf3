import os
import subprocess
import sys

import pytest

from hedging.runs.places import ROOT

COMMANDS = [
    "train",
    "validate",
    "report",
    "calibrate",
    "backtest",
    "hedge",
    "compare_scores",
    "walk_forward",
    "ui",
]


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


def test_every_public_class_and_function_has_an_example():
    import hedging

    packages = ("contracts", "markets", "instruments", "policies", "risk", "trainers")
    modules = [hedging, *(getattr(hedging, name) for name in packages)]
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    assert [name for name, x in public.items() if ">>>" not in (x.__doc__ or "")] == []
