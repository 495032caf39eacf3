import csv
import json
import os
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import hedging
from hedging.core.storage import read_tensors
from hedging.reporting.comparison import confidence_set, paired_difference
from hedging.runs.folder import RunFolder
from hedging.runs.places import ROOT
from hedging.workflows.results import _known_losses
from tests.builders import entries
from tests.conftest import TINY

COARSE = [
    "nested.spot_knots=15",
    "nested.variance_knots=4",
    "nested.shocks=16",
    "nested.bound_paths=8",
]


def table(report, name):
    (path,) = report.parent.glob(f"*/{name}.csv")
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["parallel", "submitit_local"])
def test_a_sweep_its_validation_and_its_report_under_each_launcher(command, tmp_path, launcher):
    def run(name, *arguments):
        words = [
            sys.executable,
            "-m",
            f"hedging.{name}",
            "-m",
            f"hydra/launcher={launcher}",
            *arguments,
        ]
        return subprocess.run(
            words, capture_output=True, text=True, env={**os.environ, "PYTHONPATH": str(ROOT)}
        )

    swept = run(
        "train", "trainer=smoke", *TINY, "objective=static", "alpha=0.95,95", "scoring=log,arctan"
    )
    assert (
        swept.returncode == 1 and swept.stdout.splitlines()[-1] == "1 done, 1 reused, 2 failed"
    ), swept.stderr
    assert "alpha must lie strictly between" in swept.stdout
    checked = run("validate", "run=all", *COARSE)
    assert (
        checked.returncode == 0 and checked.stdout.splitlines()[-1] == "1 done, 0 reused, 0 failed"
    ), checked.stderr
    (entry,) = entries(tmp_path / "outputs")[1]
    assert (
        float(table(command("report").path, "dynamic")[0]["lower bound"])
        == entry.data.metrics["lower_bound"]
    )


@pytest.mark.slow
def test_the_grid_is_28_trainings_and_is_not_done_twice(command):
    grid = (
        "train",
        "sweeps=smoke",
        "pricer=analytic",
        "tracking.enabled=false",
        *TINY,
        "contract.days=2",
    )
    assert command(*grid).out.splitlines()[-1] == "28 done, 20 reused, 0 failed"
    assert command(*grid, "alpha=0.95").out.splitlines()[-1] == "0 done, 12 reused, 0 failed"


@pytest.mark.parametrize(
    ("override", "shown"),
    [
        ("sweeps=quick", "mode: MULTIRUN"),
        ("sweeps=paper", "name: paper"),
        ("hydra/launcher=slurm", "timeout_min: 720"),
    ],
)
def test_the_other_definitions_compose(override, shown):
    words = [sys.executable, "-m", "hedging.train", override, "--cfg", "all"]
    assert shown in subprocess.check_output(words, cwd=ROOT, text=True)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name == "src"]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_the_report_groups_runs_names_gaps_and_keeps_names_as_text(train, command):
    name, asset = "=cmd|<script>x</script> 50% & \\input{y}", "<b>$a_{$"
    common = ("market=gbm", f"market.assets=['{asset}']")
    swept = train("-m", *common, "scoring=log,arctan", "seed=0,1,2")
    assert swept.code == 0, swept.err
    static = train(*common, "objective=static", f"name={name}").path
    train(*common, "trainer.dynamic.epochs=1")
    train(*common, "seed=5", "trainer.dynamic.critic.learning_rate=1e12")
    assert (
        command(
            "validate",
            "-m",
            f"run={static},{static}",
            "policy=delta",
            "tracking.enabled=false",
            *COARSE,
        ).code
        == 0
    )
    report = command("report").path
    page = Page(report)
    assert not {"script", "b"} & page.tags and name in page.text and asset in page.text
    assert len(page.sources) == 8 and all(source.startswith("data:") for source in page.sources)
    assert len(list(report.parent.rglob("*.pdf"))) == len(list(report.parent.rglob("*.png"))) == 8
    assert "rational 95%" in page.text and "log 95%" not in page.text and "diverged" in page.text
    assert f"'{name}" in [row["name"] for row in table(report, "runs")]
    assert (
        r"50\% \& \textbackslash{}input\{y\}" in next(report.parent.glob("*/runs.tex")).read_text()
    )

    rows = table(report, "terminal")
    assert sorted((row["model"], row["seeds"]) for row in rows[:4]) == [
        ("arctan", "3"),
        ("log", "1"),
        ("log", "3"),
        ("static", "1"),
    ]
    (row,) = [row for row in rows if row["model"] == "static"]
    assert (
        float(row["CVaR95"])
        == json.loads((static / "result.json").read_text())["terminal"]["cvar"]["0.95"]
    )
    (longest,) = [row for row in table(report, "maturity") if row["model"] == "static"]
    assert float(longest["6 days"]) == pytest.approx(float(row["CVaR95"]), rel=1e-5)
    assert [row["score"] for row in table(report, "scores")] == ["log", "arctan"] * 2
    assert "over 3 seeds, the scores d" in page.text and "The lowest terminal CVaR95" in page.text


