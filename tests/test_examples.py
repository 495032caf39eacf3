import os
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient

from hedging.runs.places import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("own_score", "SquareRoot"),
        ("own_market", "Cliquet(days=15"),
        ("prices_to_hedge", "real CVaR95"),
    ],
)
def test_an_example_runs(tmp_path, name, shown):
    command = [sys.executable, ROOT / "examples" / f"{name}.py"]
    done = subprocess.run(
        command,
        cwd=tmp_path,
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
    )
    assert done.returncode == 0 and shown in done.stdout, done.stderr


def test_the_notebook_runs_and_draws(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("PATH", os.pathsep.join([str(ROOT / ".venv" / "bin"), os.environ["PATH"]]))
    notebook = nbformat.read(ROOT / "examples" / "first_hedge.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell(OWN_CLASS))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert "image/png" in notebook.cells[-2].outputs[-1].data


OWN_CLASS = """
class Forward(hedging.contracts.PathContract):
    def payoff(self, spots):
        return spots[0, -1] - 100

assert hedging.fit("gbm", Forward(days=3), trainer="smoke", objective="static").folder.is_dir()
"""
