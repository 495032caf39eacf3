"""Trainings are killed at random moments, again and again, and must end as if they never were."""

import multiprocessing
import random
import time

import pytest
import torch

from hedging.core import storage
from hedging.runs import presets
from hedging.runs.config import Spec
from hedging.runs.workspace import split_workspace, take
from hedging.workflows import train as training
from tests.builders import SMALL
from tests.conftest import TINY

TRAINERS = SMALL | {"reviews": ("trainer=smoke", "review_every=2", "trainer.static.epochs=8")}
KILLS = 17  # for each trainer, and over 100 in all
MODULES = ["tests.workflows.test_kills", "torch._dynamo"]  # loaded once, so a child starts at once


def train(config):
    torch.set_num_threads(1)
    training.illustrate = lambda folder: None
    workspace, config = split_workspace(config)
    options = take(training.Options, config)
    training.train(Spec.from_config(config), workspace, options, torch.device("cpu"))


@pytest.mark.slow
@pytest.mark.parametrize("name", TRAINERS)
def test_a_run_killed_at_random_moments_ends_with_the_same_weights(name, tmp_path):
    context, chance = multiprocessing.get_context("forkserver"), random.Random(name)
    context.set_forkserver_preload(MODULES)
    keys = [
        *TINY,
        *TRAINERS[name],
        "pricer=analytic",
        "checkpoint_seconds=0",
        "tracking.enabled=false",
    ]
    config = presets.resolved(presets.compose("train", keys))

    def finished(folder, patience=None):
        child = context.Process(target=train, args=[{**config, "output_dir": str(folder)}])
        child.start()
        began = time.monotonic()
        child.join(patience)
        child.kill()
        child.join()
        assert child.exitcode in (0, -9)
        return time.monotonic() - began if child.exitcode == 0 else None

    def weights(folder):
        return storage.read_tensors(*folder.glob("runs/*/weights.pt"))

    seconds, kills, attempt = finished(tmp_path / "whole"), 0, 0
    while kills < KILLS:
        folder, attempt = tmp_path / str(attempt), attempt + 1
        while not finished(folder, chance.uniform(0, seconds) if kills < KILLS else None):
            kills += 1
        torch.testing.assert_close(weights(folder), weights(tmp_path / "whole"), rtol=0, atol=0)
