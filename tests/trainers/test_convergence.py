import json

import pytest

from hedging.trainers import convergence, static

SMALL = ("trainer=fitted", "objective=static", "market=gbm", "trainer.static.steps=1")


def history(train, *keys):
    folder = train(*SMALL, "trainer.static.actor.max_paths=400", *keys).path
    return json.loads((folder / "history.json").read_text())["epochs"]


@pytest.fixture(autouse=True)
def few_paths(monkeypatch):
    monkeypatch.setattr(convergence, "PATHS", 512)


def test_an_open_training_stops_at_the_first_check_without_a_gain(train):
    rows = history(train)
    risks = [row["train/held_out_risk"] for row in rows if "train/held_out_risk" in row]
    gains = [1 - later / earlier for earlier, later in zip(risks, risks[2:], strict=False)]
    assert len(rows) < static.MOST_EPOCHS and "train/held_out_risk" in rows[-1]
    assert gains[-1] < convergence.TOLERANCE and all(gain > 0 for gain in gains[:-1])


def test_an_open_training_goes_on_while_it_gains(train, monkeypatch):
    monkeypatch.setattr(convergence, "TOLERANCE", -1.0)
    monkeypatch.setattr(static, "MOST_EPOCHS", 15)
    assert len(history(train)) == 15


def test_a_budget_is_kept(train, monkeypatch):
    monkeypatch.setattr(convergence, "TOLERANCE", 1.0)
    assert len(history(train, "trainer.static.epochs=14")) == 14
