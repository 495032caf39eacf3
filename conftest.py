"""The names that the docstrings' examples take as given. docs/reference/index.md lists them."""

import doctest
from functools import cache

import pytest
import torch

import hedging
from hedging.markets.paths import filtered
from tests.builders import random_walks


@cache
def _names(output_dir):
    small = {"trainer": "smoke", "pricer": "analytic", "tracking": {"enabled": False}}
    small |= {"evaluation": {"paths": 500, "resamples": 10}, "output_dir": output_dir}

    def fit(*arguments, **keys):
        return hedging.fit(*arguments, **{"objective": "static", **small, **keys})

    modules = ("contracts", "markets", "instruments", "policies", "risk", "trainers")
    spots, gbm = torch.tensor([100.0, 110, 95, 104]).view(1, 4, 1), hedging.markets.Gbm()
    return {name: getattr(hedging, name) for name in modules} | {
        "hedging": hedging,
        "torch": torch,
        "small": small,
        "fit": fit,
        "run": fit("gbm", hedging.contracts.Call(days=5)),
        "spots": spots,
        "gbm": gbm,
        "paths": filtered(gbm, spots),
        "losses": torch.tensor([1.0, 2, 3, 4]),
        "one": torch.tensor(1.0),
        "closes": random_walks(400, ["AAA"]),
    }


@pytest.fixture(autouse=True)
def given_names(request, tmp_path_factory, monkeypatch):
    if isinstance(example := getattr(request.node, "dtest", None), doctest.DocTest):
        monkeypatch.setattr("hedging.workflows.train.illustrate", lambda folder: None)
        example.globs["__name__"] = "__main__"  # so that its classes count as a user's
        example.globs.update(_names(tmp_path_factory.getbasetemp() / "examples"))
