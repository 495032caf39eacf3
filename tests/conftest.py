import importlib
import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import hedging
from hedging import cli

os.environ["OMP_NUM_THREADS"] = "1"  # for subprocesses: the tests already run side by side
os.environ.pop("MLFLOW_TRACKING_URI", None)
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
TINY = [
    "contract.days=6",
    "evaluation.paths=300",
    "evaluation.resamples=10",
    "evaluation.monitor_paths=64",
]


@dataclass
class Finished:
    code: int
    out: str
    err: str

    @property
    def path(self):
        assert self.code == 0, self.err
        return Path(self.out.splitlines()[-1])


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs a command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        module = importlib.import_module(f"hedging.{name}")
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        capsys.readouterr()
        try:
            cli.main(name, module.__doc__, module.job, getattr(module, "cells", None))
            code = 0
        except SystemExit as stop:
            code = stop.code
        return Finished(code, *capsys.readouterr())

    return run


@pytest.fixture
def train(command):
    """Trains in a second or so. Later arguments override these."""

    def run(*arguments):
        flags = [a for a in arguments if a == "-m"]
        defaults = ["trainer=smoke", "pricer=analytic", "tracking.enabled=false", *TINY]
        given = {str(a).partition("=")[0] for a in arguments}
        kept = [a for a in defaults if a.partition("=")[0] not in given]
        return command("train", *flags, *kept, *(a for a in arguments if a != "-m"))

    return run


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("the data published with the paper is not beside this checkout")
    return SHARED


@pytest.fixture
def stored_run(tmp_path):
    """A copy of a format-1 run, by its name in tests/fixtures."""
    return lambda name: shutil.copytree(
        Path(__file__).parent / "fixtures" / "format1" / name, tmp_path / name
    )


@pytest.fixture
def fit(tmp_path):
    """hedging.fit, in a second or so. Later keywords override these."""

    def run(*arguments, **keys):
        small = {"evaluation": {"paths": 300, "resamples": 10, "monitor_paths": 64}}
        small |= {"trainer": "smoke", "pricer": "analytic", "tracking": {"enabled": False}}
        return hedging.fit(*arguments, **{"output_dir": tmp_path / "outputs", **small, **keys})

    return run


@pytest.fixture(autouse=True)
def no_pictures(request, monkeypatch):
    """A run's two plots take longer than a small run does."""
    if "pictures" not in request.keywords:
        monkeypatch.setattr("hedging.workflows.train.illustrate", lambda folder: None)