@pytest.mark.slow
def test_problems_get_tables_of_their_own_and_only_the_papers_its_figures(train, command):
    folders = [train(f"contract.days={days}", "objective=static").path for days in (252, 6)]
    report = command("report", "clock=rescaled").path
    found = [
        next(iter(csv.DictReader(path.read_text().splitlines())))
        for path in report.parent.glob("*/maturity.csv")
    ]
    assert sorted(row.get("paper: 42 days", "none") for row in found) == ["4.6317", "none"]
    assert all(folder.name in report.read_text() for folder in folders)


def test_the_confidence_set_keeps_equals_and_drops_the_worse():
    noise = np.random.default_rng(0).standard_normal((20, 3))
    losses = np.column_stack(
        [noise[:, 0], noise[:, 0], noise[:, 1], noise[:, 2] + 3, noise[:, 0] + 1]
    )
    assert (confidence_set(losses) > 0.1).tolist() == [True, True, True, False, False]
    assert paired_difference(np.array([2.0, 4, 6]), np.array([1.0, 2, 3])) == pytest.approx(
        (2, -0.484, 4.484), abs=1e-3
    )


def test_the_score_study_sets_each_critic_beside_the_exact_value(command):
    done = command(
        "compare_scores",
        "days=21",
        "epochs=1",
        "critic.first_steps=30",
        "critic.paths=512",
        "critic.width=32",
    )
    results = json.loads((done.path / "results.json").read_text())
    assert results["exact"] == pytest.approx(9.00, rel=0.005)
    paper, matched = results["readings"]["paper"], results["readings"]["matched"]
    assert paper["log"] == matched["log"]
    assert (
        abs(matched["arctan"][0] - matched["log"][0])
        < abs(paper["arctan"][0] - paper["log"][0]) / 3
    )


FRAGILE = """
import os, signal, sys, time
from pathlib import Path
from hedging import cli

def job(config):
    seed, struck = config["seed"], Path("struck")
    with open("starts", "a") as file:
        print(seed, file=file)
    if seed == 0 or (seed == 2 and not struck.exists()):
        if seed:
            struck.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(3 * (seed == 1))
    return cli.Outcome(f"finished {seed}")

if __name__ == "__main__":
    cli.main("train", "", job, identify=lambda config: str(config["seed"] % 4))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("launcher", "summary"),
    [("parallel", "3 done, 1 reused, 1 failed"), ("submitit_local", "2 done, 1 reused, 2 failed")],
)
def test_a_dead_worker_costs_no_other_cell(tmp_path, launcher, summary):
    """Seed 0 always dies and seed 2 once, seed 1 outlasts them, and 3 and 7 are the same work."""
    (tmp_path / "fragile.py").write_text(FRAGILE)
    swept = subprocess.run(
        [sys.executable, "fragile.py", "-m", f"hydra/launcher={launcher}", "seed=0,1,2,3,7"],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(ROOT)},
    )
    assert (swept.returncode, swept.stdout.splitlines()[-1]) == (1, summary), swept.stderr
    assert "finished 1" in swept.stdout
    assert len({"3", "7"} & set((tmp_path / "starts").read_text().split())) == 1


@pytest.mark.slow
def test_the_frontier_sweep_varies_the_measure_and_ends_in_a_picture(train, command):
    done = train("sweeps=frontier", "trainer=fitted", "trainer.dynamic.states=2048", "market=gbm")
    assert "7 done, 0 reused, 0 failed" in done.out
    runs = [hedging.load(path) for path in Path("outputs/runs").iterdir()]
    entropic = sorted(
        (run.config["risk"]["aversion"], run.result["dynamic_risk"])
        for run in runs
        if run.config["risk"]["kind"] == "entropic"
    )
    assert len(entropic) == 3 and entropic[0][1] < entropic[1][1] < entropic[2][1]
    assert list(command("report").path.parent.glob("*/frontier.png"))


def test_cells_that_share_their_baselines_equal_those_trained_alone(train):
    cells = [(), ("alpha=0.9",), ("pricer=smoke",), ("pricer=smoke", "transaction_cost=0.01")]
    together = [train("objective=static", *cell).path for cell in cells]
    for cell, folder in zip(cells, together, strict=True):
        _known_losses.cache_clear()
        alone = train("objective=static", "output_dir=alone", *cell).path
        ours, theirs = (read_tensors(RunFolder(x).losses) for x in (folder, alone))
        assert list(ours) == list(theirs) and all(ours[x].equal(theirs[x]) for x in ours)
